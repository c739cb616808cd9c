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
    store::{Geometry, Image, Origin, Pinned, Replica, Reservation, ScratchFolder, SpaceRequest, Store, stored_bytes},
};

/// Spread replicas take one part in this many of the disk, unless they are given a budget.
const DEFAULT_SPREAD_PART: u64 = 16;
/// Made in the folder that the operator names, for the further disk's measurement.
const FOLDER_NAME: &str = "capstan-openings";
/// How long a disk waits for the further disk that it remembers. Less than a node waits for the disk itself.
const REMEMBERED_TIMEOUT: Duration = Duration::from_secs(5);

type Problem = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub(super) enum Copies {
    InMemory(Arc<Image>),
    /// Fewer than wanted, even none, where there was no room.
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
                let own_arm = own.profile().is_rotational().then(|| own.device().id());
                // On a thread, since the further disk may hang.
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
        // Made again, it might land on the disk under an empty mount point.
        if is_remembered && !dir.try_exists()? {
            return Err(
                format!("{FOLDER_NAME} is gone; mount its disk or make that folder, then restart the node").into()
            );
        }
        capstan_files::paths::check_new_folder(dir)?;
        fs::create_dir_all(dir)?;
        let queue = queues.open_as_guest(dir)?;
        if Some(queue.device().id()) == own_arm {
            return Err("that is the same hard disk; choose another, or `spread`".into());
        }
        queue.set_scheme(PlatterScheme::Unspecified, Vec::new())?;
        let store =
            Store::open(ScratchFolder::new(dir, queue.device().clone()), Geometry::STANDARD, Some(budget_bytes))?;
        Ok(Self::Disk { store, queue, budget_bytes })
    }

    /// No block from this index on has a replica.
    pub(super) fn reach(&self) -> u32 {
        match self {
            Self::Spread { tour, copies, .. } => (tour.steps() - tour.steps() / (copies + 1)) as u32,
            _ => OPENING_BLOCKS,
        }
    }

    /// How many replicas a block within reach has.
    pub(super) fn count(&self, block: BlockId) -> usize {
        match self {
            Self::Spread { tour, copies, .. } => tour.replica_spots(block, *copies).count(),
            _ => 1,
        }
    }

    /// What replicas may take now. On the disk itself they leave at least half of the free space.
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
