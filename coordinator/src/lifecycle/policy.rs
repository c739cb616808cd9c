//! Turns all of a bucket's settings into one list of rules, and says what they make due.
//!
//! `--keep-for`, `--trash` and S3's lifecycle rules differ only in how they are stated.

use capstan_proto::v1::LifecycleRule;

use super::{clock::Clock, recent_use::grain_ms};
use crate::catalogue::{
    lifecycle::{Action, DAY_MS},
    records::Bucket,
    survey::{Item, Survey, Table},
};

/// The age at which something expires.
#[derive(Clone, Copy)]
enum Age {
    Exactly {
        ms: u64,
    },
    Days(u32),
    /// Any age, from a date on.
    AnyFrom {
        unix_ms: u64,
    },
}

const ANY_AGE: Age = Age::AnyFrom { unix_ms: 0 };

impl Age {
    fn cutoff(self, clock: &Clock) -> u64 {
        match self {
            Self::Exactly { ms } => clock.cutoff(ms),
            Self::Days(days) => clock.cutoff_in_days(days),
            Self::AnyFrom { unix_ms } if clock.has_reached(unix_ms) => u64::MAX,
            Self::AnyFrom { .. } => 0,
        }
    }
}

struct Rule {
    /// Only the fields that choose objects are used.
    filter: LifecycleRule,
    action: Action,
    age: Age,
}

impl Rule {
    fn chooses(&self, item: &Item) -> bool {
        let LifecycleRule { prefix, tags, larger_than, smaller_than, old_versions_kept, .. } = &self.filter;
        item.expiry.action() == self.action
            && item.expiry.key.starts_with(prefix)
            && tags.iter().all(|(key, value)| item.tags.get(key) == Some(value))
            && larger_than.is_none_or(|bound| item.size.is_some_and(|size| size > bound))
            && smaller_than.is_none_or(|bound| item.size.is_some_and(|size| size < bound))
            && (self.action != Action::RemoveOldVersion || item.newer_versions >= old_versions_kept.unwrap_or(0))
    }
}

pub(super) struct Policy {
    rules: Vec<Rule>,
    pub(super) keep_bytes: Option<u64>,
    /// The copies that the parity for cold titles stands for.
    cold_copies: Option<f64>,
}

impl Policy {
    pub(super) fn new(bucket: &Bucket, given: Vec<LifecycleRule>) -> Self {
        let mut rules = Vec::new();
        let mut add = |filter: &LifecycleRule, action, age: Option<Age>| {
            rules.extend(age.map(|age| Rule { filter: filter.clone(), action, age }));
        };
        for rule in given.iter().filter(|rule| !rule.disabled) {
            let expiration =
                rule.expire_days.map(Age::Days).or(rule.expire_unix_ms.map(|unix_ms| Age::AnyFrom { unix_ms }));
            add(rule, Action::Delete, expiration);
            add(rule, Action::RemoveLoneMarker, rule.expire_lone_markers().then_some(ANY_AGE).or(expiration));
            add(rule, Action::RemoveOldVersion, rule.old_version_days.map(Age::Days));
            add(rule, Action::AbortUpload, rule.upload_days.map(Age::Days));
        }
        let (everything, exactly) = (LifecycleRule::default(), |ms| (ms > 0).then_some(Age::Exactly { ms }));
        let (keep_for, keep_bytes) = (exactly(bucket.limits().keep_for_ms), bucket.limits().keep_bytes);
        add(&everything, Action::Delete, keep_for);
        add(&everything, Action::Trim, keep_for);
        let cold_ms = bucket.limits().cold.map_or(0, |rule| rule.after_ms.saturating_add(grain_ms(rule.after_ms)));
        add(&everything, Action::TurnToParity, exactly(cold_ms));
        if let Some(versioning) = bucket.versioning {
            let trash = exactly(versioning.trash_ms);
            add(&everything, Action::RemoveOldVersion, trash);
            add(&everything, Action::RemoveLoneMarker, (trash.is_some() || keep_bytes > 0).then_some(ANY_AGE));
        }
        let cold_copies = bucket.cold_layout().map(|layout| layout.copies);
        Self { rules, keep_bytes: (keep_bytes > 0).then_some(keep_bytes), cold_copies }
    }

    /// The shortest time for which the rules keep anything, or `None` if nothing expires by age.
    pub(super) fn shortest_age_ms(&self) -> Option<u64> {
        let length = |rule: &Rule| if let Age::Exactly { ms } = rule.age { ms } else { DAY_MS };
        self.rules.iter().map(length).min()
    }

    /// Plans a survey that leaves out the tables and the keys that cannot be due.
    pub(super) fn survey(&self, bucket: &str) -> Survey {
        let has = |action| self.rules.iter().any(|rule| rule.action == action);
        let is_sized = self.keep_bytes.is_some();
        let tables = [
            (Table::Uploads, has(Action::AbortUpload)),
            (Table::History, is_sized || has(Action::RemoveOldVersion) || has(Action::RemoveLoneMarker)),
            (Table::Objects, is_sized || has(Action::Delete) || has(Action::TurnToParity)),
        ];
        let tables = tables.into_iter().filter_map(|(table, is_needed)| is_needed.then_some(table)).collect();
        let prefixes = self.rules.iter().map(|rule| rule.filter.prefix.as_str()).chain(is_sized.then_some(""));
        let reads_tags = self.rules.iter().any(|rule| !rule.filter.tags.is_empty());
        Survey::new(bucket, prefixes.reduce(common_prefix).unwrap_or_default(), tables, reads_tags)
            .with_cold_copies(self.cold_copies)
    }

    /// Returns the test of whether an item has expired by the clock's last reading.
    pub(super) fn judge<'a>(&'a self, clock: &Clock) -> impl Fn(&Item) -> bool + use<'a> {
        let rules: Vec<_> = self.rules.iter().map(|rule| (rule, rule.age.cutoff(clock))).collect();
        move |item| {
            !item.is_locked
                && rules.iter().any(|(rule, cutoff)| item.expiry.since_unix_ms < *cutoff && rule.chooses(item))
        }
    }
}

fn common_prefix<'a>(a: &'a str, b: &'a str) -> &'a str {
    &a[..a.floor_char_boundary(a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count())]
}
