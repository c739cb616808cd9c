//! Keeps a leader's order from taking effect after a later order has overtaken it.
//!
//! Each order to copy or drop carries a fencing token, the `Fence`: a generation, a term and a sequence number. The
//! disk keeps the latest generation and term in `fence.toml`, and refuses the orders of earlier leaders. It also
//! refuses a drop that was sent before a copy which it has admitted, since the drop might destroy that copy.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    path::Path,
    sync::Arc,
    time::Duration,
};

use capstan_files::durable::{self, FileError};
use capstan_proto::{
    checksum::crc32c_joined,
    failure::Failure,
    v1::{Fence, Reason},
};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    time::Instant,
};

use super::{DamageLog, DiskIo};
use crate::{label::HexId, queue::Work, store::Store};

const FILE_NAME: &str = "fence.toml";
const VERSION: u32 = 1;
/// The stored token is taken to be wrong once the current leader has been behind it for this long. A leader that has
/// really been deposed finds out within a few seconds.
const RESET_DELAY: Duration = Duration::from_secs(10);
/// A longer gap between the leader's replies restarts that wait, since the leader may have been frozen.
const MAX_REPORT_GAP: Duration = Duration::from_secs(2);

/// The file's content. It has a fixed length, less than a sector, so it can be overwritten on a full file system.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    generation: HexId,
    term: HexId,
    /// Release 0.1.0 has no checksum. The field is last, so the file stays valid TOML if that release overwrites it.
    checksum: Option<HexId>,
}

fn checksum((generation, term): (u64, u64)) -> HexId {
    HexId(crc32c_joined([VERSION.into(), generation, term].map(u64::to_le_bytes)).into())
}

fn text(leader @ (generation, term): (u64, u64)) -> String {
    let saved =
        Saved { version: VERSION, generation: HexId(generation), term: HexId(term), checksum: Some(checksum(leader)) };
    toml::to_string(&saved).expect("strings and numbers are valid TOML")
}

fn overwrite(path: &Path, leader: (u64, u64)) -> io::Result<()> {
    let (mut file, text) = (OpenOptions::new().write(true).create(true).truncate(false).open(path)?, text(leader));
    file.write_all(text.as_bytes())?;
    file.set_len(text.len() as u64)?;
    file.sync_data()
}

/// Returns the generation and term that the file names, or `None` if there is no file.
fn load(path: &Path) -> Result<Option<(u64, u64)>, FileError> {
    let saved = match durable::read_versioned_toml::<Saved>(path, VERSION) {
        // One flipped bit can raise the version, but leaves this version's checksum.
        Err(error @ FileError::TooNew { found, .. }) if (found ^ VERSION).is_power_of_two() => {
            let saved = durable::read_versioned_toml::<Saved>(path, found).ok().flatten();
            Some(saved.filter(|it| it.checksum == Some(checksum((it.generation.0, it.term.0)))).ok_or(error)?)
        }
        result => result?,
    };
    let Some(saved) = saved else { return Ok(None) };
    let leader = (saved.generation.0, saved.term.0);
    if saved.version != VERSION || saved.checksum.is_some_and(|stated| stated != checksum(leader)) {
        return Err(FileError::Malformed { path: path.to_owned(), problem: "its checksum is wrong".to_owned() });
    }
    Ok(Some(leader))
}

#[derive(Default)]
pub(crate) struct FencingState {
    /// The latest generation and term of any order.
    leader: (u64, u64),
    /// Whether `leader` has been written to the file.
    is_durable: bool,
    /// The latest token of any order to copy.
    copy: (u64, u64, u64),
    /// The first and the last time in a row that an earlier leader has answered the node's reports.
    disputed: Option<(Instant, Instant)>,
}

/// While this guard is held, no other order is admitted.
pub(crate) type FencingGuard = OwnedMutexGuard<FencingState>;

pub(crate) struct Fencing(Arc<Mutex<FencingState>>);

impl Fencing {
    /// Loads the token. One that is lost or damaged starts again from zero, and the leader's next order raises it.
    pub(super) fn open(dir: &Path, damage_log: &DamageLog) -> Result<Self, FileError> {
        let path = dir.join(FILE_NAME);
        let leader = match load(&path) {
            Err(error @ FileError::TooNew { .. }) => return Err(error),
            Err(_) => {
                damage_log.note(dir, format!("its {FILE_NAME} was damaged, and has been made again"));
                None
            }
            Ok(leader) => leader,
        };
        if leader.is_none()
            && let Err(error) = durable::write_durably(&path, text((0, 0)).as_bytes())
            && overwrite(&path, (0, 0)).is_err()
        {
            tracing::warn!("{error}");
        }
        let latest = FencingState { leader: leader.unwrap_or_default(), is_durable: true, ..FencingState::default() };
        Ok(Self(Arc::new(Mutex::new(latest))))
    }

    /// Admits an order to copy. Once this returns, every earlier drop has either taken effect or never will.
    pub(crate) async fn admit_copy(&self, io: &DiskIo, fence: Fence) -> Result<(), Failure> {
        let mut latest = self.admit(io, fence).await?;
        latest.copy = latest.copy.max((fence.generation, fence.term, fence.sequence));
        Ok(())
    }

    /// Admits an order to drop blocks, unless an order to copy has overtaken it. Hold the guard until it is committed.
    pub(super) async fn admit_drop(&self, io: &DiskIo, fence: Fence) -> Result<FencingGuard, Failure> {
        let latest = self.admit(io, fence).await?;
        if (fence.generation, fence.term, fence.sequence) <= latest.copy {
            return Err(overtaken());
        }
        Ok(latest)
    }

    /// Lowers a token that names a leader who does not exist, since that would refuse every order for ever. `leader`
    /// has just answered the node's report. A leader of release 0.1.0 gives its term as 0.
    pub(super) fn check_leader(&self, leader: (u64, u64), dir: &Path, damage_log: &DamageLog) {
        let (Ok(mut latest), now) = (self.0.try_lock(), Instant::now()) else { return };
        let run = latest.disputed.take().filter(|&(_, last)| now - last <= MAX_REPORT_GAP);
        if leader.1 == 0 || leader >= latest.leader {
            return;
        }
        let since = run.map_or(now, |(first, _)| first);
        if now - since < RESET_DELAY {
            latest.disputed = Some((since, now));
        } else {
            *latest = FencingState { leader, ..FencingState::default() };
            damage_log.note(dir, format!("its {FILE_NAME} named a later leader than there is, and was reset"));
        }
    }

    async fn admit(&self, io: &DiskIo, fence: Fence) -> Result<FencingGuard, Failure> {
        let (mut latest, leader) = (self.0.clone().lock_owned().await, (fence.generation, fence.term));
        if leader < latest.leader {
            return Err(overtaken());
        }
        latest.disputed = None;
        if leader == latest.leader && latest.is_durable {
            return Ok(latest);
        }
        let path = io.path.join(FILE_NAME);
        let save = move |_: &Arc<Store>| {
            overwrite(&path, leader)?;
            (latest.leader, latest.is_durable) = (leader, true);
            Ok(latest)
        };
        io.run(Work::sync(), save).await
    }
}

fn overtaken() -> Failure {
    Failure::new(Reason::Conflict, "a later order has overtaken this one")
}
