//! Renames and copies, through the library and through `mv` and `cp`.

use std::collections::BTreeMap;

use capstan_client::{Error, IfExists, ObjectInfo, PlayOptions, PutOptions};
use capstan_gateway::store::{self, Completion, Condition, Description, Digests, Fields};
use capstan_proto::v1::{ObjectName, RenameFolderRequest, catalogue_client::CatalogueClient};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use crate::{credentials::issue, harness::*};

const STORED: &str = "capstan_node_stored_bytes_total";

fn stat(cluster: &Cluster, bucket: &str, key: &str) -> ObjectInfo {
    cluster.block_on(cluster.client().stat(bucket, key)).unwrap()
}

/// The version of each key in a bucket.
fn versions(cluster: &Cluster, bucket: &str) -> Result<BTreeMap<String, u64>, Error> {
    cluster.block_on(cluster.client().list(bucket, "").map_ok(|object| (object.key, object.version)).try_collect())
}

fn keys(cluster: &Cluster, bucket: &str) -> String {
    versions(cluster, bucket).unwrap().into_keys().collect::<Vec<_>>().join(" ")
}

#[test]
fn mv_renames_objects_and_folders_without_moving_data() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket create other").ok();
    let film = cluster.store("a/.film.mp4.x1", Data::new(MIB), "--bitrate 8Mbps");
    cluster.store("a/b/notes.txt", Data::new(10), "--content-type text/x-own");
    cluster.store("c/film.mp4", Data::new(10), "");
    let (before, stored) = (stat(&cluster, "media", "a/.film.mp4.x1"), cluster.node_total(STORED));

    cluster.capstan("mv media/a/.film.mp4.x1 media/c/film.mp4 --no-replace").fails(1, "exists already");
    assert_eq!(cluster.capstan("mv media/a/.film.mp4.x1 media/c/film.mp4").json()["content_type"], "video/mp4");
    assert_eq!(cluster.capstan("mv media/a/b/notes.txt media/a/b/notes.srt").json()["content_type"], "text/x-own");
    assert_eq!(cluster.capstan("mv media/c/film.mp4 media/a").ok(), "moved media/c/film.mp4 to media/a/film.mp4\n");
    let moved = cluster.capstan("mv -r media/a other/x/y").json();
    assert_eq!(moved, json!({ "from": "media/a/", "to": "other/x/y/", "objects": 2, "skipped": 0 }));
    assert_eq!([keys(&cluster, "media"), keys(&cluster, "other")], ["", "x/y/b/notes.srt x/y/film.mp4"]);

    cluster.capstan("mv other/x other/z").fails(2, "add --recursive");
    cluster.capstan("mv other/z other/x").fails(3, "no object");
    cluster.capstan("mv -r other/z other/w").fails(3, "nothing in the folder");
    cluster.capstan("mv -r other/x other/x/y/z").fails(2, "into itself");
    cluster.capstan("mv -r other/x nowhere").fails(3, "no bucket");
    cluster.capstan("mv -r other/x/y other/x").fails(1, "--merge");
    cluster.capstan("mv -r other/x").arg(format!("other/{}", "k".repeat(1020))).fails(2, "the limit is 1024");
    cluster.capstan("mv -r --merge other/x/y other/x").ok();
    cluster.capstan("mv -r other/x media").ok();
    assert_eq!([keys(&cluster, "media"), keys(&cluster, "other")], ["b/notes.srt film.mp4", ""]);

    let after = stat(&cluster, "media", "film.mp4");
    assert_eq!((after.version, after.modified, after.bit_rate), (before.version, before.modified, before.bit_rate));
    assert_eq!(cluster.node_total(STORED), stored);
    cluster.expect("film.mp4", &film);
    cluster.verdict().ok();
}

