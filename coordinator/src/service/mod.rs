//! The gRPC services for the catalogue and the cluster.

mod backups;
mod caller;
mod catalogue;
pub(crate) mod checkup;
mod cluster;
mod enrolment;
mod keys;
mod maintenance;
mod multipart;
mod playback;
mod seats;
mod secrets;
mod status;
#[cfg(test)]
mod tests;

pub(crate) use backups::BackupService;
pub(crate) use catalogue::CatalogueService;
pub(crate) use cluster::ClusterService;
pub(crate) use enrolment::EnrolmentService;
pub(crate) use keys::KeyService;
pub(crate) use maintenance::MaintenanceService;
pub(crate) use multipart::MultipartService;
pub(crate) use playback::PlaybackService;
pub(crate) use seats::SeatService;
pub(crate) use secrets::SecretService;

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

fn answer<T>(response: T) -> Answer<T> {
    Ok(tonic::Response::new(response))
}
