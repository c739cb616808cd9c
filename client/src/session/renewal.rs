//! A session's state, and the messages and tasks that restate it to the coordinators.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    ids::{LeaseId, SessionId},
    timing::RENEW_INTERVAL,
    v1::{self, Reason, playback_client::PlaybackClient, viewings_client::ViewingsClient},
};
use capstan_rpc::leader::Coordinators;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::gateway::{self, Applicant, GatewaySide};

/// Leases that end within this time of each other are given back in one message.
const RENEW_GAP: Duration = Duration::from_millis(20);
pub(super) const RENEW_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// When a gateway's viewer who was refused should try again.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The part of a session that the renewing task shares, so that it can tell the leader once the session is dropped.
pub(super) struct Inner {
    pub(super) id: SessionId,
    pub(super) outlet: Option<v1::Outlet>,
    pub(super) coordinators: Coordinators,
    pub(super) state: Mutex<State>,
    pub(super) changed: Notify,
    pub(super) gateway: GatewaySide,
}

#[derive(Default)]
pub(super) struct State {
    /// Numbers the messages, so that the leader can ignore one that a later one has overtaken.
    pub(super) sequence: u64,
    /// The terms of each lease, or `None` while it is being asked for.
    pub(super) leases: HashMap<LeaseId, Option<v1::Lease>>,
    /// For each lease, whether the leader has given its room to others. Its readers share the flag.
    pub(super) lapsed: HashMap<LeaseId, Arc<AtomicBool>>,
    /// How many holds there are on each version or upload.
    pub(super) holders: HashMap<u64, usize>,
    /// The sequence number at which a lease last ended. It is cleared once the leader has acknowledged a later renewal,
    /// and so no longer counts that lease.
    pub(super) released_at: Option<u64>,
    /// When the leader last said that copies are moving.
    pub(super) copies_moved: Option<Instant>,
    pub(super) is_known_to_leader: bool,
    /// When a renewal was last answered.
    pub(super) renewed: Option<Instant>,
    /// The coordinators and the running gateways, as the leader last listed them.
    pub(super) coordinator_addresses: Vec<String>,
    pub(super) gateway_urls: Vec<String>,
    /// The memory that a gateway has set aside for making segments.
    pub(super) staging_bytes: u64,
    /// This gateway has begun to stop.
    pub(super) is_leaving: bool,
    pub(super) is_closed: bool,
}

impl Inner {
    /// Names the session in its next message. A stopping gateway leaves out its URL, so that no viewer is sent to it.
    fn stamp(&self, state: &mut State) -> v1::Session {
        state.sequence += 1;
        state.is_known_to_leader = true;
        let mut outlet = self.outlet.clone();
        if let Some(outlet) = outlet.as_mut().filter(|_| state.is_leaving) {
            outlet.url.clear();
        }
        if let Some(outlet) = outlet.as_mut().filter(|outlet| outlet.memory_bytes > 0) {
            outlet.memory_bytes = outlet.memory_bytes.saturating_sub(state.staging_bytes).max(1);
        }
        v1::Session { id: self.id.0, sequence: state.sequence, outlet }
    }

    pub(super) async fn admit(
        &self,
        lease: v1::Lease,
        applicant: Option<&Applicant>,
        wait_in_line: bool,
        time_limit: Duration,
    ) -> Result<v1::Lease, Failure> {
        let ask = |channel| {
            let session = Some(self.stamp(&mut self.state.lock()));
            let request = v1::AdmitRequest { session, lease: Some(lease), wait_in_line };
            gateway::admit(channel, request, applicant, RETRY_AFTER)
        };
        Ok(self.coordinators.call(time_limit, ask).await?.lease.unwrap_or_default())
    }

    fn renewal(&self) -> v1::RenewRequest {
        let mut state = self.state.lock();
        v1::RenewRequest {
            session: Some(self.stamp(&mut state)),
            leases: state.leases.values().flatten().copied().collect(),
            pending_lease_ids: state.leases.iter().filter(|(_, lease)| lease.is_none()).map(|(id, _)| id.0).collect(),
            held_ids: state.holders.keys().copied().collect(),
            closing: state.is_closed,
            leaving: state.is_leaving,
        }
    }

