//! The gRPC services for the catalogue and the cluster.

mod backups;
mod catalogue;
mod cluster;
mod maintenance;
mod playback;
mod status;
#[cfg(test)]
mod tests;

pub(crate) use backups::BackupService;
pub(crate) use catalogue::CatalogueService;
pub(crate) use cluster::ClusterService;
pub(crate) use maintenance::MaintenanceService;
pub(crate) use playback::PlaybackService;

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

fn answer<T>(response: T) -> Answer<T> {
    Ok(tonic::Response::new(response))
}
