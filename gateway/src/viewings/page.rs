//! The viewings of web pages, which say what other players leave the gateway to guess.
//!
//! A page *joins* before it asks for any media, and is admitted or stands in line. While it is open it *keeps* its
//! viewing by asking now and then, and when it closes it *leaves*. Keeping does not count as activity, so the leader
//! still takes idle viewings back from an address that has more than its share.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::internal::Applicant;
use capstan_media::playlist::{Format, MAX_PLAYLIST_BYTES};
use capstan_proto::names::other_spellings;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    FIRST_SEGMENT_TIME, Viewings, is_like_segment,
    leases::{Application, LINE_PAUSE},
    request::{Part, Read, Request},
    viewer::Viewer,
    viewing::{State, Status, Title, Turn, Viewing},
};
use crate::{digest::title_id, problem::Problem, redirect::can_redirect_to};

/// How long a viewing outlasts its page's last call. A browser may wake a hidden page only once a minute.
const KEEP_TIME: Duration = Duration::from_secs(90);
/// How long a page stands in line before it asks anew, and so goes to the back.
const LINE_WAIT: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long a page's previous title keeps its lease while the next one is taking its place in line.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);
const HANDOVER_POLL: Duration = Duration::from_millis(10);
/// The most pages that stand in line at one gateway, in all and from one address.
const MAX_WAITING: usize = 1024;
const MAX_WAITING_AT_ADDRESS: usize = 64;

/// A page that calls about its viewing. Its viewer has shown a token.
pub(crate) struct Caller<'a> {
    pub(crate) bucket: &'a str,
    pub(crate) viewer: &'a Viewer,
    /// The id of its link, which must be the one that its viewing was opened with.
    pub(crate) credential: &'a Option<Bytes>,
}

/// What a page is told of its viewing.
#[derive(Debug, serde::Serialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub(crate) enum Standing {
    Admitted,
    /// It stands in line. `gateways` are the base URLs of others that have room.
    Waiting {
        place: Option<u32>,
        gateways: Vec<String>,
    },
    /// It is to ask for the media like any other player. The title needs no lease, or a proxy must choose the gateway.
    Unreserved,
    /// It has lost its lease, and will be first in line when it plays on.
    Away,
    /// An operator has ended it.
    Ended,
    /// This gateway has no such viewing.
    Unknown,
}

/// Counts the pages in line. Each holds a clone of its address's entry.
#[derive(Default)]
pub(super) struct WaitingPages(Mutex<HashMap<u64, Arc<()>>>);

impl WaitingPages {
    fn enter(&self, source: u64) -> Option<Arc<()>> {
        let (mut by_source, count) = (self.0.lock(), |entry: &Arc<()>| Arc::strong_count(entry) - 1);
        by_source.retain(|_, entry| count(entry) > 0);
        let has_room = by_source.values().map(count).sum::<usize>() < MAX_WAITING;
        let entry = by_source.entry(source).or_default();
        (has_room && count(entry) < MAX_WAITING_AT_ADDRESS).then(|| entry.clone())
    }
}

