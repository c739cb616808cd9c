//! Shares out among the gateways the objects that need an index.
//!
//! Each object's record says whether it needs one, so nothing here is stored. A new leader searches the whole catalogue
//! once, a page for each call, and after that hears of new objects as they are committed.

use std::{
    collections::{HashSet, VecDeque},
    time::{Duration, Instant},
};

use capstan_proto::v1::ClaimTitleResponse;

use crate::{
    catalogue::indexes,
    consensus::kv::{KvError, View},
};

/// How long a gateway has an object to itself. One that it failed to index is then found by another search.
const RETRY_AFTER: Duration = Duration::from_secs(3600);
const MAX_RECENT: usize = 1024;
/// The most unfinished claims that are remembered. Beyond that, an object may be read by two gateways.
const MAX_CLAIMED: usize = 4096;

pub(crate) struct IndexQueue {
    /// The buckets and keys of objects that were committed in this term without a full index.
    recent: VecDeque<(String, String)>,
    /// Where the search goes on, or `None` between searches.
    cursor: Option<Vec<u8>>,
    /// Whether `recent` has overflowed or objects have been renamed, so that another search must follow this one.
    must_search_again: bool,
    /// The versions that gateways have been given and have not reported on.
    claimed: HashSet<u64>,
    last_claim: Instant,
}

impl IndexQueue {
    pub(crate) fn new(now: Instant) -> Self {
        let cursor = Some(Vec::new());
        Self { recent: VecDeque::new(), cursor, must_search_again: false, claimed: HashSet::new(), last_claim: now }
    }

    /// Notes that a key may need an index. Every part of a multipart upload is noted under the upload's key.
    pub(crate) fn note_commit(&mut self, bucket: &str, key: &str) {
        if self.recent.iter().any(|known| known.0 == bucket && known.1 == key) {
            return;
        }
        if self.recent.len() < MAX_RECENT {
            self.recent.push_back((bucket.to_owned(), key.to_owned()));
        } else {
            self.must_search_again = true;
        }
    }

    /// Notes that objects have other keys now. Any that wait for an index can then only be found by another search.
    pub(crate) fn note_rename(&mut self) {
        self.must_search_again |= self.cursor.is_some() || !self.recent.is_empty() || !self.claimed.is_empty();
        // A gateway will report on its claim under the old key, to no effect.
        self.claimed.clear();
    }

    pub(crate) fn note_indexed(&mut self, version_id: u64) {
        self.claimed.remove(&version_id);
    }

    /// Begins another search if one is due, and returns whether `claim` has anywhere to look.
    pub(crate) fn has_work(&mut self, now: Instant) -> bool {
        if self.cursor.is_none() {
            let is_retry_due = !self.claimed.is_empty() && now >= self.last_claim + RETRY_AFTER;
            if is_retry_due {
                self.claimed.clear();
            }
            if std::mem::take(&mut self.must_search_again) || is_retry_due {
                self.cursor = Some(Vec::new());
            }
        }
        self.cursor.is_some() || !self.recent.is_empty()
    }

    /// Takes one step. New objects go first, since they are the likeliest to be played.
    pub(crate) fn claim(&mut self, view: &dyn View, now: Instant) -> Result<ClaimTitleResponse, KvError> {
        let found = if let Some((bucket, key)) = self.recent.pop_front() {
            indexes::unindexed(view, &bucket, &key)?
        } else if let Some(start) = &self.cursor {
            let mut found = indexes::next_unindexed(view, start)?;
            self.cursor = found.next;
            found.objects.pop()
        } else {
            None
        };
        let object = found.filter(|object| !self.claimed.contains(&object.version_id));
        if let Some(object) = &object
            && self.claimed.len() < MAX_CLAIMED
        {
            self.claimed.insert(object.version_id);
            self.last_claim = now;
        }
        Ok(ClaimTitleResponse { object, has_more: self.has_work(now) })
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::v1::SetIndexRequest;

    use super::*;
    use crate::catalogue::tests::{BUCKET, TestCatalogue};

    #[test]
    fn an_object_is_given_out_once_and_again_only_if_nobody_reports_on_it() {
        let (mut catalogue, now) = (TestCatalogue::with_nodes(&[1]), Instant::now());
        let ([version_id, _], mut queue) = (["a", "b"].map(|key| catalogue.put(key, &[])), IndexQueue::new(now));
        let drain = |queue: &mut IndexQueue, catalogue: &TestCatalogue, now| {
            let claims = std::iter::from_fn(|| queue.has_work(now).then(|| queue.claim(&catalogue.kv, now).unwrap()));
            claims.filter_map(|claim| Some(claim.object?.key)).collect::<Vec<_>>()
        };
        queue.note_commit(BUCKET, "b");
        assert_eq!(drain(&mut queue, &catalogue, now), ["b", "a"]);
        let request = SetIndexRequest { bucket: BUCKET.into(), key: "a".into(), version_id, index: None };
        catalogue.run(Ok(indexes::set(&catalogue.kv, request).unwrap().unwrap())).unwrap();
        queue.note_indexed(version_id);
        assert!(drain(&mut queue, &catalogue, now + RETRY_AFTER / 2).is_empty());
        assert_eq!(drain(&mut queue, &catalogue, now + RETRY_AFTER), ["b"]);
        assert_eq!(drain(&mut IndexQueue::new(now), &catalogue, now), ["b"], "what is not media is remembered");
    }
}
