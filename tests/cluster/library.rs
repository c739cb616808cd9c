//! The library's seekable reader, writer and administration, and its examples.

#[allow(dead_code, reason = "its main is not called")]
#[path = "../../client/examples/admin.rs"]
mod admin_example;
#[allow(dead_code, reason = "its main is not called")]
#[path = "../../client/examples/seek.rs"]
mod seek_example;
#[allow(dead_code, reason = "its main is not called")]
#[path = "../../client/examples/write.rs"]
mod write_example;

use std::{
    io::{ErrorKind, SeekFrom},
    time::{Duration, SystemTime},
};

use capstan_client::{Access, Client, Error, Layout, PutOptions, admin::*};
use futures::{FutureExt, TryStreamExt};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::harness::*;

#[test]
fn a_reader_seeks_as_a_file_does() {
    let cluster = Cluster::start(Shape::SMALL);
    // One is read as a small object and the other as a download.
    for (key, size, range) in [("small", MIB, 1000..MIB - 7), ("large", 12 * MIB, 0..12 * MIB)] {
        let data = cluster.store(key, Data::new(size), "--block-size 256KiB").slice(range.clone()).to_vec();
        cluster.block_on(async {
            let mut reader = cluster.client().read("media", key, range).await.unwrap();
            let (mut file, length) = (std::io::Cursor::new(&data), data.len() as i64);
            use SeekFrom::*;
            let within = [Current(0), Current(10), Current(300_000), Start(262_140), Current(-5000), End(-100)];
            let beyond = [End(0), End(50), Current(-150), Start(1 << 40), Current(-1), End(-length), End(-length - 1)];
            for target in within.into_iter().chain(beyond).chain([Current(i64::MIN), Current(1)]) {
                let (found, wanted) = (reader.seek(target).await, file.seek(target).await);
                assert_eq!(found.map_err(|it| it.kind()), wanted.map_err(|it| it.kind()), "{target:?}");
                // A read that is cancelled loses nothing.
                let (mut found, mut wanted) =
                    (Vec::from_iter(reader.read_u8().now_or_never().and_then(Result::ok)), Vec::new());
                (&mut reader).take(4000 - found.len() as u64).read_to_end(&mut found).await.unwrap();
                (&mut file).take(4000).read_to_end(&mut wanted).await.unwrap();
                assert!(found == wanted, "{target:?}");
                assert_eq!(reader.stream_position().await.unwrap(), file.position());
            }
        });
    }
}

#[test]
fn a_writer_stores_its_object_only_when_it_is_finished() {
    let cluster = Cluster::start(Shape::SMALL);
    let (old, new) = (cluster.store("a", Data::new(KIB), ""), Data::new(9 * MIB + 1).variant(1));
    let begin = || {
        let mut writer = cluster.block_on(cluster.client().write("media", "a", PutOptions::new())).unwrap();
        cluster.block_on(writer.write_all(&new.to_vec())).unwrap();
        cluster.block_on(writer.flush()).unwrap();
        writer
    };
    drop(begin());
    wait_until("the dropped upload is gone", || cluster.capstan("verify --quick").json()["unfinished"] == 0);
    let mut writer = begin();
    cluster.expect("a", &old);
    cluster.block_on(async {
        writer.shutdown().await.unwrap();
        assert_eq!(writer.write(b"late").await.unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(writer.finish().await.unwrap().size, new.len());
        let empty = cluster.client().write("media", "empty", PutOptions::new()).await.unwrap();
        assert_eq!(empty.finish().await.unwrap().size, 0);
        assert!(matches!(cluster.client().write("none", "a", PutOptions::new()).await, Err(Error::NoSuchBucket(_))));
    });
    cluster.expect("a", &new);
}

#[test]
fn a_writer_that_fills_the_disks_says_so_and_holds_little() {
    let cluster = Cluster::start(Shape { disk_size: "64MiB", ..Shape::SMALL });
    cluster.block_on(async {
        let mut writer = cluster.client().write("media", "a", PutOptions::new()).await.unwrap();
        // A writer that buffered without bound would accept all of this.
        let error = tokio::io::copy(&mut tokio::io::repeat(7).take(160 * MIB), &mut writer).await.unwrap_err();
        assert!(matches!(error.downcast(), Ok(Error::NoSpace(_))));
        assert_eq!(writer.shutdown().await.unwrap_err().kind(), ErrorKind::StorageFull);
        assert!(matches!(writer.finish().await, Err(Error::NoSpace(_))));
        assert!(matches!(cluster.client().stat("media", "a").await, Err(Error::NoSuchObject(_))));
    });
}

#[test]
fn a_program_looks_after_disks_and_layouts() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(3 * MIB), "--block-size 256KiB");
    let (admin, folders) = (cluster.client().admin(), ["added", "spare"].map(|name| cluster.path(name)));
    // Spawning proves that every future is `Send`.
    let work = async move {
        let [added, spare] = folders.map(|path| NewDisk::new(path).size_bytes(256 * MIB));
        let node = admin.status().await?.nodes.remove(0);
        assert_eq!((admin.examine(&node.address).await?.id, admin.coordinators().await?.len()), (node.id, 1));
        assert!(matches!(admin.add_disk(0, added.clone()).await, Err(Error::NotFound(_))));
        let added = admin.add_disk(node.id, added).await?;
        admin.set_copies("media", "film", 3).await?;
        assert_eq!(admin.wait(|_| {}).await?.pending_blocks, 0);
        assert!(matches!(admin.drain_disks(&[added]).await, Err(Error::Conflict(_))));
        assert_eq!(admin.relayout("media", "film", LayoutOptions::new().copies(2)).await?.copies, 2.0);
        admin.wait(|_| {}).await?;

        let spare = admin.replace_disk(added, spare, RemoveOptions::new(), |_| {}).await?.disk_id;
        admin.drain_disks(&[spare]).await?;
        admin.wait_for_drain(&[spare], |_| {}).await?;
        let removal = admin.remove_disks(&[spare], RemoveOptions::new()).await?;
        assert_eq!((removal.lost_blocks, removal.nodes.len(), admin.status().await?.disks.len()), (0, 0, 2));

        let striped = LayoutOptions::new().layout(Layout::Striped { width: 2 }).copies(1);
        assert_eq!(admin.create_bucket("wide", Access::Private, striped).await?.layout, Layout::Striped { width: 2 });
        assert_eq!(admin.popularity(PopularityOptions::new().budget_bytes(MIB)).await?.budget_bytes, MIB);
        admin.set_rebalance_paused(true).await?;
        let checked: Vec<_> = admin.verify(VerifyOptions::new()).await?.try_collect().await?;
        assert!(matches!(&checked[..], [(film, findings)] if film.key == "film" && findings.are_clean()));
        assert!(matches!(admin.discard_unknown_blocks(1).await, Err(Error::Conflict(_))));
        assert!(admin.backup().await?.chunk().await?.is_some());
        Ok::<_, Error>(())
    };
    cluster.block_on(async { tokio::spawn(work).await }).unwrap().unwrap();
    cluster.expect("film", &film);
}

