//! Tells the leader of the gateway's viewings, and carries out its orders about them.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use capstan_client::{
    Error,
    internal::{TIMEOUT, ViewingTable, connection},
};
use capstan_proto::{
    limits::{MAX_LISTED_REFUSALS, MAX_LISTED_VIEWINGS, MAX_SESSION_PLAYLISTS},
    v1::{self, ViewerKeys, ViewingStatus, viewings_client::ViewingsClient},
};
use parking_lot::Mutex;

use super::{
    Viewings,
    viewing::{State, Status, Viewing},
};
use crate::meters;

/// The least time for which the leader keeps a lease if this gateway vanishes. The viewer needs it to find another.
const LEAST_KEEP: Duration = Duration::from_secs(10);

/// The latest refusals, oldest first.
#[derive(Default)]
pub(super) struct Refusals(Mutex<VecDeque<v1::Refusal>>);

impl Refusals {
    pub(super) fn note(&self, viewing: &Viewing, error: &Error) {
        metrics::counter!(meters::REFUSALS).increment(matches!(error, Error::NoRoom { .. }).into());
        let mut latest = self.0.lock();
        if latest.len() == MAX_LISTED_REFUSALS {
            latest.pop_front();
        }
        latest.push_back(v1::Refusal { visit: Some(visit(viewing, SystemTime::now())), reason: error.to_string() });
    }
}

impl ViewingTable for Viewings {
    fn describe(&self) -> v1::RenewViewingsRequest {
        let (all, now) = (self.table.lock().all(), Instant::now());
        let (mut viewings, mut presentations) = (Vec::new(), HashMap::new());
        for viewing in all {
            let state = viewing.state.lock();
            let Some(title) = state.title.as_ref().filter(|_| state.lease().is_some()) else { continue };
            let version_id = title.object.info().version;
            presentations.extend(title.presentation.clone().map(|presentation| (version_id, presentation)));
            let agent = if state.is_anonymous { viewing.viewer.agent } else { viewing.viewer.keys().agent };
            viewings.push(v1::ViewingState {
                id: state.id,
                title: viewing.title,
                version_id,
                viewer: Some(ViewerKeys { identity: viewing.viewer.identity, agent, source: viewing.viewer.source() }),
                position: viewing.version.and(state.tracks[0].position).map_or(0, |position| position.offset),
                idle_ms: (!state.is_open()).then(|| millis(now - state.active_at)),
                is_holding: state.is_holding(now),
                keep_ms: millis(self.time_left(&state, now).max(LEAST_KEEP)),
            });
        }
        let playlists = presentations.values().take(MAX_SESSION_PLAYLISTS).map(|it| it.describe()).collect();
        v1::RenewViewingsRequest { renew: None, viewings, playlists }
    }

    fn hear(&self, news: &v1::RenewViewingsResponse) {
        self.has_other_playlists.store(news.has_other_playlists, Relaxed);
        let [released, ended]: [HashSet<_>; 2] = [&news.released_ids, &news.ended_ids].map(|ids| ids.iter().collect());
        if released.is_empty() && !news.wants_report {
            return;
        }
        let all = self.table.lock().all();
        for viewing in &all {
            let state = &mut *viewing.state.lock();
            if ended.contains(&state.id) && !matches!(state.status, Status::Ended) {
                tracing::info!(address = %viewing.viewer.address, key = ?viewing.key, "an operator has ended a viewing");
                state.set_status(Status::Ended);
                state.active_at = Instant::now();
            } else if released.contains(&state.id) && state.lease().is_some() {
                match state.tracks.iter().any(|track| !track.responses.is_empty()) {
                    true if viewing.is_copy => drop(state.set_status(Status::Probing)),
                    true => self.leases.wait_in_line(viewing, state),
                    false => drop(state.set_status(Status::Away)),
                }
            }
        }
        if news.wants_report {
            self.report(&all);
        }
    }
}

impl Viewings {
    /// How much longer the viewing would keep its lease if no more were sent to it.
    fn time_left(&self, state: &State, now: Instant) -> Duration {
        match state.is_open() {
            true if state.has_earned_hold() && state.kept_until.is_none() => {
                state.runs_out_at().saturating_duration_since(now) + self.hold
            }
            _ => state.expires_at(self.hold).saturating_duration_since(now),
        }
    }

    fn report(&self, all: &[Arc<Viewing>]) {
        let now = Instant::now();
        let mut listed: Vec<_> = all.iter().filter_map(|viewing| self.list(viewing, now)).collect();
        listed.sort_by_key(|viewing| viewing.visit.as_ref().map(|visit| visit.unix_ms));
        let unlisted = listed.len().saturating_sub(MAX_LISTED_VIEWINGS) as u32;
        listed.truncate(MAX_LISTED_VIEWINGS);
        let (session_id, refusals) = (self.leases.session.id().0, self.refusals.0.lock().iter().cloned().collect());
        let (report, client) =
            (v1::ReportViewingsRequest { session_id, viewings: listed, refusals, unlisted }, self.client.clone());
        tokio::spawn(async move {
            let report = &report;
            let send = |channel| async move { ViewingsClient::new(channel).report_viewings(report.clone()).await };
            if let Err(error) = connection(&client).leader(TIMEOUT, send).await {
                tracing::debug!(%error, "cannot report the viewings");
            }
        });
    }

    fn list(&self, viewing: &Viewing, now: Instant) -> Option<v1::Viewing> {
        let state = viewing.state.lock();
        let status = match state.status {
            Status::Admitted(_) if state.is_holding(now) => ViewingStatus::Holding,
            Status::Admitted(_) => ViewingStatus::Watching,
            Status::Waiting(_) => ViewingStatus::Waiting,
            Status::Probing if viewing.is_copy && state.is_open() => ViewingStatus::Copying,
            _ => return None,
        };
        Some(v1::Viewing {
            id: state.id,
            visit: Some(visit(viewing, viewing.began)),
            status: status.into(),
            bits_per_second: viewing.rate.bits_per_second(),
            sent_bytes: state.sent_bytes,
            hold_ms: if status == ViewingStatus::Holding { millis(self.time_left(&state, now)) } else { 0 },
        })
    }
}

fn visit(viewing: &Viewing, time: SystemTime) -> v1::Visit {
    v1::Visit {
        bucket: viewing.bucket.clone(),
        key: viewing.key.clone(),
        address: viewing.viewer.address.to_string(),
        user_agent: viewing.viewer.user_agent.clone(),
        unix_ms: time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
        ..Default::default()
    }
}

fn millis(time: Duration) -> u32 {
    time.as_millis().try_into().unwrap_or(u32::MAX)
}
