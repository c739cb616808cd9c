//! What one connection may hold, and for how long.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    limits::{MAX_MESSAGE_BYTES, MIB, PIECE_BYTES},
    v1::{
        blocks_client::BlocksClient,
        blocks_server::{Blocks, BlocksServer},
        write_block_request::Part,
        *,
    },
};
use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::{sync::Barrier, time::timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::{Request, Response, Streaming, body::Body, service::Routes};
use tower::ServiceExt;

use crate::{
    cluster_file::ClusterFile,
    server,
    transport::{Channel, Credentials},
    trust::{Holder, Revocations, unix_s},
};

const TIMEOUT: Duration = Duration::from_secs(60);

/// Takes writes with no limits of its own. Reads wait for each other, and then never end.
struct Patient(Arc<Barrier>);

#[tonic::async_trait]
impl Blocks for Patient {
    type ReadBlockStream = stream::Pending<tonic::Result<ReadBlockResponse>>;

    async fn write_block(
        &self,
        request: Request<Streaming<WriteBlockRequest>>,
    ) -> tonic::Result<Response<WriteBlockResponse>> {
        request.into_inner().try_for_each(|_| async { Ok(()) }).await?;
        Ok(Response::new(WriteBlockResponse {}))
    }

    async fn read_block(&self, _: Request<ReadBlockRequest>) -> tonic::Result<Response<Self::ReadBlockStream>> {
        self.0.wait().await;
        Ok(Response::new(stream::pending()))
    }

    async fn delete_blobs(&self, _: Request<DeleteBlobsRequest>) -> tonic::Result<Response<DeleteBlobsResponse>> {
        Ok(Response::new(DeleteBlobsResponse {}))
    }
}

struct Rig {
    admin: ClusterFile,
    revoked: Revocations,
    _stop: DropGuard,
}

impl Rig {
    fn start(reads_at_once: usize) -> Self {
        let listener = server::listen(([127, 0, 0, 1], 0).into()).unwrap();
        let admin = ClusterFile::generate(vec![listener.local_addr().unwrap().to_string()]);
        let (revoked, stop) = (Revocations::default(), CancellationToken::new());
        let routes = Routes::new(BlocksServer::new(Patient(Arc::new(Barrier::new(reads_at_once)))));
        let rig = Self { admin: admin.clone(), revoked: revoked.clone(), _stop: stop.clone().drop_guard() };
        tokio::spawn(async move { server::serve(listener, &admin, revoked, routes, stop).await });
        rig
    }

    fn connect(&self, holder: &Holder) -> Channel {
        let file = ClusterFile { secret: super::issued(&self.admin, holder), ..self.admin.clone() };
        Credentials::new(&file).channel(&file.coordinators[0]).unwrap()
    }
}

fn client() -> Holder {
    let holder = Holder::new(Role::Client);
    Holder { expires_unix_s: unix_s() + holder.life_s, ..holder }
}

async fn read(channel: &Channel) -> tonic::Result<Streaming<ReadBlockResponse>> {
    Ok(BlocksClient::new(channel.clone()).read_block(ReadBlockRequest::default()).await?.into_inner())
}

async fn write(channel: &Channel, pieces: usize, piece: &Bytes) -> tonic::Result<()> {
    let parts = vec![WriteBlockRequest { part: Some(Part::Data(piece.clone())) }; pieces];
    BlocksClient::new(channel.clone()).write_block(stream::iter(parts)).await.map(drop)
}

/// Sends the start of a message of the largest size, and returns what the server ends the call with.
async fn leave_unfinished(channel: &Channel, path: &str, sent_bytes: u32) -> String {
    let start = [&[0][..], &(MAX_MESSAGE_BYTES as u32).to_be_bytes(), &vec![0; sent_bytes as usize]].concat();
    let frames = stream::iter([Ok::<_, Infallible>(Frame::data(Bytes::from(start)))]).chain(stream::pending());
    let request = http::Request::post(path).body(Body::new(StreamBody::new(frames))).unwrap();
    let (head, body) = channel.clone().oneshot(request).await.unwrap().into_parts();
    // The server may reset the call after its answer.
    body.collect().await.ok();
    tonic::Status::from_header_map(&head.headers).map(|status| status.message().to_owned()).unwrap_or_default()
}

#[tokio::test(flavor = "multi_thread")]
async fn unfinished_messages_share_a_budget_and_give_it_back_when_their_time_is_up() {
    let rig = Rig::start(1);
    let crowd = async |path| {
        let channel = rig.connect(&client());
        let ends = join_all((0..12).map(|_| leave_unfinished(&channel, path, 3 * MIB))).await;
        let count = |phrase| ends.iter().filter(|end| end.contains(phrase)).count();
        let (refused, late) = (count("32 MiB of unfinished messages"), count("did not arrive"));
        assert!(refused >= 2 && late >= 1 && refused + late == 12, "{path}: {ends:?}");
        write(&channel, 1, &vec![0; 3 * MIB as usize].into()).await.unwrap();
    };
    let channel = rig.connect(&client());
    let reflection = leave_unfinished(&channel, "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", 1);
    let all = async {
        tokio::join!(crowd("/capstan.v1.Blocks/ReadBlock"), crowd("/capstan.v1.Blocks/WriteBlock"), reflection)
    };
    timeout(TIMEOUT, all).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn one_connection_carries_thousands_of_reads_beside_uploads_that_exceed_the_budget() {
    const READS: usize = 3000;
    let rig = Rig::start(READS);
    let (channel, piece) = (rig.connect(&client()), Bytes::from(vec![0; PIECE_BYTES as usize]));
    let reads = join_all((0..READS).map(|_| read(&channel))).await;
    assert_eq!(reads.iter().find_map(|read| read.as_ref().err().map(ToString::to_string)), None);
    for outcome in join_all((0..200).map(|_| write(&channel, 2, &piece))).await {
        outcome.unwrap();
    }
    write(&channel, 160, &piece).await.unwrap();
}

#[tokio::test]
async fn revoking_ends_a_holders_open_calls_and_it_is_told_why_when_it_returns() {
    let (rig, holder) = (Rig::start(1), client());
    let (channel, bystander) = (rig.connect(&holder), rig.connect(&client()));
    let (mut open, mut other) = (read(&channel).await.unwrap(), read(&bystander).await.unwrap());
    rig.revoked.set([holder.id]);
    assert!(timeout(TIMEOUT, open.message()).await.unwrap().is_err());
    assert!(read(&rig.connect(&holder)).await.unwrap_err().message().contains("revoked"));
    assert!(futures::poll!(other.next()).is_pending());
}

#[tokio::test]
async fn a_call_that_never_ends_does_not_keep_an_old_certificates_connection_open() {
    // The last third of its life begins in 3 s.
    let (rig, holder) = (Rig::start(1), Holder { expires_unix_s: unix_s() + 603, life_s: 1800, ..client() });
    let channel = rig.connect(&holder);
    let mut open = read(&channel).await.unwrap();
    assert!(timeout(TIMEOUT, open.message()).await.unwrap().is_err());
}
