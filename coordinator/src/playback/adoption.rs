//! Admits gateways' viewers, who may have a lease already: at a gateway that has died, or that they have just left.
//!
//! It also takes room back from an address that holds too much of the cluster with idle viewings.

use std::{sync::Arc, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::{LeaseId, SessionId},
    v1::{self, AdmitViewerResponse, Arrival, Reason},
};
use rand::seq::SliceRandom;

use super::{
    admission::Admission,
    demand::{Supply, outlet_load},
    footprint::Footprint,
    lease_params::LeaseParams,
    queue::Line,
    reserved::StreamCost,
    stream::Stream,
    viewings::{Found, Match},
};

/// The most idle viewings that make way for one newcomer, whose title may be faster than theirs.
const MAX_RECLAIMED: usize = 8;

impl Admission {
    /// Like [`Admission::admit`], but a lack of room is an answer, which says where else to try.
    pub(crate) fn admit_viewer(
        &mut self,
        (session, wanted): (&v1::Session, &v1::Lease),
        title: Arc<Footprint>,
        (arrival, wait_in_line): (&Arrival, bool),
        supply: Supply,
    ) -> Result<AdmitViewerResponse, Failure> {
        let owner = self.prepare(session, supply)?;
        let mut stream = Stream::new(session, wanted, title.clone());
        stream.offer(supply);
        // A repeated call must not adopt a second viewing.
        let is_new = self.granted(&stream).is_none();
        let is_vacated = |session| self.sessions.is_vacated(session, supply.now);
        let found = self.viewings.find(arrival, owner, is_vacated).filter(|_| is_new);
        let fits_here = self.has_room_at(owner, stream.params);
        let adopt = |this: &mut Self, wanted: Match| {
            let (_, viewing) = found.filter(|(found, _)| *found == wanted && fits_here)?;
            let lease = Some(this.adopt(viewing, stream.clone())?);
            Some(AdmitViewerResponse { lease, adopted_id: viewing.id, ..Default::default() })
        };
        if let Some(adopted) = adopt(self, Match::Left) {
            return Ok(adopted);
        }

        let line = wait_in_line.then_some(if arrival.is_returning { Line::Front } else { Line::Back });
        let (source, mut reclaimed) = (arrival.viewer.unwrap_or_default().source, 0);
        let refusal = loop {
            let refusal = match self.admit_in((session, wanted), title.clone(), line, supply) {
                Err(failure) if failure.reason == Reason::NoRoom => failure.message,
                outcome => return Ok(AdmitViewerResponse { lease: Some(outcome?), ..Default::default() }),
            };
            if let Some(adopted) = adopt(self, Match::Likely) {
                return Ok(adopted);
            }
            // If this gateway is the limit, room at another is of no use.
            let at = (!self.has_room_at(owner, stream.params)).then_some(owner);
            let streams = self.leases.iter().filter(|(id, _)| at.is_none_or(|at| at == **id));
            let surplus = self.viewings.surplus(source, streams.map(|(_, held)| held.len()).sum(), at);
            match surplus.filter(|_| reclaimed < MAX_RECLAIMED) {
                Some(viewing) => drop(self.take_lease(viewing, false)),
                None => break refusal,
            }
            reclaimed += 1;
        };

        let may_go_elsewhere = !fits_here && (found.is_some() || self.has_storage_for(&stream, supply));
        let gateway_urls =
            if may_go_elsewhere { self.gateways_with_room(stream.params, supply.now) } else { Vec::new() };
        let may_adopt = fits_here && found.is_some_and(|(found, _)| found == Match::Possible);
        let place_in_line = self.queue.place_of(&stream).unwrap_or_default();
        Ok(AdmitViewerResponse { refusal, gateway_urls, may_adopt, place_in_line, ..Default::default() })
    }

    /// Moves a viewing's lease to `stream`'s session. The disks are not asked, since they carry it already.
    fn adopt(&mut self, viewing: Found, stream: Stream) -> Option<v1::Lease> {
        let taken = self.take_lease(viewing, stream.params.follows)?;
        // A follower's lease has no disk time to give to a viewer who cannot follow anybody here.
        (stream.params.follows || !taken.params.follows).then(|| self.install(stream))
    }

    /// Takes a viewing's lease from its gateway: a follower's if `follows` and there is one, and otherwise any.
    fn take_lease(&mut self, viewing: Found, follows: bool) -> Option<Stream> {
        self.viewings.release(viewing);
        let held = self.leases.get(&viewing.session)?.values().filter(|stream| stream.version == viewing.version);
        let id: LeaseId = held.min_by_key(|stream| stream.params.follows != follows)?.id;
        self.uninstall(viewing.session, id)
    }

    fn has_room_at(&mut self, session: SessionId, params: LeaseParams) -> bool {
        let cost = StreamCost::new(outlet_load(session, self.sessions.outlet(session), params));
        self.reserved.overflow(&cost).is_none()
    }

    /// The URLs are shuffled, so that newcomers who arrive together are not all sent to one gateway.
    fn gateways_with_room(&mut self, params: LeaseParams, now: Instant) -> Vec<String> {
        // A viewer who follows others here would have nobody to follow there.
        let params = params.with_disk_time();
        let with_room = self.sessions.serving_gateways(now).into_iter().filter(|(id, _)| self.has_room_at(*id, params));
        let mut urls: Vec<_> = with_room.map(|(_, url)| url).collect();
        urls.shuffle(&mut rand::rng());
        urls
    }
}
