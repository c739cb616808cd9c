//! What limited credentials can do, at the coordinators and at the nodes. They use TLS on loopback too.

use capstan_gateway::store::{self, Description, Digests, Fields};
use std::{fs, io::Read};

use capstan_client::PlayOptions;
use capstan_proto::{
    failure::Failure,
    v1::{
        Reason, blocks_client::BlocksClient, catalogue_client::CatalogueClient, checkup_client::CheckupClient,
        cluster_client::ClusterClient, multiparts_client::MultipartsClient, write_block_request::Part, *,
    },
};
use capstan_rpc::{
    cluster_file::ClusterFile,
    enrolment::{self, Invitation},
    transport::{Channel, Credentials},
    trust::unix_s,
};
use tonic::{Request, Status, client::Grpc};
use tonic_prost::ProstCodec;

use crate::{
    access::methods,
    harness::{Cluster, Data, Library, MIB, Server, Shape, http, items, wait_until},
};

/// Writes `NAME.toml`.
pub(crate) fn issue(cluster: &Cluster, name: &str, options: &str) -> ClusterFile {
    cluster.capstan(&format!("credentials create {name} --out {name}.toml {options}")).ok();
    ClusterFile::load(&cluster.path(format!("{name}.toml"))).unwrap()
}

fn channel(cluster: &Cluster, file: &ClusterFile, server: &Server) -> Channel {
    cluster.block_on(async { Credentials::new(file).channel(&server.address).unwrap() })
}

fn refusal<T>(outcome: Result<T, Status>) -> Option<Reason> {
    outcome.err().map(|status| Failure::from(status).reason)
}

/// Sends one empty message.
fn call(cluster: &Cluster, channel: &Channel, path: &str) -> Option<Failure> {
    cluster.block_on(async {
        let mut grpc = Grpc::new(channel.clone());
        grpc.ready().await.unwrap();
        let codec = ProstCodec::<(), ()>::default();
        grpc.server_streaming(Request::new(()), path.parse().unwrap(), codec).await.err().map(Failure::from)
    })
}

#[test]
fn only_the_secret_administers() {
    let cluster = Cluster::start(Shape::SMALL);
    let objects = [
        "Catalogue/",
        "Multiparts/",
        "Playback/",
        "v1.Versions/",
        "v1.Properties/",
        "v1.Windows/",
        "Recordings/BeginRecording",
        "Recordings/ReportRecordings",
        "Recordings/GetRecording",
        "/AppendTail",
        "/ReadTail",
        "/ReadEvents",
        "EventRules",
        "/GetLifecycle",
        "/SetLifecycle",
        "/PreviewLimits",
        "/WriteBlock",
        "/GetIndex",
        "/GetMapExcerpt",
        "/GetTolerance",
    ];
    let viewings = ["/AdmitViewer", "/RenewViewings", "/CopyRenewal", "/FindPlaylists", "/ReportViewings"];
    let roles = [
        ("node", vec!["/RegisterNode", "/ReportNode", "/GetStatus", "Checkup/"]),
        (
            "gateway",
            [&objects[..], &viewings, &["/GetKey", "/GetStatus", "Checkup/", "Titles/", "/ListRecordings"]].concat(),
        ),
        ("client", objects.to_vec()),
    ];
    let everyones = ["/grpc.", "/ListMembers", "/ReadBlock", "/RenewCredentials", "/Join"];
    for (role, own) in roles {
        let file = issue(&cluster, role, &format!("--role {role}"));
        for server in [&cluster.coordinators[0], &cluster.nodes[0]] {
            let channel = channel(&cluster, &file, server);
            for path in cluster.block_on(methods(&file, &server.address)) {
                let is_barred = call(&cluster, &channel, &path).is_some_and(|it| it.message.contains("may not call"));
                let is_allowed = own.iter().chain(&everyones).any(|part| path.contains(part));
                assert_eq!(is_barred, !is_allowed, "{role} {path}");
            }
        }
        for command in ["invite", "disk drain 1", "key create k", "console", "coordinator --dir more"] {
            cluster.capstan(command).args(&format!("--cluster {role}.toml")).fails(1, "administrator's cluster file");
        }
    }

    let node = ClusterFile::load(&cluster.path("node.toml")).unwrap();
    let node_id = u64::from_str_radix(cluster.status()["nodes"][0]["id"].as_str().unwrap(), 16).unwrap();
    let mut leader = ClusterClient::new(channel(&cluster, &node, &cluster.coordinators[0]));
    let register = leader.register_node(RegisterNodeRequest { node_id, ..Default::default() });
    assert_eq!(refusal(cluster.block_on(register)), Some(Reason::Forbidden));
    let report = leader.report_node(ReportNodeRequest { node_id, ..Default::default() });
    assert_eq!(refusal(cluster.block_on(report)), Some(Reason::Forbidden));
    cluster.capstan("gateway --listen 127.0.0.1:0 --cluster client.toml").fails(1, "cannot run a gateway");
    cluster.capstan("credentials create again --out client.toml").fails(2, "exists already");
}

