//! Sets and tests the locks on versions.
//!
//! A leader's clock can be wrong, and a retention that has ended by mistake cannot be made good. So locks go by the
//! *lock clock*, which follows the leaders' clocks, but gains on them only in proportion to the time that a leader has
//! measured to pass. It catches up after the cluster has been off, and a clock that jumps ahead does not take it along.

use std::time::{Duration, UNIX_EPOCH};

use capstan_proto::{
    failure::Failure,
    limits::LAST_DATE_UNIX_MS,
    names::{FILE_MODE_FIELD, FILE_MODIFIED_FIELD, excerpt},
    v1::{ObjectLock, Reason, Retention, RetentionMode, Versioning},
};

use super::machine::{Machine, Outcome};
use crate::catalogue::{
    command::SetLock,
    errors::require,
    records::{Description, Metadata, Object, ObjectName, Totals},
};

/// How often the leader advances the lock clock.
pub(crate) const LOCK_CLOCK_INTERVAL: Duration = Duration::from_secs(20);
/// Between two advances, the leader's own clock is believed up to this far past the lock clock.
const LEEWAY_MS: u64 = 3 * LOCK_CLOCK_INTERVAL.as_millis() as u64;
/// While the lock clock is behind, it runs this many times as fast as time passes.
const CATCH_UP_SPEED: u64 = 2;
/// For how long after a version is stored its file's time and mode may be set in spite of a lock.
const FINISHING_MS: u64 = 60_000;
const DAY_MS: u64 = 24 * 3600 * 1000;

/// Returns a version's retention, unless it has ended. `unix_ms` is the leader's time.
fn retention_of(object: &Object, totals: Totals, unix_ms: u64) -> Option<Retention> {
    let now_unix_ms = unix_ms.min(totals.lock_clock_unix_ms.saturating_add(LEEWAY_MS));
    object.lock?.retention.filter(|retention| retention.until_unix_ms > now_unix_ms)
}

pub(in crate::catalogue) fn is_locked(object: &Object, totals: Totals, unix_ms: u64) -> bool {
    object.lock.is_some_and(|lock| lock.legal_hold()) || retention_of(object, totals, unix_ms).is_some()
}

impl Machine<'_> {
    pub(super) fn advance_lock_clock(&mut self, elapsed_ms: u64) {
        let clock = &mut self.totals.lock_clock_unix_ms;
        *clock = self.unix_ms.clamp(*clock, clock.saturating_add(elapsed_ms.saturating_mul(CATCH_UP_SPEED)));
    }

    pub(super) fn is_locked(&self, object: &Object) -> bool {
        is_locked(object, self.totals, self.unix_ms)
    }

    pub(super) fn require_unlocked(&self, key: &str, object: &Object, bypass_governance: bool) -> Outcome<()> {
        if object.lock.is_some_and(|lock| lock.legal_hold()) {
            let message = format!("{} is locked by a legal hold; nothing was changed", excerpt(key));
            return Err(Failure::new(Reason::Forbidden, message).into());
        }
        self.require_not_retained(key, object, bypass_governance)
    }

    fn require_not_retained(&self, key: &str, object: &Object, bypass_governance: bool) -> Outcome<()> {
        let Some(retention) = retention_of(object, self.totals, self.unix_ms) else { return Ok(()) };
        let mode = match retention.mode() {
            RetentionMode::Governance if bypass_governance => return Ok(()),
            RetentionMode::Governance => "governance",
            _ => "compliance",
        };
        let until =
            httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(retention.until_unix_ms.min(LAST_DATE_UNIX_MS)));
        let doubt = match retention.until_unix_ms <= self.unix_ms {
            true => " (the leader's clock is past that, but the cluster has not yet run for long enough)",
            false => "",
        };
        let message = format!("{} is locked in {mode} mode until {until}{doubt}; nothing was changed", excerpt(key));
        Err(Failure::new(Reason::Forbidden, message).into())
    }

    /// Whether a change only sets the time or the mode of a locked file that has just been stored. Programs such as rsync
    /// do that after they have closed the file, by which time a default retention applies.
    pub(super) fn finishes_locked_file(&self, object: &Object, old: &Metadata, new: &Description) -> bool {
        let is_fixed =
            |(name, _): &(&String, &String)| ![FILE_MODIFIED_FIELD, FILE_MODE_FIELD].contains(&name.as_str());
        self.is_locked(object)
            && self.unix_ms.abs_diff(object.modified_unix_ms) < FINISHING_MS
            && object.content_type == new.content_type
            && old.fields.iter().filter(is_fixed).eq(new.metadata.fields.iter().filter(is_fixed))
    }

    /// Refuses a lock for a bucket that does not have locks enabled.
    pub(super) fn require_lockable(&self, bucket: &str, lock: Option<ObjectLock>) -> Outcome<()> {
        require!(
            lock.is_none() || self.versioning(bucket)?.lock_enabled,
            "the bucket {bucket:?} does not have object lock enabled"
        );
        Ok(())
    }

    /// Gives an object that enters a bucket the bucket's default retention, unless it has one of its own.
    pub(super) fn retain_by_default(&self, object: &mut Object, versioning: Versioning) {
        let Some(rule) = versioning.default_retention else { return };
        let lock = object.lock.get_or_insert_default();
        // Leap days are rounded up, so that a year is never short.
        let days = u64::from(rule.days) + u64::from(rule.years) * 365 + u64::from(rule.years.div_ceil(4));
        // A leader whose clock is behind must not make the period short.
        let until_unix_ms = self.unix_ms.max(self.totals.lock_clock_unix_ms).saturating_add(days * DAY_MS);
        if lock.retention.is_none_or(|retention| retention.mode() == RetentionMode::Unspecified) {
            lock.retention = Some(Retention { mode: rule.mode, until_unix_ms: until_unix_ms.min(LAST_DATE_UNIX_MS) });
        }
    }

    pub(super) fn set_lock(&mut self, SetLock { name, serial, lock, bypass_governance, .. }: SetLock) -> Outcome<()> {
        let ObjectName { bucket, key } = &name;
        self.require_bucket(bucket)?;
        self.require_lockable(bucket, Some(lock))?;
        let mut object = self.find_version(bucket, key, serial)?;
        let mut changed = object.lock.unwrap_or_default();
        if let Some(new) = lock.retention {
            if !changed.retention.is_some_and(|old| new.mode == old.mode && new.until_unix_ms >= old.until_unix_ms) {
                self.require_not_retained(key, &object, bypass_governance)?;
            }
            changed.retention = Some(new).filter(|new| new.mode() != RetentionMode::Unspecified);
        }
        changed.legal_hold = lock.legal_hold.or(changed.legal_hold);
        object.lock = Some(changed);
        self.store_version(bucket, key, &object)
    }
}
