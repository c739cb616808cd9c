//! Collects the gateways' viewings for an operator, and passes on orders to end some.
//!
//! The leader cannot call a gateway. It asks in its answers to renewals, and only while somebody wants to know, since
//! titles and addresses are too long to send every second.

use std::{
    cmp::Reverse,
    collections::HashMap,
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::SessionId,
    limits::{MAX_LISTED_REFUSALS, MAX_MESSAGE_BYTES},
    v1::{ListViewingsResponse, Outlet, ReportViewingsRequest, Visit},
};
use prost::Message;
use tokio::{sync::watch, time::timeout};

/// Long enough for two renewals.
const REPORT_TIMEOUT: Duration = Duration::from_millis(2500);
const MAX_ORDERS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Audience(watch::Sender<State>);

#[derive(Default)]
struct State {
    /// When reports were last asked for.
    asked: Option<Instant>,
    /// When each gateway was last told to report.
    told: HashMap<SessionId, Instant>,
    /// Each report, with when its gateway was told to make it.
    reports: HashMap<SessionId, (Instant, ReportViewingsRequest)>,
    /// The viewings to end, each with when that was ordered.
    orders: Vec<(u64, Instant)>,
}

impl Audience {
    /// For the answer to a gateway's renewal: whether it should report, and which viewings it should end.
    pub(crate) fn instruct(&self, gateway: SessionId, now: Instant) -> (bool, Vec<u64>) {
        let mut instructions = (false, Vec::new());
        self.0.send_if_modified(|state| {
            match state.asked.filter(|&asked| now < asked + 2 * REPORT_TIMEOUT) {
                None => *state = State::default(),
                Some(asked) if state.reports.get(&gateway).is_none_or(|(told, _)| *told < asked) => {
                    state.told.insert(gateway, now);
                    instructions = (true, state.orders.iter().map(|(id, _)| *id).collect());
                }
                Some(_) => {}
            }
            false
        });
        instructions
    }

    pub(crate) fn hear(&self, report: ReportViewingsRequest) {
        let gateway = SessionId(report.session_id);
        self.0.send_modify(|state| {
            if let Some(&told) = state.told.get(&gateway) {
                state.reports.insert(gateway, (told, report));
            }
        });
    }

    /// Has the gateways end these viewings before they next report.
    pub(crate) fn order_end(&self, ids: impl IntoIterator<Item = u64>) {
        let now = Instant::now();
        self.0.send_modify(|state| {
            state.orders.retain(|&(_, ordered)| now < ordered + REPORT_TIMEOUT);
            state.orders.extend(ids.into_iter().take(MAX_ORDERS - state.orders.len()).map(|id| (id, now)));
            state.asked = Some(now);
        });
    }

    /// Waits for a fresh report from each of `gateways`, and merges them.
    pub(crate) async fn list(&self, gateways: &[(SessionId, Outlet)]) -> ListViewingsResponse {
        let asked = Instant::now();
        self.0.send_modify(|state| {
            state.asked = Some(asked);
            state.reports.retain(|id, _| gateways.iter().any(|(gateway, _)| gateway == id));
        });
        let is_fresh = |state: &State, id| state.reports.get(id).is_some_and(|(told, _)| *told >= asked);
        let mut changes = self.0.subscribe();
        let all_fresh = changes.wait_for(|state| gateways.iter().all(|(id, _)| is_fresh(state, id)));
        drop(timeout(REPORT_TIMEOUT, all_fresh).await);

        let (state, mut list) = (self.0.borrow(), ListViewingsResponse::default());
        for (id, outlet) in gateways {
            if !is_fresh(&state, id) {
                list.silent_gateways.push(outlet.url.clone());
                continue;
            }
            let ReportViewingsRequest { mut viewings, mut refusals, unlisted, .. } = state.reports[id].1.clone();
            let visits = viewings.iter_mut().map(|it| &mut it.visit).chain(refusals.iter_mut().map(|it| &mut it.visit));
            for visit in visits.flatten() {
                (visit.gateway, visit.gateway_name) = (outlet.url.clone(), outlet.name.clone());
            }
            list.viewings.append(&mut viewings);
            list.refusals.append(&mut refusals);
            list.unlisted = list.unlisted.saturating_add(unlisted);
        }
        let time = |visit: &Option<Visit>| visit.as_ref().map(|visit| visit.unix_ms);
        list.viewings.sort_by_key(|viewing| time(&viewing.visit));
        list.refusals.sort_by_key(|refusal| Reverse(time(&refusal.visit)));
        list.refusals.truncate(MAX_LISTED_REFUSALS);
        list
    }
}

/// Leaves out the viewings that would not fit in one message.
pub(crate) fn shorten(list: &mut ListViewingsResponse) {
    let (mut bytes, count) = (0, list.viewings.len());
    list.viewings.retain(|viewing| {
        bytes += viewing.encoded_len();
        bytes < MAX_MESSAGE_BYTES / 4 * 3
    });
    list.unlisted = list.unlisted.saturating_add((count - list.viewings.len()) as u32);
}
