//! Puts a disk under the scheme that was chosen for it. The store then places its blocks, the scheduler orders its
//! reads, and the profile prices them.

mod config;
mod saved;

use capstan_files::{durable::FileError, state_file};
use capstan_proto::{
    limits::MIB,
    v1::{PlatterReport, PlatterScheme},
};
use capstan_scheduler::platter::{Openings, PlatterError};
use parking_lot::Mutex;

use crate::{
    DiskConfig, NodeError,
    disk::{CLAIM_TIMEOUT, DamageLog},
    queue::{DiskQueue, DiskQueues},
    replicas::Replicas,
    store::Store,
};
pub use config::PlatterConfig;

/// A disk has its file system to itself if it leaves less than one part in this many.
const UNCLAIMED_PART: u64 = 16;

pub(crate) struct Platter {
    config: PlatterConfig,
    pub(crate) replicas: Option<std::sync::Arc<Replicas>>,
    /// As of the last survey.
    space: Mutex<PlatterReport>,
}

impl Platter {
    /// Blocks. `is_whole` says that the folder is all of a file system, which it may claim without a size.
    pub(crate) fn open(
        disk: &DiskConfig,
        is_whole: bool,
        (store, queue): (&Store, &DiskQueue),
        queues: &DiskQueues,
        damage_log: &DamageLog,
    ) -> Result<Self, NodeError> {
        let refusal = |error| NodeError::platter(&disk.path, error);
        let was_harmed = state_file::copies_differ(&disk.path.join(saved::FILE_NAME));
        let (old, is_forgotten) = match saved::load(&disk.path) {
            // Blocks can be read without it.
            Err(error @ (FileError::Malformed { .. } | FileError::Damaged(_) | FileError::Io { .. })) => {
                damage_log.note(&disk.path, format!("{error}, so the disk goes on as its flags say, or else as plain"));
                (PlatterConfig::default(), true)
            }
            loaded => (loaded?, false),
        };
        if was_harmed && !is_forgotten {
            damage_log.note(&disk.path, format!("a copy of its {} was damaged, and has been mended", saved::FILE_NAME));
        }
        let old = old.over(&PlatterConfig::default());
        let config = disk.platter.over(&old);
        config.check(queues.scheduler).map_err(refusal)?;
        if store.blocks() > 0 && !is_forgotten && !config.can_follow(&old) {
            let (old, new) = (old.describe(), config.describe());
            let problem = format!("its blocks were placed as {old}, so it cannot become {new}; drain it first");
            return Err(refusal(PlatterError(problem)));
        }
        let scheme = config.scheme.unwrap_or_default();
        queue.set_scheme(scheme, Vec::new()).map_err(refusal)?;
        let openings = config.openings.as_ref().unwrap_or(&Openings::None);
        let is_remembered = config.openings == old.openings;
        let replicas = match Replicas::open(openings, is_remembered, config.tour(), queue, queues) {
            // The disk's own blocks must not depend on another disk.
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
        // A damaged file stays until a scheme is named, so that a later start may still name any.
        let must_save = if is_forgotten { disk.platter.scheme.is_some() } else { config != old };
        if must_save {
            saved::save(&disk.path, &config)?;
        }
        Ok(Self { config, replicas, space: Mutex::default() })
    }

    /// Whether choosing `wanted` would change nothing.
    pub(crate) fn is(&self, wanted: &PlatterConfig) -> bool {
        wanted.over(&self.config) == self.config
    }

    /// Looks at how full the bands are.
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

/// Bands are parts of the claimed space, so all of it is claimed before the first block, and none later.
fn claim(
    disk: &DiskConfig,
    scheme: PlatterScheme,
    is_whole: bool,
    had_bands: bool,
    store: &Store,
    damage_log: &DamageLog,
) -> Result<(), NodeError> {
    let trouble = |problem: String| NodeError::Disk { path: disk.path.clone(), problem };
    let claimed_bytes = store.claimed_bytes();
    // Bands that lie in a data file which has gone or been cut short get their space back too.
    let has_lost_space = had_bands && damage_log.has_lost_space;
    if (store.blocks() == 0 || has_lost_space) && (disk.size.is_some() || is_whole) {
        store.claim_all(CLAIM_TIMEOUT).map_err(|error| trouble(error.to_string()))?;
        let could_hold = store.capacity_bytes(&[]).map_err(|error| trouble(error.to_string()))?;
        let (got, wanted) = (store.claimed_bytes(), disk.size.unwrap_or(could_hold));
        if wanted > got + u64::from(MIB) {
            let remedy = "it can claim the rest at a restart, but only while it has no blocks";
            tracing::warn!(disk = ?disk.path, "{scheme} could claim only {got} of {wanted} bytes; {remedy}");
        }
        return Ok(());
    }
    if disk.size.is_some_and(|size| size > claimed_bytes + u64::from(MIB)) {
        tracing::warn!(disk = ?disk.path, "under {scheme} a disk with blocks cannot grow; drain it first");
    }
    let unclaimed_bytes =
        store.capacity_bytes(&[]).map_err(|error| trouble(error.to_string()))?.saturating_sub(claimed_bytes);
    if !had_bands && unclaimed_bytes > claimed_bytes / UNCLAIMED_PART {
        let problem = format!("{scheme} claims all its space at once; give it as PATH:SIZE, or a whole file system");
        return Err(NodeError::platter(&disk.path, PlatterError(problem)));
    }
    Ok(())
}
