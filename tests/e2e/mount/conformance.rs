//! Other people's test suites, which `tests/mount/run` installs and runs.

use std::{fs, time::Duration};

use super::Mounted;
use crate::harness::{CHECKOUT, Cluster, Sandbox, Shape, setting, shell, wait_up_to};

/// A pjdfstest case does not apply if its name has one of these, since it needs what the mount does not offer.
const NOT_APPLICABLE: &str = include_str!("../../mount/not-applicable.txt");

/// Runs a suite, which may take longer than other commands are allowed, and returns all that it printed.
fn run_suite(cluster: &Cluster, line: &str) -> String {
    let mut suite =
        shell(cluster, &format!("{line} >printed 2>&1")).env("NO_COLOR", "1").env("RUST_BACKTRACE", "0").spawn();
    wait_up_to(Duration::from_secs(3600), "the suite ends", || (!suite.is_alive()).then_some(()));
    String::from_utf8_lossy(&cluster.read("printed")).into_owned()
}

#[test]
#[ignore = "needs fsx: see tests/mount/run"]
fn fsx_finds_no_wrong_byte() {
    let cluster = Cluster::start(Shape::SMALL);
    let _mount = Mounted::new(&cluster, "media", "mnt", "");
    let operations = setting("CAPSTAN_FSX_OPERATIONS", 2000);
    for (file, share) in [("small", 1), ("large", 10)] {
        let config = format!("{CHECKOUT}/tests/mount/fsx-{file}.toml");
        let line = format!("fsx -f {config} -N {} -P . mnt/{file}", operations / share);
        let printed = run_suite(&cluster, &line);
        assert!(printed.contains("A-OK"), "{printed}");
    }
}

#[test]
#[ignore = "needs pjdfstest: see tests/mount/run"]
fn the_cases_of_pjdfstest_that_apply_pass() {
    // Some cases act as other users, and one stores 2 GiB.
    let shape = Shape { nodes: 1, disk_size: "3GiB", ..Shape::SMALL };
    let cluster = Cluster::start_in(Sandbox::new_in("/var/tmp"), Default::default(), shape);
    let mount = Mounted::new(&cluster, "media", "mnt", "--allow-other");
    fs::create_dir(mount.path("cases")).unwrap();
    let line = format!("chmod 755 .; pjdfstest -c {CHECKOUT}/tests/mount/pjdfstest.toml -p $PWD/mnt/cases");
    let printed = run_suite(&cluster, &line);

    let excluded: Vec<_> = NOT_APPLICABLE.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let with_verdict = |verdict: &str| -> Vec<_> {
        let names = printed.lines().filter_map(|line| line.strip_suffix(verdict)).map(str::trim);
        names.filter(|name| !excluded.iter().any(|part| format!("::{name}::").contains(part))).collect()
    };
    let (passed, failed) = (with_verdict(" ok"), with_verdict(" FAILED"));
    println!("{} cases of pjdfstest apply and pass", passed.len());
    assert!(failed.is_empty() && passed.len() >= 100, "{printed}\nthese failed: {failed:#?}");
}
