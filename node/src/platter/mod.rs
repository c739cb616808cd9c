//! Applies a disk's platter scheme when the disk is opened. The schemes themselves are in `capstan_scheduler::platter`.
//!
//! This module merges the operator's flags with the choices that the disk has saved, divides the store into bands,
//! tells the disk's queue about them, and opens the start-up replicas.

mod config;
mod saved;

use std::sync::Arc;

use capstan_files::{durable::FileError, state_file};
use capstan_proto::{
    limits::MIB,
    v1::{PlatterReport, PlatterScheme},
};
use capstan_scheduler::platter::{Openings, PlatterError};
use parking_lot::Mutex;

pub use self::config::PlatterConfig;
use crate::{
    DiskConfig, NodeError,
    disk::{CLAIM_TIMEOUT, DamageLog},
    queue::{DiskQueue, DiskQueues},
    replicas::Replicas,
    store::Store,
};

/// A disk has its file system to itself if the space that it has not claimed is less than one part in this many.
const UNCLAIMED_PART: u64 = 16;

/// The scheme and start-up replicas of an open disk.
pub(crate) struct Platter {
    config: PlatterConfig,
    pub(crate) replicas: Option<Arc<Replicas>>,
    /// How full the bands were at the last call of `survey`.
    space: Mutex<PlatterReport>,
}

impl Platter {
    /// Applies the scheme, and blocks the thread while it does. `is_whole` says that the folder is a dedicated file
    /// system, which may be claimed without a size.
    pub(crate) fn open(
        disk: &DiskConfig,
        is_whole: bool,
        (store, queue): (&Store, &DiskQueue),
        queues: &DiskQueues,
        damage_log: &DamageLog,
    ) -> Result<Self, NodeError> {
        let refusal = |error| NodeError::platter(&disk.path, error);
        let had_damaged_copy = state_file::copies_differ(&disk.path.join(saved::FILE_NAME));
        let (old, is_unreadable) = match saved::load(&disk.path) {
            // Blocks can be read without this file, so damage to it must not take the disk out of service.
            Err(error @ (FileError::Malformed { .. } | FileError::Damaged(_) | FileError::Io { .. })) => {
                damage_log.note(&disk.path, format!("{error}, so the disk goes on as its flags say, or else as plain"));
                (PlatterConfig::default(), true)
            }
            loaded => (loaded?, false),
        };
        if had_damaged_copy && !is_unreadable {
            damage_log.note(&disk.path, format!("a copy of its {} was damaged, and has been mended", saved::FILE_NAME));
        }
        let old = old.over(&PlatterConfig::default());
        let config = disk.platter.over(&old);
        config.check(queues.scheduler).map_err(refusal)?;
        if store.blocks() > 0 && !is_unreadable && !config.can_follow(&old) {
            let (old, new) = (old.describe(), config.describe());
            let problem = format!("its blocks were placed as {old}, so it cannot become {new}; drain it first");
            return Err(refusal(PlatterError(problem)));
        }
        let scheme = config.scheme.unwrap_or_default();
        queue.set_scheme(scheme, Vec::new()).map_err(refusal)?;
        let openings = config.openings.as_ref().unwrap_or(&Openings::None);
        let is_remembered = config.openings == old.openings;
        let replicas = match Replicas::open(openings, is_remembered, config.tour(), queue, queues) {
            // Replicas may be on another disk, whose failure must not stop this one from serving its own blocks.
            Err(error) if is_remembered => {
                tracing::error!(disk = ?disk.path, "going on without start-up replicas: {error}");
                None
            }
            opened => opened.map_err(refusal)?,
        };
        if let Some(tour) = config.tour() {
            claim(disk, scheme, is_whole, old.tour().is_some(), store, damage_log)?;
            let bands = config.arrangement().and_then(|zones| store.divide(tour, &zones)).map_err(refusal)?;
            queue.set_scheme(scheme, bands).map_err(refusal)?;
        }
        // An unreadable file is kept until the operator names a scheme, so that a later start may still name any.
        let must_save = if is_unreadable { disk.platter.scheme.is_some() } else { config != old };
        if must_save {
            saved::save(&disk.path, &config)?;
        }
        Ok(Self { config, replicas, space: Mutex::default() })
    }

    /// Whether choosing `wanted` would change nothing.
    pub(crate) fn is(&self, wanted: &PlatterConfig) -> bool {
        wanted.over(&self.config) == self.config
    }

    /// Records how full the bands are, for `report`.
    pub(crate) fn survey(&self, store: &Store) {
        let bands = store.band_spaces();
        let in_bands: u64 = bands.iter().map(|band| band.capacity_bytes).sum();
        let eliminated_bytes = if bands.is_empty() { 0 } else { store.claimed_bytes() - in_bands };
        let zones = self.config.zones.as_ref().map(ToString::to_string).unwrap_or_default();
        *self.space.lock() = PlatterReport { zones, bands, eliminated_bytes, openings: None };
    }

    pub(crate) fn report(&self) -> PlatterReport {
        PlatterReport { openings: self.replicas.as_deref().map(Replicas::report), ..self.space.lock().clone() }
    }
}

/// Claims the disk's space. Bands are parts of the claimed space, so all of it must be claimed before the first block
/// is written, and the disk cannot grow later.
fn claim(
    disk: &DiskConfig,
    scheme: PlatterScheme,
    is_whole: bool,
    had_bands: bool,
    store: &Store,
    damage_log: &DamageLog,
) -> Result<(), NodeError> {
    let capacity_bytes = || store.capacity_bytes(&[]).map_err(|error| NodeError::disk(&disk.path, error));
    let claimed_bytes = store.claimed_bytes();
    // If a data file was lost or truncated, the bands that lay in it claim their space again.
    let has_lost_space = had_bands && damage_log.has_lost_space;
    if (store.blocks() == 0 || has_lost_space) && (disk.size.is_some() || is_whole) {
        store.claim_all(CLAIM_TIMEOUT).map_err(|error| NodeError::disk(&disk.path, error))?;
        let (got, wanted) = (store.claimed_bytes(), disk.size.unwrap_or(capacity_bytes()?));
        if wanted > got + u64::from(MIB) {
            let remedy = "it can claim the rest at a restart, but only while it has no blocks";
            tracing::warn!(disk = ?disk.path, "{scheme} could claim only {got} of {wanted} bytes; {remedy}");
        }
        return Ok(());
    }
    if disk.size.is_some_and(|size| size > claimed_bytes + u64::from(MIB)) {
        tracing::warn!(disk = ?disk.path, "under {scheme} a disk with blocks cannot grow; drain it first");
    }
    let unclaimed_bytes = capacity_bytes()?.saturating_sub(claimed_bytes);
    if !had_bands && unclaimed_bytes > claimed_bytes / UNCLAIMED_PART {
        let problem = format!("{scheme} claims all its space at once; give it as PATH:SIZE, or a whole file system");
        return Err(NodeError::platter(&disk.path, PlatterError(problem)));
    }
    Ok(())
}
