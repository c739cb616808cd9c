//! Servers that are told to stop, or to take a new certificate, while they have work.

use std::fs;

use rustix::process::Signal;

use crate::harness::{Cluster, Data, MIB, Shape, http, wait_until};

#[test]
fn nodes_restart_in_turn_under_an_upload_and_nothing_is_repaired() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    // An upload that goes round absent nodes leaves the disks uneven. Repairs go on during a pause.
    cluster.capstan("rebalance pause").ok();
    let film = cluster.store("film", Data::new(3 * MIB), "--bitrate 8Mbps --block-size 64KiB");
    let (upload, mut put) = (Data::new(9 * MIB), cluster.capstan("put - media/new --block-size 256KiB").spawn());
    let mut unsent = upload.clone();
    for index in 0..3 {
        put.feed(unsent.split_to(2 * MIB));
        cluster.nodes[index].stop();
        assert_eq!(cluster.status()["disks"][index]["state"], "down", "the leader was told");
        film.expect_all(http::get(&cluster.url("film"), &[]));
        put.feed(unsent.split_to(MIB));
        cluster.nodes[index].restart();
        cluster.await_disks_up(3);
    }
    put.finish().ok();
    cluster.expect("new", &upload);
    cluster.capstan("verify").ok();
    assert_eq!(cluster.status()["maintenance"]["moved_bytes"], 0);
}

#[test]
fn a_certificate_is_replaced_only_by_a_sound_one() {
    let mut cluster = Cluster::start(Shape { nodes: 0, ..Shape::SMALL });
    let write = |cluster: &Cluster, year, with_key: bool| {
        let (key, mut params) = (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::default());
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        fs::write(cluster.path("cert.pem"), params.self_signed(&key).unwrap().pem()).unwrap();
        if with_key {
            fs::write(cluster.path("key.pem"), key.serialize_pem()).unwrap();
        }
        params.not_after.unix_timestamp() as f64
    };
    let options = "--tls-cert cert.pem --tls-key key.pem";
    cluster.capstan("gateway --listen 127.0.0.1:0").args(options).fails(1, "cert.pem for HTTPS");
    let first = write(&cluster, 2101, true);
    cluster.add_gateway(&format!("{options} --console 127.0.0.1:0"));
    let expiry = |cluster: &Cluster| cluster.gateways[1].metric("capstan_gateway_certificate_expiry_timestamp_seconds");
    assert!(cluster.gateways[1].address.starts_with("https://127."));
    assert!(cluster.gateways[1].printed[0].starts_with("console https://127.0.0.1:"));
    assert!(cluster.gateways[1].process().stderr().contains("certificate is not for https://127.0.0.1:"));

    for (year, with_key, complaint) in [(2102, false, "it is not the key of"), (2001, true, "it has expired")] {
        write(&cluster, year, with_key);
        cluster.gateways[1].process().signal(Signal::HUP);
        wait_until(complaint, || cluster.gateways[1].process().stderr().contains(complaint));
        assert_eq!(expiry(&cluster), first);
    }
    let renewed = write(&cluster, 2103, true);
    wait_until("the new one is in use", || expiry(&cluster) == renewed);
    cluster.gateways[1].stop();
}