#[test]
fn a_program_grants_and_revokes_access() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket create own").ok();
    let (client, limited_file) = (cluster.client().clone(), cluster.path("limited.toml"));
    let work = async move {
        let admin = client.admin();
        client.put("own", "a", &b"private"[..], PutOptions::new()).await?;
        let key = admin.create_key("viewer", KeyOptions::new().buckets(["own"]).read_only(true)).await?;
        assert!(key.may_read("own") && !key.may_write("own") && admin.keys().await?.len() == 1);
        admin.delete_key("viewer").await?;

        let invitation = admin.create_invitation(InvitationOptions::new()).await?;
        assert!(
            admin.invitations().await? == [invitation.info] && !format!("{invitation:?}").contains(&invitation.text)
        );
        admin.revoke_invitations(&[invitation.info.id]).await?;
        assert_eq!(admin.invitations().await?, []);

        let issued = admin.create_credentials("player", CredentialsOptions::new().read_only(true)).await?;
        issued.save(&limited_file).await?;
        let limited = Client::connect(&limited_file).await?;
        assert!(matches!(limited.admin().rotate_secret().await, Err(Error::Forbidden(_))));
        assert!(matches!(limited.admin().keys().await, Err(Error::Forbidden(_))));

        // Both clients go on working under the new secret.
        assert!(admin.rotate_secret().await?.stranded_credentials.is_empty());
        limited.stat("own", "a").await?;
        admin.revoke_credentials(issued.rights().id).await?;
        assert_eq!(admin.credentials().await?, []);
        let options = LinkOptions::until(SystemTime::now() + Duration::from_secs(600));
        admin.create_link(&admin.status().await?.gateways[0].url, "own", "a", options).await
    };
    let link = cluster.block_on(async { tokio::spawn(work).await }).unwrap().unwrap();
    assert_eq!(http::get(&link, &[]).bytes(), b"private");
    cluster.block_on(cluster.client().admin().revoke_link(&link)).unwrap();
    wait_until("the link is refused", || http::get(&link, &[]).status != 200);
}

#[test]
fn the_examples_work() {
    let cluster = Cluster::start(Shape::SMALL);
    let client = cluster.client();
    let tone = cluster.block_on(write_example::store_tone(client, "media", "tone.wav")).unwrap();
    assert_eq!(tone.duration, Some(Duration::from_secs(10)));
    let links = cluster.block_on(admin_example::check_and_share(&client.admin())).unwrap();
    assert_eq!(http::get(&links[0], &[]).bytes().len() as u64, tone.size);

    let film = [&b"\0\0\0\x08ftyp\0\x20\0\x08mdat"[..], &vec![0; 2 << 20], b"\0\0\0\0moov.."].concat();
    cluster.block_on(client.put("media", "film.mp4", &film[..], PutOptions::new())).unwrap();
    let boxes = cluster.block_on(seek_example::boxes(client, "media", "film.mp4")).unwrap();
    assert_eq!(boxes, [("ftyp".into(), 8), ("mdat".into(), 2 * MIB + 8), ("moov".into(), 10)]);
}
