//! Admits streams and routes their reads, at the leader.
//!
//! Admission grants a stream a lease only if the disks and links have room for it. `footprint` says where its title
//! lies, `lease_params` how it will read, and `demand` what that costs. `load` adds costs up, `cost_cache` and
//! `reserved` keep the sums cheap, and `admission` decides. `time_slots` staggers the starts of striped titles.
//!
//! A gateway's leases belong to `viewings`, which `adoption` moves between gateways. `standby` prepares the next leader.
//! Recordings share the same disks: `writes` prices them, and `write_admission` lets them in.
//!
//! Routing sends each read to one of its block's copies, in `router`. The reads of chunked titles are first collected
//! by `batcher`, and then assigned to disks together by `matching`.
//!
//! The decisions have no sockets or clock, so the planner can run them too. [`Streams`] feeds them from the catalogue
//! and the fleet.

mod admission;
mod adoption;
mod batcher;
mod cost_cache;
mod demand;
mod footprint;
mod forecast;
mod gauges;
mod lease_params;
mod levelling;
mod limit;
mod load;
mod matching;
mod queue;
mod recorded_sessions;
mod reserved;
mod router;
mod routing;
mod sessions;
mod standby;
mod stream;
#[cfg(test)]
mod tests;
mod time_slots;
mod titles;
mod viewings;
mod write_admission;
mod writes;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

pub(crate) use admission::{Admission, Titles};
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, DiskId, SessionId},
    timing::LEASE_LIFE,
    units::BitRate,
    v1::{self, Reason},
};
pub use demand::Headroom;
pub(crate) use demand::Supply;
use demand::device_of;
pub(crate) use footprint::Footprint;
use gauges::{Gauges, MATCHED, MATCHINGS, ROUTED, SLOT_WAITS};
pub use matching::match_slot;
use parking_lot::Mutex;
use recorded_sessions::RecordedSessions;
pub(crate) use router::Router;
use routing::{Routing, Routings};
pub(crate) use standby::{Renewal, Standby};
use titles::TitleCache;
pub(crate) use writes::WriteDemand;

use crate::{fleet::SharedFleet, replicated::ReplicatedCatalogue};

const TICK: Duration = Duration::from_millis(500);

/// The streams of one term. Lock `admission` before the fleet, and a router after the fleet.
pub(crate) struct Streams {
    catalogue: ReplicatedCatalogue,
    fleet: SharedFleet,
    admission: Mutex<Admission>,
    routings: Routings,
    titles: Mutex<TitleCache>,
    recorded: RecordedSessions,
    headroom: Headroom,
    cushion_slots: u32,
}

impl Streams {
    /// `sessions` is the catalogue's list of the sessions that may hold leases from an earlier leader.
    pub(crate) fn new(
        catalogue: ReplicatedCatalogue,
        fleet: SharedFleet,
        sessions: &[SessionId],
        headroom: Headroom,
        cushion_slots: u32,
        now: Instant,
    ) -> Self {
        Self {
            catalogue,
            fleet,
            admission: Mutex::new(Admission::new(sessions.iter().copied().collect(), now)),
            routings: Routings::default(),
            titles: Mutex::default(),
            recorded: RecordedSessions::new(sessions, now),
            headroom,
            cushion_slots,
        }
    }

    async fn title(&self, id: BlobId) -> Result<Arc<Footprint>, Failure> {
        if let Some(title) = self.titles.lock().get(id, Instant::now()) {
            return Ok(title);
        }
        self.read_title(id).await
    }

    /// Returns a footprint with the title's present layout. A lease keeps its parameters for life, so they must not
    /// come from a cached layout that the title has just left.
    async fn title_to_admit(&self, id: BlobId) -> Result<Arc<Footprint>, Failure> {
        let title = self.title(id).await?;
        let arrangement = self.catalogue.read(move |view| titles::arrangement(view, id)).await?;
        if title.arrangement == arrangement { Ok(title) } else { self.read_title(id).await }
    }

