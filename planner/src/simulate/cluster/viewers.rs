//! Viewers come, watch, seek and go.

use capstan_proto::v1::{Lease, Place};
use rand::Rng;

use super::{
    Outcome, World,
    events::Event,
    play::{Arrival, INSTANT, Play, Step},
};

/// A read's id ends in its viewer's seat.
const SEAT_BITS: u32 = 20;
const _: () = assert!(crate::MAX_STREAMS <= 1 << SEAT_BITS);
/// The time for which a viewer is away. Its lease has been given up by then.
const AWAY_SECONDS: std::ops::Range<f64> = 1.0..5.0;

/// Someone who has been let in.
pub(super) struct Viewer {
    pub(super) shelf: usize,
    pub(super) play: Play,
    seeks_at: f64,
    leaves_at: f64,
    /// The soonest wake on the agenda.
    wakes_at: f64,
    has_stalled: bool,
}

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

pub(super) fn seat_of(read_id: u64) -> u32 {
    (read_id % (1 << SEAT_BITS)) as u32
}

impl World<'_> {
    pub(super) fn invite(&mut self) {
        let audience = &self.scenario.audience;
        for seat in 0..audience.viewers {
            let turn = f64::from(seat / audience.batch * audience.batch) / f64::from(audience.viewers);
            self.agenda.add(turn * audience.ramp_seconds, Event::Arrive(seat));
        }
    }

    pub(super) fn arrive(&mut self, seat: u32) {
        let (audience, shelf, id) = (&self.scenario.audience, self.shelves.choose(&mut self.whims), self.new_id());
        let stored = &self.shelves.all[shelf];
        // Those who were never here before stand for a crowd that has been watching for some time.
        let is_anywhere = !std::mem::replace(&mut self.has_come[seat as usize], true) && !audience.from_start;
        let offset = if is_anywhere { self.whims.random_range(0..stored.title.bytes()) } else { 0 };
        match self.leader.admit(id, &stored.title, stored.rate, self.now) {
            Ok(lease) => {
                let (seeks_at, leaves_at) = (self.after(audience.seek_seconds), self.after(audience.watch_seconds));
                let (play, wakes_at) = (self.open(lease, shelf, offset), f64::INFINITY);
                self.seats[seat as usize] =
                    Some(Viewer { shelf, play, seeks_at, leaves_at, wakes_at, has_stalled: false });
                self.watching += 1;
                self.outcome.admitted += 1;
                self.outcome.most_watching = self.outcome.most_watching.max(self.watching);
                self.attend(seat);
            }
            Err(refusal) => {
                self.outcome.refused += 1;
                self.outcome.first_refusal.get_or_insert(refusal.message);
                if audience.watch_seconds.is_some() {
                    self.come_back(seat);
                }
            }
        }
    }

    /// Does whatever a viewer is ready for.
    pub(super) fn attend(&mut self, seat: u32) {
        let now = self.now;
        while let Some(viewer) = &mut self.seats[seat as usize] {
            let title = &self.shelves.all[viewer.shelf].title;
            match viewer.play.step(title, self.scenario.audience.buffer_seconds, now) {
                _ if viewer.leaves_at <= now + INSTANT => self.leave(seat),
                _ if viewer.seeks_at <= now + INSTANT => self.seek(seat),
                Step::Ended => self.leave(seat),
                Step::Ask(end) => self.ask(seat, end),
                Step::Wait(time) => {
                    let time = time.min(viewer.seeks_at).min(viewer.leaves_at);
                    if time.is_finite() && (viewer.wakes_at <= now || time < viewer.wakes_at - INSTANT) {
                        viewer.wakes_at = time;
                        self.agenda.add(time, Event::Wake(seat));
                    }
                    return;
                }
            }
        }
    }

    pub(super) fn deliver(&mut self, read_id: u64) {
        let seat = seat_of(read_id);
        let Some(viewer) = &mut self.seats[seat as usize] else { return };
        match viewer.play.arrive(read_id, self.now) {
            None => return,
            Some(Arrival::InTime) => {}
            Some(Arrival::Started(seconds)) => self.outcome.startups.note(seconds),
            Some(Arrival::Stalled(seconds)) => viewer.stall(seconds, &mut self.outcome),
        }
        self.attend(seat);
    }

    pub(super) fn leave(&mut self, seat: u32) {
        if let Some(viewer) = self.stop(seat) {
            self.leader.release(viewer.play.lease.id);
            self.watching -= 1;
            self.come_back(seat);
        }
    }

    fn seek(&mut self, seat: u32) {
        let Some(viewer) = self.stop(seat) else { return };
        let offset = self.whims.random_range(0..self.shelves.all[viewer.shelf].title.bytes());
        let (play, seeks_at) =
            (self.open(viewer.play.lease, viewer.shelf, offset), self.after(self.scenario.audience.seek_seconds));
        self.seats[seat as usize] = Some(Viewer { play, seeks_at, ..viewer });
        self.outcome.seeks += 1;
    }

    /// Empties a seat, and takes its reads out of the queues.
    fn stop(&mut self, seat: u32) -> Option<Viewer> {
        let mut viewer = self.seats[seat as usize].take()?;
        viewer.cut_short(self.now, &mut self.outcome);
        for piece in viewer.play.pieces.iter().filter(|piece| !piece.has_arrived) {
            piece.disk.into_iter().for_each(|disk| self.disks[disk as usize].scheduler.cancel(piece.id));
        }
        Some(viewer)
    }

    fn open(&mut self, lease: Lease, shelf: usize, offset: u64) -> Play {
        let mut play = Play::new(lease, &self.shelves.all[shelf].title, offset, self.now);
        if lease.worst_wait_ms > 0 {
            let place = Place { lease_id: lease.id, block: play.next_block(), due_ms: 0, opening: true };
            play.wait_for_slot(self.leader.place(&place, self.now).as_secs_f64());
        }
        play
    }

    fn ask(&mut self, seat: u32, end: u64) {
        let Some(Viewer { play, .. }) = &self.seats[seat as usize] else { return };
        let (due_in, lease_id, block) = (play.due_in(self.now), play.lease.id, play.next_block());
        if play.lease.width > 0 {
            self.leader.place(&Place { lease_id, block, due_ms: (due_in * 1e3) as u32, opening: false }, self.now);
        }
        let pace = 1.0 - self.scenario.library.variation * self.chance.random::<f64>();
        loop {
            let id = self.new_id() << SEAT_BITS | u64::from(seat);
            let Some(Viewer { play, shelf, .. }) = &mut self.seats[seat as usize] else { return };
            let Some(piece) = play.ask(id, &self.shelves.all[*shelf].title, end, (due_in, pace), self.now) else {
                return;
            };
            let is_matched = play.lease.matched;
            self.dispatch(piece, is_matched);
        }
    }

    /// Viewers who are away come back in batches.
    fn come_back(&mut self, seat: u32) {
        let audience = &self.scenario.audience;
        self.away.push(seat);
        if self.away.len() as u32 >= audience.batch.min(audience.viewers) {
            let time = self.now + self.whims.random_range(AWAY_SECONDS);
            self.away.drain(..).for_each(|seat| self.agenda.add(time, Event::Arrive(seat)));
        }
    }

    /// The end of a random wait with this mean.
    fn after(&mut self, mean_seconds: Option<f64>) -> f64 {
        mean_seconds.map_or(f64::INFINITY, |mean| self.now - mean * (1.0 - self.whims.random::<f64>()).ln())
    }
}
