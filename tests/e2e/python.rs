//! A client in another language, generated from the `.proto` files alone.

use std::{os::unix::fs::symlink, path::Path};

use crate::harness::{CHECKOUT, Cluster, Data, MIB, Page, Shape};

#[test]
fn a_generated_python_client_reads_its_own_bucket_over_mutual_tls() {
    let mut cluster = Cluster::start(Shape { coordinators: 2, ..Shape::SMALL });
    let film = cluster.store("film.mp4", Data::new(3 * MIB + 1), "--block-size 512KiB");
    let tools = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools/bin");
    assert!(tools.join("mypy").exists(), "install mypy and tests/e2e/python-requirements.txt beside {tools:?}");
    for folder in ["proto", "examples"] {
        symlink(Path::new(CHECKOUT).join(folder), cluster.path(folder)).unwrap();
    }

    // It is sent to the leader, and finds the other copies.
    let follower = cluster.coordinators[1 - cluster.leader()].address.clone();
    cluster.nodes[0].kill();
    let mut page = Page::open("../examples/python/README.md");
    page.swap("python ", format!("{} ", tools.join("python").display())).swap("10.0.0.1:7410", &follower);
    page.run(&cluster, "get.py");
    film.expect_all(&cluster.read("copy.mp4")[..]);

    cluster.capstan("bucket create vault").ok();
    cluster.capstan("put copy.mp4 vault --copies 1").ok();
    let get = |what| {
        let python = cluster.program(tools.join("python")).env("PYTHONPATH", "generated");
        python.args(&format!("examples/python/get.py reader {follower} {what}"))
    };
    get("vault copy.mp4").fails(1, "vault");
    get("media absent").fails(1, "no object");

    let mypy = cluster.program(tools.join("mypy")).env("MYPYPATH", "generated");
    let checked = mypy.args("--config-file examples/python/mypy.ini examples/python/get.py").run();
    assert_eq!(checked.code, Some(0), "{}", String::from_utf8_lossy(&checked.stdout));
}