impl Viewings {
    /// Admits a page, or puts it in line. A page that has just played the title `after` gives that up, and goes first.
    pub(crate) async fn join(&self, read: Read<'_>, after: Option<&str>) -> Result<Standing, Problem> {
        let Some(part) = self.beginning_of(&read).await? else { return Ok(Standing::Unreserved) };
        let request = Request { read, part };
        let viewing = self.find_or_begin(&request);
        let _admitting = viewing.admitting.lock().await;
        let was_playing = {
            let state = &mut *viewing.state.lock();
            state.kept_until = Some(Instant::now() + KEEP_TIME);
            if state.is_in() || matches!(state.status, Status::Ended) {
                return Ok(self.standing(state));
            }
            state.has_earned_hold()
        };
        let (title, Read { viewer, credential, .. }) = (request.title(), &request.read);
        let caller = Caller { bucket: &viewing.bucket, viewer, credential };
        let previous = after.filter(|key| *key != viewing.key).and_then(|key| self.hand_over(&caller, key));

        let mut application = Application::new(&viewing, &title, 0);
        // The keys let the leader find the page's viewing at a gateway that has died.
        application.arrival.viewer = Some(viewer.keys());
        application.arrival.is_returning = was_playing || previous.is_some();
        let denied = match self.leases.apply(&application).await {
            Ok(granted) => {
                self.grant(&viewing, &request, granted);
                expect_player(&mut viewing.state.lock());
                return Ok(Standing::Admitted);
            }
            Err(denied) => denied,
        };
        // Gateways that share a URL are behind a proxy, which tries another if this one refuses the media.
        let is_for_proxy = denied.gateway_urls.contains(&self.own_url);
        let Some(entry) = self.waiting_pages.enter(viewer.source()).filter(|_| !is_for_proxy) else {
            self.table.lock().remove(&viewing);
            return if is_for_proxy { Ok(Standing::Unreserved) } else { Err(denied.error.into()) };
        };
        let applicant = Arc::new(Applicant { arrival: application.arrival, answer: Mutex::default() });
        applicant.answer.lock().gateway_urls = denied.gateway_urls;
        self.table.lock().insert(&viewing, true);
        let state = &mut *viewing.state.lock();
        (state.title, state.applicant) = (Some(title.clone()), Arc::downgrade(&applicant));
        let task = self.stand_in_line(viewing.clone(), title, applicant, previous, entry);
        state.set_status(Status::Waiting(task));
        Ok(self.standing(state))
    }

    /// Keeps a page's viewing for a while longer. It needs no leader.
    pub(crate) fn keep(&self, caller: &Caller<'_>, key: &str) -> Standing {
        let viewings = self.of_page(caller, key);
        let Some(current) = most_current(&viewings) else { return Standing::Unknown };
        for viewing in &viewings {
            viewing.state.lock().kept_until = Arc::ptr_eq(viewing, current).then(|| Instant::now() + KEEP_TIME);
        }
        self.standing(&current.state.lock())
    }

    /// Gives back a page's lease, or its place in line.
    pub(crate) fn leave(&self, caller: &Caller<'_>, key: &str) {
        self.of_page(caller, key).iter().for_each(|viewing| drop(self.close(viewing)));
    }

    /// Ends the viewing of a page's previous title. Returns the status that has its lease, if it was really watched.
    fn hand_over(&self, caller: &Caller<'_>, key: &str) -> Option<Status> {
        let close = |viewing: &Arc<Viewing>| self.close(viewing).filter(|_| viewing.state.lock().has_earned_hold());
        let statuses: Vec<_> = self.of_page(caller, key).iter().filter_map(close).collect();
        statuses.into_iter().find(|status| matches!(status, Status::Admitted(_)))
    }

    /// Forgets a viewing, and returns the status that it had. One that an operator has ended stays as it is.
    fn close(&self, viewing: &Arc<Viewing>) -> Option<Status> {
        // A join that is still under way records the viewing again, and then nothing must keep it.
        viewing.state.lock().kept_until = None;
        let mut table = self.table.lock();
        let state = &mut *viewing.state.lock();
        (!matches!(state.status, Status::Ended)).then(|| {
            table.remove(viewing);
            state.set_status(Status::Away)
        })
    }

    /// The part that an object plays as the beginning of a title, or `None` if it is served with no lease.
    async fn beginning_of(&self, read: &Read<'_>) -> Result<Option<Part>, Problem> {
        let info = read.object.info();
        match Format::of(&info.key, &info.content_type) {
            Some(_) if !self.leases.session.has_viewings() || info.size > MAX_PLAYLIST_BYTES as u64 => Ok(None),
            Some(format) => Ok(self.presentations.open(read.object, format).await?.map(Part::Playlist)),
            None if info.is_recording => {
                Ok(info.peak_bit_rate.map(|rate| Part::Recording { rate, is_beginning: true }))
            }
            None => Ok(info.peak_bit_rate.filter(|_| !is_like_segment(info)).map(Part::Whole)),
        }
    }

