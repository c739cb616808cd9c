use std::{fs::OpenOptions, os::unix::fs::FileExt};

use capstan_proto::limits::{MAX_BLOCK_BYTES, MAX_DELETE_BLOBS};
use futures::{StreamExt, future::try_join_all, stream};

use super::*;

#[tokio::test]
async fn blocks_of_every_size_come_back_whole_and_in_ranges_after_a_restart() {
    let setup = Setup::new(&["disk"]);
    let node = setup.start().await;
    let blocks: Vec<_> = (1..).zip([1, 4092, 65_535, 65_536, 65_537, 4 * MIB, MAX_BLOCK_BYTES].map(noise)).collect();
    try_join_all(blocks.iter().map(|(blob, data)| node.write(parts(1, *blob, data)))).await.unwrap();
    node.delete(1, vec![2, 999]).await.unwrap();
    node.stop().await;

    let node = setup.start().await;
    assert_eq!(setup.coordinator.disk(1).blocks, 6);
    for (blob, data) in &blocks {
        let expected = if *blob == 2 { Err(Reason::NoSuchBlock) } else { Ok(true) };
        let result = node.read(whole(1, *blob, data)).await;
        assert_eq!(result.map(|bytes| bytes == data).map_err(|failure| failure.reason), expected);
    }
    let (blob, data) = &blocks[5];
    for (class, offset, length) in [(1, 0, 1), (2, 65_535, 2), (3, 4 * MIB - 1, 1), (4, 100_000, MIB)] {
        let request = ReadBlockRequest { class, offset, length, deadline_ms: 100, ..whole(1, *blob, data) };
        assert!(node.read(request).await.unwrap() == data[offset as usize..][..length as usize]);
    }
}

#[tokio::test]
async fn bad_calls_are_refused_and_change_nothing() {
    let setup = Setup::new(&["disk"]);
    let (node, data) = setup.start_with_block(100).await;
    let (piece, finish) = (|| Part::Data(data.clone()), |checksum| Part::Finish(WriteFinish { checksum }));
    for (parts, reason) in [
        (vec![], Reason::Invalid),
        (vec![piece()], Reason::Invalid),
        (vec![header(1, 2, 100), piece()], Reason::Invalid),
        (vec![header(1, 2, 100), header(1, 2, 100)], Reason::Invalid),
        (vec![header(1, 2, 0), finish(0)], Reason::Invalid),
        (vec![header(1, 2, MAX_BLOCK_BYTES + 1)], Reason::Invalid),
        (vec![header(1, 2, 99), piece()], Reason::Invalid),
        (vec![header(1, 2, 101), piece(), finish(crc32c(&data))], Reason::Invalid),
        (vec![header(1, 2, MIB), Part::Data(noise(PIECE_BYTES + 1))], Reason::Invalid),
        (vec![header(1, 2, 100), piece(), finish(7)], Reason::Corrupt),
        (parts(1, 0, &data), Reason::Invalid),
        (parts(2, 2, &data), Reason::DiskFailed),
        (parts(1, 1, &noise(101)), Reason::Conflict),
    ] {
        let failure = node.write(parts).await.unwrap_err();
        assert_eq!(failure.reason, reason, "{failure}");
    }
    let good = whole(1, 1, &data);
    for (request, reason) in [
        (whole(1, 2, &data), Reason::NoSuchBlock),
        (whole(0, 1, &data), Reason::DiskFailed),
        (ReadBlockRequest { block: None, ..good.clone() }, Reason::Invalid),
        (ReadBlockRequest { length: 0, ..good.clone() }, Reason::Invalid),
        (ReadBlockRequest { offset: 1, ..good.clone() }, Reason::Invalid),
        (ReadBlockRequest { offset: u32::MAX, ..good.clone() }, Reason::Invalid),
        (ReadBlockRequest { bits_per_second: u64::MAX, ..good.clone() }, Reason::Invalid),
        (ReadBlockRequest { block_checksum: 7, ..good.clone() }, Reason::Corrupt),
    ] {
        assert_eq!(node.read(request.clone()).await.unwrap_err().reason, reason, "{request:?}");
    }
    assert_eq!(node.delete(1, vec![1; MAX_DELETE_BLOBS + 1]).await.unwrap_err().reason, Reason::Invalid);
    assert_eq!(node.read(good).await.unwrap(), data);
}

#[tokio::test]
async fn a_damaged_chunk_is_never_served_and_a_repeated_write_repairs_it() {
    let setup = Setup::new(&["disk"]);
    let (node, data) = setup.start_with_block(200_000).await;
    let file = OpenOptions::new().write(true).open(setup.path("disk/data.00000")).unwrap();
    file.write_all_at(&[!data[10]], 10).unwrap();
    file.sync_all().unwrap();
    let at = |offset| ReadBlockRequest { offset, length: 1, ..whole(1, 1, &data) };
    assert_eq!(node.read(at(60_000)).await.unwrap_err().reason, Reason::Corrupt);
    assert_eq!(node.read(at(70_000)).await.unwrap(), data[70_000..70_001]);
    node.write(parts(1, 1, &data)).await.unwrap();
    assert!(node.read(whole(1, 1, &data)).await.unwrap() == data);
}

