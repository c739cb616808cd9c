//! The segments that a packaged viewing has made and not yet sent, and the choice of how to get one that is missing.
//!
//! It does no I/O: `remuxer` does the reading. The package's first track is called the picture here, although in a title
//! that has none it is the first track of sound.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_media::package::Package;

use super::staging::Room;

/// The most segments of the picture that wait for their requests, and so how far the sound may run ahead for nothing.
pub(super) const MAX_PICTURES: usize = 4;
/// A player that has not asked for the picture for this long is only listening.
const LISTENING_AFTER: Duration = Duration::from_secs(30);
/// The requests of one seek, for the picture and for the sound, come within this time of each other.
const SEEK_SPREAD: Duration = Duration::from_secs(1);

/// A segment's track and its number.
pub(super) type Name = (usize, usize);

/// A segment's bytes, with the memory that they take if that is counted.
pub(super) struct Made {
    pub(super) pieces: Vec<Bytes>,
    pub(super) _room: Option<Room>,
}

/// How to get a segment that is not ready.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Way {
    /// Read this span with the cursor.
    InOrder(usize),
    /// Read this span by itself, and leave the cursor where it is.
    Aside(usize),
    /// Read only the segment's own source.
    Alone,
    /// The sound has run ahead. It costs nothing once the picture has caught up.
    Wait,
}

pub(super) struct Ready {
    pictures: VecDeque<(usize, Made)>,
    /// The oldest comes first. Sound stays after it has been sent, since it is small.
    sounds: VecDeque<(Name, Vec<Bytes>)>,
    sound_bytes: usize,
    most_sound_bytes: usize,
    /// The span that the cursor comes to next.
    pub(super) next_span: Option<usize>,
    /// The number that each track was last asked for.
    asked: Vec<Option<usize>>,
    /// When the picture was last asked for, unless the sound has gone elsewhere since.
    picture_asked_at: Option<Instant>,
    /// How many segments of sound have been asked for in order since then, or since the start.
    sounds_in_order: usize,
    /// The span that the player is at.
    played_span: Option<usize>,
}

impl Ready {
    pub(super) fn new(tracks: usize, most_sound_bytes: usize) -> Self {
        let (pictures, sounds, sound_bytes, next_span, picture_asked_at, played_span) = Default::default();
        let asked = vec![None; tracks];
        Self {
            pictures,
            sounds,
            sound_bytes,
            most_sound_bytes,
            next_span,
            asked,
            picture_asked_at,
            sounds_in_order: 0,
            played_span,
        }
    }

    /// Notes a request, and returns whether it follows on from the track's last.
    pub(super) fn note_request(&mut self, (track, number): Name, span: Option<usize>, now: Instant) -> bool {
        let follows = self.asked[track].replace(number).is_some_and(|last| last + 1 == number);
        if track == 0 {
            // The one before may have a request that has yet to take it.
            self.pictures.retain(|(held, _)| (number.saturating_sub(1)..=number + MAX_PICTURES).contains(held));
            self.picture_asked_at = Some(now);
        } else if !follows && span.is_some() && !self.has((track, number)) {
            self.picture_asked_at.take_if(|asked_at| now > *asked_at + SEEK_SPREAD);
            self.sounds_in_order = 0;
        } else {
            self.sounds_in_order += 1;
        }
        if track == 0 || (follows && !self.is_watching(now)) {
            self.played_span = span.or(self.played_span);
        }
        follows
    }

    /// Whether pictures are worth keeping. At a start or a seek, a few segments of sound may be asked for first.
    pub(super) fn expects_pictures(&self, now: Instant) -> bool {
        self.is_watching(now) || self.sounds_in_order < MAX_PICTURES
    }

    fn is_watching(&self, now: Instant) -> bool {
        self.picture_asked_at.is_some_and(|asked_at| now < asked_at + LISTENING_AFTER)
    }

