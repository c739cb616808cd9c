//! Puts, gets and deletes in the bucket `media`, recorded so that they can be judged afterwards.

mod checker;
mod load;
mod tests;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
};

use capstan_client::{Client, Error, Object, PutOptions};

use self::checker::{Action, Operation};
pub(crate) use self::load::Load;
use crate::harness::{Data, KIB};

/// Clones share the record. Each operation returns whether it was answered.
#[derive(Clone)]
pub(crate) struct History {
    largest_bytes: u64,
    record: Arc<Mutex<Record>>,
}

#[derive(Clone, Default)]
struct Record {
    clock: u64,
    keys: BTreeMap<u64, Vec<Operation>>,
    tally: Tally,
    /// What is wrong in any order of events.
    violations: Vec<String>,
    are_disks_dead: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) puts: u64,
    pub(crate) gets: u64,
    pub(crate) deletes: u64,
    pub(crate) failures: u64,
    /// Puts and deletes that failed, were cancelled or are under way.
    pub(crate) writes_in_doubt: u64,
}

impl History {
    pub(crate) fn new(largest_bytes: u64) -> Self {
        Self { largest_bytes, record: Arc::default() }
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    pub(crate) fn tally(&self) -> Tally {
        self.record().tally
    }

    /// A node that outlives its disk for a moment takes its copies for damaged.
    pub(crate) fn set_disks_are_dead(&self, are_dead: bool) {
        self.record().are_disks_dead = are_dead;
    }

    /// Every put has content of its own, which begins with its number.
    fn content(&self, value: u64) -> Vec<u8> {
        let body = Data::new(value.wrapping_mul(2_654_435_761) % self.largest_bytes).variant(value % (1 << 20));
        [&value.to_le_bytes()[..], &body.to_vec()].concat()
    }

    pub(crate) async fn put(&self, client: &Client, key: u64) -> bool {
        let value = self.record().tick();
        let (content, options) = (self.content(value), PutOptions::new().block_bytes(64 * KIB as u32));
        let index = self.record().begin_write(key, Action::Put(value));
        let outcome = client.put("media", &key.to_string(), &content[..], options).await;
        self.record().end_write(key, index, outcome.map(|_| Action::Put(value)))
    }

    pub(crate) async fn delete(&self, client: &Client, key: u64) -> bool {
        let index = self.record().begin_write(key, Action::Delete(None));
        let outcome = found(client.delete("media", &key.to_string()).await);
        self.record().end_write(key, index, outcome.map(|found| Action::Delete(Some(found.is_some()))))
    }

    pub(crate) async fn get(&self, client: &Client, key: u64) -> bool {
        self.get_by(key, async { found(client.open("media", &key.to_string()).await) }).await
    }

    /// A get that finds its object by `look_up`.
    pub(crate) async fn get_by(&self, key: u64, look_up: impl Future<Output = Result<Option<Object>, Error>>) -> bool {
        let asked = self.record().tick();
        let read = async {
            let Some(object) = look_up.await? else { return Ok(None) };
            Ok(Some(object.read(..).await?.bytes().await?))
        };
        let bytes = match read.await {
            Ok(bytes) => bytes,
            Err(error) => return self.record().fail(key, &error),
        };
        let value = bytes.as_ref().and_then(|bytes| bytes.first_chunk().copied()).map(u64::from_le_bytes);
        let is_whole = bytes.as_deref() == value.map(|value| self.content(value)).as_deref();
        let mut record = self.record();
        record.violations.extend((!is_whole).then(|| format!("key {key} gave bytes that nobody put")));
        let answered = Some(record.tick());
        record.keys.entry(key).or_default().push(Operation { action: Action::Get(value), asked, answered });
        record.tally.gets += 1;
        true
    }

    /// Fails unless every answer was whole, every error was "unavailable", and the history is linearizable.
    pub(crate) fn check(&self) -> Result<(), String> {
        let Record { keys, violations, .. } = self.record().clone();
        if !violations.is_empty() {
            return Err(violations.join("\n"));
        }
        keys.iter().try_for_each(|(key, operations)| {
            checker::check(operations).map_err(|culprit| {
                let earlier = operations.iter().filter(|other| Some(other.asked) < culprit.answered);
                let lines: Vec<_> = earlier.map(|operation| format!("{operation:?}")).collect();
                let latest = lines[lines.len().saturating_sub(20)..].join("\n");
                format!("key {key} is not linearizable: nothing explains {culprit:?} among\n{latest}")
            })
        })
    }
}

impl Record {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// It is on record before it is sent, as it may be cancelled.
    fn begin_write(&mut self, key: u64, action: Action) -> usize {
        let asked = self.tick();
        self.tally.writes_in_doubt += 1;
        let operations = self.keys.entry(key).or_default();
        operations.push(Operation { action, asked, answered: None });
        operations.len() - 1
    }

    fn end_write(&mut self, key: u64, index: usize, outcome: Result<Action, Error>) -> bool {
        let action = match outcome {
            Ok(action) => action,
            Err(error) => return self.fail(key, &error),
        };
        let answered = Some(self.tick());
        let operation = &mut self.keys.get_mut(&key).unwrap()[index];
        (operation.action, operation.answered) = (action, answered);
        self.tally.writes_in_doubt -= 1;
        *if matches!(action, Action::Put(_)) { &mut self.tally.puts } else { &mut self.tally.deletes } += 1;
        true
    }

    fn fail(&mut self, key: u64, error: &Error) -> bool {
        self.tally.failures += 1;
        if !(matches!(error, Error::Unavailable(_)) || self.are_disks_dead && matches!(error, Error::Damaged(_))) {
            self.violations.push(format!("key {key} gave {error:?}"));
        }
        false
    }
}

fn found<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(Error::NoSuchObject(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}
