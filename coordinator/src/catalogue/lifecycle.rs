//! Checks the requests that set a bucket's limits and lifecycle rules, and holds writes to its quota.
//!
//! The catalogue only stores the rules. `crate::lifecycle` decides what is due, and `apply::lifecycle` deletes it.

use std::collections::BTreeSet;

use capstan_proto::{
    failure::Failure,
    ids::random_id,
    limits::MAX_KEY_BYTES,
    names::{self, excerpt},
    units::format_bytes,
    v1::{self, BucketLimits, LifecycleRule, Reason, VersioningState},
};
use prost::Message;

use super::{
    command::Change,
    errors::{check_id, no_such_bucket, require},
    records::{Bucket, Layout, MultipartName, Upload},
    tables::{BUCKETS, EXPIRY_CLOCK, LIFECYCLES, MULTIPARTS, OBJECTS, PARTS, PartRow, UPLOADS, object_row, text},
};
pub(crate) use crate::stored::lifecycle::{expiry::Action, *};
use crate::{
    consensus::kv::{KvError, View},
    layout::{Policy, Shape},
};

pub(crate) const DAY_MS: u64 = 24 * 3600 * 1000;
const MAX_RULES: usize = 1000;
const MAX_RULES_BYTES: usize = 256 * 1024;
const MAX_RULE_ID_CHARS: usize = 255;
const MAX_RULE_TAGS: usize = 10;
const MAX_OLD_VERSIONS_KEPT: u32 = 100;
/// The most open uploads that are looked at to see how much is on its way.
const MAX_COUNTED_UPLOADS: usize = 4096;

impl Bucket {
    pub(crate) fn limits(&self) -> BucketLimits {
        self.limits.unwrap_or_default()
    }

    /// The layout that the bucket gives its cold objects, if it has such a rule.
    pub(crate) fn cold_layout(&self) -> Option<Layout> {
        let shape = Shape::try_from(self.limits().cold?.layout?).ok()?;
        Some(Layout::new(Policy { shape, copies: shape.fixed_copies()? }, false))
    }

    fn has_quota(&self) -> bool {
        self.limits().quota_bytes > 0
    }

    /// Whether `object_bytes` is kept up to date.
    pub(super) fn is_measured(&self) -> bool {
        self.limits().keep_bytes > 0 || self.has_quota()
    }

    /// The size of the objects and the old versions, if the bucket has a limit on it. It is too low while a large
    /// bucket is first being counted, which errs on the side of keeping and accepting.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.object_bytes + self.old_bytes
    }

    /// What counts towards the quota.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.stored_bytes() + self.part_bytes
    }

    /// Returns the refusal of a write that is larger than all that the bucket keeps, and so would push out everything.
    fn keep_refusal(&self, name: &str, size: u64) -> Option<Failure> {
        let keep = Some(self.limits().keep_bytes).filter(|&keep| keep > 0 && size > keep)?;
        let [size, keep] = [size, keep].map(format_bytes);
        let message =
            format!("the bucket {name:?} keeps {keep} in all, so it cannot take {size} at once; raise --keep");
        Some(Failure::new(Reason::NoSpace, message))
    }

    /// Returns the limits as a request would leave them.
    pub(crate) fn limits_after(&self, request: &v1::SetLimitsRequest) -> Result<BucketLimits, Failure> {
        let old = self.limits();
        let keep_bytes = request.keep_bytes.unwrap_or(old.keep_bytes);
        let quota_bytes = request.quota_bytes.unwrap_or(old.quota_bytes);
        require!(
            quota_bytes == 0 || keep_bytes < quota_bytes,
            "a quota of {} would refuse writes before the bucket reached the {} that it keeps; raise it, or turn one off",
            format_bytes(quota_bytes),
            format_bytes(keep_bytes)
        );
        let cold = request.cold.or(old.cold).filter(|rule| rule.after_ms > 0);
        Ok(BucketLimits { keep_bytes, keep_for_ms: request.keep_for_ms.unwrap_or(old.keep_for_ms), quota_bytes, cold })
    }
}

