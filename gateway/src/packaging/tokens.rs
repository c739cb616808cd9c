//! Gives a viewing's token to each request that comes without one.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::{digest::digest, viewings::Viewer};

/// A player that means to use a master playlist asks for a part of the title within this time.
const USE_TIME: Duration = Duration::from_millis(500);
/// How long a token that has not been used is remembered, which is as long as its lease lasts.
const UNUSED_LIFE: Duration = Duration::from_secs(5);

pub(super) struct Tokens {
    /// Keeps derived tokens from being guessed, since a token is valid from any address.
    key: [u8; 16],
    /// The latest token that was admitted and has not been used, by the viewer's likeness.
    unused: Mutex<HashMap<u64, (String, Instant)>>,
}

impl Tokens {
    pub(super) fn new() -> Self {
        Self { key: rand::random(), unused: Mutex::default() }
    }

    /// The token for a request that has none. A master playlist gets a new one, unless its player has named itself. Any
    /// other request has lost its token on the way, and all such requests from one player share one.
    pub(super) fn supply(&self, viewer: &Viewer, is_newcomer: bool) -> String {
        let derived = || [b"1", b"2"].map(|half| digest([&self.key, half, &viewer.likeness().to_be_bytes()]));
        let [high, low] = if is_newcomer { rand::random() } else { derived() };
        format!("{high:016x}{low:016x}")
    }

    pub(super) fn note_admitted(&self, likeness: u64, token: &str) {
        let (mut unused, now) = (self.unused.lock(), Instant::now());
        if unused.len() == unused.capacity() {
            unused.retain(|_, (_, admitted_at)| now < *admitted_at + UNUSED_LIFE);
        }
        unused.insert(likeness, (token.to_owned(), now));
    }

    pub(super) fn note_used(&self, likeness: u64, token: &str) {
        let mut unused = self.unused.lock();
        if unused.get(&likeness).is_some_and(|(known, _)| known == token) {
            unused.remove(&likeness);
        }
    }

    /// Takes a token that a viewer who looks the same was given and has not used. Browsers fetch a master playlist once to
    /// see what it is, and again to play it, and must not be refused because of the place that the first request took.
    pub(super) async fn take_unused(&self, likeness: u64) -> Option<String> {
        let (token, admitted_at) = self.unused.lock().get(&likeness).cloned()?;
        sleep_until(admitted_at + USE_TIME).await;
        let mut unused = self.unused.lock();
        let is_unused = unused.get(&likeness).is_some_and(|(known, _)| *known == token);
        (is_unused && admitted_at.elapsed() < UNUSED_LIFE).then(|| unused.remove(&likeness))?.map(|_| token)
    }
}
