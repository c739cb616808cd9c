//! Turns the timestamps of RTP into those of a transport stream.

use std::{cmp::Reverse, collections::BinaryHeap};

use capstan_media::live::CLOCK_HERTZ;

/// A step outside these is a camera setting its clock. Reordered pictures go back by less.
const MAX_BACKWARD_TICKS: i64 = 2 * CLOCK_HERTZ;
const MAX_FORWARD_TICKS: i64 = 10 * CLOCK_HERTZ;
/// The most pictures that are decoded before another and shown after it. Encoders use up to three.
const REORDERED_PICTURES: i64 = 4;
/// What a frame is taken to last, where nothing says.
const USUAL_FRAME_TICKS: i64 = CLOCK_HERTZ / 25;

/// The times of one stream of one connection.
pub(super) struct Clock {
    /// What is added to the camera's times.
    offset_ticks: i64,
    latest_ticks: i64,
    /// The presentation times that have yet to be used as decode times.
    unused: BinaryHeap<Reverse<i64>>,
    decode_ticks: Option<i64>,
}

impl Clock {
    /// A clock on which the camera's time 0 is `start_ticks`.
    pub(super) fn new(start_ticks: i64) -> Self {
        Self { offset_ticks: start_ticks, latest_ticks: start_ticks, unused: BinaryHeap::new(), decode_ticks: None }
    }

    /// When a frame is shown. If the camera's clock has jumped, it goes on from the present time, `now_ticks`.
    pub(super) fn presentation(&mut self, camera_ticks: i64, now_ticks: i64) -> i64 {
        let step = camera_ticks + self.offset_ticks - self.latest_ticks;
        if !(-MAX_BACKWARD_TICKS..=MAX_FORWARD_TICKS).contains(&step) {
            self.offset_ticks = now_ticks.max(self.latest_ticks + USUAL_FRAME_TICKS) - camera_ticks;
        }
        let ticks = camera_ticks + self.offset_ticks;
        self.latest_ticks = self.latest_ticks.max(ticks);
        ticks
    }

    /// When a picture is decoded, which RTP does not say. Decode times are the presentation times in order, a few pictures
    /// late. So they always rise, and no picture need be held back to find them.
    pub(super) fn decode(&mut self, presentation_ticks: i64) -> i64 {
        if self.decode_ticks.is_none() {
            let earlier = (1..=REORDERED_PICTURES).map(|count| presentation_ticks - count * USUAL_FRAME_TICKS);
            self.unused.extend(earlier.map(Reverse));
        }
        self.unused.push(Reverse(presentation_ticks));
        let Reverse(earliest) = self.unused.pop().expect("one has just been added");
        *self.decode_ticks.insert(self.decode_ticks.map_or(earliest, |last| earliest.max(last + 1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reordered_pictures_are_decoded_in_order_and_in_time_through_a_jump_of_the_clock() {
        let mut clock = Clock::new(CLOCK_HERTZ);
        let mut last = clock.decode(CLOCK_HERTZ);
        for (group, jump) in (0..).zip([0, 0, -3600, -3600, 86_400, 86_400]) {
            for number in [8, 4, 2, 1, 3, 6, 5, 7].map(|it| group * 8 + it) {
                let now = CLOCK_HERTZ + (group * 8 + 8) * USUAL_FRAME_TICKS;
                let shown = clock.presentation(number * USUAL_FRAME_TICKS + jump * CLOCK_HERTZ, now);
                let decoded = clock.decode(shown);
                assert_eq!(shown, CLOCK_HERTZ + number * USUAL_FRAME_TICKS);
                assert!(last < decoded && decoded <= shown, "picture {number}");
                last = decoded;
            }
        }
    }
}
