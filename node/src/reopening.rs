//! Closes a disk whose files were harmed while it was in use, and opens it again.

use std::{sync::Arc, time::Duration};

use tokio::{task::JoinSet, time::sleep};

use crate::{bay::Bay, disk::Slot, identity::KnownDisk, opening::Absentee};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);

impl Bay {
    /// Runs until it is dropped.
    pub(crate) async fn reopen_harmed_disks(self: Arc<Self>) {
        let mut reopenings = JoinSet::new();
        loop {
            sleep(LOOK_INTERVAL).await;
            while reopenings.try_join_next().is_some() {}
            for Slot { known, disk } in self.disks.slots() {
                let Ok(disk) = disk else { continue };
                let Some(reason) = disk.reason_to_reopen.get().cloned() else { continue };
                self.disks.fail(known.label_id, format!("{reason}; it is being opened anew"));
                let (bay, store, config) = (self.clone(), Arc::downgrade(&disk.store), disk.config.clone());
                reopenings.spawn(async move {
                    // Two stores must never have the same files open.
                    while store.strong_count() > 0 {
                        sleep(LOOK_INTERVAL).await;
                    }
                    bay.clone().await_absentee(Absentee::Missing(config)).await;
                    bay.note_finding(&known, reason);
                });
            }
        }
    }

    fn note_finding(&self, known: &KnownDisk, finding: String) {
        if let Ok(disk) = self.disks.get(known.disk_id) {
            disk.findings.note(&known.path, finding);
        }
    }
}