pub(crate) fn set_limits(request: v1::SetLimitsRequest) -> Result<Change, Failure> {
    check_id("request", request.request_id)?;
    names::check_bucket(&request.bucket)?;
    Ok(Change::SetLimits(request))
}

/// Checks a rule against a cluster of so many disks, and fills in its defaults.
pub(crate) fn checked_cold_rule(rule: v1::ColdRule, registered_disks: usize) -> Result<v1::ColdRule, Failure> {
    if rule.after_ms == 0 {
        return Ok(v1::ColdRule::default());
    }
    let asked = rule.layout.map_or(Ok(Shape::parity(0, 0)), Shape::try_from)?;
    let shape = Policy::choose(asked, 0.0, registered_disks)?.shape;
    require!(shape.group().is_some(), "cold objects can be turned only to parity, not to the layout {}", shape.name());
    Ok(v1::ColdRule { layout: Some(shape.into()), ..rule })
}

pub(crate) fn set_rules(mut request: v1::SetLifecycleRequest) -> Result<Change, Failure> {
    check_id("request", request.request_id)?;
    names::check_bucket(&request.bucket)?;
    require!(
        request.rules.len() <= MAX_RULES && request.encoded_len() <= MAX_RULES_BYTES,
        "a bucket has at most {MAX_RULES} lifecycle rules, of {MAX_RULES_BYTES} bytes in all"
    );
    let mut ids = BTreeSet::new();
    for rule in &mut request.rules {
        if rule.id.is_empty() {
            rule.id = format!("{:016x}", random_id());
        }
        require!(ids.insert(rule.id.clone()), "two rules have the id {}", excerpt(&rule.id));
        check_rule(rule).map_err(|failure| Failure::invalid(format!("rule {}: {failure}", excerpt(&rule.id))))?;
    }
    Ok(Change::SetLifecycle(request))
}

fn check_rule(rule: &LifecycleRule) -> Result<(), Failure> {
    require!(rule.id.chars().count() <= MAX_RULE_ID_CHARS, "an id has at most {MAX_RULE_ID_CHARS} characters");
    require!(rule.prefix.len() <= MAX_KEY_BYTES && !rule.prefix.contains('\0'), "no key can have that prefix");
    require!(rule.tags.len() <= MAX_RULE_TAGS, "a filter has at most {MAX_RULE_TAGS} tags");
    require!(
        rule.larger_than.zip(rule.smaller_than).is_none_or(|(least, most)| least < most),
        "the size to be greater than must be below the size to be less than"
    );
    let days = [rule.expire_days, rule.old_version_days, rule.upload_days];
    require!(!days.contains(&Some(0)), "a number of days must be at least 1");
    require!(rule.expire_unix_ms.is_none_or(|date| date % DAY_MS == 0), "a date must be at midnight UTC");
    let expirations = [rule.expire_days.is_some(), rule.expire_unix_ms.is_some(), rule.expire_lone_markers.is_some()];
    let expirations = expirations.into_iter().filter(|&is_given| is_given).count();
    require!(expirations <= 1, "an expiration has only one of days, a date and ExpiredObjectDeleteMarker");
    require!(expirations == 1 || days != [None; 3], "it has no action");
    require!(
        rule.old_versions_kept.is_none_or(|kept| rule.old_version_days.is_some() && kept <= MAX_OLD_VERSIONS_KEPT),
        "NewerNoncurrentVersions needs NoncurrentDays, and is at most {MAX_OLD_VERSIONS_KEPT}"
    );
    require!(
        (rule.tags.is_empty() && rule.larger_than.is_none() && rule.smaller_than.is_none())
            || (rule.upload_days.is_none() && rule.expire_lone_markers != Some(true)),
        "unfinished uploads and delete markers can be chosen only by prefix"
    );
    Ok(())
}

pub(crate) fn bucket(view: &dyn View, name: &str) -> Result<Bucket, Failure> {
    BUCKETS.get(view, name)?.ok_or_else(|| no_such_bucket(name))
}

pub(crate) fn rules(view: &dyn View, bucket: &str) -> Result<Vec<LifecycleRule>, KvError> {
    Ok(LIFECYCLES.get(view, bucket)?.unwrap_or_default().rules)
}

