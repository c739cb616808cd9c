//! Admits recordings beside the streams. Their leases are in the catalogue, so a new leader knows them from the start.

use std::collections::BTreeMap;

use capstan_proto::{failure::Failure, v1::Reason};

use super::{
    admission::{Admission, RETRY_AFTER},
    demand::Supply,
    limit::Limit,
    reserved::StreamCost,
    writes::{self, WriteDemand},
};

impl Admission {
    /// Reserves room for a writer's recording, or fails with `NoRoom`.
    pub(super) fn admit_recording(
        &mut self,
        writer_id: u64,
        demand: WriteDemand,
        supply: Supply,
    ) -> Result<(), Failure> {
        if self.recordings.contains_key(&writer_id) {
            return Ok(());
        }
        self.await_load(supply)?;
        let mut added = writes::load_of(self.recordings.values().chain([&demand]), &self.sessions, supply);
        added.add_times(&writes::load_of(self.recordings.values(), &self.sessions, supply), -1.0);
        if let Some(bottleneck) = self.reserved.overflow(&StreamCost::new(added)) {
            let limit = Limit::Full(bottleneck).describe(supply.fleet, &self.sessions);
            let message = format!("there is no room for this recording: the limit is {limit}");
            return Err(Failure { retry_after: RETRY_AFTER, ..Failure::new(Reason::NoRoom, message) });
        }
        self.change_recordings(|recordings| _ = recordings.insert(writer_id, demand));
        Ok(())
    }

    /// Changes the recordings, which are known by their writers' ids, without asking whether they fit.
    pub(crate) fn change_recordings(&mut self, change: impl FnOnce(&mut BTreeMap<u64, WriteDemand>)) {
        let before = self.recordings.clone();
        change(&mut self.recordings);
        self.fresh_until.take_if(|_| self.recordings != before);
    }
}
