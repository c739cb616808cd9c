//! The coordinator's gRPC services.
//!
//! A service checks a request and the caller's rights, and then turns it into a change or a query of the catalogue, or
//! a call to one of the parts of the current [`Term`](crate::leader::Term). A call that needs the leader fails with
//! `NotLeader` on any other coordinator, and the client then tries the leader.

mod backups;
mod call;
mod catalogue;
mod checkup;
mod cluster;
mod enrolment;
mod keys;
mod maintenance;
mod membership;
mod multipart;
mod playback;
mod secrets;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use capstan_proto::v1::{
    backups_server::BackupsServer, catalogue_server::CatalogueServer, cluster_server::ClusterServer,
    enrolment_server::EnrolmentServer, keys_server::KeysServer, maintenance_server::MaintenanceServer,
    multiparts_server::MultipartsServer, playback_server::PlaybackServer, seats_server::SeatsServer,
    secrets_server::SecretsServer,
};
use capstan_rpc::checkup::CheckupService;
use tonic::service::Routes;

use crate::{
    folder::Folder, leader::Leader, node_clients::NodeClients, replicated::ReplicatedCatalogue,
    revocations::RevocationList,
};

/// Builds every service but Raft's own.
pub(crate) fn routes(
    leader: &Arc<Leader>,
    catalogue: &ReplicatedCatalogue,
    nodes: &NodeClients,
    revocations: &RevocationList,
    folder: &Folder,
) -> Routes {
    let (secret, consensus) = (&folder.cluster.secret, catalogue.consensus.clone());
    Routes::new(CheckupService::server(folder.id.0, &folder.cluster, move |it| checkup::inspect(&consensus, it)))
        .add_service(BackupsServer::new(backups::BackupService { catalogue: catalogue.clone() }))
        .add_service(CatalogueServer::new(catalogue::CatalogueService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            secret: secret.clone(),
            nodes: nodes.clone(),
        }))
        .add_service(ClusterServer::new(cluster::ClusterService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            secret: secret.clone(),
            revocations: revocations.clone(),
        }))
        .add_service(EnrolmentServer::new(enrolment::EnrolmentService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            secret: secret.clone(),
            revocations: revocations.clone(),
        }))
        .add_service(KeysServer::new(keys::KeyService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            secret: secret.clone(),
        }))
        .add_service(MaintenanceServer::new(maintenance::MaintenanceService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            nodes: nodes.clone(),
            revocations: revocations.clone(),
            one_at_a_time: Default::default(),
        }))
        .add_service(MultipartsServer::new(multipart::MultipartService {
            catalogue: catalogue.clone(),
            secret: secret.clone(),
        }))
        .add_service(SeatsServer::new(membership::MembershipService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            secret: secret.clone(),
            revocations: revocations.clone(),
        }))
        .add_service(SecretsServer::new(secrets::SecretService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
            secret: secret.clone(),
        }))
        .add_service(PlaybackServer::new(playback::PlaybackService {
            leader: leader.clone(),
            catalogue: catalogue.clone(),
        }))
}
