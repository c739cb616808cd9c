//! Applies the commands that create, seal and delete access keys.

use capstan_proto::{failure::Failure, limits::MAX_ACCESS_KEYS, v1::Reason};

use super::machine::{Machine, Outcome};
use crate::catalogue::{
    command::{Reply, SealKeys},
    errors::require,
    records::AccessKey,
    tables::{KEY_NAMES, KEYS},
};

impl Machine<'_> {
    /// Replies with the access key alone, so that no secret outlives its key among the remembered replies.
    pub(super) fn create_key(&mut self, mut key: AccessKey) -> Outcome {
        let name = key.name.as_str();
        if KEY_NAMES.has(self.txn, name)? || KEYS.has(self.txn, name)? {
            let message = format!("there is a key {name:?} already; choose another name, or use `capstan key rm`");
            return Err(Failure::new(Reason::Conflict, message).into());
        }
        let has_room = self.totals.access_keys < MAX_ACCESS_KEYS as u64;
        require!(has_room, "a cluster has at most {MAX_ACCESS_KEYS} keys; remove one first");
        self.totals.access_keys += 1;
        key.created_unix_ms = self.unix_ms;
        KEY_NAMES.put(self.txn, name, &key.access_key);
        KEYS.put(self.txn, key.access_key.as_str(), &key);
        Ok(Reply { key: key.access_key, ..Reply::default() })
    }

    pub(super) fn seal_keys(&mut self, command: SealKeys) -> Outcome<()> {
        for (access_key, sealed_secret_key) in command.sealed {
            if let Some(key) = KEYS.get(self.txn, access_key.as_str())? {
                let sealed = AccessKey { secret_key: String::new(), sealed_secret_key, ..key };
                KEYS.put(self.txn, access_key.as_str(), &sealed);
            }
        }
        self.totals.revision += 1;
        Ok(())
    }

    pub(super) fn delete_key(&mut self, name: &str) -> Outcome<()> {
        let access_key = KEY_NAMES.get(self.txn, name)?.unwrap_or_else(|| name.to_owned());
        let missing = || Failure::new(Reason::NoSuchObject, format!("there is no key {name:?}; see `capstan key ls`"));
        let key = KEYS.take(self.txn, access_key.as_str())?.ok_or_else(missing)?;
        self.totals.access_keys -= 1;
        KEY_NAMES.delete(self.txn, key.name.as_str());
        Ok(())
    }
}
