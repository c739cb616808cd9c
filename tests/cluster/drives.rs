//! What the cluster makes of the drives under its disks. `tests/harness/bin/smartctl` runs the scripts written here.

use std::fs;

use serde_json::Value;

use crate::harness::*;

fn sample(name: &str) -> String {
    fs::read_to_string(format!("{CHECKOUT}/node/src/smart/samples/{name}.json")).unwrap()
}

/// Waits until the doctor has a finding about drives with this severity and phrase, and returns it.
#[track_caller]
fn await_finding(cluster: &Cluster, severity: &str, phrase: &str) -> Value {
    wait_for(&format!("the doctor says {phrase:?}"), || {
        let report: Value = serde_json::from_slice(&cluster.capstan("doctor --json").run().stdout).unwrap();
        let is_sought = |it: &&Value| it["severity"] == severity && it["message"].as_str().unwrap().contains(phrase);
        items(&report["findings"]).iter().filter(|it| it["check"] == "drive-health").find(is_sought).cloned()
    })
}

#[test]
fn a_drives_health_reaches_the_doctor_the_status_and_the_metrics() {
    let sandbox = Sandbox::new();
    // Like the real one, it exits with a mask of what it has found.
    fs::write(sandbox.path("smartctl.sh"), "echo \"$@\" >arguments; cat answer; exit 8").unwrap();
    let answer = |text: String| fs::write(sandbox.path("answer"), text).unwrap();
    answer(sample("nvme"));
    let cluster = Cluster::start_in(sandbox.clone(), Default::default(), Shape { nodes: 1, ..Shape::SMALL });
    let report: Value = serde_json::from_slice(&cluster.capstan("doctor --json").run().stdout).unwrap();
    if report["findings"].to_string().contains("device, overlay") {
        return eprintln!("skipped: a container's own file system shows no drive");
    }
    let drive_when = |health: &str, metric: f64| {
        let status = cluster.status_when(health, |status| status["disks"][0]["drives"][0]["health"] == health);
        assert_eq!(cluster.nodes[0].metric("capstan_node_disk_drive_health"), metric);
        (status["disks"][0]["drives"][0].clone(), status["warnings"].to_string())
    };
    let (drive, _) = drive_when("good", 1.0);
    assert!(drive["serial"] == "S4EWNVME1" && drive["temperature_celsius"] == 41, "{drive}");
    let asked_quietly = || String::from_utf8(cluster.read("arguments")).unwrap().contains("-n standby");
    wait_until("it is asked not to wake the drive", asked_quietly);

    answer(sample("denied"));
    await_finding(&cluster, "note", "Permission denied");
    drive_when("denied", 0.0);

    answer(sample("scsi").replace("list\": 0", "list\": 9"));
    await_finding(&cluster, "warning", "9 grown defects");
    drive_when("worn", 2.0);

    answer(sample("ata").replace("\"passed\": true", "\"passed\": false"));
    let finding = await_finding(&cluster, "problem", "Z1Z0ATA1), which is failing");
    let advice = finding["remedy"].as_str().unwrap();
    assert!(advice.contains("capstan disk replace 1") && drive_when("failing", 3.0).1.contains(advice));

    // One that hangs holds up neither the doctor nor a viewer, and the bad news stands.
    fs::write(cluster.path("smartctl.sh"), "touch hanging; exec sleep 20").unwrap();
    wait_until("it hangs", || {
        await_finding(&cluster, "problem", "which is failing");
        cluster.path("hanging").exists()
    });
    let film = cluster.store("film", Data::new(MIB), "--bitrate 8Mbps");
    cluster.viewers("film").into_iter().for_each(|viewer| film.expect_all(viewer));
    await_finding(&cluster, "problem", "which is failing");
}

#[test]
fn folders_on_one_device_keep_two_copies_and_are_not_called_separate() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.store("film", Data::new(KIB), "");
    let status = cluster.status_when("both copies count", |it| items(&it["disks"]).iter().all(|it| it["blocks"] == 1));
    assert!(status["disks"][0]["device"].is_string() && status["disks"][0]["device"] == status["disks"][1]["device"]);
    assert!(status["warnings"].to_string().contains("All disks are on one device"), "{status}");
}
