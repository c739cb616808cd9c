//! A request for a title's bytes, and how well it follows on from a viewing.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::{BitRate, BucketInfo, Object};
use capstan_proto::limits::{MIB, PROBE_BYTES};

use super::{
    viewer::Viewer,
    viewing::{Position, State, Status, Title},
};
use crate::{
    digest::title_id,
    presentations::{Location, Presentation},
};

/// The most that sockets and proxies may have held, unread, when a viewer hung up.
const LOST_BYTES: u64 = 16 * MIB as u64;
/// A player that changes variant may fetch this many segments again.
const REFETCHED_SEGMENTS: u64 = 2;
/// A player that has probed a title's beginning asks for its media within this time.
const PROBE_GAP: Duration = Duration::from_secs(5);
/// The most media that a player is taken to fetch in one response at another gateway, beyond what it has played.
const BURST: Duration = Duration::from_secs(120);

/// A GET of an object that the caller may read.
pub(crate) struct Read<'a> {
    pub(crate) bucket: &'a BucketInfo,
    pub(crate) object: &'a Object,
    pub(crate) range: Range<u64>,
    pub(crate) viewer: Viewer,
    /// See [`Title::credential`].
    pub(crate) credential: Option<Bytes>,
    /// How long a newcomer will stand in line.
    pub(crate) wait: Duration,
    /// The request was made by an S3 library or a WebDAV client, and is taken for a download until its pace says otherwise.
    pub(crate) is_copy: bool,
    /// Whether the request would work at another gateway.
    pub(crate) can_redirect: bool,
}

/// A read, with the part that its object plays in a title.
pub(super) struct Request<'a> {
    pub(super) read: Read<'a>,
    pub(super) part: Part,
}

pub(super) enum Part {
    /// The object is a title by itself, with this peak rate.
    Whole(BitRate),
    /// The object is the playlist at which a presentation begins.
    Playlist(Arc<Presentation>),
    Segment(Arc<Presentation>, Location),
    /// The object is a title by itself, and the request is for the first playlist or for a segment that is made from it.
    Packaged {
        rate: BitRate,
        is_playlist: bool,
    },
    /// The object is a recording, and the request is for live HLS or for a response that follows it.
    Recording {
        rate: BitRate,
        is_beginning: bool,
    },
}

/// How well a request follows on from a viewing, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    /// It asks for the very next byte or segment.
    Exact,
    /// It is this many bytes from the next in the same object.
    Near(u64),
    /// It is for the first segment of a viewing that has been admitted at its playlist.
    First,
    /// It is the first request for media after a probe of the beginning. The number is of the viewing's requests.
    AfterProbe(u64),
    /// It is for a segment that has been sent before, as after a change of variant.
    Again,
    /// It is this many bytes beyond where a viewer was last sent to another gateway.
    Onward(u64),
}

