//! The peer of the client library in `tests/bench`: one tonic stream from memory, with no disk, checksums or routing.
//!
//! `bare_tonic serve ADDRESS`, and then `bare_tonic get ADDRESS BYTES`.

use std::{convert::Infallible, env, iter};

use bytes::Bytes;
use futures::stream;
use http::uri::PathAndQuery;
use tonic::{
    Request, Response, Status,
    body::Body,
    client, server,
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tonic_prost::ProstCodec;
use tower::{BoxError, service_fn};

// Its own constants, so that tuning Capstan does not move the peer.
const MESSAGE_BYTES: usize = 256 << 10;
const FRAME_BYTES: u32 = 1 << 20;
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let args: Vec<String> = env::args().skip(1).collect();
    match &args[..] {
        [verb, address] if verb == "serve" => serve(address).await,
        [verb, address, bytes] if verb == "get" => get(address, bytes.parse()?).await,
        _ => Err("usage: bare_tonic serve ADDRESS | bare_tonic get ADDRESS BYTES".into()),
    }
}

async fn serve(address: &str) -> Result<(), BoxError> {
    let incoming = TcpIncoming::bind(address.parse()?)?.with_nodelay(Some(true));
    println!("ready {}", incoming.local_addr()?);
    let method = service_fn(|request: Request<u64>| async move {
        let count = (request.into_inner() as usize).div_ceil(MESSAGE_BYTES);
        let messages = iter::repeat_n(Bytes::from(vec![1; MESSAGE_BYTES]), count).map(Ok::<_, Status>);
        Ok::<_, Status>(Response::new(stream::iter(messages)))
    });
    let service = service_fn(move |request: http::Request<Body>| async move {
        let mut grpc = server::Grpc::new(ProstCodec::<Bytes, u64>::default());
        Ok::<_, Infallible>(grpc.server_streaming(method, request).await)
    });
    Ok(Server::builder().max_frame_size(FRAME_BYTES).serve_with_incoming(service, incoming).await?)
}

async fn get(address: &str, wanted_bytes: u64) -> Result<(), BoxError> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    let mut grpc = client::Grpc::new(endpoint.connect().await?);
    grpc.ready().await?;
    let (path, codec) = (PathAndQuery::from_static("/bench.Bare/Read"), ProstCodec::<u64, Bytes>::default());
    let mut messages = grpc.server_streaming(Request::new(wanted_bytes), path, codec).await?.into_inner();
    let mut received_bytes = 0;
    while let Some(message) = messages.message().await? {
        received_bytes += message.len() as u64;
    }
    if received_bytes < wanted_bytes {
        return Err(format!("the stream ended after {received_bytes} bytes").into());
    }
    Ok(())
}
