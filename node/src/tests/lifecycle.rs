use std::fs;

use capstan_files::durable::FileError;
use capstan_rpc::cluster_file::ClusterFile;

use super::*;

async fn refusal(config: &NodeConfig) -> NodeError {
    let error = Running::start(config).await.err().expect("the node started");
    assert!(!error.to_string().contains('\n'), "{error}");
    error
}

#[tokio::test]
async fn it_reports_before_it_returns_and_registers_again_when_asked() {
    let setup = Setup::new(&["node", "node/inner"]);
    let node = setup.start().await;
    let [first, second] = [1, 2].map(|disk_id| setup.coordinator.disk(disk_id));
    assert!(first.capacity_bytes > 0 && first.profile.is_some() && first.device_id == second.device_id);
    let space = rustix::fs::statvfs(setup.root.path()).unwrap();
    assert!(first.capacity_bytes + second.capacity_bytes < space.f_blocks * space.f_frsize);

    let before = setup.coordinator.received.lock().registration.take().unwrap();
    eventually(|| setup.coordinator.received.lock().registration.is_some()).await;
    let after = setup.coordinator.received.lock().registration.clone().unwrap();
    assert_eq!((after.node_id, &*after.address), (before.node_id, node.node.address()));
    assert_eq!(after.disks.iter().map(|disk| disk.disk_id).collect::<Vec<_>>(), [1, 2]);
}

#[tokio::test]
async fn a_disk_that_is_not_mounted_is_left_alone_until_it_is_declared_new() {
    let mut setup = Setup::new(&["a", "b"]);
    let (node, data) = setup.start_with_block(10).await;
    node.stop().await;
    fs::rename(setup.path("a"), setup.path("elsewhere")).unwrap();
    fs::create_dir(setup.path("a")).unwrap();

    let node = setup.start().await;
    let missing = setup.coordinator.disk(1);
    assert!(missing.state() == DiskState::Failed && missing.trouble.contains("new-disk"), "{missing:?}");
    assert_eq!(node.write(parts(1, 2, &data)).await.unwrap_err().reason, Reason::DiskFailed);
    node.write(parts(2, 2, &data)).await.unwrap();
    node.stop().await;
    assert_eq!(fs::read_dir(setup.path("a")).unwrap().count(), 0);

    fs::write(setup.path("a/new-disk"), "").unwrap();
    setup.config.disks.push(DiskConfig::new(setup.path("elsewhere")));
    let node = setup.start().await;
    node.write(parts(3, 3, &data)).await.unwrap();
    assert_eq!(node.read(whole(1, 1, &data)).await.unwrap(), data);
    assert!(!setup.path("a/new-disk").exists());
}

#[tokio::test]
async fn unfit_folders_and_settings_are_refused_with_nothing_changed() {
    let setup = Setup::new(&["disk"]);
    let node = setup.start().await;
    let with = |dir: &str, disks: &[&str]| {
        let disks = disks.iter().map(|name| DiskConfig::new(setup.path(name))).collect();
        NodeConfig::new(setup.config.cluster.clone(), setup.path(dir), disks)
    };
    let sharing = [with("node", &["new"]), with("new", &["newer", "disk"])];
    for config in &sharing {
        assert!(matches!(refusal(config).await, NodeError::File(FileError::InUse(_))));
    }
    node.stop().await;
    for config in sharing {
        let cluster = ClusterFile::generate(config.cluster.coordinators.clone());
        assert!(matches!(refusal(&NodeConfig { cluster, ..config }).await, NodeError::OtherCluster(_)));
    }
    std::os::unix::fs::symlink(setup.path("disk"), setup.path("link")).unwrap();
    fs::create_dir(setup.path("copy")).unwrap();
    fs::copy(setup.path("disk/disk.toml"), setup.path("copy/disk.toml")).unwrap();
    for disks in [["disk", "link"], ["disk", "copy"], ["newer", "./newer/"], ["disk/new", "link/new"]] {
        assert!(matches!(refusal(&with("new", &disks)).await, NodeError::SameDisk(..)), "{disks:?}");
    }
    fs::write(setup.path("copy/disk.toml"), "version = 2").unwrap();
    assert!(matches!(refusal(&with("new", &["copy"])).await, NodeError::File(FileError::TooNew { .. })));
    assert!(matches!(refusal(&with("new", &["copy/disk.toml"])).await, NodeError::File(FileError::Io { .. })));
    assert!(matches!(refusal(&with("new", &[])).await, NodeError::Config(_)));
    let unreachable = NodeConfig { advertise: Some("0.0.0.0:7000".into()), ..with("new", &["newer"]) };
    assert!(refusal(&unreachable).await.to_string().contains("--advertise"));
    assert!(["new", "newer", "disk/new"].iter().all(|name| !setup.path(name).exists()));
}