#[tokio::test]
async fn a_full_disk_refuses_only_new_blocks() {
    let mut setup = Setup::new(&["disk"]);
    setup.config.disks[0].size = Some(MIB.into());
    let (node, data) = (setup.start().await, noise(700_000));
    assert_eq!(setup.coordinator.disk(1).capacity_bytes, u64::from(MIB));
    node.write(parts(1, 1, &data)).await.unwrap();
    assert_eq!(node.write(parts(1, 2, &data)).await.unwrap_err().reason, Reason::NoSpace);
    node.write(parts(1, 1, &data)).await.unwrap();
    node.delete(1, vec![1]).await.unwrap();
    node.write(parts(1, 2, &data)).await.unwrap();
    assert_eq!(std::fs::metadata(setup.path("disk/data.00000")).unwrap().len(), u64::from(MIB));
}

#[tokio::test]
async fn a_stopping_node_tells_the_leader_and_finishes_a_write_but_takes_no_other() {
    let (setup, data) = (Setup::new(&["disk"]), noise(MIB));
    let node = setup.start().await;
    let (mut client, (sender, requests)) = (node.client.clone(), futures::channel::mpsc::unbounded());
    let send = |part| sender.unbounded_send(WriteBlockRequest { part: Some(part) }).unwrap();
    let mut unsent = parts(1, 1, &data).into_iter();
    unsent.by_ref().take(2).for_each(send);
    let write = tokio::spawn(async move { client.write_block(requests).await });
    // On the same connection, so the first write has begun once this one has ended.
    tokio::task::yield_now().await;
    node.write(parts(1, 2, &data)).await.unwrap();

    node.stop.cancel();
    eventually(|| setup.coordinator.received.lock().report.leaving).await;
    let refusal = loop {
        if let Err(failure) = node.write(parts(1, 3, &noise(1))).await {
            break failure;
        }
    };
    assert_eq!(refusal.message, "the node is stopping");
    assert_eq!(node.read(whole(1, 2, &data)).await.unwrap(), data);
    unsent.for_each(send);
    write.await.unwrap().unwrap();
    node.stop().await;
    assert_eq!(setup.start().await.read(whole(1, 1, &data)).await.unwrap(), data);
}

#[tokio::test]
async fn writers_that_stop_sending_make_way() {
    let setup = Setup::new(&["disk"]);
    let node = setup.start().await;
    // Only one of these fits in memory at a time.
    let stalled = [1, 2].map(|blob| {
        let header = WriteBlockRequest { part: Some(header(1, blob, MAX_BLOCK_BYTES)) };
        let mut client = node.new_connection();
        tokio::spawn(async move { client.write_block(stream::iter([header]).chain(stream::pending())).await })
    });
    let (first_to_end, ..) = timeout(TIMEOUT, futures::future::select_all(stalled)).await.unwrap();
    assert_eq!(first_to_end.unwrap().unwrap_err().message(), "the client stopped sending");
    timeout(TIMEOUT, node.write(parts(1, 3, &noise(MAX_BLOCK_BYTES)))).await.unwrap().unwrap();
}

#[tokio::test]
async fn readers_that_stop_reading_make_way() {
    let setup = Setup::new(&["disk"]);
    let (node, data) = setup.start_with_block(MAX_BLOCK_BYTES).await;
    let mut stalled = node.new_connection().read_block(whole(1, 1, &data)).await.unwrap().into_inner();
    while stalled.message().await.unwrap().unwrap().data.is_empty() {}

    let (mut waiting, mut signs_of_life) =
        (node.client.clone().read_block(whole(1, 1, &data)).await.unwrap().into_inner(), 0);
    while waiting.message().await.unwrap().unwrap().data.is_empty() {
        signs_of_life += 1;
    }
    assert!(signs_of_life >= 2, "the second read had to wait for the first one's memory");
    let failure = loop {
        if let Err(status) = stalled.message().await.map(Option::unwrap) {
            break status;
        }
    };
    assert_eq!(failure.message(), "the client stopped reading");

    // Hanging up gives the memory back too.
    drop(waiting);
    assert!(timeout(TIMEOUT, node.read(whole(1, 1, &data))).await.unwrap().unwrap() == data);
}

#[tokio::test]
async fn when_memory_runs_out_an_urgent_read_does_not_wait_behind_one_with_time_to_spare() {
    let setup = Setup::new(&["disk"]);
    std::fs::create_dir(setup.path("disk")).unwrap();
    std::fs::write(setup.path("disk/profile.toml"), HARD_DISK).unwrap();
    // There is memory for only one such read at a time.
    let (node, data) = setup.start_with_block(MAX_BLOCK_BYTES).await;
    let ask = async |deadline_ms| {
        let request = ReadBlockRequest { class: ReadClass::Stream.into(), deadline_ms, ..whole(1, 1, &data) };
        node.new_connection().read_block(request).await.unwrap().into_inner()
    };
    let await_data = async |replies: &mut tonic::Streaming<ReadBlockResponse>| {
        while replies.message().await.unwrap().is_some_and(|reply| reply.data.is_empty()) {}
    };
    // On a busy machine the memory may come free before the urgent read arrives, so one success is enough.
    let overtaken = async {
        loop {
            let mut stalled = ask(0).await;
            await_data(&mut stalled).await;
            let mut early = ask(600_000).await;
            while early.message().await.unwrap().is_some_and(|reply| !reply.at_risk) {}
            let mut urgent = ask(0).await;
            tokio::select! {
                biased;
                () = await_data(&mut early) => {}
                () = await_data(&mut urgent) => break early,
            }
        }
    };
    let mut early = timeout(TIMEOUT, overtaken).await.expect("the early read always took the memory");
    timeout(TIMEOUT, await_data(&mut early)).await.expect("it goes on once there is memory, long before it is due");
}
