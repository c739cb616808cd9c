//! Real coordinators on loopback, and nodes that only report, take orders to delete, and say that they have any block.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    timing::REPORT_INTERVAL,
    v1::{
        blocks_server::{Blocks, BlocksServer},
        cluster_client::ClusterClient,
        upkeep_server::{Upkeep, UpkeepServer},
        *,
    },
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    leader::Coordinators,
    server,
};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::{net::TcpListener, time::sleep};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::{Request, Status, Streaming, service::Routes};

use crate::{
    Coordinator, CoordinatorConfig, Start,
    catalogue::tests::registration,
    fleet::tests::{disk_report, node_report},
    service::call::{Answer, answer},
};

pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

/// Calls the leader with a client of the given type.
macro_rules! call {
    ($coordinators:expr, $client:ident . $rpc:ident($request:expr)) => {{
        let request = $request;
        let rpc = |channel| {
            let request = Clone::clone(&request);
            async move { $client::new(channel).$rpc(request).await }
        };
        $coordinators.call($crate::service::tests::rig::TIMEOUT, rpc).await
    }};
}
pub(super) use call;

fn listen() -> (TcpListener, String) {
    let listener = server::listen(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

pub(super) struct RunningCoordinator {
    pub(super) address: String,
    coordinator: Coordinator,
    stop: DropGuard,
    dir: TempDir,
}

impl RunningCoordinator {
    async fn start(start: Start) -> Self {
        let (dir, (listener, address), stop) = (TempDir::new().unwrap(), listen(), CancellationToken::new());
        let config = CoordinatorConfig::new(dir.path(), start);
        let coordinator = Coordinator::start(config, listener, stop.clone()).await.unwrap();
        Self { address, coordinator, stop: stop.drop_guard(), dir }
    }

    pub(super) async fn stop(self) {
        drop(self.stop);
        self.coordinator.stopped().await.unwrap();
    }
}

pub(super) struct Rig {
    pub(super) file: ClusterFile,
    pub(super) leader: Coordinators,
    pub(super) coordinators: Vec<RunningCoordinator>,
}

impl Rig {
    pub(super) async fn start(members: usize) -> Self {
        let mut coordinators = vec![RunningCoordinator::start(Start::Init).await];
        let mut file = ClusterFile::load(&coordinators[0].dir.path().join(cluster_file::FILE_NAME)).unwrap();
        for _ in 1..members {
            coordinators.push(RunningCoordinator::start(Start::Join(file.clone())).await);
        }
        file.coordinators = coordinators.iter().map(|coordinator| coordinator.address.clone()).collect();
        let rig = Self { leader: Coordinators::new(&file).unwrap(), file, coordinators };
        rig.status_when(|status| status.members.iter().filter(|member| member.voter).count() == members).await;
        rig
    }

    pub(super) async fn status_when(&self, holds: impl Fn(&GetStatusResponse) -> bool) -> GetStatusResponse {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let status = call!(self.leader, ClusterClient.get_status(GetStatusRequest::default())).unwrap();
            if holds(&status) {
                return status;
            }
            assert!(Instant::now() < deadline, "{status:#?}");
            sleep(REPORT_INTERVAL).await;
        }
    }

    /// Starts a node with the disk of this label, on a new port.
    pub(super) async fn node(&self, node_id: u64, label: (u64, u32)) -> Result<FakeNode, Failure> {
        let ((listener, address), stop, deleted) = (listen(), CancellationToken::new(), Deleted::default());
        let request = registration(node_id, &address, &[label]);
        let disk_id = call!(self.leader, ClusterClient.register_node(request))?.disk_ids[0];
        let (file, routes, token) = (
            self.file.clone(),
            Routes::new(BlocksServer::new(deleted.clone())).add_service(UpkeepServer::new(Sound)),
            stop.clone(),
        );
        tokio::spawn(async move { server::serve(listener, &file, Default::default(), routes, token).await });
        let leader = self.leader.clone();
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            loop {
                call!(leader, ClusterClient.report_node(node_report(node_id, vec![disk_report(disk_id, 1 << 40)])))
                    .ok();
                sleep(REPORT_INTERVAL).await;
            }
        }));
        Ok(FakeNode { address, deleted, _stop: stop.drop_guard() })
    }
}

/// Stops when dropped.
pub(super) struct FakeNode {
    pub(super) address: String,
    deleted: Deleted,
    _stop: DropGuard,
}

impl FakeNode {
    /// The disk and blob ids that it was told to delete. An order may come more than once.
    pub(super) fn deleted(&self) -> Vec<(u32, u64)> {
        self.deleted.0.lock().iter().copied().collect()
    }
}

#[derive(Clone, Default)]
struct Deleted(Arc<Mutex<std::collections::BTreeSet<(u32, u64)>>>);

#[tonic::async_trait]
impl Blocks for Deleted {
    type ReadBlockStream = tokio_stream::Empty<Result<ReadBlockResponse, Status>>;

    async fn write_block(&self, _: Request<Streaming<WriteBlockRequest>>) -> Answer<WriteBlockResponse> {
        Err(Status::unimplemented("coordinators write no blocks"))
    }

    async fn read_block(&self, _: Request<ReadBlockRequest>) -> Answer<Self::ReadBlockStream> {
        Err(Status::unimplemented("coordinators read no blocks"))
    }

    async fn delete_blobs(&self, request: Request<DeleteBlobsRequest>) -> Answer<DeleteBlobsResponse> {
        let DeleteBlobsRequest { disk_id, blob_ids } = request.into_inner();
        self.0.lock().extend(blob_ids.into_iter().map(|blob_id| (disk_id, blob_id)));
        answer(DeleteBlobsResponse {})
    }
}

struct Sound;

#[tonic::async_trait]
impl Upkeep for Sound {
    async fn check_blocks(&self, _: Request<CheckBlocksRequest>) -> Answer<CheckBlocksResponse> {
        answer(CheckBlocksResponse::default())
    }

    async fn copy_block(&self, _: Request<CopyBlockRequest>) -> Answer<CopyBlockResponse> {
        Err(Status::unimplemented("it has no blocks"))
    }

    async fn drop_blocks(&self, _: Request<DropBlocksRequest>) -> Answer<DropBlocksResponse> {
        Err(Status::unimplemented("it has no blocks"))
    }

    async fn list_blocks(&self, _: Request<ListBlocksRequest>) -> Answer<ListBlocksResponse> {
        Err(Status::unimplemented("it has no index"))
    }

    async fn add_disk(&self, _: Request<AddDiskRequest>) -> Answer<AddDiskResponse> {
        Err(Status::unimplemented("it has no disks"))
    }
}
