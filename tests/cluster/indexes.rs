//! The index of a title: how it is made, kept and used.

use std::{fs, time::Duration};

use capstan_client::{
    Error, ObjectInfo, PlayOptions, PutOptions,
    internal::{TIMEOUT, Upload, connection},
};
use capstan_gateway::store::{self, Completion, Condition, Description, Digests, Fields};
use capstan_media::{Index, Indexer, constant_rate};
use capstan_proto::v1::{self, titles_client::TitlesClient};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, Data, MIB, Server, Shape, http, wait_for, wait_until};

const TS: &[u8] = include_bytes!("../../media/src/fixtures/film.ts");
const MKV: &[u8] = include_bytes!("../../media/src/fixtures/film.mkv");
const MP4: &[u8] = include_bytes!("../../media/src/fixtures/fragmented.mp4");

fn index_of(film: &[u8]) -> Index {
    let mut indexer = Indexer::new();
    indexer.push(film.to_vec().into());
    indexer.finish().unwrap()
}

fn stat(cluster: &Cluster, key: &str) -> ObjectInfo {
    cluster.block_on(cluster.client().stat("media", key)).unwrap()
}

fn peak(cluster: &Cluster, key: &str) -> Option<u64> {
    stat(cluster, key).peak_bit_rate.map(|rate| rate.bits_per_second())
}

fn stored_index(cluster: &Cluster, version_id: u64) -> Result<Option<v1::TitleIndex>, Error> {
    let request = &v1::GetIndexRequest { version_id, with_package: true, ..Default::default() };
    let get = |channel| async move { TitlesClient::new(channel).get_index(request.clone()).await };
    Ok(cluster.block_on(connection(cluster.client()).leader(TIMEOUT, get))?.index)
}

#[track_caller]
fn expect_index(cluster: &Cluster, key: &str, film: &[u8]) {
    let index = index_of(film);
    let stored = wait_for("the leader answers", || {
        stored_index(cluster, cluster.block_on(cluster.client().stat("media", key)).ok()?.version).ok()
    });
    assert_eq!(stored, Some(index.to_message()), "{key}");
    assert_eq!(peak(cluster, key), Some(index.rate().peak_bits_per_second), "{key}");
}

fn put(cluster: &Cluster, key: &str, film: &[u8], options: &str) {
    fs::write(cluster.path(key), film).unwrap();
    cluster.capstan(&format!("put {key} media {options}")).ok();
}

/// Stores a film as a client of 0.1.0 does, with a rate of its own and no index.
pub(crate) fn put_unindexed(cluster: &Cluster, key: &str, film: &[u8], rate: Option<v1::MediaRate>) {
    let connection = connection(cluster.client());
    let begin = v1::BeginUploadRequest { bucket: "media".into(), key: key.into(), ..Default::default() };
    cluster.block_on(async {
        let mut upload = Upload::begin(connection.clone(), &begin, None).await.unwrap().without_index();
        upload.write_all(film).await.unwrap();
        upload.commit(v1::CommitUploadRequest { rate, ..Default::default() }).await.unwrap();
    });
}

#[test]
fn every_way_of_storing_gives_the_same_index_and_a_given_rate_wins() {
    let cluster = Cluster::start(Shape::SMALL);
    let client = cluster.client();
    let long = TS.repeat(8);
    for film in [&long[..], MKV, MP4] {
        put(&cluster, "file", film, "--block-size 64KiB");
        let pipe = format!("cat file | {} put - media/pipe", env!("CARGO_BIN_EXE_capstan"));
        cluster.program("sh").arg("-c").arg(pipe).ok();
        cluster.block_on(async {
            let mut writer = client.write("media", "writer", PutOptions::new()).await.unwrap();
            writer.write_all(film).await.unwrap();
            writer.finish().await.unwrap();
            let pending = store::write_object(client, "media", "s3", film).await.unwrap();
            pending.commit(Description::default(), Digests::default(), Condition::Always).await.unwrap();
        });
        ["file", "pipe", "writer", "s3"].into_iter().for_each(|key| expect_index(&cluster, key, film));
    }

    put(&cluster, "given", TS, "--bitrate 1kbps");
    let given = stat(&cluster, "given");
    cluster.block_on(async {
        let copy = store::write_copy(client, &given, ("media", "copy"), TS).await.unwrap();
        copy.commit(Description::default(), Digests::default(), Condition::Always).await.unwrap();
    });
    assert_eq!([peak(&cluster, "given"), peak(&cluster, "copy")], [Some(1000); 2]);
}