/// The buckets that have ever been given a limit, a rule or versioning.
pub(crate) fn configured_buckets(view: &dyn View) -> Result<Vec<(String, Bucket)>, KvError> {
    let rows = BUCKETS.scan(view, "", "").filter(|row| !row.as_ref().is_ok_and(|row| row.1.lifecycle_revision == 0));
    rows.map(|row| row.and_then(|(name, bucket)| Ok((text(&name)?, bucket)))).collect()
}

pub(crate) fn clock(view: &dyn View) -> Result<ExpiryClock, KvError> {
    Ok(EXPIRY_CLOCK.get(view, "")?.unwrap_or_default())
}

/// The bucket of each open upload, with the bytes that it has recorded.
pub(crate) fn arriving(view: &dyn View) -> Result<Vec<(String, u64)>, KvError> {
    // A recording's blocks count as stored as soon as they are in the map.
    let uploads = UPLOADS.scan(view, "", "").filter(|row| !row.as_ref().is_ok_and(|row| row.1.recording_id != 0));
    let uploads = uploads.take(MAX_COUNTED_UPLOADS);
    uploads.map(|row| row.map(|(_, upload)| (upload.bucket, upload.recorded.size))).collect()
}

/// Returns the refusal of an upload of `size` bytes, if its bucket's limits have no room for it.
pub(crate) fn upload_refusal(view: &dyn View, upload: &Upload, size: u64) -> Result<Option<Failure>, KvError> {
    let part = (upload.multipart_id != 0).then_some(PartRow(upload.multipart_id, upload.part_number));
    let Some(bucket) = BUCKETS.get(view, upload.bucket.as_str())?.filter(Bucket::is_measured) else { return Ok(None) };
    if let Some(row) = part {
        let name = MultipartName { bucket: upload.bucket.clone(), key: upload.key.clone(), id: upload.multipart_id };
        let stored = MULTIPARTS.get(view, &name.row())?.map_or(0, |whole| whole.part_bytes);
        let others = stored.saturating_sub(PARTS.get(view, row)?.map_or(0, |part| part.size));
        if let Some(refusal) = bucket.keep_refusal(&upload.bucket, others.saturating_add(size)) {
            return Ok(Some(refusal));
        }
    }
    size_refusal(view, &upload.bucket, &upload.key, part, size)
}

/// Returns the refusal to add `size` bytes to a bucket under `key`, or as a part for it, if that would exceed a limit.
/// The room of whatever the bytes will replace counts as free.
pub(super) fn size_refusal(
    view: &dyn View,
    name: &str,
    key: &str,
    part: Option<PartRow>,
    size: u64,
) -> Result<Option<Failure>, KvError> {
    let Some(bucket) = BUCKETS.get(view, name)?.filter(Bucket::is_measured) else { return Ok(None) };
    let too_large = bucket.keep_refusal(name, size);
    if too_large.is_some() || !bucket.has_quota() {
        return Ok(too_large);
    }
    let is_kept = bucket.versioning.is_some_and(|it| it.state() == VersioningState::Enabled);
    let object = OBJECTS.get(view, &object_row(name, key))?.filter(|object| !is_kept && !object.has_own_serial);
    let replaced = object.map_or(0, |object| object.size);
    let replaced_part = part.map(|row| PARTS.get(view, row)).transpose()?.flatten().map_or(0, |part| part.size);
    let (used, quota) = (bucket.used_bytes(), bucket.limits().quota_bytes);
    // A write that does not make the bucket larger is allowed even if the bucket is over its quota.
    let is_no_larger = size <= if part.is_some() { replaced_part } else { replaced };
    if is_no_larger || used.saturating_add(size).saturating_sub(replaced + replaced_part) <= quota {
        return Ok(None);
    }
    let [size, used, quota] = [size, used, quota].map(format_bytes);
    let message = format!(
        "the bucket {name:?} holds {used} of its quota of {quota}, and has no room for {size} more; remove objects, old \
         versions or unfinished uploads, or raise the quota"
    );
    Ok(Some(Failure::new(Reason::NoSpace, message)))
}
