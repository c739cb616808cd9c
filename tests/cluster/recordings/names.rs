//! What renames, deletes, uploads and the trash do to a recording that is growing.

use capstan_client::{IfExists, PutOptions};

use super::*;

#[test]
fn a_recording_follows_a_rename_is_never_replaced_and_ends_with_a_delete() {
    let (cluster, data) = (Cluster::start(ONE_NODE), Data::new(9 * MIB));
    let (client, film) = (cluster.client(), cluster.store("film", Data::new(KIB), ""));
    assert!(matches!(try_record(&cluster, "film"), Err(Error::Conflict(_))));
    cluster.expect("film", &film);

    let mut recorder = record(&cluster, "feed");
    let mut live = viewer(&cluster, "feed", LiveOptions::new());
    send(&cluster, &mut recorder, &data.slice(0..MIB));
    assert!(matches!(
        cluster.block_on(client.put("media", "feed", &b"x"[..], PutOptions::new())),
        Err(Error::Conflict(_))
    ));
    cluster.capstan("mv media/film media/feed").fails(1, "is being recorded");
    cluster.block_on(client.rename(("media", "feed"), ("media", "moved"), IfExists::Replace)).unwrap();
    send(&cluster, &mut recorder, &data.slice(MIB..9 * MIB));
    data.expect_next(&mut live);
    recording_when(&cluster, "moved", "two blocks are stored", |it| it.object.blocks == 2);

    cluster.capstan("bucket set media --trash 1h --yes").ok();
    cluster.capstan("rm media/moved").ok();
    assert!(matches!(failure_of(&cluster, &mut recorder), Error::NoSuchObject(_)));
    assert!(live.read_to_end(&mut Vec::new()).is_err());
    cluster.capstan("undelete media/moved").ok();
    cluster.expect("moved", &data.slice(0..8 * MIB));
    cluster.verdict().ok();
}
