//! Turns what `smartctl --json` prints for an ATA, NVMe or SCSI drive into a verdict on its health.

use capstan_proto::v1::{DriveCondition, DriveHealth};
use serde_json::Value;

/// The ATA attributes whose raw counts mean the same for every maker, and best predict a failure.
const ATA_COUNTS: [(u64, &str); 4] =
    [(5, "reallocated sectors"), (187, "uncorrectable errors"), (197, "pending sectors"), (198, "unreadable sectors")];
const OTHER_COUNTS: [(&str, &str); 2] =
    [("/nvme_smart_health_information_log/media_errors", "media errors"), ("/scsi_grown_defect_list", "grown defects")];
const LIFE_USED: [&str; 2] =
    ["/nvme_smart_health_information_log/percentage_used", "/scsi_percentage_used_endurance_indicator"];
const WORN_PERCENT: u64 = 95;
/// These messages mean that access is denied. A container that may not use a drive often does not see it at all.
const DENIALS: [&str; 4] = ["Permission denied", "Operation not permitted", "No such device", "No such file"];
const MAX_TEXT_BYTES: usize = 200;

pub(super) fn unread(condition: DriveCondition, detail: &str) -> DriveHealth {
    DriveHealth { condition: condition.into(), detail: tidy(detail), ..DriveHealth::default() }
}

/// Combines a new answer with the earlier one. A sleeping drive is as it was, and silence does not clear bad news.
pub(super) fn update(earlier: &DriveHealth, answer: Option<DriveHealth>) -> DriveHealth {
    match answer {
        Some(new) if new.condition() >= DriveCondition::Good || earlier.condition() < DriveCondition::Worn => new,
        None if earlier.condition() < DriveCondition::Good => {
            unread(DriveCondition::Unknown, "the drive is asleep, and is not woken")
        }
        _ => earlier.clone(),
    }
}

/// Parses `smartctl`'s output, and returns `None` if the drive is asleep.
pub(super) fn parse(output: &[u8]) -> Option<DriveHealth> {
    let Ok(report) = serde_json::from_slice::<Value>(output) else {
        return Some(unread(DriveCondition::Unknown, "smartctl printed no JSON, which it does from release 7.0"));
    };
    let passed = report["smart_status"]["passed"].as_bool();
    let mut signs = signs_of_wear(&report);
    let condition = match passed {
        Some(false) => {
            let cause = report["smart_status"]["scsi"]["ie_string"].as_str();
            signs.insert(0, cause.unwrap_or("its own health check has failed").to_owned());
            DriveCondition::Failing
        }
        // Some USB bridges pass the attributes on, but not the verdict.
        _ if !signs.is_empty() => DriveCondition::Worn,
        Some(true) => DriveCondition::Good,
        None => return explain_silence(&report),
    };
    let text = |key: &str| report[key].as_str().map(tidy);
    Some(DriveHealth {
        model: text("model_name").or_else(|| text("scsi_model_name")).unwrap_or_default(),
        serial: text("serial_number").unwrap_or_default(),
        temperature_celsius: report["temperature"]["current"].as_i64().and_then(|it| it.try_into().ok()),
        power_on_hours: report["power_on_time"]["hours"].as_u64().and_then(|it| it.try_into().ok()),
        ..unread(condition, &signs.join(", "))
    })
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn signs_of_wear(report: &Value) -> Vec<String> {
    let number = |pointer: &str| report.pointer(pointer)?.as_u64();
    let attributes = || list(&report["ata_smart_attributes"]["table"]);
    // Some makers keep other figures in the upper bytes of a raw value.
    let raw = |id: u64| Some(attributes().find(|it| it["id"] == id)?["raw"]["value"].as_u64()? & 0xffff);
    let counts = ATA_COUNTS.map(|(id, name)| (raw(id), name)).into_iter();
    let counts = counts.chain(OTHER_COUNTS.map(|(pointer, name)| (number(pointer), name)));
    let mut signs: Vec<_> =
        counts.filter_map(|(count, name)| Some(format!("{} {name}", count.filter(|&count| count > 0)?))).collect();
    let life_used = LIFE_USED.into_iter().filter_map(number).filter(|&percent| percent >= WORN_PERCENT);
    signs.extend(life_used.map(|percent| format!("{percent}% of its rated life is used")));
    let failed = attributes().filter(|it| it["when_failed"] == "now").filter_map(|it| it["name"].as_str());
    signs.extend(failed.map(|name| format!("{name} is past its threshold")));
    signs
}

fn explain_silence(report: &Value) -> Option<DriveHealth> {
    let messages = || list(&report["smartctl"]["messages"]).filter_map(|message| message["string"].as_str());
    if messages().any(|message| message.starts_with("Device is in ") && message.contains(" mode")) {
        return None;
    }
    Some(match messages().find(|message| DENIALS.iter().any(|denial| message.contains(denial))) {
        Some(denial) => unread(DriveCondition::Denied, denial),
        None => unread(DriveCondition::Unknown, messages().next().unwrap_or("the drive does not report its health")),
    })
}

/// Cuts a drive's own text short and keeps it to one line, since it goes into every report.
fn tidy(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].replace(char::is_control, " ").trim().to_owned()
}

#[cfg(test)]
mod tests {
    use DriveCondition::*;

    use super::*;

    macro_rules! sample {
        ($name:literal) => {
            include_str!(concat!("samples/", $name, ".json"))
        };
    }

    #[test]
    fn each_kind_of_drive_and_of_refusal_is_understood() {
        let (ata, nvme, scsi) = (sample!("ata"), sample!("nvme"), sample!("scsi"));
        let fail = |sample: &str| sample.replace("\"passed\": true", "\"passed\": false");
        for (output, condition, detail) in [
            (ata.to_owned(), Good, ""),
            (nvme.to_owned(), Good, ""),
            (scsi.to_owned(), Good, ""),
            (ata.replacen("\"value\": 0,", "\"value\": 24,", 1), Worn, "24 reallocated sectors"),
            (nvme.replace("used\": 3", "used\": 104"), Worn, "104% of its rated life is used"),
            (scsi.replace("list\": 0", "list\": 9"), Worn, "9 grown defects"),
            (fail(nvme).replace("media_errors\": 0", "media_errors\": 2"), Failing, "has failed, 2 media errors"),
            (fail(ata), Failing, "its own health check has failed"),
            (sample!("denied").to_owned(), Denied, "Permission denied"),
            ("=======> UNRECOGNIZED OPTION: json".to_owned(), Unknown, "release 7.0"),
            ("[]".to_owned(), Unknown, "does not report its health"),
        ] {
            let health = parse(output.as_bytes()).unwrap();
            assert!(health.condition() == condition && health.detail.ends_with(detail), "{health:?}");
            let is_described = !health.model.is_empty() && health.temperature_celsius.is_some();
            assert_eq!(is_described && health.power_on_hours.is_some(), condition >= Good, "{health:?}");
        }
    }

    #[test]
    fn sleep_and_silence_do_not_clear_bad_news() {
        let after = |earlier, output: &str| update(&unread(earlier, ""), parse(output.as_bytes())).condition();
        assert_eq!([Unspecified, Good, Failing].map(|it| after(it, sample!("asleep"))), [Unknown, Good, Failing]);
        assert_eq!([Good, Failing].map(|it| after(it, "")), [Unknown, Failing]);
        assert_eq!(after(Failing, sample!("ata")), Good);
    }
}
