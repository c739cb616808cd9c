//! Sweeps the table: gives back the leases of viewers who stay away, forgets old viewings, and promotes copies.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::{
    Viewings,
    leases::Application,
    pace::{Rates, SHORT_WINDOW, Verdict},
    table::MAX_UNLEASED,
    viewing::{State, Status, Viewing},
};

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
/// How long a viewing is remembered after its last request, by its status.
const PROBING_LIFE: Duration = Duration::from_secs(15);
const AWAY_LIFE: Duration = Duration::from_secs(4 * 3600);
const ENDED_LIFE: Duration = Duration::from_secs(120);
/// The most viewings without a lease that are remembered for one address.
const MAX_UNLEASED_AT_ONE_ADDRESS: usize = 1024;

impl Viewings {
    /// It never returns.
    pub(crate) async fn run(&self) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            // A stopping gateway leaves its viewings as they are, for others to adopt.
            if !self.is_stopping.load(Relaxed) {
                self.sweep(Instant::now());
            }
            self.presentations.sweep();
        }
    }

    fn sweep(&self, now: Instant) {
        let (all, mut gone, mut unleased) = (self.table.lock().all(), Vec::new(), Vec::new());
        for viewing in all {
            let mut state = viewing.state.lock();
            if viewing.is_copy {
                self.review_copy(&viewing, &mut state, now);
            }
            let is_kept = state.is_open() || self.is_kept(&viewing, &mut state, now);
            let is_unleased = !state.is_open() && !state.is_in();
            let active_at = state.active_at;
            drop(state);
            if !is_kept {
                gone.push(viewing);
            } else if is_unleased {
                unleased.push((active_at, viewing));
            }
        }
        gone.extend(surplus(unleased));
        let mut table = self.table.lock();
        table.note_sweep();
        // A request may have come for one of them meanwhile.
        let is_used = |state: &State| state.is_in() || state.is_open();
        gone.iter().filter(|viewing| !is_used(&viewing.state.lock())).for_each(|viewing| table.remove(viewing));
    }

    /// Takes the lease of a viewing with no open response once its time is up. Returns whether to remember the viewing.
    fn is_kept(&self, viewing: &Viewing, state: &mut State, now: Instant) -> bool {
        let expires_at = match state.status {
            Status::Admitted(_) => state.expires_at(self.hold),
            Status::Waiting(_) => state.expires_at(Duration::ZERO),
            Status::Probing => return now < state.active_at + PROBING_LIFE,
            Status::Ended => return now < state.active_at + ENDED_LIFE,
            Status::Redirected { .. } => return now < state.active_at + AWAY_LIFE,
            Status::Away => now,
        };
        if now < expires_at {
            return true;
        }
        state.set_status(Status::Away);
        // A page whose viewing was forgotten would ask for another, and take back room that it lost by being idle.
        state.kept_until.is_some_and(|until| now < until)
            || state.has_earned_hold() && !viewing.is_copy && now < state.active_at + AWAY_LIFE
    }

    /// Gives a copy a lease if it is read at about the title's rate and there is room, and takes the lease if it speeds up.
    fn review_copy(&self, viewing: &Arc<Viewing>, state: &mut State, now: Instant) {
        if state.is_in() && state.is_left_open(now) {
            state.set_status(Status::Probing);
        }
        let Some(title) = &state.title else { return };
        let mean = title.object.info().bit_rate.unwrap_or(viewing.rate).bytes_per_second();
        let (rates, has_left) =
            (Rates { mean, peak: viewing.rate.bytes_per_second() }, state.has_hung_up && !state.is_open());
        let verdict = state.pace.judge(rates, has_left, now);
        // A player goes as fast as a download while it refills its buffer after a seek.
        if verdict == Some(Verdict::Downloaded) && state.is_in() && state.is_far_ahead(now) {
            state.set_status(Status::Probing);
        } else if verdict == Some(Verdict::Watched) && state.is_probing() && !state.is_finished {
            let (leases, viewing, title) = (self.leases.clone(), viewing.clone(), title.clone());
            let (offset, is_newcomer) = (state.tracks[0].position.map_or(0, |it| it.offset), state.is_newcomer);
            tokio::spawn(async move {
                let mut application =
                    Application { time_limit: Some(SHORT_WINDOW / 2), ..Application::new(&viewing, &title, offset) };
                // Its viewer may have had a lease at a gateway that has died.
                (application.arrival.viewer, application.arrival.is_newcomer) =
                    (Some(viewing.viewer.keys()), is_newcomer);
                if let Ok(granted) = leases.apply(&application).await
                    && let mut state = viewing.state.lock()
                    && state.is_probing()
                {
                    state.id = granted.adopted_id.unwrap_or(state.id);
                    state.set_status(Status::Admitted(granted.lease));
                }
            });
        }
    }
}

/// Chooses the viewings to forget if there are too many: the oldest of the addresses that have most.
fn surplus(mut unleased: Vec<(Instant, Arc<Viewing>)>) -> Vec<Arc<Viewing>> {
    if unleased.len() <= MAX_UNLEASED_AT_ONE_ADDRESS {
        return Vec::new();
    }
    unleased.sort_unstable_by_key(|(active_at, _)| std::cmp::Reverse(*active_at));
    // Each viewing is ranked by how many newer ones its address has.
    let mut counts = HashMap::<u64, usize>::new();
    let rank = |(_, viewing): (_, Arc<Viewing>)| {
        (*counts.entry(viewing.viewer.source()).and_modify(|count| *count += 1).or_default(), viewing)
    };
    let mut ranked: Vec<_> = unleased.into_iter().map(rank).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    let kept = ranked.partition_point(|(rank, _)| *rank < MAX_UNLEASED_AT_ONE_ADDRESS).min(MAX_UNLEASED);
    ranked.into_iter().skip(kept).map(|(_, viewing)| viewing).collect()
}
