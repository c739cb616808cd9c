//! Simulated viewers, who arrive, watch, seek and leave.

use capstan_proto::v1::{Lease, Place};
use rand::Rng;

use super::{
    Outcome,
    events::Event,
    play::{Arrival, INSTANT, Play, Step},
    state::{VIEWER_BITS, Viewer, World, viewer_of},
};

/// The range of time for which a viewer stays away, holding no lease.
const AWAY_SECONDS: std::ops::Range<f64> = 1.0..5.0;

impl Viewer {
    fn stall(&mut self, seconds: f64, outcome: &mut Outcome) {
        outcome.stalled += u64::from(!std::mem::replace(&mut self.has_stalled, true));
        outcome.stalls += 1;
        outcome.stall_seconds += seconds;
    }

    /// Counts a stall that no read will end, because the play or the run ends first.
    pub(super) fn cut_short(&mut self, now: f64, outcome: &mut Outcome) {
        if let Some(seconds) = self.play.starved_for(now) {
            self.stall(seconds, outcome);
        }
    }
}

impl World<'_> {
    pub(super) fn schedule_arrivals(&mut self) {
        let audience = &self.scenario.audience;
        for viewer_id in 0..audience.viewers {
            let fraction = f64::from(viewer_id / audience.batch * audience.batch) / f64::from(audience.viewers);
            self.events.add(fraction * audience.ramp_seconds, Event::Arrive(viewer_id));
        }
    }

    pub(super) fn arrive(&mut self, viewer_id: u32) {
        let (audience, rank, id) = (&self.scenario.audience, self.titles.choose(&mut self.viewer_rng), self.new_id());
        let stored = &self.titles.all[rank];
        // A viewer's first visit begins anywhere in the title, to stand for an audience that has been watching for a
        // while.
        let is_anywhere = !std::mem::replace(&mut self.has_come[viewer_id as usize], true) && !audience.from_start;
        let offset = if is_anywhere { self.viewer_rng.random_range(0..stored.title.bytes()) } else { 0 };
        match self.leader.admit(id, &stored.title, stored.rate, self.now) {
            Ok(lease) => {
                let (seeks_at, leaves_at) = (self.after(audience.seek_seconds), self.after(audience.watch_seconds));
                let (play, wakes_at) = (self.open(lease, rank, offset), f64::INFINITY);
                self.viewers[viewer_id as usize] =
                    Some(Viewer { rank, play, seeks_at, leaves_at, wakes_at, has_stalled: false });
                self.watching += 1;
                self.outcome.admitted += 1;
                self.outcome.most_watching = self.outcome.most_watching.max(self.watching);
                self.advance_viewer(viewer_id);
            }
            Err(refusal) => {
                self.outcome.refused += 1;
                self.outcome.first_refusal.get_or_insert(refusal.message);
                if audience.watch_seconds.is_some() {
                    self.come_back(viewer_id);
                }
            }
        }
    }

    /// Does whatever a viewer is ready for.
    pub(super) fn advance_viewer(&mut self, viewer_id: u32) {
        let now = self.now;
        while let Some(viewer) = &mut self.viewers[viewer_id as usize] {
            let title = &self.titles.all[viewer.rank].title;
            match viewer.play.step(title, self.scenario.audience.buffer_seconds, now) {
                _ if viewer.leaves_at <= now + INSTANT => self.leave(viewer_id),
                _ if viewer.seeks_at <= now + INSTANT => self.seek(viewer_id),
                Step::Ended => self.leave(viewer_id),
                Step::Ask(end) => self.ask(viewer_id, end),
                Step::Wait(time) => {
                    let time = time.min(viewer.seeks_at).min(viewer.leaves_at);
                    if time.is_finite() && (viewer.wakes_at <= now || time < viewer.wakes_at - INSTANT) {
                        viewer.wakes_at = time;
                        self.events.add(time, Event::Wake(viewer_id));
                    }
                    return;
                }
            }
        }
    }

    pub(super) fn deliver(&mut self, read_id: u64) {
        let viewer_id = viewer_of(read_id);
        let Some(viewer) = &mut self.viewers[viewer_id as usize] else { return };
        match viewer.play.arrive(read_id, self.now) {
            None => return,
            Some(Arrival::InTime) => {}
            Some(Arrival::Started(seconds)) => self.outcome.startups.note(seconds),
            Some(Arrival::Stalled(seconds)) => viewer.stall(seconds, &mut self.outcome),
        }
        self.advance_viewer(viewer_id);
    }

    /// Routes a read. If no copy of its block is left, its viewer fails.
    pub(super) fn send(&mut self, read_id: u64, is_retry: bool) {
        if !self.route(read_id, is_retry) {
            self.outcome.failed += 1;
            self.leave(viewer_of(read_id));
        }
    }

    fn leave(&mut self, viewer_id: u32) {
        if let Some(viewer) = self.stop(viewer_id) {
            self.leader.release(viewer.play.lease.id);
            self.watching -= 1;
            self.come_back(viewer_id);
        }
    }

    fn seek(&mut self, viewer_id: u32) {
        let Some(viewer) = self.stop(viewer_id) else { return };
        let offset = self.viewer_rng.random_range(0..self.titles.all[viewer.rank].title.bytes());
        let (play, seeks_at) =
            (self.open(viewer.play.lease, viewer.rank, offset), self.after(self.scenario.audience.seek_seconds));
        self.viewers[viewer_id as usize] = Some(Viewer { play, seeks_at, ..viewer });
        self.outcome.seeks += 1;
    }

    /// Removes a viewer, and takes its reads out of the queues.
    fn stop(&mut self, viewer_id: u32) -> Option<Viewer> {
        let mut viewer = self.viewers[viewer_id as usize].take()?;
        viewer.cut_short(self.now, &mut self.outcome);
        for read in viewer.play.reads.iter().filter(|read| !read.has_arrived) {
            read.disk.into_iter().for_each(|disk| self.disks[disk as usize].scheduler.cancel(read.id));
        }
        Some(viewer)
    }

    fn open(&mut self, lease: Lease, rank: usize, offset: u64) -> Play {
        let mut play = Play::new(lease, &self.titles.all[rank].title, offset, self.now);
        if lease.worst_wait_ms > 0 {
            let place = Place { lease_id: lease.id, block: play.next_block(), due_ms: 0, opening: true };
            play.wait_for_slot(self.leader.place(&place, self.now).as_secs_f64());
        }
        play
    }

    fn ask(&mut self, viewer_id: u32, end: u64) {
        let Some(Viewer { play, .. }) = &self.viewers[viewer_id as usize] else { return };
        let (due_in, lease_id, block) = (play.due_in(self.now), play.lease.id, play.next_block());
        if play.lease.width > 0 {
            self.leader.place(&Place { lease_id, block, due_ms: (due_in * 1e3) as u32, opening: false }, self.now);
        }
        let pace = 1.0 - self.scenario.library.variation * self.rng.random::<f64>();
        loop {
            let id = self.new_id() << VIEWER_BITS | u64::from(viewer_id);
            let Some(Viewer { play, rank, .. }) = &mut self.viewers[viewer_id as usize] else { return };
            let Some(read) = play.ask(id, &self.titles.all[*rank].title, end, (due_in, pace), self.now) else {
                return;
            };
            if play.lease.matched { self.gather(read) } else { self.send(read.id, false) }
        }
    }

    /// Schedules a viewer's return, once enough viewers are away to make up a batch.
    fn come_back(&mut self, viewer_id: u32) {
        let audience = &self.scenario.audience;
        self.away.push(viewer_id);
        if self.away.len() as u32 >= audience.batch.min(audience.viewers) {
            let time = self.now + self.viewer_rng.random_range(AWAY_SECONDS);
            self.away.drain(..).for_each(|viewer_id| self.events.add(time, Event::Arrive(viewer_id)));
        }
    }

    /// The time at which an exponentially distributed wait with this mean ends. With no mean it never does.
    fn after(&mut self, mean_seconds: Option<f64>) -> f64 {
        mean_seconds.map_or(f64::INFINITY, |mean| self.now - mean * (1.0 - self.viewer_rng.random::<f64>()).ln())
    }
}
