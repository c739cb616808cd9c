//! Admits, renews and releases the model's streams, as clients of a real leader would.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    ids::SessionId,
    timing::LEASE_LIFE,
    units::BitRate,
    v1::{Lease, Outlet, Place, RenewRequest, Session, StreamStatus},
};

use super::{Model, Title, clients::CLIENTS};
use crate::playback::{Admission, Supply, WriteDemand};

impl Model {
    /// Asks for a lease, under an id that has not been used before.
    pub fn admit(&mut self, id: u64, title: &Title, rate: BitRate, now: f64) -> Result<Lease, Failure> {
        let (version_id, bits_per_second) = (title.blob.0, rate.bits_per_second());
        let (session, wanted) =
            (self.clients.of(id).0, Lease { id, version_id, bits_per_second, ..Default::default() });
        let footprint = title.footprint.clone();
        let lease =
            self.decide(now, |admission, supply| admission.admit((&session, &wanted), footprint, false, supply))?;
        self.clients.of(id).1.leases.insert(id, lease);
        Ok(lease)
    }

    /// Reserves room for `count` recordings in place of any earlier ones, whether or not they fit.
    pub fn set_recordings(&mut self, count: u32, copies: u32, rate: BitRate) {
        let demand = WriteDemand { copies: copies as usize, rate, session: SessionId(0) };
        self.admission.change_recordings(|all| *all = (0..count.into()).map(|id| (id, demand)).collect());
    }

    /// Ends a lease. Its capacity is free after the next [`tick`](Self::tick).
    pub fn release(&mut self, id: u64) {
        let client = self.clients.of(id).1;
        client.leases.remove(&id);
        client.renews_at = 0.0;
    }

    /// Renews the leases and lets admission recompute its load. Call it every second.
    pub fn tick(&mut self, now: f64) {
        let instant = self.instant(now);
        self.clients.sequence += 1;
        for (&id, client) in self.clients.by_id.iter_mut().filter(|(_, client)| client.renews_at <= now) {
            // A renewal that says nothing new only has to keep the leases alive.
            client.renews_at = now + LEASE_LIFE.as_secs_f64() / 2.0;
            let session = Session { id, sequence: self.clients.sequence, outlet: None };
            let request = RenewRequest { leases: client.leases.values().copied().collect(), ..Default::default() };
            self.admission.renew((&session, &request), None, &self.footprints, instant).expect("there are few clients");
        }
        self.decide(now, |admission, supply| admission.refresh(supply));
    }

    /// Has [`status`](Self::status) count a gateway's link and memory too. Each needs a URL of its own.
    pub fn add_gateway(&mut self, outlet: Outlet, now: f64) {
        self.clients.sequence += 1;
        let session = Session { id: CLIENTS + self.clients.sequence, sequence: 0, outlet: Some(outlet) };
        let instant = self.instant(now);
        let _ = self.admission.renew((&session, &RenewRequest::default()), None, &self.footprints, instant);
    }

    /// Notes where a striped stream is. If it is opening, returns its wait for a time slot.
    pub fn place(&mut self, place: &Place, now: f64) -> Duration {
        self.decide(now, |admission, supply| admission.place(place, supply))
    }

    /// What `capstan status` would say of the room for more streams at `rate` on titles like this one.
    pub fn status(&mut self, title: &Title, rate: BitRate, now: f64) -> StreamStatus {
        self.decide(now, |admission, supply| admission.status(std::slice::from_ref(&title.footprint), rate, supply))
    }

    fn decide<T>(&mut self, now: f64, decision: impl FnOnce(&mut Admission, Supply) -> T) -> T {
        let (headroom, cushion_slots, now) = (self.headroom, self.cushion_slots, self.instant(now));
        decision(&mut self.admission, Supply { fleet: &self.fleet, headroom, cushion_slots, now })
    }
}
