//! A client's credentials book and hold only what is in their buckets, and reach only their own sessions.

use capstan_client::PlayOptions;
use capstan_proto::{
    failure::Failure,
    v1::{catalogue_client::CatalogueClient, playback_client::PlaybackClient, *},
};
use capstan_rpc::leader::Coordinators;

use crate::{credentials::issue, harness::*};

/// Makes the calls of a client of 0.1.0, which shows nothing but its certificate.
struct Caller<'a>(&'a Cluster, Coordinators);

impl<'a> Caller<'a> {
    fn new(cluster: &'a Cluster, name: &str, bucket: &str) -> Self {
        let file = issue(cluster, name, &format!("--bucket {bucket}"));
        Self(cluster, cluster.block_on(async { Coordinators::new(&file).unwrap() }))
    }

    fn admit(&self, sequence: u64, version_id: u64) -> Result<Lease, Failure> {
        let lease = Some(Lease { id: 1, version_id, bits_per_second: 1_000_000, ..Default::default() });
        let request = &AdmitRequest { session: session(sequence), lease, wait_in_line: false };
        let call = |channel| async move { PlaybackClient::new(channel).admit(request.clone()).await };
        Ok(self.0.block_on(self.1.call(TIMEOUT, call))?.lease.unwrap())
    }

    fn renew(&self, request: &RenewRequest) {
        let call = |channel| async move { PlaybackClient::new(channel).renew(request.clone()).await };
        self.0.block_on(self.1.call(TIMEOUT, call)).unwrap();
    }
}

/// Every caller here chooses the same id.
fn session(sequence: u64) -> Option<Session> {
    Some(Session { id: 7, sequence, outlet: None })
}

fn version_of(cluster: &Cluster, bucket: &str) -> u64 {
    cluster.block_on(cluster.client().stat(bucket, "film")).unwrap().version
}

fn active(cluster: &Cluster) -> u64 {
    number(&cluster.status()["streams"]["active"])
}

#[test]
fn a_client_books_only_its_buckets_and_cannot_end_another_session() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket create own").ok();
    cluster.store("film", Data::new(MIB), "");
    let (owner, other) = (Caller::new(&cluster, "owner", "media"), Caller::new(&cluster, "other", "own"));
    let version = version_of(&cluster, "media");
    // The coordinator upgrades a new catalogue in its first moments.
    wait_until("it is refused", || other.admit(1, version).is_err_and(|it| it.reason == Reason::Forbidden));
    other.renew(&RenewRequest { session: session(2), ..Default::default() });
    assert_eq!(other.admit(3, version ^ 1).unwrap_err().reason, Reason::NoSuchObject);

    let lease = owner.admit(1, version).unwrap();
    assert_eq!(lease.id, 1);
    other.renew(&RenewRequest { session: session(4), leases: vec![Lease { id: 2, ..lease }], ..Default::default() });
    assert_eq!(active(&cluster), 1);
    other.renew(&RenewRequest { session: session(99), closing: true, ..Default::default() });
    assert_eq!(active(&cluster), 1);
    owner.renew(&RenewRequest { session: session(2), closing: true, ..Default::default() });
    assert_eq!(active(&cluster), 0);
}

#[test]
fn only_its_own_readers_keep_a_replaced_version_through_a_change_of_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 2, ..Shape::REPLICATED });
    cluster.capstan("bucket create own").ok();
    let film = cluster.write("film", Data::new(16 * MIB));
    cluster.capstan("put film own --bitrate 8Mbps --block-size 256KiB").ok();
    cluster.store("film", Data::new(MIB), "");
    let (own, foreign) = (version_of(&cluster, "own"), version_of(&cluster, "media"));
    issue(&cluster, "player", "--bucket own --read-only");
    let library = Library::connect(&cluster.path("player.toml"));
    let player = library.block_on(library.client.play("own", "film", PlayOptions::new())).unwrap();
    let admin = cluster.block_on(async { Coordinators::new(&cluster.file()).unwrap() });
    let request = &BeginUploadRequest { bucket: "media".into(), key: "left".into(), ..Default::default() };
    let begin = |channel| async move { CatalogueClient::new(channel).begin_upload(request.clone()).await };
    let abandoned = cluster.block_on(admin.call(TIMEOUT, begin)).unwrap().blob_id;
    cluster.write("film", Data::new(10));
    cluster.capstan("put film own").ok();
    cluster.capstan("put film media").ok();
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();

    let exists = |version_id| {
        let request = &GetMapRequest { version_id, skip_blocks: u32::MAX, ..Default::default() };
        let get = |channel| async move { CatalogueClient::new(channel).get_map(request.clone()).await };
        cluster.block_on(admin.call(TIMEOUT, get)).is_ok()
    };
    cluster.status();
    let other = Caller::new(&cluster, "other", "own");
    assert_eq!(other.admit(1, foreign).unwrap_err().reason, Reason::Forbidden);
    // Asking for a map would hold it, so the counts have to tell.
    wait_until("the other bucket's version is freed", || {
        other.renew(&RenewRequest { session: session(2), held_ids: vec![foreign, abandoned], ..Default::default() });
        let abort = |channel| async move {
            CatalogueClient::new(channel).abort_upload(AbortUploadRequest { blob_id: foreign }).await
        };
        cluster.block_on(other.1.call(TIMEOUT, abort)).unwrap();
        cluster.status()["maintenance"]["pending_deletes"] == 1
    });
    assert_eq!([own, foreign, abandoned].map(exists), [true, false, false]);
    assert_eq!(active(&cluster), 1);
    film.expect_all(library.blocking(player));
}
