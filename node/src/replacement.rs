//! A node's part in `capstan disk replace`: checking the new folder, and forgetting the old one once it is removed.

use std::{
    path::{self, Path},
    sync::Arc,
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    v1::{DiskState, Reason},
};
use tokio::time::{Instant, sleep};

use crate::{
    bay::Bay,
    identity::Identity,
    inventory::{REPLACED_MARKER, resolve},
    label::Label,
    node::detached,
};

/// How long a failed disk has to end its operations, before another is opened at its path.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
const CLOSE_POLL: Duration = Duration::from_millis(20);

impl Bay {
    /// Refuses a folder that cannot replace the disk `old_id`. If a new drive is mounted where that disk was, this
    /// closes the old disk, so that the folder can be opened as a new one.
    pub(crate) async fn make_way(&self, old_id: u32, path: &Path) -> Result<(), Failure> {
        let refuse = |problem: String| Err(Failure::new(Reason::Conflict, format!("{path:?} {problem}")));
        let slots = self.disks.slots();
        // Without the old disk there is nothing to confuse the folder with.
        let Some(old) = slots.iter().find(|slot| slot.known.disk_id == old_id).cloned() else { return Ok(()) };
        let folder = path.to_owned();
        let (label, resolved) = detached(move || (Label::load(&folder).ok().flatten(), resolve(&folder))).await;
        let holder = slots.iter().find(|slot| label.is_some_and(|label| label.label_id == slot.known.label_id));
        match holder.map(|slot| &slot.known) {
            Some(known) if known.disk_id == old_id => {
                return refuse(format!("is disk {old_id} itself; give a folder on the new drive"));
            }
            Some(known) if !self.identity.borrow().was_added_for(&known.path, old_id) => {
                return refuse(format!(
                    "is in service as disk {}; give a new folder, or do without disk {old_id} by \
                     `capstan disk drain {old_id} --wait` and `capstan disk remove {old_id}`",
                    known.disk_id
                ));
            }
            _ => {}
        }
        if old.known.path != path && old.known.path != resolved {
            return Ok(());
        }
        if old.disk.as_ref().is_ok_and(|disk| disk.health().state != DiskState::Failed) {
            return refuse(format!("is where disk {old_id} is still in use; give another folder"));
        }
        // The old disk makes files by its path, so it must have stopped before the new one has that path.
        let closing = old.disk.as_ref().map(Arc::downgrade).unwrap_or_default();
        drop((slots, old));
        self.disks.close(|slot| slot.known.disk_id == old_id);
        let began = Instant::now();
        while closing.strong_count() > 0 && began.elapsed() < CLOSE_TIMEOUT {
            sleep(CLOSE_POLL).await;
        }
        Ok(())
    }
}

impl Identity {
    fn was_added_for(&self, path: &Path, old_id: u32) -> bool {
        self.added.iter().any(|added| added.path == path && added.replaces == Some(old_id))
    }

    /// Whether a path on the command line is that of a disk that was removed, with no other disk in its place. Such a
    /// path is left alone, whatever has become of it. Blocks, unless `is_silent` says that the path hangs.
    pub(crate) fn has_removed(&self, path: &Path, is_silent: impl Fn(&Path) -> bool) -> bool {
        let path = path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let Some(known) = self.disks.iter().find(|it| it.path == path && self.removed.contains(&it.label_id)) else {
            return false;
        };
        is_silent(&path)
            || match Label::load(&path) {
                Ok(Some(label)) => label.label_id == known.label_id || label.cluster_id != self.cluster_id,
                Ok(None) => !path.join(REPLACED_MARKER).exists(),
                Err(_) => true,
            }
    }
}
