//! Fuzz targets: see docs/design/testing.md.

use std::fs;

use base64_simd::URL_SAFE_NO_PAD;
use capstan_fuzz::run;
use capstan_proto::{
    checksum::crc32c,
    names,
    v1::{InvitationText, Role},
};
use prost::Message;

use crate::{
    cluster_file::ClusterFile,
    enrolment::Invitation,
    trust::{Holder, Secret},
};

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