    pub(super) fn has(&self, name: Name) -> bool {
        match name {
            (0, number) => self.pictures.iter().any(|(held, _)| *held == number),
            _ => self.sounds.iter().any(|(held, _)| *held == name),
        }
    }

    pub(super) fn take(&mut self, name: Name) -> Option<Made> {
        if let (0, number) = name {
            let at = self.pictures.iter().position(|(held, _)| *held == number)?;
            return self.pictures.remove(at).map(|(_, made)| made);
        }
        self.sounds
            .iter()
            .find(|(held, _)| *held == name)
            .map(|(_, pieces)| Made { pieces: pieces.clone(), _room: None })
    }

    pub(super) fn pictures(&self) -> usize {
        self.pictures.len()
    }

    /// Drops the picture that has waited longest. Returns whether there was one.
    pub(super) fn drop_picture(&mut self) -> bool {
        self.pictures.pop_front().is_some()
    }

    pub(super) fn add_picture(&mut self, number: usize, made: Made) {
        self.pictures.retain(|(held, _)| *held != number);
        self.pictures.push_back((number, made));
    }

    /// Keeps a segment of sound. Those that have been sent make way first, and then those of tracks that nobody plays.
    pub(super) fn add_sound(&mut self, name: Name, pieces: Vec<Bytes>) {
        let bytes = |pieces: &[Bytes]| pieces.iter().map(Bytes::len).sum::<usize>();
        if !self.has(name) {
            self.sound_bytes += bytes(&pieces);
            self.sounds.push_back((name, pieces));
        }
        while self.sound_bytes > self.most_sound_bytes {
            let worth =
                |&(track, number): &Name| self.asked[track].map_or(1, |asked| if number < asked { 0 } else { 2 });
            let least = (0..self.sounds.len()).min_by_key(|&at| worth(&self.sounds[at].0));
            let (_, dropped) = least.and_then(|at| self.sounds.remove(at)).expect("some sound takes the bytes");
            self.sound_bytes -= bytes(&dropped);
        }
    }

    /// The span to read before it is asked for, which is the one after the player's.
    pub(super) fn span_to_prefetch(&self, package: &Package) -> Option<usize> {
        let played = self.played_span?;
        let wanted = (played + 1..package.spans().len()).find(|&span| !package.spans()[span].is_empty())?;
        let is_read = self.has((0, wanted)) || self.next_span == Some(wanted + 1);
        (!is_read).then_some(wanted)
    }

    /// Chooses how to get a segment that lies in `span`. `has_room` says whether the picture of a span could be kept.
    pub(super) fn choose(
        &self,
        package: &Package,
        (name, span, follows): (Name, usize, bool),
        now: Instant,
        has_room: impl Fn(usize) -> bool,
    ) -> Way {
        let Some(next) = self.next_span else { return Way::InOrder(span) };
        let (segment, whole) = (&package.tracks()[name.0].segments[name.1], &package.spans()[span]);
        // Sound that is stored in one run can be read without the picture around it.
        let source_bytes = segment.source().end - segment.source().start;
        let is_compact = source_bytes <= 2 * segment.bytes() && 4 * source_bytes <= whole.end - whole.start;
        match name.0 {
            // After a seek, the sound may have been asked for first, and from a little further on.
            0 if span < next && self.has((0, span + 1)) => Way::Aside(span),
            0 => Way::InOrder(span),
            _ if !follows && span == next => Way::InOrder(span),
            _ if !follows && is_compact => Way::Alone,
            // This is a seek, in which case the picture is wanted too, or a change of language.
            _ if !follows => Way::Aside(span),
            _ if !self.is_watching(now) && !is_compact => Way::InOrder(span),
            _ if span < next => Way::Alone,
            _ if span < next + MAX_PICTURES && self.is_watching(now) && has_room(next) => Way::InOrder(next),
            _ if is_compact => Way::Alone,
            _ => Way::Wait,
        }
    }
}
