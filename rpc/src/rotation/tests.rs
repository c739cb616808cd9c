use capstan_proto::v1::{Rotation, RotationStage, RotationStage::*};

use super::proof::*;
use crate::{
    cluster_file::ClusterFile,
    trust::{Identity, Secret},
};

/// A cluster's first secret, and those of two rotations.
fn secrets() -> [Secret; 3] {
    let first = ClusterFile::generate(Vec::new()).secret;
    let second = first.successor().unwrap();
    let third = second.successor().unwrap();
    [first, second, third]
}

fn rotation(secrets: &[Secret], stage: RotationStage) -> Rotation {
    Rotation {
        epoch: secrets.len() as u64,
        stage: stage.into(),
        authority: secrets.last().unwrap().authority().to_bytes(),
        endorsements: secrets.windows(2).map(|pair| endorse(&pair[0], pair[1].authority()).unwrap()).collect(),
    }
}

#[test]
fn a_holder_believes_only_a_cluster_that_has_both_its_token_and_its_secret() {
    let (all, key, nonce) = (secrets(), Identity::new_key(), [7; NONCE_BYTES]);
    let (real, own, recorded) = (rotation(&all, Finished), all[0].authority(), holder_key(&key));
    let believed = |answer| check_rotation(&key, &nonce, own, &answer);
    assert_eq!(believed(prove_rotation(&recorded, &nonce, &real)), Some(real.clone()));

    let without_token = holder_key(&Identity::new_key());
    assert_eq!(believed(prove_rotation(&without_token, &nonce, &real)), None);
    assert_eq!(believed(prove_rotation(&recorded, &[8; NONCE_BYTES], &real)), None);
    assert_eq!(believed(prove_rotation(&recorded, &nonce, &rotation(&secrets(), Finished))), None);
    let earlier = prove_rotation(&recorded, &nonce, &rotation(&all[..2], Finished));
    assert_eq!(check_rotation(&key, &nonce, all[2].authority(), &earlier), None);
}

#[test]
fn the_cluster_believes_only_the_recorded_key_and_only_for_one_authority() {
    let ([old, new, _], key) = (secrets(), Identity::new_key());
    let recorded = holder_key(&key);
    assert!(check_holder(&recorded, &prove_holder(&key, 1, new.authority())));
    assert!(!check_holder(&recorded, &prove_holder(&Identity::new_key(), 1, new.authority())));
    let mut altered = prove_holder(&key, 1, old.authority());
    altered.authority = new.authority().to_bytes();
    assert!(!check_holder(&recorded, &altered));
}

#[test]
fn a_process_accepts_then_uses_then_retires_and_never_goes_back() {
    let all = secrets();
    let [old, new] = [0, 1].map(|at| all[at].authority());
    let process = all[0].frozen();
    let state = || (process.accepts(old), process.accepts(new), process.root());
    assert!(!process.advance(&rotation(&all[..2], Finished)));
    assert_eq!(state(), (true, false, all[0].root()));
    process.announce(&all[1]);
    for (stage, expected) in [
        (Announced, (true, true, all[0].root())),
        (Switched, (true, true, all[1].root())),
        (Announced, (true, true, all[1].root())),
        (Finished, (false, true, all[1].root())),
        (Switched, (false, true, all[1].root())),
    ] {
        assert!(process.advance(&rotation(&all[..2], stage)));
        assert_eq!(state(), expected, "{stage:?}");
    }
    process.announce(&all[0]);
    assert!(!process.adopt(&all[0]) && !process.accepts(old));
}

#[test]
fn a_process_that_missed_a_rotation_retires_its_secret_while_the_next_is_under_way() {
    let all = secrets();
    let process = all[0].frozen();
    process.announce(&all[2]);
    assert!(process.advance(&rotation(&all, Switched)));
    assert_eq!((process.accepts(all[0].authority()), process.root()), (false, all[2].root()));
}