#[test]
fn a_client_reaches_only_its_buckets_at_the_nodes_too() {
    let cluster = Cluster::start(Shape::SMALL);
    let data = cluster.write("a", Data::new(5 * MIB));
    cluster.capstan("bucket create own").ok();
    cluster.store("other", Data::new(100), "");
    let (writer, reader) = (issue(&cluster, "w", "--bucket own"), issue(&cluster, "r", "--bucket own --read-only"));
    cluster.capstan("put a own --bitrate 80Mbps --cluster w.toml").ok();
    data.expect_all(cluster.capstan("play own/a --cluster r.toml").spawn());
    assert!(!cluster.capstan("ls --cluster r.toml").ok().contains("media"));
    for command in ["get media/other -", "ls media", "put a media", "rm media/other", "bucket create third"] {
        cluster.capstan(command).args("--cluster w.toml").fails(1, "do not reach the bucket");
    }
    for command in ["put a own/b", "rm own/a", "bucket rm own"] {
        cluster.capstan(command).args("--cluster r.toml").fails(1, "may only read");
    }

    let catalogue = |file| CatalogueClient::new(channel(&cluster, file, &cluster.coordinators[0]));
    let (admin, node) = (cluster.file(), &cluster.nodes[0]);
    let disks = cluster.status()["disks"].clone();
    let disk = items(&disks).iter().find(|disk| disk["path"].as_str().unwrap().ends_with("disk-0")).unwrap();
    let disk_id = disk["id"].as_u64().unwrap() as u32;
    let map = |file, bucket: &str, key: &str| {
        let (mut rpc, request) = (catalogue(file), StatObjectRequest { bucket: bucket.into(), key: key.into() });
        let Object { version_id, permit, .. } =
            cluster.block_on(rpc.stat_object(request)).unwrap().into_inner().object.unwrap();
        let request = GetMapRequest { version_id, permit, skip_blocks: 0 };
        cluster.block_on(rpc.get_map(request)).unwrap().into_inner().runs.remove(0)
    };
    let read = |file, run: &BlockRun, shown: &BlockRun| {
        let (block, permit) = (Some(BlockName { blob_id: run.blob_id, index: 0 }), shown.permit.clone());
        let block_checksum = run.blocks[0].checksum;
        let request = ReadBlockRequest { disk_id, block, block_checksum, length: 1, permit, ..Default::default() };
        refusal(cluster.block_on(BlocksClient::new(channel(&cluster, file, node)).read_block(request)))
    };
    let (own, other) = (map(&reader, "own", "a"), map(&admin, "media", "other"));
    assert_eq!((read(&reader, &own, &own), read(&admin, &other, &other)), (None, None));
    for refused in [read(&reader, &other, &other), read(&reader, &other, &own), read(&writer, &own, &own)] {
        assert_eq!(refused, Some(Reason::Forbidden));
    }
    let request = GetMapRequest { version_id: other.blob_id, permit: own.permit.clone(), skip_blocks: 0 };
    assert_eq!(refusal(cluster.block_on(catalogue(&reader).get_map(request))), Some(Reason::Forbidden));
    let mut titles = titles_client::TitlesClient::new(channel(&cluster, &reader, &cluster.coordinators[0]));
    let request = GetIndexRequest { version_id: other.blob_id, permit: own.permit.clone(), with_package: false };
    assert_eq!(refusal(cluster.block_on(titles.get_index(request))), Some(Reason::Forbidden));

    let block = Some(BlockName { blob_id: own.blob_id, index: 9 });
    let header = Part::Header(WriteHeader { disk_id, block, length: 1, permit: own.permit.clone() });
    let mut blocks = BlocksClient::new(channel(&cluster, &reader, node));
    let write = blocks.write_block(futures::stream::iter([WriteBlockRequest { part: Some(header) }]));
    assert_eq!(refusal(cluster.block_on(write)), Some(Reason::Forbidden));

    let begin = BeginUploadRequest { bucket: "media".into(), key: "new".into(), ..Default::default() };
    let blob_id = cluster.block_on(catalogue(&admin).begin_upload(begin)).unwrap().get_ref().blob_id;
    let (run, mut rpc) = (Some(BlockRun { blob_id, ..Default::default() }), catalogue(&writer));
    let commit = refusal(cluster.block_on(rpc.commit_upload(CommitUploadRequest { run, ..Default::default() })));
    let abort = refusal(cluster.block_on(rpc.abort_upload(AbortUploadRequest { blob_id })));
    assert_eq!([commit, abort], [Some(Reason::Forbidden); 2]);

    let mut lie = own.clone();
    lie.blocks[0].checksum ^= 1;
    assert_eq!((read(&reader, &lie, &own), read(&reader, &own, &own)), (Some(Reason::Corrupt), None));
    assert_eq!(cluster.disk_total("damaged_blocks"), 0);
}

