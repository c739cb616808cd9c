//! Recordings and their gaps, as `status` and `stat` show them.

use std::time::Duration;

use capstan_client::{Gap, RecordingInfo};
use capstan_proto::{recording::IDLE_WRITER, units::format_bytes};
use serde_json::{Value, json};

use crate::output::{self, counted, headed_table, or_absent};

pub(crate) fn to_json(recording: &RecordingInfo) -> Value {
    let RecordingInfo { object, .. } = recording;
    let gap = |gap: &Gap| {
        json!({
            "began": output::date(gap.began),
            "seconds": gap.length.as_secs_f64(),
            "offset": gap.position.checked_sub(object.trimmed),
        })
    };
    json!({
        "bucket": object.bucket,
        "key": object.key,
        "state": state(recording),
        "bits_per_second": recording.bit_rate.bits_per_second(),
        "began": output::date(recording.began),
        "bytes": recording.end - object.trimmed,
        "trimmed_bytes": object.trimmed,
        "idle_seconds": recording.idle.as_secs_f64(),
        "gap_count": recording.gap_count,
        "gap_seconds": recording.gap_time.as_secs_f64(),
        "gaps": recording.gaps.iter().map(gap).collect::<Value>(),
    })
}

pub(crate) fn table(recordings: &[RecordingInfo]) -> Vec<String> {
    let row = |it: &RecordingInfo| {
        [
            format!("{}/{}", it.object.bucket, it.object.key),
            state(it).to_owned(),
            it.bit_rate.to_string(),
            format_bytes(it.end - it.object.trimmed),
            output::date(it.began),
            it.gap_count.to_string(),
            or_absent(it.gaps.last().map(describe_gap)),
        ]
    };
    headed_table(["RECORDING", "STATE", "RATE", "SIZE", "SINCE", "GAPS", "LAST GAP"], recordings.iter().map(row))
}

/// One line for them all, or nothing if there are none.
pub(crate) fn summary(recordings: &[RecordingInfo]) -> String {
    let rate =
        capstan_client::BitRate::from_bits_per_second(recordings.iter().map(|it| it.bit_rate.bits_per_second()).sum());
    let gaps = counted(recordings.iter().map(|it| it.gap_count).sum(), "gap");
    if recordings.is_empty() { String::new() } else { format!("{} ({rate}), with {gaps}", recordings.len()) }
}

pub(crate) fn warnings(recordings: &[RecordingInfo]) -> impl Iterator<Item = String> {
    recordings.iter().filter(|it| is_silent(it)).map(|RecordingInfo { object, idle, .. }| {
        format!(
            "nothing has come for the recording {}/{} in {}; check its source",
            object.bucket,
            object.key,
            time(*idle)
        )
    })
}

/// The lines that `stat` adds for an object that is or was a recording.
pub(crate) fn facts(recording: &RecordingInfo) -> Vec<(&'static str, String)> {
    let RecordingInfo { object, bit_rate, gap_count, gaps, .. } = recording;
    let began = output::date(recording.began);
    let mut facts = vec![("recording", format!("{}; begun {began} at {bit_rate}", state(recording)))];
    facts.extend(object.is_recording.then(|| ("recorded", format_bytes(recording.end - object.trimmed))));
    facts.extend((object.trimmed > 0).then(|| ("trimmed", format_bytes(object.trimmed))));
    facts.push(("gaps", gap_count.to_string()));
    facts.extend(gaps.iter().map(|gap| ("gap", describe_gap(gap))));
    facts
}

fn state(recording: &RecordingInfo) -> &'static str {
    match recording.object.is_recording {
        true if is_silent(recording) => "silent",
        true => "growing",
        false => "finished",
    }
}

fn is_silent(recording: &RecordingInfo) -> bool {
    recording.idle >= IDLE_WRITER
}

fn describe_gap(gap: &Gap) -> String {
    format!("{} from {}", time(gap.length), output::date(gap.began))
}

fn time(length: Duration) -> String {
    humantime::format_duration(Duration::from_secs(length.as_secs_f64().round().max(1.0) as u64)).to_string()
}
