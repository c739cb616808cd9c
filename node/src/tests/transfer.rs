//! Orders as a leader gives them, late and malformed ones included.

use capstan_proto::v1::upkeep_client::UpkeepClient;

use super::*;

fn summary(blob_id: u64, data: &Bytes) -> BlockSummary {
    BlockSummary { name: Some(BlockName { blob_id, index: 0 }), length: data.len() as u32, checksum: crc32c(data) }
}

fn fence((generation, term, sequence): (u64, u64, u64)) -> Option<Fence> {
    Some(Fence { generation, term, sequence })
}

impl Running {
    fn transfer_client(&self) -> UpkeepClient<Channel> {
        UpkeepClient::new(self.credentials.channel(self.node.address()).unwrap())
    }

    /// To disk 2, from these disks of the same node.
    async fn copy(&self, order: (u64, u64, u64), block: BlockSummary, from: &[u32]) -> Result<u32, Reason> {
        let address = self.node.address().to_owned();
        let source = |&disk_id| DiskAddress { disk_id, node_id: 1, address: address.clone(), ..Default::default() };
        let (fence, sources) = (fence(order), from.iter().map(source).collect());
        let request = CopyBlockRequest { fence, disk_id: 2, block: Some(block), sources, repair: false, group: None };
        let answer = self.transfer_client().copy_block(request).await;
        answer.map(|answer| answer.into_inner().copied_bytes).map_err(|status| Failure::from(status).reason)
    }

    async fn drop_copy(&self, order: (u64, u64, u64), block: BlockSummary) -> Result<(), Reason> {
        let request = DropBlocksRequest { fence: fence(order), disk_id: 2, blocks: block.name.into_iter().collect() };
        self.transfer_client().drop_blocks(request).await.map(drop).map_err(|status| Failure::from(status).reason)
    }

    async fn list(&self, damaged_only: bool) -> Vec<ListedBlock> {
        let request = ListBlocksRequest { disk_id: 2, start: None, damaged_only };
        self.transfer_client().list_blocks(request).await.unwrap().into_inner().blocks
    }
}

#[tokio::test]
async fn late_orders_are_refused_and_an_old_leader_stays_shut_out_after_a_restart() {
    let (setup, data) = (Setup::new(&["a", "b"]), noise(5 * MIB + 1));
    let (node, block) = (setup.start().await, summary(7, &data));
    node.write(parts(1, 7, &data)).await.unwrap();
    assert_eq!(node.copy((1, 5, 10), block, &[1]).await, Ok(block.length));
    assert_eq!(node.copy((1, 5, 8), block, &[]).await, Ok(0));
    for late in [(1, 5, 9), (1, 5, 10), (1, 4, 99), (0, 9, 99)] {
        assert_eq!(node.drop_copy(late, block).await, Err(Reason::Conflict), "{late:?}");
    }
    node.stop().await;

    let node = setup.start().await;
    assert_eq!(node.drop_copy((1, 4, 99), block).await, Err(Reason::Conflict));
    assert_eq!(node.copy((1, 4, 99), block, &[1]).await, Err(Reason::Conflict));
    assert_eq!(node.read(whole(2, 7, &data)).await.unwrap(), data);
    node.drop_copy((2, 1, 1), block).await.unwrap();
    node.stop().await;
    assert_eq!(setup.start().await.list(false).await, []);
}

#[tokio::test]
async fn a_copy_that_follows_a_drop_at_once_is_never_lost_to_it() {
    let (setup, data) = (Setup::new(&["a", "b"]), noise(1000));
    let (node, block) = (setup.start().await, summary(7, &data));
    node.write(parts(1, 7, &data)).await.unwrap();
    let mut drops = 0;
    for round in 0..30 {
        let (dropped, copied) =
            tokio::join!(node.drop_copy((0, 1, 2 * round + 1), block), node.copy((0, 1, 2 * round + 2), block, &[1]));
        assert_eq!(node.list(false).await.len(), 1, "{dropped:?}, then {copied:?}");
        drops += u32::from(dropped.is_ok() && round > 0);
    }
    assert!(drops > 0);
}

#[tokio::test]
async fn a_copy_that_is_not_the_one_in_the_map_is_marked_for_good_until_it_is_replaced() {
    let (setup, data) = (Setup::new(&["a", "b"]), noise(1000));
    let (node, block, absent) = (setup.start().await, summary(7, &data), summary(8, &data));
    node.write(parts(1, 7, &data)).await.unwrap();
    node.write(parts(2, 7, &noise(999))).await.unwrap();
    let request = CheckBlocksRequest { disk_id: 2, blocks: vec![block, absent], index_only: true };
    let found = node.transfer_client().check_blocks(request).await.unwrap().into_inner();
    assert_eq!((found.damaged, found.missing), (vec![block.name.unwrap()], vec![absent.name.unwrap()]));
    eventually(|| setup.path("b/scrub.toml").exists()).await;
    let opening_id = setup.coordinator.disk(2).opening_id;
    node.stop().await;

    let node = setup.start().await;
    let report = setup.coordinator.disk(2);
    assert!(report.damaged_blocks == 1 && report.opening_id != opening_id && node.list(true).await.len() == 1);
    assert_eq!(node.copy((0, 1, 1), absent, &[1]).await, Err(Reason::Corrupt));
    assert_eq!(node.copy((0, 1, 2), absent, &[9, 1]).await, Err(Reason::Unavailable));
    assert_eq!(node.copy((0, 1, 3), BlockSummary { length: 0, ..block }, &[1]).await, Err(Reason::Invalid));
    assert_eq!(node.copy((0, 1, 4), block, &[9, 1]).await, Ok(1000));
    assert_eq!(node.list(false).await, [ListedBlock { block: Some(block), damaged: false }]);
}

#[tokio::test]
async fn a_fence_that_is_damaged_or_names_a_leader_who_does_not_exist_does_not_block_the_disk() {
    let (setup, block) = (Setup::new(&["a", "b"]), summary(7, &noise(1)));
    let (node, path) = (setup.start().await, setup.path("b/fence.toml"));
    node.drop_copy((0, 5, 1), block).await.unwrap();
    node.stop().await;
    let sound = std::fs::read_to_string(&path).unwrap();
    let far_later = sound.replace("term = \"0", "term = \"4");
    for damaged in [&far_later, &sound.replace("version = 1", "version = 3"), &sound[..20]] {
        std::fs::write(&path, damaged).unwrap();
        let node = setup.start().await;
        node.drop_copy((0, 5, 2), block).await.unwrap();
        assert!(setup.coordinator.disk(2).damage_found.contains("fence.toml"));
        node.stop().await;
        assert_eq!(std::fs::read_to_string(&path).unwrap(), sound);
    }

    // With no checksum, as release 0.1.0 writes it, only the leader's reports can show that it is wrong.
    std::fs::write(&path, far_later.split_once("checksum").unwrap().0).unwrap();
    setup.coordinator.received.lock().term = 5;
    let node = setup.start().await;
    assert_eq!(node.drop_copy((0, 5, 3), block).await, Err(Reason::Conflict));
    eventually(|| setup.coordinator.disk(2).damage_found.contains("fence.toml")).await;
    assert_eq!(node.drop_copy((0, 4, 9), block).await, Err(Reason::Conflict));
    node.drop_copy((0, 5, 4), block).await.unwrap();
    assert_eq!(std::fs::read_to_string(&path).unwrap(), sound);
}
