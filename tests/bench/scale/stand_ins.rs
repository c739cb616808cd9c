//! Nodes that have no disks. They report as real ones do, list the library's blocks, and carry out orders at once.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use capstan_proto::{
    timing::REPORT_INTERVAL,
    v1::{
        cluster_client::ClusterClient,
        upkeep_server::{Upkeep, UpkeepServer},
        vault_server::{Vault, VaultServer},
        *,
    },
};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators, server, trust::Revocations};
use futures::stream;
use tokio::{task::JoinSet, time::MissedTickBehavior};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming, service::Routes};

use crate::library::{Library, NODE_DISKS};

const DISK_BYTES: u64 = 1 << 40;
const PAGE_BLOCKS: usize = 4096;
const ZONES: u32 = 32;
const TIMEOUT: Duration = Duration::from_secs(60);

type Answer<T> = Result<Response<T>, Status>;

/// What the nodes have been asked to do.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) listed_blocks: AtomicU64,
    pub(crate) copied_blocks: AtomicU64,
}

/// They stop when this is dropped.
pub(crate) struct StandIns {
    cluster: ClusterFile,
    library: Library,
    tasks: JoinSet<()>,
    pub(crate) tally: Arc<Tally>,
}

pub(crate) fn registration(node: u64, disks: u64, address: &str) -> RegisterNodeRequest {
    let disk = |disk| DiskRegistration {
        label_id: node * NODE_DISKS + disk + 1,
        path: format!("/mnt/disk-{disk}/capstan"),
        capacity_bytes: DISK_BYTES,
        disk_id: 0,
    };
    let disks = (0..disks).map(disk).collect();
    RegisterNodeRequest { node_id: node + 1, address: address.to_owned(), disks, domain: String::new() }
}

impl StandIns {
    /// Registers the library's nodes in order, after an empty one with `new_disks` if that is not 0.
    pub(crate) async fn start(cluster: &ClusterFile, library: Library, new_disks: u64) -> Result<Self> {
        let mut all = Self { cluster: cluster.clone(), library, tasks: JoinSet::new(), tally: Arc::default() };
        let nodes = library.disks / NODE_DISKS;
        if new_disks > 0 {
            all.add(nodes, new_disks).await?;
        }
        for node in 0..nodes {
            all.add(node, NODE_DISKS).await?;
        }
        Ok(all)
    }

    async fn add(&mut self, node: u64, disks: u64) -> Result<()> {
        let listener = server::listen(([127, 0, 0, 1], 0).into())?;
        let request = &registration(node, disks, &listener.local_addr()?.to_string());
        let node = Arc::new(StandIn { library: self.library, tally: self.tally.clone(), backup: Mutex::default() });
        let routes = Routes::new(UpkeepServer::from_arc(node.clone())).add_service(VaultServer::from_arc(node));
        let (cluster, coordinators) = (self.cluster.clone(), Coordinators::new(&self.cluster)?);
        self.tasks.spawn(async move {
            server::serve(listener, &cluster, Revocations::default(), routes, CancellationToken::new()).await;
        });
        let register = |channel| async { ClusterClient::new(channel).register_node(request.clone()).await };
        let disk_ids = coordinators.call(TIMEOUT, register).await?.disk_ids;
        self.tasks.spawn(keep_reporting(coordinators, request.node_id, disk_ids));
        Ok(())
    }
}

async fn keep_reporting(coordinators: Coordinators, node_id: u64, disk_ids: Vec<u32>) {
    let mut ticks = tokio::time::interval(REPORT_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let report = |channel| {
            let request = ReportNodeRequest {
                node_id,
                scheduler: Scheduler::DeadlineScan.into(),
                disks: disk_ids.iter().copied().map(disk_report).collect(),
                version: Some(Version::own()),
                ..Default::default()
            };
            async { ClusterClient::new(channel).report_node(request).await }
        };
        // The coordinator may be restarting.
        let _ = coordinators.call(TIMEOUT, report).await;
    }
}