    fn find_or_begin(&self, request: &Request<'_>) -> Turn {
        let mut table = self.table.lock();
        let viewings: Vec<_> = table.candidates(request).into_iter().map(|it| it.viewing).collect();
        match most_current(&viewings) {
            Some(viewing) => Turn::new(viewing.clone(), 0),
            None => table.begin(request, Instant::now()),
        }
    }

    fn of_page(&self, caller: &Caller<'_>, key: &str) -> Vec<Arc<Viewing>> {
        let spellings = [key.to_owned()].into_iter().chain(other_spellings(key));
        let found = spellings.flat_map(|key| self.table.lock().of_viewer(title_id(caller.bucket, &key), caller.viewer));
        let has_right = |viewing: &Arc<Viewing>| {
            viewing.state.lock().title.as_ref().is_none_or(|title| title.credential == *caller.credential)
        };
        found.map(|candidate| candidate.viewing).filter(has_right).collect()
    }

    fn standing(&self, state: &State) -> Standing {
        match (&state.status, state.applicant.upgrade()) {
            (Status::Admitted(_), _) => Standing::Admitted,
            (Status::Waiting(_), Some(applicant)) => {
                let answer = applicant.answer.lock();
                let usable = answer.gateway_urls.iter().filter(|url| can_redirect_to(url, &self.own_url));
                let place = Some(answer.place_in_line).filter(|&place| place > 0);
                Standing::Waiting { place, gateways: usable.cloned().collect() }
            }
            (Status::Waiting(_) | Status::Away | Status::Redirected { .. }, _) => Standing::Away,
            (Status::Ended, _) => Standing::Ended,
            (Status::Probing, _) => Standing::Unknown,
        }
    }

    /// The task and the viewing hold each other until the status changes, which the sweep sees to.
    fn stand_in_line(
        &self,
        viewing: Arc<Viewing>,
        title: Title,
        applicant: Arc<Applicant>,
        previous: Option<Status>,
        entry: Arc<()>,
    ) -> AbortOnDropHandle<()> {
        let (leases, counted) = (self.leases.clone(), (entry, self.line.clone()));
        AbortOnDropHandle::new(tokio::spawn(async move {
            let _counted = counted;
            // The previous lease goes back only once the page is in line, or somebody behind it would get that room.
            let hand_over = async {
                let in_line = async {
                    while previous.is_some() && applicant.answer.lock().place_in_line == 0 {
                        sleep(HANDOVER_POLL).await;
                    }
                };
                let _ = timeout(HANDOVER_TIMEOUT, in_line).await;
                drop(previous);
            };
            let wait = async {
                let application = Application { wait: LINE_WAIT, ..Application::new(&viewing, &title, 0) };
                let lease = loop {
                    match leases.ask(&application, &applicant).await {
                        Ok(lease) => break lease,
                        Err(_) => sleep(LINE_PAUSE).await,
                    }
                };
                let state = &mut *viewing.state.lock();
                if matches!(state.status, Status::Waiting(_)) {
                    state.set_status(Status::Admitted(lease));
                    expect_player(state);
                }
            };
            tokio::join!(hand_over, wait);
        }))
    }
}

/// Of the viewings under one token, the one that its page is using. A player's probes and seeks may have left others.
fn most_current(viewings: &[Arc<Viewing>]) -> Option<&Arc<Viewing>> {
    let rank = |viewing: &Arc<Viewing>| {
        let state = viewing.state.lock();
        let is_ended = matches!(state.status, Status::Ended);
        (!state.is_probing() || state.kept_until.is_some())
            .then(|| (is_ended, state.is_in(), !state.is_probing(), state.is_open(), state.active_at))
    };
    viewings.iter().filter_map(|it| Some((rank(it)?, it))).max_by_key(|(rank, _)| *rank).map(|(_, it)| it)
}

/// Gives a page that has just been admitted time to start its player, before its viewing counts as idle.
fn expect_player(state: &mut State) {
    state.active_at = Instant::now();
    state.tracks[0].played_until = Some(state.active_at + FIRST_SEGMENT_TIME);
}
