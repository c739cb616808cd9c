//! Who is let in.

use capstan_rpc::{cluster_file::ClusterFile, transport::Credentials};
use prost::Message;
use prost_types::FileDescriptorProto;
use tonic::{Code, Request, client::Grpc, transport::Endpoint};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_prost::ProstCodec;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::harness::{Cluster, Data, Shape, http};

async fn reflect(file: &ClusterFile, address: &str, question: MessageRequest) -> MessageResponse {
    let mut client = ServerReflectionClient::new(Credentials::new(file).channel(address).unwrap());
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let mut answers = client.server_reflection_info(futures::stream::iter([request])).await.unwrap().into_inner();
    answers.message().await.unwrap().unwrap().message_response.unwrap()
}

/// The path of every RPC, as the server itself lists them, so that a new one cannot be forgotten.
pub(crate) async fn methods(file: &ClusterFile, address: &str) -> Vec<String> {
    let answer = reflect(file, address, MessageRequest::ListServices(String::new())).await;
    let MessageResponse::ListServicesResponse(list) = answer else { panic!("{answer:?}") };
    let mut paths = vec!["/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo".to_owned()];
    for service in list.service {
        let answer = reflect(file, address, MessageRequest::FileContainingSymbol(service.name.clone())).await;
        let MessageResponse::FileDescriptorResponse(files) = answer else { panic!("{answer:?}") };
        let described = FileDescriptorProto::decode(&files.file_descriptor_proto[0][..]).unwrap().service;
        let described = described.iter().find(|described| service.name.ends_with(described.name())).unwrap();
        paths.extend(described.method.iter().map(|method| format!("/{}/{}", service.name, method.name())));
    }
    paths
}

/// Sends one empty message, which is well formed for every RPC.
async fn call(address: &str, path: &str, metadata: &[(&'static str, String)]) -> Code {
    let channel = Endpoint::from_shared(format!("http://{address}")).unwrap().connect().await.unwrap();
    let mut request = Request::new(());
    for (name, value) in metadata {
        request.metadata_mut().insert(*name, value.parse().unwrap());
    }
    let mut grpc = Grpc::new(channel);
    grpc.ready().await.unwrap();
    let outcome = grpc.server_streaming(request, path.parse().unwrap(), ProstCodec::<(), ()>::default()).await;
    outcome.map_or_else(|status| status.code(), |_| Code::Ok)
}

fn metadata(id: &ClusterFile, secret: &ClusterFile) -> Vec<(&'static str, String)> {
    vec![("capstan-cluster", id.id.to_string()), ("authorization", format!("Bearer {}", secret.secret.root().unwrap()))]
}

#[test]
fn every_rpc_refuses_strangers_and_answers_members() {
    let cluster = Cluster::start(Shape::SMALL);
    let (ours, theirs) = (cluster.file(), ClusterFile::generate(Vec::new()));
    let strangers = [Vec::new(), metadata(&ours, &theirs), metadata(&theirs, &ours)];
    let roles: [(_, &[&str]); 2] = [
        (&cluster.coordinators[0], &["Catalogue", "Cluster", "Playback", "Peer", "Health", "ServerReflection"]),
        (&cluster.nodes[0], &["Blocks", "Health", "ServerReflection"]),
    ];
    for (server, services) in roles {
        let address = &server.address;
        let paths = cluster.block_on(methods(&ours, address));
        let is_of = |path: &str, service: &str| path.contains(&format!(".{service}/"));
        assert!(services.iter().all(|service| paths.iter().any(|path| is_of(path, service))), "{paths:?}");
        for path in &paths {
            for stranger in &strangers {
                assert_eq!(cluster.block_on(call(address, path, stranger)), Code::Unauthenticated, "{path}");
            }
            let code = cluster.block_on(call(address, path, &metadata(&ours, &ours)));
            let is_served = services.iter().any(|service| is_of(path, service));
            assert!(code != Code::Unauthenticated && !(is_served && code == Code::Unimplemented), "{path}: {code:?}");
        }
        let health = cluster.block_on(async {
            let channel = Credentials::new(&ours).channel(address).unwrap();
            HealthClient::new(channel).check(HealthCheckRequest::default()).await
        });
        assert_eq!(health.unwrap().get_ref().status(), ServingStatus::Serving);
    }
    cluster.expect("after", &cluster.store("after", Data::new(100), ""));
}

#[test]
fn a_private_bucket_needs_the_secret() {
    let cluster = Cluster::start(Shape::SMALL);
    let data = cluster.write("a", Data::new(100));
    cluster.capstan("bucket create own").ok();
    cluster.capstan("put a own").ok();

    let printed = cluster.capstan("url own/a").run();
    assert!(printed.stderr.contains("private"), "{}", printed.stderr);
    data.expect_all(http::get(printed.ok().trim(), &[]));
    let url = format!("{}/own/a", cluster.gateways[0].address);
    for stranger in [&[][..], &["Authorization: Bearer 0123456789abcdef"]] {
        assert_eq!(http::get(url.trim(), stranger).status, 401);
    }
    data.expect_all(http::get(
        url.trim(),
        &[&format!("Authorization: Bearer {}", cluster.file().secret.root().unwrap())],
    ));

    let forged = ClusterFile { secret: ClusterFile::generate(Vec::new()).secret, ..cluster.file() };
    forged.save(&cluster.path("forged.toml")).unwrap();
    for command in ["ls", "get own/a -", "status", "member ls", "gateway --listen 127.0.0.1:0"] {
        cluster.capstan(command).args("--cluster forged.toml").fails(1, "secret is not this cluster's");
    }
}