    async fn read_title(&self, id: BlobId) -> Result<Arc<Footprint>, Failure> {
        let title = Arc::new(self.catalogue.read(move |view| titles::footprint(view, id)).await?);
        self.titles.lock().insert(id, title.clone(), Instant::now());
        Ok(title)
    }

    /// A playlist's footprint is that of its segments, and is cached under the playlist's own version.
    async fn playlist(&self, playlist: &v1::Playlist) -> Result<Arc<Footprint>, Failure> {
        let id = BlobId(playlist.version_id);
        if let Some(title) = self.titles.lock().get(id, Instant::now()) {
            return Ok(title);
        }
        let segment_ids = playlist.segment_ids.clone();
        let title =
            Arc::new(self.catalogue.read(move |view| Ok(titles::playlist_footprint(view, &segment_ids)?)).await?);
        self.titles.lock().insert(id, title.clone(), Instant::now());
        Ok(title)
    }

    fn decide<T>(&self, decision: impl FnOnce(&mut Admission, Supply) -> T) -> T {
        let (mut admission, fleet) = (self.admission.lock(), self.fleet.snapshot());
        let Self { headroom, cushion_slots, .. } = *self;
        let supply = Supply { fleet: &fleet, headroom, cushion_slots, now: Instant::now() };
        decision(&mut admission, supply)
    }

    pub(crate) async fn admit(
        &self,
        session: &v1::Session,
        wanted: &v1::Lease,
        wait_in_line: bool,
    ) -> Result<v1::Lease, Failure> {
        let title = self.title_to_admit(BlobId(wanted.version_id)).await?;
        let lease = self.decide(|admission, supply| admission.admit((session, wanted), title, wait_in_line, supply))?;
        self.recorded.record(&self.catalogue, SessionId(session.id)).await?;
        Ok(lease)
    }

    pub(crate) async fn admit_viewer(
        &self,
        session: &v1::Session,
        wanted: &v1::Lease,
        arrival: &v1::Arrival,
        wait_in_line: bool,
    ) -> Result<v1::AdmitViewerResponse, Failure> {
        let title = match &arrival.playlist {
            Some(playlist) => self.playlist(playlist).await?,
            None => self.title_to_admit(BlobId(wanted.version_id)).await?,
        };
        let reply =
            self.decide(|it, supply| it.admit_viewer((session, wanted), title, (arrival, wait_in_line), supply))?;
        if reply.lease.is_some() {
            self.recorded.record(&self.catalogue, SessionId(session.id)).await?;
        }
        Ok(reply)
    }

    pub(crate) fn admit_recording(&self, writer_id: u64, demand: WriteDemand) -> Result<(), Failure> {
        self.decide(|admission, supply| admission.admit_recording(writer_id, demand, supply))
    }

    /// Changes the recordings that have room, which are known by their writers' ids.
    pub(crate) fn change_recordings(&self, change: impl FnOnce(&mut BTreeMap<u64, WriteDemand>)) {
        self.admission.lock().change_recordings(change);
    }