#[test]
fn a_client_is_not_given_the_remembered_answer_to_a_request_in_another_bucket() {
    let cluster = Cluster::start(Shape::SMALL);
    let (id, etag) = cluster.block_on(async {
        let upload = store::create_multipart(cluster.client(), "media", "a", Description::default(), Fields::new())
            .await
            .unwrap();
        let pending = store::write_part(cluster.client(), &upload, 1, Some(1), &b"a"[..]).await.unwrap();
        (upload.id, pending.commit(Digests::default()).await.unwrap().etag)
    });
    let refusals = |file: &ClusterFile, bucket: &str| {
        let leader = channel(&cluster, file, &cluster.coordinators[0]);
        let (request_id, bucket, key) = (7, bucket.to_owned(), "a".to_owned());
        let name = Some(MultipartName { bucket: bucket.clone(), key: key.clone(), id });
        let parts = vec![complete_multipart_request::Choice { number: 1, etag: etag.clone() }];
        let complete = CompleteMultipartRequest { request_id, name, parts, ..Default::default() };
        let update = Some(update_object_request::Update::Public(true));
        let update = UpdateObjectRequest { request_id, bucket, key, update, ..Default::default() };
        [
            refusal(cluster.block_on(MultipartsClient::new(leader.clone()).complete_multipart(complete))),
            refusal(cluster.block_on(CatalogueClient::new(leader).update_object(update))),
        ]
    };
    assert_eq!(refusals(&issue(&cluster, "owner", "--bucket media"), "media"), [None; 2]);
    assert_eq!(refusals(&issue(&cluster, "other", "--bucket own"), "own"), [Some(Reason::Forbidden); 2]);
}

#[test]
fn a_removed_nodes_credentials_stop_working_even_with_no_leader() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let (file, _) = (issue(&cluster, "third", "--role node"), issue(&cluster, "door", "--role gateway"));
    let line = "node --cluster third.toml --dir third --disk third-disk:1GiB --disk-speed 2GB/s --listen 127.0.0.1:0";
    let third = Server::start(&cluster, line);
    cluster.add_gateway("--cluster door.toml");
    let data = cluster.store("a", Data::new(MIB), "--copies 3");
    cluster.capstan("bucket create own").ok();
    cluster.write("a", data.clone());
    cluster.capstan("put a own --cluster door.toml").ok();
    let link = cluster.capstan(&format!("url own/a --gateway {}", cluster.gateways[1].address)).ok();
    data.expect_all(http::get(link.trim(), &[]));
    cluster.capstan("url own/a --cluster door.toml").fails(1, "administrator's cluster file");

    // A node's certificate lets it serve blocks, but not pass for a coordinator.
    ClusterFile { coordinators: vec![third.address.clone()], ..file.clone() }.save(&cluster.path("lure.toml")).unwrap();
    cluster.capstan("status --cluster lure.toml").fails(4, "not a coordinator");

    let is_revoked = |cluster: &Cluster, channel: &Channel| {
        call(cluster, channel, "/capstan.v1.Blocks/ReadBlock").is_some_and(|it| it.message.contains("revoked"))
    };
    let open = channel(&cluster, &file, &cluster.nodes[0]);
    assert!(!is_revoked(&cluster, &open));
    cluster.capstan("copies media/a 2").ok();
    cluster.capstan(&format!("disk drain --wait --node {}", third.address)).ok();
    cluster.capstan(&format!("disk remove --node {}", third.address)).ok();
    cluster.capstan("status --cluster third.toml").fails(1, "revoked");
    assert_eq!(items(&cluster.capstan("credentials ls").json()).len(), 1);
    wait_until("an open connection to a node is refused", || is_revoked(&cluster, &open));

    let id = format!("{:016x}", file.secret.holder().id);
    wait_until("the node has noted it", || String::from_utf8(cluster.read("node-0/node.toml")).unwrap().contains(&id));
    cluster.coordinators[0].kill();
    cluster.nodes[0].kill();
    cluster.nodes[0].restart();
    assert!(is_revoked(&cluster, &channel(&cluster, &file, &cluster.nodes[0])));
}

