//! One coordinator, one node and one gateway.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::LazyLock,
    time::{Duration, Instant},
};

use capstan_client::{Access, BitRate, Client, PutOptions};
use capstan_coordinator::{Coordinator, CoordinatorConfig, Start};
use capstan_gateway::{Gateway, GatewayConfig};
use capstan_node::{DiskConfig, Node, NodeConfig};
use capstan_proto::v1::{self, cluster_client::ClusterClient};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    leader::Coordinators,
};
use rand::{RngCore, SeedableRng, rngs::StdRng};
use tempfile::TempDir;
use tokio::{net::TcpListener, time::sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::wire::{self, Reply};

pub(crate) const MIB: usize = 1 << 20;
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);
/// Where [`Cluster::with_film`] keeps [`FILM`].
pub(crate) const FILM_PATH: &str = "/media/film.mp4";
const FILM_RATE: BitRate = BitRate::from_bits_per_second(2_000_000);
/// A link with room for one stream of [`FILM`].
pub(crate) const ROOM_FOR_ONE: BitRate = room_for(1);
/// Longer than a stream's buffers, and not a whole number of blocks.
pub(crate) static FILM: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; 13 * MIB + 5];
    StdRng::seed_from_u64(1).fill_bytes(&mut bytes);
    bytes
});
/// On a busy machine the disk could be measured as a hard one, whose larger reads change what fits in a cache.
const SOLID_STATE: &str = include_str!("../../../node/src/tests/solid-state.toml");

/// A link with room for so many streams of [`FILM`], and half of another. Admission uses 85% of a link.
pub(crate) const fn room_for(streams: u64) -> BitRate {
    BitRate::from_bits_per_second(FILM_RATE.bits_per_second() * (2 * streams + 1) * 50 / 85)
}

pub(crate) struct Cluster {
    pub(crate) client: Client,
    pub(crate) file: ClusterFile,
    pub(crate) gateway: Gateway,
    pub(crate) address: SocketAddr,
    pub(crate) disk: PathBuf,
    pub(crate) stop_gateway: CancellationToken,
    stop: CancellationToken,
    _stop: DropGuard,
    _dir: TempDir,
}

pub(crate) async fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

impl Cluster {
    /// With a public bucket `media`.
    pub(crate) async fn start(link: Option<BitRate>) -> Self {
        Self::start_with(None, |config| (config.link, config.stop_grace) = (link, Duration::ZERO)).await
    }

    pub(crate) async fn start_with(node_link: Option<BitRate>, configure: impl FnOnce(&mut GatewayConfig)) -> Self {
        let (dir, stop) = (tempfile::tempdir().unwrap(), CancellationToken::new());
        let (home, disk) = (dir.path().join("coordinator"), dir.path().join("disk"));
        Coordinator::start(CoordinatorConfig::new(&home, Start::Init), listener().await, stop.clone()).await.unwrap();
        let path = home.join(cluster_file::FILE_NAME);
        let file = ClusterFile::load(&path).unwrap();
        std::fs::create_dir(&disk).unwrap();
        std::fs::write(disk.join("profile.toml"), SOLID_STATE).unwrap();
        let mut disk_config = DiskConfig::new(&disk);
        // A stated speed leaves only the gateway's link to refuse streams, however busy the machine.
        (disk_config.size, disk_config.speed) = (Some(64 * MIB as u64), Some(500_000_000));
        let mut config = NodeConfig::new(file.clone(), dir.path().join("node"), vec![disk_config]);
        config.link = node_link;
        Node::start(config, listener().await, stop.clone()).await.unwrap();

        let mut config = GatewayConfig::new(file.clone());
        configure(&mut config);
        let (listener, stop_gateway) = (listener().await, stop.child_token());
        let address = listener.local_addr().unwrap();
        let gateway = Gateway::start(config, listener, stop_gateway.clone()).await.unwrap();
        let client = Client::connect(path).await.unwrap();
        client.create_bucket("media", Access::Public).await.unwrap();
        Self { client, file, gateway, address, disk, stop_gateway, _stop: stop.clone().drop_guard(), stop, _dir: dir }
    }

    /// Another, which outlives `stop_gateway`.
    pub(crate) async fn add_gateway(&self, configure: impl FnOnce(&mut GatewayConfig)) -> (Gateway, SocketAddr) {
        let (mut config, listener) = (GatewayConfig::new(self.file.clone()), listener().await);
        configure(&mut config);
        let address = listener.local_addr().unwrap();
        (Gateway::start(config, listener, self.stop.clone()).await.unwrap(), address)
    }

    /// With [`FILM`], and a link that has room for one stream of it.
    pub(crate) async fn with_film() -> Self {
        let cluster = Self::start(Some(ROOM_FOR_ONE)).await;
        cluster.put_film(&FILM).await;
        cluster
    }

    pub(crate) async fn put_film(&self, bytes: &[u8]) {
        self.client.put("media", "film.mp4", bytes, PutOptions::new().bit_rate(FILM_RATE)).await.unwrap();
    }

    pub(crate) async fn put(&self, key: &str, bytes: &[u8]) {
        self.client.put("media", key, bytes, PutOptions::new()).await.unwrap();
    }

    pub(crate) async fn request(&self, method: &str, target: &str, headers: &[&str]) -> Reply {
        wire::send(wire::connect(self.address).await, method, target, headers).await
    }

    pub(crate) async fn get(&self, target: &str, headers: &[&str]) -> Reply {
        self.request("GET", target, headers).await
    }

    /// Starts the film from its first byte, and checks that it was admitted.
    pub(crate) async fn watch(&self, query: &str) -> Reply {
        let reply = self.get(&format!("{FILM_PATH}{query}"), &[]).await;
        assert_eq!(reply.status, 200);
        reply
    }

    pub(crate) async fn streams_become(&self, active: u32, waiting: u32) {
        self.await_status(|streams| (streams.active, streams.waiting) == (active, waiting)).await;
    }

    pub(crate) async fn await_status(&self, holds: impl Fn(&v1::StreamStatus) -> bool) {
        let began = Instant::now();
        loop {
            let streams = status(&self.file).await.streams.unwrap();
            if holds(&streams) {
                return;
            }
            assert!(began.elapsed() < TIMEOUT, "the streams stayed at {streams:?}");
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Waits until the node's reports of it have stopped changing.
    pub(crate) async fn bytes_read_from_disk(&self) -> usize {
        let mut last = None;
        loop {
            let bytes = status(&self.file).await.disks[0].report.as_ref().unwrap().read_bytes;
            if last.replace(bytes) == Some(bytes) {
                return bytes as usize;
            }
            sleep(5 * capstan_proto::timing::REPORT_INTERVAL).await;
        }
    }
}

pub(crate) async fn status(file: &ClusterFile) -> v1::GetStatusResponse {
    let ask = |channel| async { ClusterClient::new(channel).get_status(v1::GetStatusRequest::default()).await };
    Coordinators::new(file).unwrap().call(TIMEOUT, ask).await.unwrap()
}
