//! Answers a node as a leader would, and records what it is told.

use std::sync::Arc;

use capstan_proto::v1::cluster_server::{Cluster, ClusterServer};
use capstan_rpc::cluster_file::ClusterFile;
use parking_lot::Mutex;
use tonic::{Request, Response, Status, service::Routes};

use super::*;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Default)]
pub(super) struct Received {
    label_ids: Vec<u64>,
    pub(super) registration: Option<RegisterNodeRequest>,
    pub(super) report: ReportNodeRequest,
    pub(super) addresses: Vec<String>,
    pub(super) term: u64,
}

#[derive(Clone)]
pub(super) struct Coordinator {
    pub(super) cluster: ClusterFile,
    pub(super) received: Arc<Mutex<Received>>,
    pub(super) stop: CancellationToken,
}

impl Coordinator {
    pub(super) fn start() -> Self {
        Self { cluster: ClusterFile::generate(Vec::new()), received: Arc::default(), stop: CancellationToken::new() }
            .at_new_address()
    }

    /// Another member of the same cluster.
    pub(super) fn at_new_address(&self) -> Self {
        let (listener, mut member) = (listener(), Self { stop: CancellationToken::new(), ..self.clone() });
        member.cluster.coordinators = vec![listener.local_addr().unwrap().to_string()];
        let (routes, served) = (Routes::new(ClusterServer::new(member.clone())), member.clone());
        tokio::spawn(
            async move { server::serve(listener, &served.cluster, Default::default(), routes, served.stop).await },
        );
        member
    }

    pub(super) fn disk(&self, disk_id: u32) -> DiskReport {
        self.received.lock().report.disks.iter().find(|disk| disk.disk_id == disk_id).cloned().unwrap()
    }
}

#[tonic::async_trait]
impl Cluster for Coordinator {
    async fn list_members(&self, _: Request<ListMembersRequest>) -> Answer<ListMembersResponse> {
        let address = self.cluster.coordinators[0].clone();
        let members = vec![Member { id: 1, address, voter: true, leader: true, reachable: true, ..Default::default() }];
        Ok(Response::new(ListMembersResponse { members }))
    }

    async fn register_node(&self, request: Request<RegisterNodeRequest>) -> Answer<RegisterNodeResponse> {
        let (mut received, request) = (self.received.lock(), request.into_inner());
        let mut disk_ids = Vec::new();
        for disk in &request.disks {
            if !received.label_ids.contains(&disk.label_id) {
                received.label_ids.push(disk.label_id);
            }
            disk_ids.push(1 + received.label_ids.iter().position(|&id| id == disk.label_id).unwrap() as u32);
        }
        received.registration = Some(request);
        Ok(Response::new(RegisterNodeResponse { disk_ids, ..Default::default() }))
    }

    async fn report_node(&self, request: Request<ReportNodeRequest>) -> Answer<ReportNodeResponse> {
        let mut received = self.received.lock();
        received.report = request.into_inner();
        let (register, coordinator_addresses) = (received.registration.is_none(), received.addresses.clone());
        let term = received.term;
        Ok(Response::new(ReportNodeResponse { register, coordinator_addresses, term, ..Default::default() }))
    }

    async fn add_member(&self, _: Request<AddMemberRequest>) -> Answer<AddMemberResponse> {
        Err(Status::unimplemented("not for nodes"))
    }

    async fn remove_member(&self, _: Request<RemoveMemberRequest>) -> Answer<RemoveMemberResponse> {
        Err(Status::unimplemented("not for nodes"))
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        Err(Status::unimplemented("not for nodes"))
    }
}
