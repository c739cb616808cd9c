//! Fuzz targets: see docs/testing.md.

use std::fs;

use base64_simd::URL_SAFE_NO_PAD;
use capstan_fuzz::{run, run_text};
use prost::Message;
use serde::Deserialize;

use crate::{
    checksum::crc32c,
    cluster_file::ClusterFile,
    enrolment::Invitation,
    ids::ClusterId,
    limits::MAX_BITS_PER_SECOND,
    names,
    platter::Arrangement,
    state_file,
    trust::{Holder, Secret},
    units::{self, BitRate},
    v1::{InvitationText, PlatterScheme, Role},
    version,
};

#[test]
fn quantities() {
    run_text("quantities", &["8Mbps", "320 kbit/s", "8000k", "1.5GiB", "1h30m", "1:02:03.5"], |text| {
        match text.parse::<BitRate>() {
            Ok(rate) => assert!((1..=MAX_BITS_PER_SECOND).contains(&rate.bits_per_second())),
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
        if let Ok(bytes) = units::parse_bytes(text) {
            assert!(units::format_bytes(bytes).ends_with('B'));
        }
        assert!(units::parse_speed(text).ok().is_none_or(f64::is_normal));
        let doubts =
            [units::doubt_about_time, units::doubt_about_speed, units::doubt_about_rate, units::doubt_about_size];
        doubts.into_iter().for_each(|doubt| drop(doubt(text)));
        // Callers add a time to the clock.
        assert!(
            units::parse_duration(text).ok().is_none_or(|time| std::time::Instant::now().checked_add(time).is_some())
        );
    });
}

#[test]
fn names_and_addresses() {
    run_text(
        "names_and_addresses",
        &["media", "a/b.mp4", "[::1]:7410", "video/mp4", "00000000000000ff", "1-2"],
        |text| {
            let checks = [
                names::check_bucket,
                names::check_key,
                names::check_content_type,
                names::check_etag,
                names::check_access_key_name,
                names::check_address,
                names::check_domain,
            ];
            for check in checks {
                // Both what is accepted and the complaint end up in headers and logs.
                let shown = check(text).map_or_else(|failure| failure.message, |()| text.to_owned());
                assert!(!shown.contains(['\r', '\n', '\0', '\x1b']), "{shown:?}");
            }
            if let Ok(id) = text.parse::<ClusterId>() {
                assert_eq!(id.to_string().parse::<ClusterId>().ok(), Some(id));
            }
            let _ = version::check(text.as_bytes());
        },
    );
}

#[test]
fn arrangements() {
    run_text("arrangements", &["1-3,4+5,6", "1,2,3", "fixb"], |text| {
        if let Ok(arrangement) = text.parse::<Arrangement>() {
            assert_eq!(arrangement.to_string().parse::<Arrangement>().unwrap(), arrangement);
        }
        let _ = text.parse::<PlatterScheme>();
    });
}

#[test]
fn invitations() {
    let coordinator_addresses = vec!["a:1".to_owned()];
    let seed = InvitationText { authority: vec![3; 32].into(), coordinator_addresses, ..InvitationText::default() };
    run("invitations", &[seed.encode_to_vec(), b"CAPSTAN_JOIN='capstan1-AAAA' capstan up".to_vec()], |bytes| {
        // A fuzzer would never guess the checksum.
        let checked = URL_SAFE_NO_PAD.encode_to_string([bytes, &crc32c(bytes).to_be_bytes()].concat());
        for text in [format!("capstan1-{checked}"), String::from_utf8_lossy(bytes).into_owned()] {
            if let Ok(invitation) = text.parse::<Invitation>() {
                assert!(invitation.coordinators.iter().all(|address| names::check_address(address).is_ok()));
            }
        }
    });
}

#[test]
fn certificates() {
    let secret: Secret = ClusterFile::generate(Vec::new()).secret;
    let key = crate::trust::Identity::new_key();
    let holder = Holder { buckets: vec!["media".to_owned()], ..Holder::new(Role::Client) };
    run("certificates", &[secret.certify(&holder, key.public_key_raw()).unwrap()], |bytes| {
        if let Some(holder) = Holder::named_in(&bytes.into()) {
            assert!(holder.after_thirds_unix_s(1) <= holder.after_thirds_unix_s(2));
        }
        assert!(!secret.authorizes(bytes));
    });
}

#[test]
fn cluster_files() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    ClusterFile::generate(vec!["a:1".to_owned()]).save(&path).unwrap();
    let issued =
        "version = 2\ncluster_id = '00000000000000ff'\ncoordinators = []\nauthority = ''\ncertificate = ''\nkey = ''";
    run("cluster_files", &[fs::read(&path).unwrap(), issued.into(), b"\xff\xfev\0".to_vec()], |bytes| {
        fs::write(&path, bytes).unwrap();
        if let Ok(file) = ClusterFile::load(&path) {
            assert!(file.coordinators.iter().all(|address| names::check_address(address).is_ok()));
        }
    });
}

#[test]
fn state_files() {
    #[derive(Deserialize)]
    struct State {
        value: u8,
    }

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("state.toml");
    state_file::write(&path, "version = 1\nvalue = 7\n").unwrap();
    run("state_files", &[fs::read(&path).unwrap()], |bytes| {
        fs::write(state_file::spare_of(&path), bytes).unwrap();
        assert_eq!(state_file::peek::<State>(&path, 1).unwrap().unwrap().value, 7);
    });
}
