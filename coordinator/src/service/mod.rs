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
mod events;
mod keys;
mod lifecycle;
mod maintenance;
mod membership;
mod multipart;
mod playback;
mod properties;
mod recordings;
mod renames;
mod secrets;
mod status;
#[cfg(test)]
mod tests;
mod titles;
mod tolerance;
mod versions;
mod viewings;
mod windows;

use std::sync::Arc;

use capstan_proto::v1::{
    backups_server::BackupsServer, catalogue_server::CatalogueServer, cluster_server::ClusterServer,
    enrolment_server::EnrolmentServer, events_server::EventsServer, keys_server::KeysServer,
    lifecycles_server::LifecyclesServer, maintenance_server::MaintenanceServer, multiparts_server::MultipartsServer,
    playback_server::PlaybackServer, properties_server::PropertiesServer, recordings_server::RecordingsServer,
    seats_server::SeatsServer, secrets_server::SecretsServer, titles_server::TitlesServer,
    versions_server::VersionsServer, viewings_server::ViewingsServer, windows_server::WindowsServer,
};
use capstan_rpc::checkup::CheckupService;
use tonic::service::Routes;

pub(crate) use self::call::Services;
use crate::folder::Folder;

/// Builds the routes of every service but Raft's own.
pub(crate) fn routes(services: Services, folder: &Folder) -> Routes {
    let (consensus, services) = (services.catalogue.consensus.clone(), Arc::new(services));
    Routes::new(CheckupService::server(folder.id.0, &folder.cluster, move |it| checkup::inspect(&consensus, it)))
        .add_service(BackupsServer::from_arc(services.clone()))
        .add_service(CatalogueServer::from_arc(services.clone()))
        .add_service(ClusterServer::from_arc(services.clone()))
        .add_service(EnrolmentServer::from_arc(services.clone()))
        .add_service(EventsServer::from_arc(services.clone()))
        .add_service(KeysServer::from_arc(services.clone()))
        .add_service(LifecyclesServer::from_arc(services.clone()))
        .add_service(MaintenanceServer::from_arc(services.clone()))
        .add_service(MultipartsServer::from_arc(services.clone()))
        .add_service(PlaybackServer::from_arc(services.clone()))
        .add_service(PropertiesServer::from_arc(services.clone()))
        .add_service(RecordingsServer::from_arc(services.clone()))
        .add_service(SeatsServer::from_arc(services.clone()))
        .add_service(SecretsServer::from_arc(services.clone()))
        .add_service(TitlesServer::from_arc(services.clone()))
        .add_service(VersionsServer::from_arc(services.clone()))
        .add_service(ViewingsServer::from_arc(services.clone()))
        .add_service(WindowsServer::from_arc(services.clone()))
}