fn disk_report(disk_id: u32) -> DiskReport {
    let zone = |start| Zone { start, read_bytes_per_second: 200e6 - 100e6 * start };
    let profile = DiskProfile {
        kind: DiskKind::Rotational.into(),
        near_positioning_seconds: 0.005,
        far_positioning_seconds: 0.02,
        rotation_seconds: 0.008,
        zones: (0..ZONES).map(|number| zone(f64::from(number) / f64::from(ZONES))).collect(),
        read_bytes_per_second: 150e6,
        write_bytes_per_second: 150e6,
        span: 1.0,
        ..Default::default()
    };
    let work_us = rand::random_range(0..200_000);
    DiskReport {
        disk_id,
        state: DiskState::Up.into(),
        queue: Some(QueueReport { urgent_work_us: work_us, total_work_us: work_us, ..Default::default() }),
        capacity_bytes: DISK_BYTES,
        profile: Some(profile),
        opening_id: 1,
        ..Default::default()
    }
}

struct StandIn {
    library: Library,
    tally: Arc<Tally>,
    /// Of the last that it was sent.
    backup: Mutex<Option<BackupLabel>>,
}

fn has_no_data<T>() -> Answer<T> {
    Err(Status::unimplemented("a stand-in has no data"))
}

#[tonic::async_trait]
impl Upkeep for StandIn {
    async fn copy_block(&self, request: Request<CopyBlockRequest>) -> Answer<CopyBlockResponse> {
        self.tally.copied_blocks.fetch_add(1, Relaxed);
        Ok(Response::new(CopyBlockResponse {
            copied_bytes: request.get_ref().block.unwrap_or_default().length,
            checksum: 0,
        }))
    }

    async fn drop_blocks(&self, _: Request<DropBlocksRequest>) -> Answer<DropBlocksResponse> {
        Ok(Response::new(DropBlocksResponse {}))
    }

    async fn list_blocks(&self, request: Request<ListBlocksRequest>) -> Answer<ListBlocksResponse> {
        let mut held = self.library.held_by(request.get_ref().disk_id, request.get_ref().start.unwrap_or_default());
        let listed = |block| ListedBlock { block: Some(block), damaged: false };
        let blocks: Vec<_> = held.by_ref().take(PAGE_BLOCKS).map(listed).collect();
        self.tally.listed_blocks.fetch_add(blocks.len() as u64, Relaxed);
        Ok(Response::new(ListBlocksResponse { blocks, next: held.next().and_then(|block| block.name) }))
    }

    async fn check_blocks(&self, _: Request<CheckBlocksRequest>) -> Answer<CheckBlocksResponse> {
        Ok(Response::new(CheckBlocksResponse::default()))
    }

    async fn add_disk(&self, _: Request<AddDiskRequest>) -> Answer<AddDiskResponse> {
        has_no_data()
    }
}

#[tonic::async_trait]
impl Vault for StandIn {
    type FetchBackupStream = stream::Empty<Result<BackupPiece, Status>>;

    async fn greet(&self, _: Request<GreetRequest>) -> Answer<GreetResponse> {
        let backups = self.backup.lock().expect("no holder panics").iter().copied().collect();
        Ok(Response::new(GreetResponse { backups, ..Default::default() }))
    }

    async fn store_backup(&self, request: Request<Streaming<BackupPiece>>) -> Answer<StoreBackupResponse> {
        let mut pieces = request.into_inner();
        while let Some(piece) = pieces.message().await? {
            if let Some(backup_piece::Part::Label(label)) = piece.part {
                *self.backup.lock().expect("no holder panics") = Some(label);
            }
        }
        Ok(Response::new(StoreBackupResponse {}))
    }

    async fn fetch_backup(&self, _: Request<FetchBackupRequest>) -> Answer<Self::FetchBackupStream> {
        has_no_data()
    }
}
