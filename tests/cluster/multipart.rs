//! Objects that are stored in parts, or in two steps, through the library that the gateway uses.

use capstan_client::{
    Access, Error, ObjectInfo, PlayOptions,
    internal::{open_in_bucket, part_sizes},
};
use capstan_gateway::store::{self, Completion, Condition, Description, Digests, Fields, Listing, UploadName};
use serde_json::{Value, json};

use crate::harness::*;

const FILMS: [(&str, &[u8]); 3] = [
    ("film.mp4", include_bytes!("../../media/src/fixtures/index-last.mp4")),
    ("film.mkv", include_bytes!("../../media/src/fixtures/film.mkv")),
    ("film.ts", include_bytes!("../../media/src/fixtures/film.ts")),
];

pub(crate) fn begin(cluster: &Cluster, key: &str) -> UploadName {
    cluster
        .block_on(store::create_multipart(cluster.client(), "media", key, Description::default(), Fields::new()))
        .unwrap()
}

fn put_part(cluster: &Cluster, upload: &UploadName, number: u32, bytes: &[u8]) -> (u32, String) {
    cluster.block_on(async {
        let pending =
            store::write_part(cluster.client(), upload, number, Some(bytes.len() as u64), bytes).await.unwrap();
        (number, pending.commit(Digests::default()).await.unwrap().etag)
    })
}

pub(crate) fn complete(
    cluster: &Cluster,
    upload: &UploadName,
    parts: &[(u32, String)],
    when: Condition,
) -> Result<ObjectInfo, Error> {
    cluster.block_on(async {
        match store::choose_parts(cluster.client(), upload, parts).await? {
            Completion::Ready(parts) => parts.commit(Digests::default(), when).await,
            Completion::Done(object) => Ok(object),
        }
    })
}

/// Each piece is a part, and they are sent last first.
pub(crate) fn put_parts(
    cluster: &Cluster,
    upload: &UploadName,
    bytes: &[u8],
    piece_bytes: usize,
) -> Vec<(u32, String)> {
    let pieces = bytes.chunks(piece_bytes).enumerate().rev();
    let mut parts: Vec<_> = pieces.map(|(at, piece)| put_part(cluster, upload, 2 * at as u32 + 1, piece)).collect();
    parts.reverse();
    parts
}

#[test]
fn a_film_in_parts_gets_the_rate_of_the_whole_and_plays() {
    let cluster = Cluster::start(Shape::SMALL);
    for (key, film) in FILMS {
        std::fs::write(cluster.path(key), film).unwrap();
        let whole = cluster.block_on(cluster.client().put_file("media", key, cluster.path(key), Default::default()));
        let (whole, upload) = (whole.unwrap(), begin(&cluster, key));
        let mut parts = put_parts(&cluster, &upload, film, 5000);
        parts.push(put_part(&cluster, &upload, 10_000, &[]));
        let refused = complete(&cluster, &upload, &parts, Condition::Absent);
        assert!(matches!(refused, Err(Error::PreconditionFailed(_))), "{refused:?}");

        let joined = complete(&cluster, &upload, &parts, Condition::Matches(whole.etag.clone())).unwrap();
        let facts = |it: &ObjectInfo| (it.size, it.crc32c, it.bit_rate, it.peak_bit_rate, it.content_type.clone());
        assert!(whole.bit_rate.is_some() && facts(&joined) == facts(&whole), "{joined:?} {whole:?}");
        assert_eq!(complete(&cluster, &upload, &parts, Condition::Absent).unwrap(), joined, "a repeat");
        assert!(cluster.capstan(&format!("play media/{key}")).run().stdout == film, "{key}");
        let sizes = cluster.block_on(async { part_sizes(&cluster.client().open("media", key).await?).await });
        assert_eq!(sizes.unwrap(), film.chunks(5000).map(|part| part.len() as u64).chain([0]).collect::<Vec<_>>());
    }
}