    /// The footprints of the titles that a renewal's leases are on.
    async fn titles_of(&self, request: &v1::RenewRequest, playlists: &[v1::Playlist]) -> Result<Titles, Failure> {
        let mut titles = Titles::new();
        for playlist in playlists {
            titles.insert(BlobId(playlist.version_id), self.playlist(playlist).await?);
        }
        for version in request.leases.iter().map(|lease| BlobId(lease.version_id)) {
            if titles.contains_key(&version) {
                continue;
            }
            match self.title(version).await {
                Ok(title) => drop(titles.insert(version, title)),
                // The version was freed while its reader was out of touch, so it will cost the disks nothing more.
                Err(failure) if failure.reason == Reason::NoSuchObject => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(titles)
    }

    /// Renews a session, and returns the ids of its leases for which there is no room.
    pub(crate) async fn renew(
        &self,
        session: &v1::Session,
        request: &v1::RenewRequest,
        viewings: Option<&v1::RenewViewingsRequest>,
    ) -> Result<Vec<u64>, Failure> {
        let id = SessionId(session.id);
        let titles = self.titles_of(request, viewings.map_or(&[], |it| &it.playlists)).await?;
        let lapsed = self.decide(|admission, supply| {
            admission.renew((session, request), viewings, &titles, supply.now)?;
            Ok::<_, Failure>(admission.lapsed(id, request, supply))
        })?;
        if request.closing {
            self.recorded.remove(&self.catalogue, |recorded, _| recorded == id).await?;
        } else if !request.leases.is_empty() {
            self.recorded.record(&self.catalogue, id).await?;
        }
        Ok(lapsed)
    }

    /// Takes over the leases of gateways from copies of their renewals, unless they have renewed with this leader.
    async fn restore(&self, copies: Vec<Renewal>) -> Result<(), Failure> {
        for Renewal { request: copy, received, .. } in copies {
            let Some((request, session)) = copy.renew.as_ref().and_then(|it| Some((it, it.session.as_ref()?))) else {
                continue;
            };
            let (titles, id) = (self.titles_of(request, &copy.playlists).await?, SessionId(session.id));
            let mut admission = self.admission.lock();
            if !admission.sessions.is_live(id) {
                admission.renew((session, request), Some(&copy), &titles, received)?;
                admission.sessions.note_copy(id);
            }
        }
        Ok(())
    }

    /// The URLs of the gateways to which viewers can be sent.
    pub(crate) fn successors(&self) -> Vec<String> {
        self.admission.lock().sessions.serving_gateways(Instant::now()).into_iter().map(|(_, url)| url).collect()
    }

    /// The viewings that a gateway must release, and whether other gateways are playing playlists.
    pub(crate) fn news_for(&self, gateway: SessionId) -> (Vec<u64>, bool) {
        let viewings = &self.admission.lock().viewings;
        (viewings.released(gateway).collect(), viewings.has_playlists_besides(gateway))
    }

    pub(crate) fn playlists_of(&self, request: &v1::FindPlaylistsRequest) -> Vec<String> {
        self.admission.lock().viewings.playlists_of(request)
    }

    /// The gateways that are running and know of viewings.
    pub(crate) fn reporting_gateways(&self) -> Vec<(SessionId, v1::Outlet)> {
        let Admission { sessions, viewings, .. } = &*self.admission.lock();
        let gateways = sessions.gateways().into_iter().filter(|(id, _)| viewings.sessions().any(|known| known == *id));
        gateways.map(|(id, outlet)| (id, outlet.clone())).collect()
    }

    /// Counts the leases that no gateway reports: those of gateways that have gone, and those of other clients.
    pub(crate) fn count_unreported(&self) -> (u32, u32) {
        let (admission, mut counts) = (self.admission.lock(), (0, 0));
        for (&session, held) in &admission.leases {
            if !admission.sessions.is_live(session) {
                counts.0 += held.len() as u32;
            } else if admission.viewings.sessions().all(|gateway| gateway != session) {
                counts.1 += held.len() as u32;
            }
        }
        counts
    }

    pub(crate) fn viewing_ids(&self) -> Vec<u64> {
        self.admission.lock().viewings.ids().collect()
    }

    /// Ends those of these viewings whose gateways have gone. The ids are in order.
    pub(crate) fn end_orphans(&self, ids: &[u64]) {
        let mut admission = self.admission.lock();
        for session in admission.orphaned_sessions() {
            admission.viewings.forget(session, ids);
            admission.end_session(session, Instant::now());
        }
    }

    /// The gateways that are running.
    pub(crate) fn gateways(&self) -> Vec<v1::Outlet> {
        self.admission.lock().sessions.gateways().into_iter().map(|(_, outlet)| outlet.clone()).collect()
    }

    /// Routes a call's reads. `limited_to` is the id of the caller's credentials, if they reach only some buckets.
    pub(crate) async fn route(&self, limited_to: Option<u64>, request: v1::RouteRequest) -> v1::RouteResponse {
        let routing = &self.routings.of(limited_to);
        let waits_ms = if request.places.is_empty() { Vec::new() } else { self.place(&request.places) };
        // Reads with a priority are matched in a batch, and the rest are routed at once. The two lists of routes are
        // then merged back into the order of the request.
        let is_matched: Vec<_> = request.reads.iter().map(|read| read.priority.is_some()).collect();
        let (together, singly): (Vec<_>, Vec<_>) = request.reads.into_iter().partition(|read| read.priority.is_some());
        let mut singly = self.route_singly(routing, &singly).into_iter();
        let mut matched = Vec::new().into_iter();
        if !together.is_empty() {
            let decide = |reads: &[v1::ReadChoice]| self.route_together(routing, reads);
            matched = routing.batcher.route(together, request.can_wait, decide).await.into_iter();
        }
        let next = |is_matched| if is_matched { matched.next() } else { singly.next() }.unwrap_or_default();
        v1::RouteResponse { routes: is_matched.into_iter().map(next).collect(), waits_ms }
    }

    fn place(&self, places: &[v1::Place]) -> Vec<u32> {
        let waits_ms: Vec<_> = self.decide(|admission, supply| {
            places.iter().map(|place| admission.place(place, supply).as_millis() as u32).collect()
        });
        metrics::counter!(SLOT_WAITS).increment(waits_ms.iter().filter(|&&wait| wait > 0).count() as u64);
        waits_ms
    }

    fn route_together(&self, routing: &Routing, reads: &[v1::ReadChoice]) -> Vec<v1::Route> {
        metrics::counter!(MATCHED).increment(reads.len() as u64);
        metrics::counter!(MATCHINGS).increment(1);
        let fleet = self.fleet.read();
        routing.router.lock().route_together(reads, &fleet, Instant::now())
    }

    fn route_singly(&self, routing: &Routing, reads: &[v1::ReadChoice]) -> Vec<v1::Route> {
        metrics::counter!(ROUTED).increment(reads.len() as u64);
        let (fleet, now) = (self.fleet.read(), Instant::now());
        let mut router = routing.router.lock();
        reads.iter().map(|read| router.route(read, &fleet, now)).collect()
    }

    /// Adds the streams, the gateways and the disks' reservations to a status.
    pub(crate) async fn describe(&self, rate: BitRate, status: &mut v1::GetStatusResponse) -> Result<(), Failure> {
        let mut sample = self.catalogue.read(|view| Ok(titles::sample(view)?)).await?;
        self.decide(|admission, supply| {
            if sample.is_empty() {
                sample.extend(titles::hypothetical(supply.fleet, supply.now));
            }
            status.streams = Some(admission.status(&sample, rate, supply));
            status.gateways = admission.sessions.gateways().into_iter().map(|(_, outlet)| outlet.clone()).collect();
            for disk in &mut status.disks {
                let known = disk.report.as_ref().and_then(|report| supply.fleet.disk(DiskId(report.disk_id)));
                disk.reserved = known.map_or(0.0, |known| admission.load().share_of(device_of(known)));
            }
        });
        Ok(())
    }

    /// Starts from the `copies` of gateways' renewals. Then it expires what has lapsed and keeps the gauges current, until
    /// the future is dropped.
    pub(crate) async fn run(&self, copies: Vec<Renewal>) {
        if let Err(failure) = self.restore(copies).await {
            tracing::debug!("newcomers must wait for every gateway to renew: {failure}");
        }
        let gauges = Gauges::new();
        loop {
            tokio::time::sleep(TICK).await;
            gauges.set(&self.decide(|admission, supply| {
                admission.refresh(supply);
                admission.counts()
            }));
            self.titles.lock().forget_stale(Instant::now());
            self.routings.forget_idle();
            let is_idle = |id, age| age >= LEASE_LIFE && !self.admission.lock().has_streams(id);
            if let Err(failure) = self.recorded.remove(&self.catalogue, is_idle).await {
                tracing::debug!("idle sessions stay on record until the next election: {failure}");
            }
        }
    }
}