#[test]
fn certificates_are_renewed_while_they_are_used_and_expire_otherwise() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    issue(&cluster, "idle", "--life 3s");
    let node = issue(&cluster, "node", "--role node --life 9s");
    let line = "node --cluster node.toml --dir busy --disk busy-disk:1GiB --disk-speed 2GB/s --listen 127.0.0.1:0";
    let _busy = Server::start(&cluster, line);
    let data = cluster.store("a", Data::new(24 * MIB), "--bitrate 8Mbps --copies 2");
    let first_end = issue(&cluster, "player", "--life 9s").secret.holder().expires_unix_s;
    let library = Library::connect(&cluster.path("player.toml"));
    let player = library.block_on(library.client.play("media", "a", PlayOptions::new())).unwrap();
    let (mut player, mut rest) = (library.blocking(player), data.clone());
    rest.split_to(MIB).expect_next(&mut player);

    wait_until("the first certificates have expired", || unix_s() > first_end);
    rest.expect_all(player.by_ref());
    assert!(node.secret.holder().has_expired());
    assert!(!ClusterFile::load(&cluster.path("node.toml")).unwrap().secret.holder().has_expired());
    cluster.capstan("verify").ok();
    cluster.capstan("ls --cluster player.toml").ok();
    cluster.capstan("ls --cluster idle.toml").fails(1, "expired");
    cluster.capstan("credentials revoke player").ok();
    cluster.capstan("ls --cluster player.toml").fails(1, "revoked");
}

#[test]
fn an_operators_command_renews_and_a_renewal_that_is_not_saved_shows() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let end = |name: &str| ClusterFile::load(&cluster.path(name)).unwrap().secret.holder().expires_unix_s;
    issue(&cluster, "node", "--role node --life 12s");
    let line = "node --cluster node.toml --dir lax --disk lax-disk:1GiB --disk-speed 2GB/s";
    let mut node = Server::start(&cluster, &format!("{line} --listen {0}:0 --metrics {0}:0", cluster.ip));
    fs::rename(cluster.path("node.toml"), cluster.path("aside.toml")).unwrap();
    let stored_end = end("aside.toml");
    let desk_end = issue(&cluster, "desk", "--role gateway --life 12s").secret.holder().expires_unix_s;
    wait_until("`status` has renewed its file", || {
        cluster.capstan("status --cluster desk.toml").ok();
        end("desk.toml") > desk_end
    });

    // By the second warning the metric has been set after the first.
    wait_until("it warns", || node.process().stderr().matches("last only while this process runs").count() > 1);
    let metric = || node.metric("capstan_credentials_expiry_timestamp_seconds") as u64;
    let (mut checkup, asked) = (CheckupClient::new(channel(&cluster, &cluster.file(), &node)), unix_s());
    let left_s = cluster.block_on(checkup.examine(ExamineRequest::default())).unwrap().get_ref().credentials_left_s;
    assert!(metric() == stored_end && left_s <= stored_end.saturating_sub(asked), "{} {left_s}", metric());
    fs::rename(cluster.path("aside.toml"), cluster.path("node.toml")).unwrap();
    wait_until("it is saved after all", || end("node.toml") > stored_end && metric() > stored_end);
}

#[test]
fn an_invitation_works_until_it_expires_or_is_revoked() {
    let cluster = Cluster::start(Shape { coordinators: 3, nodes: 1, ..Shape::SMALL });
    let invite = |options| -> Invitation { cluster.capstan("invite").args(options).ok().parse().unwrap() };
    let join = |invitation: &Invitation| cluster.block_on(enrolment::join(invitation, "desk"));
    let (brief, mut open) = (invite("--expires 1s"), invite("--no-coordinator"));
    // A follower leads the way.
    open.coordinators = vec![cluster.coordinators[(cluster.leader() + 1) % 3].address.clone()];
    let machine = join(&open).unwrap();
    assert_eq!((machine.secret.holder().role, machine.secret.holder().may_coordinate), (Role::Machine, false));
    machine.save(&cluster.path("machine.toml")).unwrap();

    wait_until("it has expired", || unix_s() >= brief.expires_unix_s);
    let id = format!("{:016x}", open.id());
    assert_eq!(items(&cluster.capstan("invite ls").json()).iter().map(|it| &it["id"]).collect::<Vec<_>>(), [&id]);
    cluster.capstan("invite revoke").arg(&id).ok();
    cluster.capstan("invite revoke").arg(&id).fails(3, "no open invitation");
    for invitation in [&brief, &open] {
        assert!(join(invitation).unwrap_err().message.contains("expired or was revoked"));
    }
    cluster.capstan("status --cluster machine.toml").ok();
    cluster.capstan("invite --expires 31d").fails(2, "30 days");

    let other = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let mut foreign: Invitation = other.capstan("invite").ok().parse().unwrap();
    foreign.coordinators = cluster.file().coordinators;
    assert!(join(&foreign).unwrap_err().message.contains("another cluster"));
    ClusterFile { coordinators: other.file().coordinators, ..machine }.save(&cluster.path("astray.toml")).unwrap();
    cluster.capstan("ls --cluster astray.toml").fails(1, "another cluster");
}
