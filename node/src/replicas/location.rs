//! The three places for start-up replicas: what each holds of a title, and how a replica gets there.

use std::{
    fs,
    path::Path,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    v1::{PlatterScheme, Reason},
};
use capstan_scheduler::{
    Class,
    platter::{DEFAULT_SPREAD_COPIES, OPENING_BLOCKS, Openings, PlatterError, Tour},
};

use crate::{
    disk::{Compactor, DiskIo, run_on},
    queue::{DiskQueue, DiskQueues, Work},
    store::{Geometry, Image, Origin, Pinned, RealFolder, Replica, Reservation, SpaceRequest, Store, stored_bytes},
};

/// Spread replicas take the disk's capacity divided by this, unless they are given a budget.
const DEFAULT_SPREAD_PART: u64 = 16;
/// This folder is made in the one that the operator names, and holds the other disk's measurement.
const FOLDER_NAME: &str = "capstan-openings";
/// A disk waits this long for the other disk that it remembers, which is less than a node waits for the disk.
const REMEMBERED_TIMEOUT: Duration = Duration::from_secs(5);

type Problem = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub(super) enum Copies {
    InMemory(Arc<Image>),
    /// There may be fewer replicas than wanted, or none, if there was no room.
    OnDisk(Vec<Arc<Replica>>),
}

pub(super) enum Location {
    Memory { budget_bytes: u64 },
    Spread { tour: Tour, copies: usize, budget_bytes: Option<u64> },
    Disk { store: Arc<Store>, queue: DiskQueue, budget_bytes: u64 },
}

impl Location {
    pub(super) fn open(
        openings: &Openings,
        is_remembered: bool,
        tour: Option<Tour>,
        own: &DiskQueue,
        queues: &DiskQueues,
    ) -> Result<Option<Self>, PlatterError> {
        Ok(match *openings {
            Openings::None => None,
            Openings::Memory { budget_bytes } => Some(Self::Memory { budget_bytes }),
            Openings::Spread { copies, budget_bytes } => tour.map(|tour| {
                let copies = copies.unwrap_or(DEFAULT_SPREAD_COPIES).min(tour.steps() - 1);
                Self::Spread { tour, copies, budget_bytes }
            }),
            Openings::Disk { ref path, budget_bytes } => {
                let refusal = |problem| PlatterError(format!("its openings cannot be kept in {path:?}: {problem}"));
                let (dir, queues, (sender, opened)) = (path.join(FOLDER_NAME), queues.clone(), mpsc::channel());
                let own_arm = own.profile().is_rotational().then(|| own.device().id);
                // The other disk is opened on a thread, since it may hang.
                thread::spawn(move || {
                    sender.send(Self::on_disk(&dir, is_remembered, budget_bytes, own_arm, &queues)).ok()
                });
                let opened = opened.recv_timeout(if is_remembered { REMEMBERED_TIMEOUT } else { Duration::MAX });
                Some(opened.unwrap_or_else(|_| Err("it does not answer".into())).map_err(refusal)?)
            }
        })
    }

    fn on_disk(
        dir: &Path,
        is_remembered: bool,
        budget_bytes: u64,
        own_arm: Option<u64>,
        queues: &DiskQueues,
    ) -> Result<Self, Problem> {
        // A folder that has gone is not made again, since it might land on the disk under an empty mount point.
        if is_remembered && !dir.try_exists()? {
            return Err(
                format!("{FOLDER_NAME} is gone; mount its disk or make that folder, then restart the node").into()
            );
        }
        capstan_files::paths::check_new_folder(dir)?;
        fs::create_dir_all(dir)?;
        let queue = queues.open_as_guest(dir)?;
        if Some(queue.device().id) == own_arm {
            return Err("that is the same hard disk; choose another, or `spread`".into());
        }
        queue.set_scheme(PlatterScheme::Unspecified, Vec::new())?;
        let folder = RealFolder::new(dir, queue.device().clone(), None);
        let store = Store::open(folder, Geometry::STANDARD, Some(budget_bytes))?;
        Ok(Self::Disk { store, queue, budget_bytes })
    }

    /// Returns the index of a title's first block that has no replica.
    pub(super) fn reach(&self) -> u32 {
        match self {
            Self::Spread { tour, copies, .. } => (tour.steps() - tour.steps() / (copies + 1)) as u32,
            _ => OPENING_BLOCKS,
        }
    }

    /// Returns how many replicas a block within `reach` has.
    pub(super) fn count(&self, block: BlockId) -> usize {
        match self {
            Self::Spread { tour, copies, .. } => tour.replica_spots(block, *copies).count(),
            _ => 1,
        }
    }

    /// Returns the bytes that replicas may take now. On the disk itself they leave at least half of the free space.
    pub(super) fn budget_bytes(&self, disk: &DiskIo, capacity_bytes: u64) -> u64 {
        match *self {
            Self::Memory { budget_bytes } | Self::Disk { budget_bytes, .. } => budget_bytes,
            Self::Spread { budget_bytes, .. } => {
                let free_bytes = capacity_bytes.saturating_sub(disk.store.used_bytes());
                budget_bytes.unwrap_or(capacity_bytes / DEFAULT_SPREAD_PART).min(free_bytes / 2)
            }
        }
    }

    /// Makes a block's replicas, in the time that viewers leave.
    pub(super) async fn copy(&self, disk: &DiskIo, compactor: &Compactor, original: Pinned) -> Result<Copies, Failure> {
        let (block, length) = (original.block, original.entry.length);
        let (position, bytes) = original.transfer(&(0..length));
        let read =
            run_on(&disk.queue, Work::best_effort(Class::Maintenance, position, bytes), move || original.image());
        let image = Arc::new(read.await?);
        let (queue, spaces): (_, Vec<Reservation>) = match self {
            Self::Memory { .. } => return Ok(Copies::InMemory(image)),
            Self::Spread { tour, copies, .. } => {
                let mut spaces = Vec::new();
                for spot in tour.replica_spots(block, *copies) {
                    let need = SpaceRequest { block, length, origin: Origin::Copy, band: Some(spot.band) };
                    spaces.extend(match disk.store.reserve_at(spot, block, length) {
                        None => compactor.make_room(need).await.ok(),
                        space => space,
                    });
                }
                (&disk.queue, spaces)
            }
            Self::Disk { store, queue, .. } => {
                let (store, work) = (store.clone(), Work::sync());
                match run_on(queue, work, move || store.reserve(block, length, Origin::Copy)).await {
                    Err(failure) if failure.reason == Reason::NoSpace => (queue, Vec::new()),
                    space => (queue, vec![space?]),
                }
            }
        };
        let mut replicas = Vec::new();
        for space in spaces {
            let work = Work::write(Class::Maintenance, space.position(), stored_bytes(length));
            let image = image.clone();
            replicas.push(Arc::new(run_on(queue, work, move || space.write_replica(&image)).await?));
        }
        Ok(Copies::OnDisk(replicas))
    }
}
