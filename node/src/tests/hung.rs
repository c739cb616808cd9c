//! The service in front of a disk whose queue is kept from moving.

use std::sync::Arc;

use capstan_files::durable::DirLock;
use capstan_proto::{ids::BlockId, v1::blocks_server::BlocksServer};
use capstan_rpc::cluster_file::ClusterFile;
use capstan_scheduler::Class;
use tonic::service::Routes;

use super::*;
use crate::{
    disk::{Change, Disk},
    disk_set::{DiskEntry, DiskSet},
    identity::KnownDisk,
    label::HexId,
    queue::{DiskQueues, Work},
    service::BlockService,
    store::{BufferPool, Frames, Origin},
};

/// More than any queue runs at once.
const BLOCKERS: usize = 100;

fn open(dir: &Path, queues: &DiskQueues) -> Arc<Disk> {
    let lock = Arc::new(DirLock::acquire(dir).unwrap());
    let disk = Arc::new(Disk::open(&DiskConfig::new(dir), lock, queues).unwrap());
    tokio::spawn(disk.clone().run());
    disk
}

fn put(disk: &Disk, blob_id: u64, data: &Bytes) -> impl Future<Output = Result<(), Failure>> + use<> {
    let (block, length) = (BlockId::from(BlockName { blob_id, index: 0 }), data.len() as u32);
    let mut frames = Frames::new(&BufferPool::default(), length);
    frames.append(data);
    let written =
        disk.io.store.reserve(block, length, Origin::Upload).unwrap().write(&frames.seal(block, crc32c(data)).unwrap());
    disk.committer.submit(Change::Put(written.unwrap()))
}

fn serve(disk: &Arc<Disk>) -> BlocksClient<Channel> {
    let (disks, listener, stop) = (DiskSet::default(), listener(), CancellationToken::new());
    let known = KnownDisk { path: PathBuf::new(), label_id: HexId(1), disk_id: 1 };
    disks.extend([DiskEntry { known, disk: Ok(disk.clone()) }]);
    let cluster = ClusterFile::generate(Vec::new());
    let channel = Credentials::new(&cluster).channel(&listener.local_addr().unwrap().to_string()).unwrap();
    let service = BlockService::new(cluster.secret.clone(), disks, BufferPool::default(), stop.clone());
    let routes = Routes::new(BlocksServer::new(service));
    tokio::spawn(async move { server::serve(listener, &cluster, Default::default(), routes, stop).await });
    BlocksClient::new(channel)
}

#[tokio::test]
async fn a_hung_disk_sends_readers_elsewhere_and_keeps_the_others_informed() {
    let (dir, data) = (tempfile::tempdir().unwrap(), noise(1000));
    let disk = open(dir.path(), &DiskQueues::new(Scheduler::DeadlineScan));
    put(&disk, 1, &data).await.unwrap();
    let mut client = serve(&disk);

    let release = CancellationToken::new();
    let blocked = release.clone().drop_guard();
    let block = |_| {
        let work = Work { deadline: std::time::Instant::now(), ..Work::best_effort(Class::Stream, 0.0, 4096) };
        let release = release.clone();
        let hang = move || {
            futures::executor::block_on(release.cancelled());
            Ok(())
        };
        disk.io.queue.submit(work, hang).unwrap()
    };
    let _blockers: Vec<_> = (0..BLOCKERS).map(block).collect();

    let request = ReadBlockRequest { class: ReadClass::Stream.into(), deadline_ms: 500, ..whole(1, 1, &data) };
    let hedged = ReadBlockRequest { has_alternative: true, ..request.clone() };
    let mut patient = client.read_block(request.clone()).await.unwrap().into_inner();
    let queued_in_time = async { collect(client.read_block(hedged.clone()).await?.into_inner()).await };
    assert_eq!(timeout(TIMEOUT, queued_in_time).await.unwrap().unwrap_err().reason, Reason::DiskSlow);
    assert_eq!(Failure::from(client.read_block(hedged).await.unwrap_err()).reason, Reason::DiskSlow);
    while !patient.message().await.unwrap().unwrap().at_risk {}

    let mut cancelled = client.read_block(request).await.unwrap().into_inner();
    let reads = cancelled.message().await.unwrap().unwrap().queue.unwrap().reads;
    drop(cancelled);
    eventually(|| disk.io.queue.report().reads < reads).await;

    drop(blocked);
    let mut received = Vec::new();
    while let Some(reply) = patient.message().await.unwrap() {
        received.extend(reply.data);
    }
    assert_eq!(received.concat(), data);
}

#[tokio::test]
async fn changes_that_wait_together_share_a_commit() {
    let (dir, data) = (tempfile::tempdir().unwrap(), noise(1000));
    let disk = open(dir.path(), &DiskQueues::new(Scheduler::DeadlineScan));
    let mut puts = (1..=50).map(|blob| put(&disk, blob, &data)).collect::<Vec<_>>();
    puts.remove(0).await.unwrap();
    let index = std::fs::read(dir.path().join("index.1")).unwrap();
    let records_in_first_page = index[4096 + 12];
    assert_eq!(records_in_first_page, 50);
}

#[tokio::test]
async fn a_panic_in_an_operation_takes_its_disk_out_of_service_and_no_other() {
    let (dirs, data) = ([(); 2].map(|()| tempfile::tempdir().unwrap()), noise(1000));
    let queues = DiskQueues::new(Scheduler::DeadlineScan);
    let [disk, neighbour] = dirs.each_ref().map(|dir| open(dir.path(), &queues));
    put(&disk, 1, &data).await.unwrap();
    let work = Work::sync();
    disk.io.queue.submit::<()>(work, || panic!("on purpose")).unwrap().await.unwrap_err();
    let health = disk.io.health();
    assert!(health.state == DiskState::Failed && health.trouble.contains("panic"), "{health:?}");
    let delete = disk.committer.submit(Change::DeleteBlobs(vec![capstan_proto::ids::BlobId(1)]));
    assert_eq!((delete.await.unwrap_err().reason, disk.io.store.blocks()), (Reason::DiskFailed, 1));
    put(&neighbour, 1, &data).await.unwrap();
}
