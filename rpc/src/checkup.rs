//! The Checkup service, by which `capstan doctor` examines a coordinator or a node and has it ping its peers.

use std::{
    fs,
    sync::Arc,
    time::{Duration, SystemTime},
};

use capstan_proto::{
    checksum::crc32c,
    failure::Failure,
    v1::{
        Contact, Examination, ExamineRequest, PingRequest, PingResponse, Reason, Role, Unreached, Version,
        checkup_client::CheckupClient,
        checkup_server::{Checkup, CheckupServer},
    },
};
use futures::future::join_all;
use rustix::process::{Resource, getrlimit};
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};
use tonic::{Request, Response, Status};

use crate::{
    cluster_file::ClusterFile,
    transport::Credentials,
    trust::{Holder, unix_s},
};

/// The most peers that one examination pings.
pub const MAX_PEERS: usize = 32;
/// The longest that an examination takes.
pub const TIMEOUT: Duration = Duration::from_secs(3);
/// The most examinations at once, which also bounds the threads that a hung disk can hold.
const MAX_EXAMINATIONS: usize = 4;

type Inspect = dyn Fn(&mut Examination) + Send + Sync;

/// The Checkup service of one member.
pub struct CheckupService {
    id: u64,
    cluster: ClusterFile,
    inspect: Arc<Inspect>,
    slots: Arc<Semaphore>,
}

impl CheckupService {
    /// Makes the service. `inspect` adds the facts that only this role knows, and may block.
    pub fn server(
        id: u64,
        cluster: &ClusterFile,
        inspect: impl Fn(&mut Examination) + Send + Sync + 'static,
    ) -> CheckupServer<Self> {
        let slots = Arc::new(Semaphore::new(MAX_EXAMINATIONS));
        CheckupServer::new(Self { id, cluster: cluster.clone(), inspect: Arc::new(inspect), slots })
    }

    async fn reach(&self, peer: &Contact) -> Option<Unreached> {
        let ping = async {
            let mut client = CheckupClient::new(Credentials::new(&self.cluster).channel(&peer.address)?);
            Ok::<_, Failure>(client.ping(PingRequest {}).await?.into_inner().id)
        };
        let trouble = match timeout(TIMEOUT, ping).await {
            Ok(Ok(id)) if id == peer.id => return None,
            Ok(Ok(_)) => "another member answers at that address".to_owned(),
            Ok(Err(failure)) => failure.message,
            Err(_) => "no answer".to_owned(),
        };
        Some(Unreached { id: peer.id, trouble })
    }
}

#[tonic::async_trait]
impl Checkup for CheckupService {
    async fn ping(&self, _: Request<PingRequest>) -> Result<Response<PingResponse>, Status> {
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
        Ok(Response::new(PingResponse { id: self.id, unix_ms }))
    }

    async fn examine(&self, request: Request<ExamineRequest>) -> Result<Response<Examination>, Status> {
        let peers = &request.get_ref().peers;
        if peers.len() > MAX_PEERS {
            return Err(Failure::invalid(format!("an examination pings at most {MAX_PEERS} peers")).into());
        } else if !peers.is_empty() && Holder::of(&request).role != Role::Admin {
            // Nobody else may send a member, with its credentials, to an address of their choosing.
            return Err(Failure::new(Reason::Forbidden, "only an administrator may name peers to ping").into());
        }
        let busy = |_| Failure::unavailable("earlier examinations have yet to end; one of its disks may be hung");
        let slot = Arc::new(self.slots.clone().try_acquire_owned().map_err(busy)?);
        let (holder, expires_unix_s) = (self.cluster.secret.holder(), self.cluster.secret.stored_expiry_unix_s());
        let mut basics = Examination {
            id: self.id,
            version: Some(Version::own()),
            open_files_limit: open_files_limit(),
            credentials_left_s: if holder.life_s == 0 { 0 } else { expires_unix_s.saturating_sub(unix_s()) },
            credentials_life_s: holder.life_s,
            ..Examination::default()
        };
        let (inspect, mut whole, held) = (self.inspect.clone(), basics.clone(), slot.clone());
        let inspection = spawn_blocking(move || {
            let _held = held;
            describe_machine(&mut whole);
            inspect(&mut whole);
            whole
        });
        let pings = join_all(peers.iter().map(|peer| self.reach(peer)));
        let (inspected, unreached) = tokio::join!(timeout(TIMEOUT, inspection), pings);
        basics.trouble = "its storage does not answer".to_owned();
        let examination = inspected.ok().and_then(Result::ok).unwrap_or(basics);
        Ok(Response::new(Examination { unreached: unreached.into_iter().flatten().collect(), ..examination }))
    }
}

/// This process's limit on open files, or 0 if there is none.
pub fn open_files_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(0)
}

fn describe_machine(examination: &mut Examination) {
    let read = |name: &str| fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
    let boot = read("random/boot_id");
    let (front, back) = boot.as_bytes().split_at(boot.len() / 2);
    examination.machine_id = u64::from(crc32c(front)) << 32 | u64::from(crc32c(back));
    examination.host_name = read("hostname").trim().to_owned();
    examination.open_files = fs::read_dir("/proc/self/fd").map_or(0, |entries| entries.count() as u64);
}