#[tokio::test]
async fn a_new_node_needs_its_cluster_and_leaves_no_trace_without_it() {
    let mut setup = Setup::new(&["disk"]);
    let silent = listener();
    setup.config.cluster.coordinators = vec![silent.local_addr().unwrap().to_string()];
    let message = refusal(&setup.config).await.to_string();
    assert!(message.contains("cannot join") && message.contains(&setup.config.cluster.coordinators[0]), "{message}");
    assert_eq!(fs::read_dir(setup.root.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn a_node_that_has_joined_serves_alone_and_finds_coordinators_that_it_learnt_of() {
    let mut setup = Setup::new(&["disk"]);
    let (node, data) = setup.start_with_block(10).await;
    node.stop().await;
    let silent = listener();
    setup.config.cluster.coordinators = vec![silent.local_addr().unwrap().to_string()];
    let node = setup.start().await;
    assert_eq!(node.read(whole(1, 1, &data)).await.unwrap(), data);
    node.stop().await;

    let successor = setup.coordinator.at_new_address().cluster.coordinators;
    setup.coordinator.received.lock().addresses = successor.clone();
    let node = Running::start(&NodeConfig { cluster: setup.coordinator.cluster.clone(), ..setup.config.clone() }).await;
    eventually(|| fs::read_to_string(setup.path("node/node.toml")).unwrap().contains(&successor[0])).await;
    node.unwrap().stop().await;
    let node = setup.start().await;
    eventually(|| setup.coordinator.received.lock().registration.as_ref().unwrap().address == node.node.address())
        .await;
}

#[tokio::test]
async fn disks_that_hang_do_not_keep_the_node_from_starting_and_are_used_once_they_answer() {
    let (setup, data) = (Setup::new(&["a", "b", "c"]), noise(10));
    let node = setup.start().await;
    node.write(parts(2, 1, &data)).await.unwrap();
    node.stop().await;
    // Opening a pipe hangs until it has a writer. One is met in the first look, and one as the disk is opened.
    let pipes = ["a/disk.toml", "b/fence.toml"].map(|name| {
        let (path, content) = (setup.path(name), fs::read(setup.path(name)).unwrap());
        fs::remove_file(&path).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RWXU).unwrap();
        (path, content)
    });

    let node = setup.start().await;
    assert!([1, 2].iter().all(|&disk_id| setup.coordinator.disk(disk_id).trouble.contains("does not answer")));
    node.write(parts(3, 1, &data)).await.unwrap();

    for (path, content) in pipes {
        let mut pipe = fs::File::create(&path).unwrap();
        capstan_files::durable::write_durably(&path, &content).unwrap();
        std::io::Write::write_all(&mut pipe, &content).unwrap();
    }
    let is_up = |disk: &&DiskReport| disk.state() == DiskState::Up;
    eventually(|| setup.coordinator.received.lock().report.disks.iter().filter(is_up).count() == 3).await;
    assert_eq!(node.read(whole(2, 1, &data)).await.unwrap(), data);
}

#[tokio::test]
async fn a_scheme_with_bands_does_not_share_a_hard_disk() {
    let mut setup = Setup::new(&["one", "other"]);
    for disk in &mut setup.config.disks {
        std::fs::create_dir(&disk.path).unwrap();
        std::fs::write(disk.path.join("profile.toml"), HARD_DISK).unwrap();
        disk.size = Some(MIB.into());
    }
    setup.config.disks[0].platter.scheme = Some(PlatterScheme::Zigzag);
    let refusal = Running::start(&setup.config).await.err().unwrap().to_string();
    assert!(refusal.contains("zigzag cannot share a disk"), "{refusal}");
}