#[test]
fn a_copy_keeps_its_protection_rate_type_and_metadata() {
    let cluster = Cluster::start(Shape { nodes: 4, ..Shape::SMALL });
    let (client, film) = (cluster.client(), Data::new(MIB));
    cluster.capstan("bucket create single --copies 1").ok();
    cluster.capstan("bucket create safe --copies 4").ok();
    let layouts = [
        ("random", "--copies 3 --block-size 128KiB --bitrate 3Mbps --content-type video/x-own"),
        ("striped", "--layout striped --width 2 --copies 1 --block-size 256KiB"),
        ("chunked", "--layout chunked --copies 1.5 --block-size 64KiB"),
    ];
    for (key, options) in layouts {
        cluster.store(&format!("a/{key}"), film.clone(), options);
    }
    let description =
        Description { metadata: [("x-amz-meta-year".into(), "1927".into())].into(), ..Default::default() };
    cluster.block_on(store::replace_description(client, "media", "a/striped", description, Condition::Always)).unwrap();

    assert_eq!(cluster.capstan("cp -r media/a single/b").json()["objects"], 3);
    cluster.capstan("cp -r single/b media/c").ok();
    let kept = |it: ObjectInfo| (it.copies, it.layout, it.block_bytes, it.bit_rate, it.content_type, it.metadata);
    for (key, _) in layouts {
        let [original, copy] = ["a", "c"].map(|folder| stat(&cluster, "media", &format!("{folder}/{key}")));
        assert_ne!(original.version, copy.version);
        assert_eq!(kept(original), kept(copy), "{key}");
        cluster.expect(&format!("c/{key}"), &film);
    }
    assert_eq!(cluster.capstan("cp media/a/random safe").json()["copies"], 4.0);
    cluster.capstan("cp --no-replace media/a/random safe").fails(1, "exists already");
    cluster.capstan("cp -r media/a media/a/b").fails(2, "into itself");
    cluster.capstan("rm media/c/chunked").ok();
    let resumed = cluster.capstan("cp -r --no-replace media/a media/c").run();
    assert_eq!((resumed.code, &resumed.stdout[..]), (Some(10), &b"copied 1 object from media/a/ to media/c/\n"[..]));

    // This is how S3's clients copy a large object.
    let [original, other] = ["a/random", "a/striped"].map(|key| stat(&cluster, "media", key));
    let joined = cluster.block_on(async {
        let upload = store::create_multipart(client, "single", "parts", Description::default(), Fields::new()).await?;
        store::protect_like(client, &upload, &original).await?;
        store::protect_like(client, &upload, &other).await?;
        let part = store::write_part(client, &upload, 1, None, &b"part"[..]).await?.commit(Digests::default()).await?;
        match store::choose_parts(client, &upload, &[(1, part.etag)]).await? {
            Completion::Ready(parts) => parts.commit(Digests::default(), Condition::Always).await,
            Completion::Done(object) => Ok(object),
        }
    });
    assert_eq!(joined.unwrap().copies, 3.0);
    cluster.verdict().ok();
}

#[test]
fn credentials_must_reach_both_buckets_and_a_viewer_plays_on_when_its_title_leaves_its_own() {
    let mut cluster = Cluster::start(Shape { nodes: 2, ..Shape::REPLICATED });
    cluster.capstan("bucket create other").ok();
    let film = cluster.store("a/film", Data::new(16 * MIB), "--bitrate 8Mbps --block-size 256KiB");
    issue(&cluster, "old", "--bucket media");
    issue(&cluster, "new", "--bucket other --read-only");
    for line in ["mv media/a/film other", "mv -r media/a other/a", "cp media/a/film other", "mv other/film media"] {
        cluster.capstan(line).args("--cluster old.toml").fails(1, "do not reach");
    }
    let [old, new] = ["old.toml", "new.toml"].map(|file| Library::connect(&cluster.path(file)));
    let player = old.block_on(old.client.play("media", "a/film", PlayOptions::new())).unwrap();
    cluster.capstan("mv media/a/film other").ok();
    cluster.capstan("mv other/film other/mine --cluster new.toml").fails(1, "may only read");
    let second = new.block_on(new.client.play("other", "film", PlayOptions::new())).unwrap();

    // A new leader knows only what the catalogue says of who may hold a lease.
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    assert_ne!(cluster.leader(), leader);
    cluster.await_streams(2);
    film.clone().expect_all(old.blocking(player));
    film.expect_all(new.blocking(second));
}

#[test]
fn a_large_folders_rename_outlives_its_client_and_the_leader() {
    const FILES: usize = 3000;
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::REPLICATED });
    let library = cluster.library().clone();
    let (client, coordinators) = (&library.client, library.client.coordinators());
    let put =
        |n| async move { client.put("media", &format!("old/{n:04}"), &[][..], PutOptions::new()).await.map(drop) };
    for batch in (0..FILES).step_by(500) {
        library.block_on(stream::iter(batch..batch + 500).map(put).buffer_unordered(64).try_collect::<()>()).unwrap();
    }
    let before = versions(&cluster, "media").unwrap();
    let has = |key: &str| library.block_on(client.stat("media", key)).is_ok();

    // The leader is killed as soon as the first object has its new name. On a busy machine the rename may be over by
    // then, and the folder is renamed again.
    let mut old = "old/".to_owned();
    for attempt in 1.. {
        let (leader, new) = (cluster.leader(), format!("{attempt:03}/"));
        let name = |key: &str| Some(ObjectName { bucket: "media".into(), key: key.into() });
        let request =
            RenameFolderRequest { request_id: attempt, from: name(&old), to: name(&new), ..Default::default() };
        let caller = coordinators.clone();
        let call = library.spawn(async move {
            let request = &request;
            let rename = |channel| async move { CatalogueClient::new(channel).rename_folder(request.clone()).await };
            let _ = caller.call(TIMEOUT, rename).await;
        });
        wait_until("the rename has begun", || has(&format!("{new}0000")));
        drop(call);
        let last = format!("{new}{:04}", FILES - 1);
        let was_under_way = !has(&last);
        cluster.coordinators[leader].kill();
        wait_until("the rename has finished", || has(&last));
        let expected = before.iter().map(|(key, &version)| (key.replace("old/", &new), version));
        assert_eq!(versions(&cluster, "media").unwrap(), expected.collect());
        old = new;
        if was_under_way {
            break;
        }
        assert!(attempt < 10, "no rename was caught under way");
        cluster.coordinators[leader].restart();
    }
    let renamed = library.block_on(client.rename_folder(("media", &old), ("media", "longer"), IfExists::Refuse));
    assert_eq!(renamed.unwrap(), FILES as u64);
}