#[test]
fn parts_are_cared_for_before_and_after_they_are_joined() {
    let mut cluster = Cluster::start(Shape { nodes: 4, ..Shape::SMALL });
    let (data, upload) = (Data::new(MIB), begin(&cluster, "film"));
    let parts = put_parts(&cluster, &upload, &data.to_vec(), 64 * KIB as usize);
    let aborted = begin(&cluster, "film");
    put_part(&cluster, &aborted, 1, b"given up");
    cluster.block_on(store::abort_multipart(cluster.client(), &aborted)).unwrap();
    put_part(&cluster, &upload, 2, b"left out");

    cluster.coordinators[0].kill();
    cluster.coordinators[0].restart();
    cluster.nodes[0].kill();
    wait_until("the dead disk is removed", || cluster.capstan("disk remove 1").run().code == Some(0));
    cluster.capstan("wait").ok();
    assert_eq!(cluster.capstan("verify").json()["unknown_blocks"], 0);
    let listed = cluster.block_on(store::list_parts(cluster.client(), &upload, 1, 2)).unwrap();
    assert!(listed.truncated && listed.parts.iter().map(|part| part.number).eq([2, 3]), "{listed:?}");
    let wrong = complete(&cluster, &upload, &[(1, parts[1].1.clone())], Condition::Always);
    assert!(matches!(wrong, Err(Error::InvalidPart(_))), "{wrong:?}");
    let gone = complete(&cluster, &aborted, &parts, Condition::Always);
    assert!(matches!(gone, Err(Error::NoSuchUpload(_))), "{gone:?}");
    complete(&cluster, &upload, &parts, Condition::Always).unwrap();

    let described = || cluster.capstan("stat --blocks media/film").json();
    let disks = || items(&described()["map"]).iter().map(|block| block["disks"].clone()).collect::<Vec<_>>();
    assert!(disks().iter().all(|disks| items(disks).len() == 2 && !items(disks).contains(&json!(1))));
    cluster.capstan("rebalance pause").ok();
    cluster.capstan("relayout media/film --layout striped --width 2").ok();
    assert_eq!(described()["old_layout"]["name"], "random");
    cluster.capstan("rebalance resume").ok();
    cluster.status_when("the stripes are in force", |_| described()["old_layout"] == Value::Null);
    cluster.capstan("disk drain 2 --wait").ok();
    assert_eq!(disks(), vec![json!([3, 4]); 16]);
    let options = PlayOptions::new().bit_rate("8Mbps".parse().unwrap());
    data.expect_all(
        cluster.library().blocking(cluster.block_on(cluster.client().play("media", "film", options)).unwrap()),
    );
    cluster.nodes[2].kill();
    cluster.expect("film", &data);
}

#[test]
fn what_is_written_is_invisible_until_its_commit_and_keeps_its_description() {
    let cluster = Cluster::start(Shape::SMALL);
    let client = cluster.client();
    let fields = |name: &str| Fields::from([(name.to_owned(), "映画".to_owned())]);
    cluster.block_on(async {
        drop(store::write_object(client, "media", "a/vetoed", &b"wrong"[..]).await.unwrap());
        for key in ["a/1.mp4", "b", "c/1"] {
            let description = Description { metadata: fields("x-amz-meta-title"), public: true, ..Default::default() };
            let digests = Digests { etag: "tag".to_owned(), checksums: fields("sum") };
            let pending = store::write_object(client, "media", key, &b"right"[..]).await.unwrap();
            assert!(matches!(client.stat("media", key).await, Err(Error::NoSuchObject(_))));
            let stored = pending.commit(description, digests, Condition::Absent).await.unwrap();
            assert_eq!(stored, client.stat("media", key).await.unwrap());
            assert!(stored.public && stored.etag == "tag" && stored.checksums == fields("sum"));
            assert_eq!(stored.metadata, fields("x-amz-meta-title"));
        }
        let listing = Listing { delimiter: "/".to_owned(), after: "a/".to_owned(), limit: 1, ..Listing::default() };
        assert_eq!(store::list_page(client, "media", &listing).await.unwrap().next.as_deref(), Some("b"));

        let keys = [("a/vetoed", Condition::Always), ("", Condition::Always), ("b", Condition::Absent)];
        let many = (0..300).map(|number| (format!("c/{}", 300 - number), Condition::Always));
        let keys = keys.map(|(key, when)| (key.to_owned(), when)).into_iter().chain(many);
        let keys: Vec<_> = keys.map(|(key, condition)| store::DeleteTarget { key, condition, version: None }).collect();
        let outcomes = store::delete_many(client, "media", &keys, Default::default()).await.unwrap();
        use Error::{Invalid, NoSuchObject, PreconditionFailed};
        assert!(matches!(outcomes[..], [Err(NoSuchObject(_)), Err(Invalid(_)), Err(PreconditionFailed(_)), .., Ok(_)]));

        store::set_bucket_cors(client, "media", "rules".into()).await.unwrap();
        client.set_access("media", Access::Private).await.unwrap();
        assert!(matches!(store::set_bucket_cors(client, "media", vec![0; 65_537].into()).await, Err(Invalid(_))));
        let (bucket, object) = open_in_bucket(client, "media", "c/1").await.unwrap();
        assert!(bucket.cors == "rules" && bucket.access == Access::Private && object.is_none());
    });
}
