//! One viewer watching one title: its status, where it has got to, and how long it keeps its lease.

use std::{
    ops::{Deref, Range},
    sync::{Arc, Weak},
    task::Waker,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use capstan_client::{
    BitRate, BucketInfo, Lease, Object,
    internal::{Applicant, LiveCursor},
};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{cursor::Cursor, pace::Pace, remuxer::Remuxing, viewer::Viewer};
use crate::presentations::Presentation;

/// A viewing that has fetched less media than this is not held once that has been played.
const HELD_AFTER: Duration = Duration::from_secs(5);
/// A player fetches this many segments of every variant just to look at a presentation, so they earn no hold.
const PROBED_SEGMENTS: u64 = 2;
/// How long any lease outlasts its media, for the player's next request.
const LINGER: Duration = Duration::from_millis(800);
/// Media that is fetched further ahead than this is taken for a download, and keeps the lease no longer.
const MAX_AHEAD: Duration = Duration::from_secs(600);
/// A player that seeks on a new connection closes the old one within this time.
const OVERLAP: Duration = Duration::from_secs(2);

pub(super) struct Viewing {
    pub(super) title: u64,
    pub(super) bucket: String,
    /// The key of the object, or of the playlist that was asked for first.
    pub(super) key: String,
    /// The object's version. It is `None` for a playlist, whose versions come and go, and 0 for a growing recording.
    pub(super) version: Option<u64>,
    pub(super) rate: BitRate,
    pub(super) viewer: Viewer,
    /// The viewer is an S3 library or a WebDAV client, which is never refused.
    pub(super) is_copy: bool,
    pub(super) began: SystemTime,
    /// Locked while the leader is asked, so that requests which come together share one lease.
    pub(super) admitting: tokio::sync::Mutex<()>,
    pub(super) state: Mutex<State>,
}

pub(super) enum Status {
    /// It has asked for too little to tell whether it is a player, or it is a copy. It is served as best effort.
    Probing,
    Admitted(Lease),
    /// It has come back after losing its lease, and is served as best effort while this task stands in line.
    Waiting(#[expect(dead_code, reason = "dropping it ends the task")] AbortOnDropHandle<()>),
    /// It has lost its lease by staying away. It is remembered so that it is not refused if it comes back.
    Away,
    /// This gateway was full, and sent it to the one with this base URL, under this token.
    Redirected {
        url: String,
        token: String,
        at: Instant,
    },
    /// An operator has ended it.
    Ended,
}

/// What a viewing plays. It keeps the version readable, and stands in for the leader's answers when there is none.
#[derive(Clone)]
pub(super) struct Title {
    pub(super) bucket: BucketInfo,
    /// The object, or the presentation's playlist.
    pub(super) object: Object,
    pub(super) presentation: Option<Arc<Presentation>>,
    /// The id of the link or the access key that the leader has accepted.
    pub(super) credential: Option<Bytes>,
}

/// A byte of a title.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Position {
    /// The segment's number, or 0 if the title is one object.
    pub(super) number: u64,
    pub(super) version: u64,
    pub(super) offset: u64,
}

/// What is read in order: an object, or the segments of a presentation's picture or of its sound.
#[derive(Default)]
pub(super) struct Track {
    /// The next byte that would be sent.
    pub(super) position: Option<Position>,
    /// The range of the newest response.
    pub(super) asked: Range<u64>,
    /// How many requests have been matched to it, and have yet to be answered. See [`Turn`].
    pub(super) pending: usize,
    /// The open responses, oldest first, each with the waker of its last wait. Only the newest uses the cursor.
    pub(super) responses: Vec<(u64, Option<Waker>)>,
    pub(super) cursor: Option<Cursor>,
    /// A cursor on the next segment, which is already being read.
    pub(super) next: Option<Cursor>,
    /// When the viewer would run out of what it has been sent, if it played all the time.
    pub(super) played_until: Option<Instant>,
}

pub(super) struct State {
    pub(super) id: u64,
    pub(super) status: Status,
    /// It is `None` unless the viewing has a lease or may soon ask for one.
    pub(super) title: Option<Title>,
    pub(super) tracks: [Track; 2],
    /// It has one while it has a lease and plays the title as segments.
    pub(super) remuxer: Option<Remuxing>,
    /// Where the last segment of live HLS ended, while it has a lease.
    pub(super) live: Option<LiveCursor>,
    /// Whether a request with no identity can belong to it, which ends once its viewer has shown one.
    pub(super) is_anonymous: bool,
    pub(super) has_offered_cookie: bool,
    /// It began at the title's beginning, so it is not another viewing's seek.
    pub(super) is_newcomer: bool,
    pub(super) requests: u64,
    /// The bytes that it has asked for in small ranges, each following on from the last.
    pub(super) probed_bytes: u64,
    pub(super) sent_bytes: u64,
    /// The playing time of what it has been sent, as far as that counts towards a hold.
    pub(super) fetched: Duration,
    /// The number of the first segment that it asked for.
    pub(super) first_segment: Option<u64>,
    /// When a request last began or a response ended.
    pub(super) active_at: Instant,
    /// When it last fetched a live playlist.
    pub(super) refreshed_at: Instant,
    /// The viewer closed its last response before the end.
    pub(super) has_hung_up: bool,
    /// It has been sent the end of the title.
    pub(super) is_finished: bool,
    /// After hanging up it has asked again for more than the cursor keeps, so the path to it buffers a lot.
    pub(super) loses_much: bool,
    /// When a request that may have been this viewer's seek was given a lease of its own.
    pub(super) superseded_at: Option<Instant>,
    pub(super) pace: Pace,
    /// Until when a page that is open has asked for it to be kept.
    pub(super) kept_until: Option<Instant>,
    /// The request of a page that stands in line, which has the leader's last answer.
    pub(super) applicant: Weak<Applicant>,
}

impl State {
    pub(super) fn new(is_anonymous: bool, is_newcomer: bool, now: Instant) -> Self {
        Self {
            id: rand::random::<u64>().max(1),
            status: Status::Probing,
            title: None,
            tracks: Default::default(),
            remuxer: None,
            live: None,
            is_anonymous,
            has_offered_cookie: false,
            is_newcomer,
            requests: 0,
            probed_bytes: 0,
            sent_bytes: 0,
            fetched: Duration::ZERO,
            first_segment: None,
            active_at: now,
            refreshed_at: now,
            has_hung_up: false,
            is_finished: false,
            loses_much: false,
            superseded_at: None,
            pace: Pace::new(now),
            kept_until: None,
            applicant: Weak::new(),
        }
    }

    pub(super) fn lease(&self) -> Option<&Lease> {
        if let Status::Admitted(lease) = &self.status { Some(lease) } else { None }
    }

    pub(super) fn is_probing(&self) -> bool {
        matches!(self.status, Status::Probing)
    }

    /// Whether it has a lease or stands in line for one.
    pub(super) fn is_in(&self) -> bool {
        matches!(self.status, Status::Admitted(_) | Status::Waiting(_))
    }

    pub(super) fn open_responses(&self) -> usize {
        self.tracks.iter().map(|track| track.responses.len() + track.pending).sum()
    }

    pub(super) fn is_open(&self) -> bool {
        self.open_responses() > 0
    }

    /// Changes the status, and returns the old one. The cursors go with the old lease, and open responses are woken to
    /// read in the way that the new status allows.
    pub(super) fn set_status(&mut self, status: Status) -> Status {
        (self.remuxer, self.live) = (None, None);
        for track in &mut self.tracks {
            (track.cursor, track.next) = (None, None);
            track.wake();
        }
        if matches!(status, Status::Away | Status::Redirected { .. } | Status::Ended) {
            self.title = None;
        }
        std::mem::replace(&mut self.status, status)
    }

    /// Notes that a track has been sent `bytes`, which play for `time`.
    pub(super) fn note_sent(&mut self, track: usize, bytes: u64, time: Duration, now: Instant) {
        let until = &mut self.tracks[track].played_until;
        *until = Some((until.map_or(now, |until| until.max(now)) + time).min(now + MAX_AHEAD));
        self.sent_bytes += bytes;
        let number = self.tracks[0].position.map_or(0, |position| position.number);
        let is_looking = self.first_segment.is_some_and(|first| first.abs_diff(number) < PROBED_SEGMENTS);
        if track == 0 && !(is_looking && self.fetched + time >= HELD_AFTER) {
            self.fetched += time;
        }
    }

    /// When the viewer has nothing left to play, if no response is open.
    pub(super) fn runs_out_at(&self) -> Instant {
        self.tracks.iter().filter_map(|track| track.played_until).fold(self.active_at, Instant::max)
    }

    pub(super) fn is_holding(&self, now: Instant) -> bool {
        !self.is_open() && now >= self.runs_out_at()
    }

    pub(super) fn has_earned_hold(&self) -> bool {
        self.fetched >= HELD_AFTER
    }

    /// For a viewing that continues another, whose viewer has been watching for some time.
    pub(super) fn inherit_hold(&mut self) {
        self.fetched = self.fetched.max(HELD_AFTER);
    }

    /// Whether the viewer has left for a newer viewing, as opposed to being a second viewer who looks the same.
    fn has_moved_on(&self) -> bool {
        self.has_hung_up && self.superseded_at.is_some_and(|at| (at..at + OVERLAP).contains(&self.active_at))
    }

    /// Whether the viewer has left for a newer viewing, but keeps this one's response open and unread, as Kodi does.
    pub(super) fn is_left_open(&self, now: Instant) -> bool {
        self.is_open()
            && self.superseded_at.is_some_and(|at| now > at + OVERLAP && self.pace.sent_at < at + OVERLAP / 2)
    }

    /// Whether it has fetched more than a player keeps in hand.
    pub(super) fn is_far_ahead(&self, now: Instant) -> bool {
        self.runs_out_at() > now + MAX_AHEAD.mul_f64(0.9)
    }

    /// When the lease is given back, if no response is open and no request comes.
    pub(super) fn expires_at(&self, hold: Duration) -> Instant {
        self.held_until(hold).max(self.kept_until.unwrap_or(self.active_at))
    }

    fn held_until(&self, hold: Duration) -> Instant {
        let is_superseded = self.superseded_at.is_some_and(|at| self.active_at < at + OVERLAP);
        if self.has_moved_on() {
            self.active_at
        } else if self.is_finished {
            self.active_at + LINGER
        } else if self.has_earned_hold() && !is_superseded {
            self.runs_out_at() + hold.max(LINGER)
        } else {
            self.runs_out_at() + LINGER
        }
    }
}

/// A request's use of a viewing until its response begins. Meanwhile the viewing counts as open, so it does not expire,
/// and no other viewer who looks the same is matched to it.
pub(super) struct Turn {
    viewing: Arc<Viewing>,
    track: usize,
}

impl Turn {
    pub(super) fn new(viewing: Arc<Viewing>, track: usize) -> Self {
        viewing.state.lock().tracks[track].pending += 1;
        Self { viewing, track }
    }
}

impl Deref for Turn {
    type Target = Arc<Viewing>;

    fn deref(&self) -> &Arc<Viewing> {
        &self.viewing
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.viewing.state.lock().tracks[self.track].pending -= 1;
    }
}

impl Track {
    pub(super) fn is_busy(&self) -> bool {
        self.pending > 0 || !self.responses.is_empty()
    }

    pub(super) fn wake(&mut self) {
        self.responses.iter_mut().filter_map(|(_, waker)| waker.take()).for_each(Waker::wake);
    }
}
