//! Every release opens what the earlier ones wrote. `tests/fixtures/make.sh` says what is in each archive.

use capstan_gateway::store::AccessKeys;
use std::{fs, path::Path};

use capstan_rpc::{cluster_file::ClusterFile, enrolment};
use serde_json::{Value, json};

use crate::harness::{CHECKOUT, Library, Sandbox, Server, http, items};

/// Each with its number of lines, its layout and its copies.
const OBJECTS: [(&str, &str, u32, &str, f64); 8] = [
    ("media", "chunked", 600, "chunked", 2.0),
    ("media", "empty", 0, "random", 2.0),
    ("media", "fraction", 300, "random", 1.5),
    ("media", "random", 300, "random", 2.0),
    ("media", "replaced", 5, "random", 2.0),
    ("media", "striped", 600, "striped", 2.0),
    ("vault", "parts", 5300, "random", 3.0),
    ("vault", "private", 70, "random", 3.0),
];

fn content(key: &str, lines: u32) -> Vec<u8> {
    (1..=lines).flat_map(|line| format!("{key:19}{line:0980}\n").into_bytes()).collect()
}

#[test]
fn the_folders_of_every_release_open_elsewhere_and_years_later() {
    let paths = fs::read_dir(format!("{CHECKOUT}/tests/fixtures")).unwrap().map(|entry| entry.unwrap().path());
    let archives: Vec<_> = paths.filter(|path| path.extension().is_some_and(|it| it == "gz")).collect();
    assert!(!archives.is_empty());
    archives.iter().for_each(|archive| open(archive));
}

fn open(archive: &Path) {
    let sandbox = Sandbox::new();
    sandbox.program("tar").arg("-xzf").arg(archive).ok();
    assert!(ClusterFile::load(&sandbox.path("machine/machine.toml")).unwrap().secret.holder().has_expired());
    let disks = "--disk a:64MiB --disk b:64MiB --disk c:64MiB --disk d:64MiB";
    let mut up = Server::start(&sandbox, &format!("up --dir machine --listen {} {disks}", sandbox.ip));
    let capstan = |line: &str| sandbox.capstan(line).args("--cluster machine/cluster.toml");
    let expect_objects = || {
        capstan("wait").ok();
        assert_eq!(capstan("verify").json()["objects"], OBJECTS.len());
        for (bucket, key, lines, layout, copies) in OBJECTS {
            let stat = capstan(&format!("stat {bucket}/{key}")).json();
            assert_eq!((&stat["layout"]["name"], &stat["copies"]), (&json!(layout), &json!(copies)), "{key}");
            assert!(capstan(&format!("get {bucket}/{key} -")).ok().as_bytes() == content(key, lines), "{key}");
        }
    };
    expect_objects();
    assert!(http::get(&format!("{}/media/striped", up.address), &[]).bytes() == content("striped", 600));
    assert_eq!(http::get(&format!("{}/vault/parts", up.address), &[]).status, 401);
    let parts = http::get(capstan("url vault/parts").ok().trim(), &[]);
    assert!(parts.header("x-amz-meta-title") == "In parts" && parts.header("etag").ends_with("-2\""));

    let key: Value = serde_json::from_slice(&sandbox.read("key.json")).unwrap();
    let library = Library::connect(&sandbox.path("machine/cluster.toml"));
    let found = library
        .block_on(AccessKeys::new(library.client.clone()).find(key["access_key"].as_str().unwrap()))
        .unwrap()
        .unwrap();
    assert!(key["secret_key"] == *found.secret_key && found.may_write("vault") && !found.may_read("media"));

    let [viewer, admin] =
        ["viewer.toml", "machine/cluster.toml"].map(|name| ClusterFile::load(&sandbox.path(name)).unwrap());
    let prolonged =
        ClusterFile { coordinators: admin.coordinators.clone(), ..enrolment::prolong(&viewer, &admin).unwrap() };
    prolonged.save(&sandbox.path("viewer.toml")).unwrap();
    let as_viewer = |line| sandbox.capstan(line).args("--cluster viewer.toml");
    assert!(as_viewer("play media/random").ok().as_bytes() == content("random", 300));
    as_viewer("get vault/private -").fails(1, "vault");
    capstan("put key.json media/new").ok();
    assert_eq!(items(&capstan("ls media").json()).len(), 7);
    drop(library);

    // The backup is from before that last change.
    up.stop();
    fs::remove_dir_all(sandbox.path("machine/coordinator")).unwrap();
    capstan(&format!("up --dir machine --listen {} --restore catalogue.backup", sandbox.ip)).ok();
    up.restart();
    expect_objects();
}