#[test]
fn an_index_outlives_restarts_restores_and_moves_and_goes_with_its_version() {
    let mut cluster = Cluster::start(Shape::SMALL);
    put(&cluster, "film", MKV, "");
    cluster.capstan("relayout media/film --layout striped --width 2").ok();
    cluster.capstan("backup saved").ok();
    cluster.coordinators[0].kill();
    cluster.coordinators[0].restart();
    expect_index(&cluster, "film", MKV);

    cluster.coordinators[0].kill();
    let (file, address) = (Cluster::FILE, &cluster.coordinators[0].address);
    let _heir =
        Server::start(&cluster, &format!("coordinator --dir heir --cluster {file} --restore saved --listen {address}"));
    expect_index(&cluster, "film", MKV);

    let version = stat(&cluster, "film").version;
    cluster.capstan("rm media/film").ok();
    assert!(stored_index(&cluster, version).unwrap().is_some(), "a viewer may still be playing it");
    cluster.status_when("the version is freed", |status| status["maintenance"]["pending_deletes"] == 0);
    assert!(matches!(stored_index(&cluster, version), Err(Error::NoSuchObject(_))));
}

#[test]
fn older_titles_and_estimates_are_indexed_once_in_the_background() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.gateways[0].stop();
    let (size, noise) = (TS.len() as u64, Data::new(MIB).to_vec());
    let too_high = v1::MediaRate { mean_bits_per_second: 1000, ..constant_rate(9_000_000, size) };
    put_unindexed(&cluster, "a-noise", &noise, None);
    put_unindexed(&cluster, "high", TS, Some(too_high));
    put_unindexed(&cluster, "low", TS, Some(constant_rate(1000, size)));
    put_unindexed(&cluster, "none", MKV, None);
    put_unindexed(&cluster, "perhaps-given", TS, Some(constant_rate(9_000_000, size)));

    // A completion reads only the first 32 MiB.
    let long = TS.repeat((34 * MIB / size) as usize);
    let joined = cluster.block_on(async {
        let client = cluster.client();
        let upload = store::create_multipart(client, "media", "joined", Description::default(), Fields::new()).await?;
        let part = store::write_part(client, &upload, 1, None, &long[..]).await?.commit(Digests::default()).await?;
        let Completion::Ready(parts) = store::choose_parts(client, &upload, &[(1, part.etag)]).await? else { panic!() };
        parts.commit(Digests::default(), Condition::Always).await
    });
    let joined = joined.unwrap();
    assert!(joined.peak_bit_rate.is_some() && stored_index(&cluster, joined.version).unwrap().unwrap().estimated);

    cluster.gateways[0].restart();
    cluster.add_gateway("");
    for key in ["a-noise", "high", "low", "none", "perhaps-given", "joined"] {
        let is_done = || !capstan_media::needs_index(capstan_client::internal::rate_of(&stat(&cluster, key)).1);
        wait_until(&format!("{key} is indexed"), is_done);
    }
    for (key, film) in [("high", TS), ("low", TS), ("none", MKV), ("joined", &long)] {
        expect_index(&cluster, key, film);
    }
    assert_eq!([peak(&cluster, "perhaps-given"), peak(&cluster, "a-noise")], [Some(9_000_000), None]);
}

#[test]
fn play_starts_on_a_key_frame_and_http_states_the_duration_and_the_rate() {
    let cluster = Cluster::start(Shape::SMALL);
    put(&cluster, "film.ts", TS, "");
    let (index, time) = (index_of(TS), Duration::from_millis(6500));
    let key_frame = index.key_frame_before(time).unwrap();
    assert_eq!(key_frame.time_ms, 6000);
    assert!(cluster.capstan("play media/film.ts --from 6.5s").run().stdout == TS[key_frame.offset as usize..]);
    cluster.capstan("play media/film.ts --from 12s").fails(2, "ends at 0:00:12");
    let mut player = cluster.block_on(cluster.client().play("media", "film.ts", PlayOptions::new())).unwrap();
    player.seek_to_time(time).unwrap();
    assert_eq!(player.position(), key_frame.offset);

    cluster.store("noise", Data::new(10), "");
    let names = ["x-content-duration", "capstan-bit-rate", "capstan-peak-bit-rate"];
    let v1::MediaRate { mean_bits_per_second: mean, peak_bits_per_second: peak, .. } = index.rate();
    for method in ["HEAD", "GET"] {
        let [film, noise] = ["film.ts", "noise"].map(|key| http::request(method, &cluster.url(key), &[]));
        assert_eq!(names.map(|name| film.header(name)), ["12.000", &mean.to_string(), &peak.to_string()]);
        assert_eq!(names.map(|name| noise.header(name)), [""; 3]);
    }
}

#[test]
fn a_large_title_of_variable_rate_plays_whole_by_its_schedule() {
    let cluster = Cluster::start(Shape::SMALL);
    let long = TS.repeat(400);
    assert!(index_of(&long).timing_error().unwrap() < Duration::from_secs(10));
    put(&cluster, "long", &long, "--block-size 256KiB");
    for mut viewer in cluster.viewers("long") {
        let mut played = Vec::new();
        viewer.read_to_end(&mut played).unwrap();
        assert!(played == long);
    }
}
