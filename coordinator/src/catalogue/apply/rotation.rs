//! Records holders' keys, and takes a rotation of the cluster's secret through its stages.

use capstan_proto::{
    failure::Failure,
    v1::{Reason, Rotation, RotationStage},
};
use capstan_rpc::trust::AuthorityKey;

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        format::FORMAT,
        rotation::{self, ROTATION_ROW, RecordKeys, Rotate},
        tables::{HOLDER_KEYS, INVITATIONS, ROTATION, TOTALS},
    },
    consensus::kv::{KvError, Txn},
};

/// A holder that has missed more rotations than this must be given new credentials.
const MAX_ENDORSEMENTS: usize = 32;

impl Machine<'_> {
    pub(super) fn record_keys(&mut self, command: RecordKeys) -> Outcome<()> {
        rotation::check_not_rotating(&rotation::latest(self.txn)?)?;
        Ok(self.change_keys(command)?)
    }

    fn change_keys(&mut self, RecordKeys { added, dropped_ids }: RecordKeys) -> Result<(), KvError> {
        dropped_ids.into_iter().for_each(|id| HOLDER_KEYS.delete(self.txn, id));
        for (id, key) in added {
            if !HOLDER_KEYS.has(self.txn, id)? {
                HOLDER_KEYS.put(self.txn, id, &key);
            }
        }
        self.totals.revision += 1;
        Ok(())
    }

    pub(super) fn rotate(&mut self, command: Rotate) -> Outcome<()> {
        let (mut latest, stage) = (rotation::latest(self.txn)?, command.stage());
        let Rotate { endorsement, keys, .. } = command;
        let conflict = |complaint: &str| Err(Failure::new(Reason::Conflict, complaint).into());
        if latest.authority == endorsement.to_authority {
            latest.stage = latest.stage.max(stage.into());
        } else if stage != RotationStage::Announced {
            return conflict("another `capstan secret rotate` has taken over from this one");
        } else if latest.stage() == RotationStage::Switched {
            return conflict(
                "a rotation has yet to finish, and this cluster file has the secret from before it; run `capstan \
                 secret rotate` with the cluster.toml in a coordinator's folder",
            );
        } else if AuthorityKey::during(&latest).is_some_and(|in_use| endorsement.from_authority != in_use.0[..]) {
            return conflict("the secret was rotated meanwhile");
        } else {
            // No member uses a secret that is only announced, so an interrupted rotation can safely be replaced at that
            // stage.
            if latest.stage() == RotationStage::Announced {
                latest.endorsements.pop();
            }
            (latest.authority, latest.stage) = (endorsement.to_authority.clone(), stage.into());
            latest.epoch = self.next_epoch(&latest);
            latest.endorsements.push(endorsement);
            latest.endorsements.drain(..latest.endorsements.len().saturating_sub(MAX_ENDORSEMENTS));
            self.change_keys(keys)?;
        }
        Ok(self.store_rotation(&latest)?)
    }

    /// The epoch is at least the time, so that it keeps rising even across a restore.
    fn next_epoch(&self, latest: &Rotation) -> u64 {
        (latest.epoch + 1).max(self.unix_ms)
    }

    fn store_rotation(&mut self, rotation: &Rotation) -> Result<(), KvError> {
        let was_under_way = rotation::latest(self.txn)?.is_under_way();
        let is_news = rotation::latest(self.txn)?.authority != rotation.authority;
        // A rotation revokes all invitations, but a late repeat of its last stage must not revoke those made since.
        if was_under_way || is_news {
            let invitations = INVITATIONS.scan_numbered(self.txn, 0).collect::<Result<Vec<_>, _>>()?;
            self.revoke_invitations(invitations.into_iter().map(|(id, _)| id));
        }
        ROTATION.put(self.txn, ROTATION_ROW, rotation);
        Ok(())
    }
}

/// Brings a catalogue that is being restored up to a secret that was made after its backup.
pub(crate) fn adopt_secret(txn: &mut dyn Txn, authority: AuthorityKey, unix_ms: u64) -> Result<(), KvError> {
    let (mut latest, totals) = (rotation::latest(txn)?, TOTALS.get(txn, "")?.unwrap_or_default());
    let is_known = [AuthorityKey::after(&latest), AuthorityKey::during(&latest)].contains(&Some(authority));
    if is_known || rotation::is_superseded(&latest, authority) {
        return Ok(());
    }
    let mut machine = Machine::new(txn, totals, unix_ms);
    (latest.epoch, latest.authority) = (machine.next_epoch(&latest), authority.to_bytes());
    latest.set_stage(RotationStage::Finished);
    machine.store_rotation(&latest)?;
    // Only a release that writes this format rotates, so every member can read it.
    machine.totals.format = FORMAT;
    TOTALS.put(machine.txn, "", &machine.totals);
    Ok(())
}
