//! Recordings in buckets with limits.

use super::*;

#[test]
fn keep_trims_the_head_of_an_endless_recording_while_it_is_watched() {
    let (cluster, data) = (Cluster::start(ONE_NODE), Data::new(96 * MIB));
    cluster.capstan("bucket set media --keep 48MiB --yes").ok();
    let mut recorder = cluster
        .block_on(cluster.client().record("media", "feed", RecordOptions::new("12Mbps".parse().unwrap())))
        .unwrap();
    let mut live = viewer(&cluster, "feed", LiveOptions::new());
    for end in (1..=24).map(|block| block * 4 * MIB) {
        let block = data.slice(end - 4 * MIB..end);
        send(&cluster, &mut recorder, &block);
        block.expect_next(&mut live);
        recording_when(&cluster, "feed", "the block is stored", |it| it.object.trimmed + it.object.size == end);
    }
    recording_when(&cluster, "feed", "the head is trimmed", |it| it.object.size <= 48 * MIB);
    let object = cluster.block_on(recorder.finish()).unwrap();
    assert!(object.size >= 24 * MIB && object.trimmed + object.size == data.len(), "{object:?}");
    cluster.expect("feed", &data.slice(object.trimmed..data.len()));
    assert_eq!(live.read(&mut [0]).unwrap(), 0);
    cluster.verdict().ok();
}

#[test]
fn a_quota_ends_a_recording_and_keeps_what_it_had() {
    let (cluster, data) = (Cluster::start(ONE_NODE), Data::new(9 * MIB));
    cluster.capstan("bucket set media --quota 6MiB --yes").ok();
    let mut recorder = record(&cluster, "feed");
    send(&cluster, &mut recorder, &data);
    let finished = recording_when(&cluster, "feed", "it has been ended", |it| !it.object.is_recording);
    assert!(matches!(failure_of(&cluster, &mut recorder), Error::NoSpace(_)));
    assert!(finished.end >= 8 * MIB);
    cluster.expect("feed", &data.slice(0..finished.end));
    assert!(matches!(try_record(&cluster, "other"), Err(Error::NoSpace(_))));
}

#[test]
fn keep_takes_only_the_head_of_a_long_recording_that_is_finished() {
    let (cluster, data) = (Cluster::start(ONE_NODE), Data::new(40 * MIB));
    cluster.capstan("bucket set media --keep 48MiB --yes").ok();
    for start in (0..5).map(|part| part * 8 * MIB) {
        let mut recorder = record(&cluster, "feed");
        send(&cluster, &mut recorder, &data.slice(start..start + 8 * MIB));
        cluster.block_on(recorder.finish()).unwrap();
    }
    cluster.store("film", Data::new(16 * MIB), "");
    wait_for("the head is trimmed, and the rest is there", || {
        let object = cluster.block_on(cluster.client().stat("media", "feed")).unwrap();
        let rest = cluster.capstan("get media/feed -").run().stdout;
        (object.trimmed > 0 && rest == data.slice(object.trimmed..data.len()).to_vec()).then_some(())
    });
    cluster.verdict().ok();
}
