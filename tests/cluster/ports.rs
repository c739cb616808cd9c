//! The limits of the coordinators' and nodes' ports.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use capstan_proto::{failure::Failure, limits::MAX_MESSAGE_BYTES, v1::Reason};
use tonic::{Request, client::Grpc, transport::Endpoint};
use tonic_prost::ProstCodec;

use crate::harness::{Cluster, Data, MIB, Shape};

const MEMBERS: &str = "/capstan.v1.Cluster/ListMembers";

/// Calls the first coordinator with the cluster's secret.
fn call(cluster: &Cluster, header: (&'static str, &str), message_bytes: usize) -> Result<(), Failure> {
    let mut request = Request::new(vec![0; message_bytes]);
    let bearer = format!("Bearer {}", cluster.file().secret.root().unwrap());
    request.metadata_mut().insert("authorization", bearer.parse().unwrap());
    request.metadata_mut().insert(header.0, header.1.parse().unwrap());
    let endpoint = Endpoint::from_shared(format!("http://{}", cluster.coordinators[0].address)).unwrap();
    cluster.block_on(async {
        let mut grpc = Grpc::new(endpoint.connect().await.unwrap());
        grpc.ready().await.unwrap();
        grpc.unary(request, MEMBERS.parse().unwrap(), ProstCodec::<Vec<u8>, ()>::default()).await?;
        Ok(())
    })
}

#[test]
fn what_is_too_large_or_never_ends_is_refused_while_viewers_play() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let data = cluster.store("a", Data::new(12 * MIB), "--bitrate 8Mbps");
    let viewers = cluster.viewers("a");
    // These connections send nothing, half a TLS handshake, half an HTTP/2 preface, or a preface with no call. There
    // are more of them than a server keeps waiting.
    let openings: [&[u8]; 4] =
        [b"", b"\x16\x03\x01\x02\x00", b"PRI * HT", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"];
    let idle = |address: &str, number: usize| {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.write_all(openings[number % openings.len()]).unwrap();
        socket
    };
    let crowd = (0..520).map(|number| idle(&cluster.nodes[0].address, number));
    let idlers: Vec<_> = crowd.chain((0..4).map(|number| idle(&cluster.coordinators[0].address, number))).collect();

    assert_eq!(call(&cluster, ("padding", &"a".repeat(8 << 10)), MAX_MESSAGE_BYTES - 8), Ok(()));
    assert!(call(&cluster, ("padding", &"a".repeat(17 << 10)), 0).is_err());
    assert!(call(&cluster, ("padding", "a"), MAX_MESSAGE_BYTES).unwrap_err().message.contains("larger than the limit"));
    cluster.expect("a", &data);
    viewers.into_iter().for_each(|viewer| data.expect_all(viewer));

    for mut socket in idlers {
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let end = socket.read_to_end(&mut Vec::new());
        assert!(end.as_ref().err().is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset), "{end:?}");
    }
}

#[test]
fn a_later_release_is_served_only_if_it_still_speaks_this_protocol() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    assert_eq!(call(&cluster, ("capstan-protocol", "1-900"), 0), Ok(()));
    let refusal = call(&cluster, ("capstan-protocol", "899-900"), 0).unwrap_err();
    assert!(refusal.reason == Reason::Incompatible && refusal.message.contains("upgrade the server"), "{refusal}");
}
