//! The host is on the cluster's network too, and plays the stranger.

use std::net::IpAddr;

use capstan_rpc::{cluster_file::ClusterFile, enrolment::Invitation};

use super::project::Project;
use crate::harness::{Sandbox, Server, http};

const UNAUTHENTICATED: u32 = 16;
/// Reading, writing and joining.
const CALLS: [(&str, u16, &str); 6] = [
    ("coordinator", 7410, "Catalogue/ListBuckets"),
    ("coordinator", 7410, "Catalogue/BeginUpload"),
    ("coordinator", 7410, "Cluster/RegisterNode"),
    ("coordinator", 7410, "Cluster/AddMember"),
    ("node", 7420, "Blocks/ReadBlock"),
    ("node", 7420, "Blocks/WriteBlock"),
];

/// The project's folder must hold its `cluster.toml`, and a client's credentials in `viewer/`.
pub(super) fn get_nothing_from(project: &Project, machine: IpAddr) {
    let _other = Server::start(project, &format!("coordinator --init --dir other --listen {}:0", project.ip));
    let in_other = |line| project.capstan(line).args("--cluster other/cluster.toml");
    in_other("credentials create stranger --role gateway --out stranger.toml --pem stranger").ok();
    let ours = ClusterFile::load(&project.path("cluster.toml")).unwrap();
    let secret = format!("authorization:Bearer {}", ours.secret.root().unwrap());

    // Unlike `capstan`, this caller does not mind whom it speaks to, so it is the servers that must refuse.
    // It sends no message, because curl may lose an answer that comes while it is sending.
    for (role, port, method) in CALLS {
        let call = |scheme: &str, options: &str| {
            let mut curl =
                project.program("curl").args("--silent --insecure --noproxy * --max-time 20 --dump-header -");
            curl = curl.args(&format!("--output /dev/null --connect-to ::{machine}: --request POST"));
            curl = curl.args(&format!("-H content-type:application/grpc -H capstan-cluster:{} {options}", ours.id));
            let curl = if scheme == "http" { curl.arg("-H").arg(&secret) } else { curl };
            let head = curl.arg(format!("{scheme}://{role}.capstan:{port}/capstan.v1.{method}")).run().stdout;
            let status = |line: &str| line.strip_prefix("grpc-status: ")?.parse::<u32>().ok();
            String::from_utf8_lossy(&head).lines().find_map(status)
        };
        let member = call("https", "--cert viewer/cert.pem --key viewer/key.pem");
        assert!(member.is_some_and(|code| code != UNAUTHENTICATED), "{method} answers a member with {member:?}");
        assert_eq!(call("https", ""), Some(UNAUTHENTICATED), "{method} with no certificate");
        assert_eq!(call("http", "--http2-prior-knowledge"), Some(UNAUTHENTICATED), "{method} in plain text");
        let foreign = call("https", "--cert stranger/cert.pem --key stranger/key.pem");
        assert_eq!(foreign, None, "another cluster's certificate got as far as {method}");
    }

    let coordinators = vec![format!("{machine}:7410")];
    let theirs = ClusterFile::load(&project.path("other/cluster.toml")).unwrap();
    ClusterFile { coordinators: coordinators.clone(), ..theirs }.save(&project.path("forged.toml")).unwrap();
    for line in ["get media/film.mp4 -", "put forged.toml media"] {
        project.capstan(line).args("--cluster forged.toml").fails(1, "cluster");
    }
    let mut invitation: Invitation = in_other("invite").json()["invitation"].as_str().unwrap().parse().unwrap();
    invitation.coordinators = coordinators;
    let outsider = Sandbox::new();
    let up = outsider.capstan(&format!("up --disk disk:64MiB --listen {}", outsider.ip));
    up.env("CAPSTAN_JOIN", invitation.expose()).fails(1, "cluster");

    for (method, path) in [("GET", "vault/film.mp4"), ("PUT", "media/new"), ("DELETE", "media/film.mp4")] {
        let status = http::request(method, &format!("http://{machine}:7400/{path}"), &["Content-Length: 0"]).status;
        assert!(matches!(status, 401 | 403), "{method} {path}: {status}");
    }
}
