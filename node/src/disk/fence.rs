//! Keeps a leader's order from taking effect after a later one has overtaken it.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    path::Path,
    sync::Arc,
};

use capstan_proto::{
    failure::Failure,
    files::{self, FileError},
    ids::BlockId,
    v1::{Fence, Reason},
};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{Change, Disk, operation::run};
use crate::{label::HexId, queue::Work, scheduler::Class};

const FILE_NAME: &str = "fence.toml";
const VERSION: u32 = 1;

/// Always of one length, and shorter than a sector, so that it can be overwritten on a full file system.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    generation: HexId,
    term: HexId,
}

fn text((generation, term): (u64, u64)) -> String {
    let saved = Saved { version: VERSION, generation: HexId(generation), term: HexId(term) };
    toml::to_string(&saved).expect("strings and numbers are valid TOML")
}

fn overwrite(path: &Path, leader: (u64, u64)) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).open(path)?;
    file.write_all(text(leader).as_bytes())?;
    file.sync_data()
}

pub(crate) struct Latest {
    /// The generation and term of any order. It is durable.
    leader: (u64, u64),
    copy: (u64, u64, u64),
}

/// The sole right to let an order in.
pub(crate) type Turn = OwnedMutexGuard<Latest>;

pub(super) struct Gate(Arc<Mutex<Latest>>);

impl Gate {
    pub(super) fn open(dir: &Path) -> Result<Self, FileError> {
        let path = dir.join(FILE_NAME);
        let leader = match files::read_versioned_toml::<Saved>(&path, VERSION) {
            Ok(Some(saved)) => (saved.generation.0, saved.term.0),
            Ok(None) | Err(FileError::Malformed { .. }) => {
                files::write_durably(&path, text((0, 0)).as_bytes())?;
                (0, 0)
            }
            Err(error) => return Err(error),
        };
        Ok(Self(Arc::new(Mutex::new(Latest { leader, copy: (0, 0, 0) }))))
    }
}

fn overtaken() -> Failure {
    Failure::new(Reason::Conflict, "a later order has overtaken this one")
}

impl Disk {
    /// Once this returns, every earlier drop has either taken effect or never will.
    pub(crate) async fn admit_copy(&self, fence: Fence) -> Result<(), Failure> {
        let mut latest = self.admit(fence).await?;
        latest.copy = latest.copy.max((fence.generation, fence.term, fence.sequence));
        Ok(())
    }

    pub(crate) async fn drop_blocks(&self, fence: Fence, blocks: Vec<BlockId>) -> Result<(), Failure> {
        let latest = self.admit(fence).await?;
        if (fence.generation, fence.term, fence.sequence) <= latest.copy {
            return Err(overtaken());
        }
        self.committer.submit(Change::DropBlocks(blocks, latest)).await
    }

    async fn admit(&self, fence: Fence) -> Result<Turn, Failure> {
        let (mut latest, leader) = (self.gate.0.clone().lock_owned().await, (fence.generation, fence.term));
        if leader <= latest.leader {
            return if leader == latest.leader { Ok(latest) } else { Err(overtaken()) };
        }
        let (path, store) = (self.path.join(FILE_NAME), self.store.clone());
        let save = move || {
            // The store keeps the folder locked.
            let _store = store;
            overwrite(&path, leader)?;
            latest.leader = leader;
            Ok(latest)
        };
        run(&self.queue, Work::best_effort(Class::Sync, 0.0, 0), save).await
    }
}