    pub(super) async fn renew(&self, time_limit: Duration) -> Result<(), Failure> {
        let send = |channel| {
            // The table is asked with no lock held here, since it drops leases under its own.
            let viewings = self.gateway.table().map(|table| table.describe());
            let request = self.renewal();
            let sent = request.session.as_ref().map_or(0, |session| session.sequence);
            async move {
                let reply = match viewings {
                    Some(it) => {
                        self.gateway.renew(channel, v1::RenewViewingsRequest { renew: Some(request), ..it }).await?
                    }
                    None => {
                        let reply = PlaybackClient::new(channel).renew(request).await?;
                        reply.map(|reply| v1::RenewViewingsResponse { renew: Some(reply), ..Default::default() })
                    }
                };
                Ok(reply.map(|reply| (sent, reply)))
            }
        };
        let (heard, mut news) = self.coordinators.call(time_limit, send).await?;
        self.note_renewed(heard, news.renew.take().unwrap_or_default());
        self.gateway.table().inspect(|table| table.hear(&news));
        Ok(())
    }

    /// Takes in the answer to the renewal that had the sequence number `heard`.
    fn note_renewed(&self, heard: u64, mut reply: v1::RenewResponse) {
        self.coordinators.learn(reply.coordinator_addresses.iter().map(String::as_str));
        let mut state = self.state.lock();
        state.released_at.take_if(|released_at| *released_at < heard);
        (state.coordinator_addresses, state.gateway_urls) = (reply.coordinator_addresses, reply.gateway_urls);
        state.renewed = Some(Instant::now());
        if reply.copies_are_moving {
            state.copies_moved = state.renewed;
        }
        reply.lapsed_lease_ids.sort_unstable();
        for (id, is_lapsed) in &state.lapsed {
            is_lapsed.store(reply.lapsed_lease_ids.binary_search(&id.0).is_ok(), Relaxed);
        }
    }

    pub(super) async fn close(&self) {
        let must_tell = {
            let mut state = self.state.lock();
            !std::mem::replace(&mut state.is_closed, true) && state.is_known_to_leader
        };
        if must_tell && let Err(failure) = self.renew(CLOSE_TIMEOUT).await {
            tracing::debug!(%failure, "the session will expire instead of closing");
        }
    }
}

/// Renews the session every `RENEW_INTERVAL`, and sooner when a lease ends, until the session is closed or dropped.
pub(super) async fn keep_renewing(inner: Arc<Inner>, session: Weak<impl Sized>) {
    loop {
        let _ = timeout(RENEW_INTERVAL - RENEW_GAP, inner.changed.notified()).await;
        let has_news = {
            let state = inner.state.lock();
            if state.is_closed {
                return;
            }
            state.is_known_to_leader || !state.holders.is_empty()
        };
        if session.strong_count() == 0 {
            return inner.close().await;
        }
        if !has_news {
            // A renewal would have brought the coordinators' addresses. An idle client must still ask for them, or it
            // would be lost once all those that it knows had moved.
            inner.coordinators.refresh().await;
        } else if let Err(failure) = inner.renew(RENEW_TIMEOUT).await {
            tracing::debug!(%failure, "cannot renew the session; streams play on");
            if failure.reason == Reason::Unavailable {
                // There may be a new leader, which admits nobody until it hears from this session, so the retry is at
                // once.
                inner.changed.notify_one();
            }
        }
        sleep(RENEW_GAP).await;
    }
}

/// Sends a gateway's renewals to the coordinators that do not lead, so that the next leader knows its leases even if it
/// dies with this one. It has a task of its own, since it must go on while no leader answers.
pub(super) async fn keep_copying(inner: Weak<Inner>) {
    loop {
        let next = sleep(RENEW_INTERVAL);
        let Some(inner) = inner.upgrade().filter(|inner| !inner.state.lock().is_closed) else { return };
        let addresses = inner.state.lock().coordinator_addresses.clone();
        let followers = inner.coordinators.followers_among(&addresses);
        if let Some(table) = inner.gateway.table().filter(|_| !followers.is_empty()) {
            let viewings = table.describe();
            let renew = Some(v1::RenewRequest { held_ids: Vec::new(), ..inner.renewal() });
            let copy = &v1::RenewViewingsRequest { renew, ..viewings };
            drop(table);
            let send = |channel| async move { ViewingsClient::new(channel).copy_renewal(copy.clone()).await };
            let _ = timeout(RENEW_INTERVAL, join_all(followers.into_iter().map(send))).await;
        }
        drop(inner);
        next.await;
    }
}