impl Request<'_> {
    pub(super) fn presentation(&self) -> Option<&Arc<Presentation>> {
        match &self.part {
            Part::Whole(_) | Part::Packaged { .. } | Part::Recording { .. } => None,
            Part::Playlist(presentation) | Part::Segment(presentation, _) => Some(presentation),
        }
    }

    pub(super) fn title_id(&self) -> u64 {
        let info = self.read.object.info();
        self.presentation().map_or_else(|| title_id(&info.bucket, &info.key), |presentation| presentation.title_id)
    }

    pub(super) fn title(&self) -> Title {
        let (Read { bucket, object, credential, .. }, presentation) = (&self.read, self.presentation().cloned());
        let object = presentation.as_ref().map_or(*object, |presentation| &presentation.root).clone();
        Title { bucket: (*bucket).clone(), object, presentation, credential: credential.clone() }
    }

    /// The version that a viewing must be of, unless the title is a presentation.
    pub(super) fn version(&self) -> Option<u64> {
        let is_recording = matches!(self.part, Part::Recording { .. });
        self.presentation().is_none().then(|| if is_recording { 0 } else { self.read.object.info().version })
    }

    pub(super) fn rate(&self) -> BitRate {
        match &self.part {
            Part::Whole(rate) | Part::Packaged { rate, .. } | Part::Recording { rate, .. } => *rate,
            Part::Playlist(presentation) | Part::Segment(presentation, _) => presentation.rate,
        }
    }

    /// The mean rate at which the object's bytes play.
    pub(super) fn bytes_per_second(&self) -> f64 {
        let info = self.read.object.info();
        match &self.part {
            Part::Segment(_, location) if !location.duration.is_zero() => {
                info.size as f64 / location.duration.as_secs_f64()
            }
            _ => info.bit_rate.unwrap_or(self.rate()).bytes_per_second(),
        }
        .max(1.0)
    }

    pub(super) fn track(&self) -> usize {
        if let Part::Segment(_, location) = &self.part { location.track } else { 0 }
    }

    pub(super) fn position(&self) -> Position {
        let number = if let Part::Segment(_, location) = &self.part { location.number } else { 0 };
        Position { number, version: self.read.object.info().version, offset: self.read.range.start }
    }

    /// Whether it is for the beginning of the title, as every player's first request is.
    pub(super) fn is_beginning(&self) -> bool {
        match self.part {
            Part::Whole(_) => self.read.range.start == 0,
            Part::Playlist(_) => true,
            Part::Segment(..) => false,
            Part::Packaged { is_playlist, .. } => is_playlist,
            Part::Recording { is_beginning, .. } => is_beginning,
        }
    }

    pub(super) fn is_segment(&self) -> bool {
        matches!(self.part, Part::Segment(..))
    }

    pub(super) fn length(&self) -> u64 {
        self.read.range.end - self.read.range.start
    }

    pub(super) fn is_small(&self) -> bool {
        matches!(self.part, Part::Whole(_)) && self.length() <= PROBE_BYTES
    }

    /// Whether the response would send the last byte of the title.
    pub(super) fn is_last(&self) -> bool {
        let is_last_object = match &self.part {
            Part::Whole(_) => true,
            Part::Playlist(_) | Part::Packaged { .. } | Part::Recording { .. } => false,
            Part::Segment(_, location) => location.is_last,
        };
        is_last_object && self.read.range.end == self.read.object.info().size
    }

    /// How well it follows on from a viewing of its title, or `None` if it would be a seek.
    pub(super) fn fit(&self, state: &State, now: Instant) -> Option<Fit> {
        let (wanted, track) = (self.position(), &state.tracks[self.track()]);
        if state.is_probing() && !self.read.is_copy {
            let is_first = state.is_newcomer && now < state.active_at + PROBE_GAP;
            let after_probe = is_first.then_some(Fit::AfterProbe(state.requests));
            return if track.position == Some(wanted) { Some(Fit::Exact) } else { after_probe };
        }
        let Some(next) = track.position else { return self.presentation().and(Some(Fit::First)) };
        if self.is_beginning() {
            return None;
        }
        if (wanted.number, wanted.version) != (next.number, next.version) {
            let behind = (next.number + 1).checked_sub(wanted.number)?;
            return (behind <= REFETCHED_SEGMENTS + 1).then_some(if behind == 0 { Fit::Exact } else { Fit::Again });
        }
        let earliest = next.offset.saturating_sub(LOST_BYTES).max(track.asked.start);
        match wanted.offset.checked_sub(next.offset) {
            Some(0) => Some(Fit::Exact),
            Some(beyond) if matches!(state.status, Status::Redirected { .. }) => {
                let most = self.bytes_per_second() * (now - state.active_at + BURST).as_secs_f64();
                (beyond as f64 <= most).then_some(Fit::Onward(beyond))
            }
            _ if (earliest..=next.offset + PROBE_BYTES).contains(&wanted.offset) => {
                Some(Fit::Near(wanted.offset.abs_diff(next.offset)))
            }
            _ => None,
        }
    }
}
