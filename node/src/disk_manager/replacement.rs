//! A node's part in `capstan disk replace`: checking the new folder, and closing an old disk that has the same path.

use std::{path::Path, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    v1::{DiskState, Reason},
};
use tokio::{sync::watch, time::timeout};

use super::inventory::resolve;
use crate::{
    disk_set::DiskSet,
    identity::Identity,
    label::Label,
    threads::{detached, poll_until},
};

/// A failed disk has this long to end its operations before another is opened at its path.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
const CLOSE_POLL: Duration = Duration::from_millis(20);

/// Refuses a folder that cannot replace the disk `old_id`. If a new drive is mounted where that disk was, this
/// closes the old disk, so that the folder can be opened as a new one.
pub(super) async fn prepare(
    disks: &DiskSet,
    identity: &watch::Sender<Identity>,
    old_id: u32,
    path: &Path,
) -> Result<(), Failure> {
    let refuse = |problem: String| Err(Failure::new(Reason::Conflict, format!("{path:?} {problem}")));
    let entries = disks.entries();
    // Without the old disk there is nothing to confuse the folder with.
    let Some(old) = entries.iter().find(|entry| entry.known.disk_id == old_id).cloned() else { return Ok(()) };
    let folder = path.to_owned();
    let (label, resolved) = detached(move || (Label::load(&folder).ok().flatten(), resolve(&folder))).await;
    let holder = entries.iter().find(|entry| label.is_some_and(|label| label.label_id == entry.known.label_id));
    match holder.map(|entry| &entry.known) {
        Some(known) if known.disk_id == old_id => {
            return refuse(format!("is disk {old_id} itself; give a folder on the new drive"));
        }
        Some(known) if !identity.borrow().was_added_for(&known.path, old_id) => {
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
    if old.disk.as_ref().is_ok_and(|disk| disk.io.health().state != DiskState::Failed) {
        return refuse(format!("is where disk {old_id} is still in use; give another folder"));
    }
    // The old disk makes files by its path, so it must have stopped before the new one has that path.
    let closing = old.disk.as_ref().map(|disk| Arc::downgrade(&disk.io.store)).unwrap_or_default();
    drop((entries, old));
    disks.close(|entry| entry.known.disk_id == old_id);
    timeout(CLOSE_TIMEOUT, poll_until(CLOSE_POLL, || closing.strong_count() == 0)).await.ok();
    Ok(())
}
