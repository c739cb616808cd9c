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
    let site = Site::new(&["node", "node/inner"]);
    let node = site.start().await;
    let [first, second] = [1, 2].map(|disk_id| site.coordinator.disk(disk_id));
    assert!(first.capacity_bytes > 0 && first.profile.is_some() && first.device_id == second.device_id);
    let space = rustix::fs::statvfs(site.root.path()).unwrap();
    assert!(first.capacity_bytes + second.capacity_bytes < space.f_blocks * space.f_frsize);

    let before = site.coordinator.heard.lock().registration.take().unwrap();
    eventually(|| site.coordinator.heard.lock().registration.is_some()).await;
    let after = site.coordinator.heard.lock().registration.clone().unwrap();
    assert_eq!((after.node_id, &*after.address), (before.node_id, node.node.address()));
    assert_eq!(after.disks.iter().map(|disk| disk.disk_id).collect::<Vec<_>>(), [1, 2]);
}

#[tokio::test]
async fn a_disk_that_is_not_mounted_is_left_alone_until_it_is_declared_new() {
    let mut site = Site::new(&["a", "b"]);
    let (node, data) = (site.start().await, noise(10));
    node.write(parts(1, 1, &data)).await.unwrap();
    node.stop().await;
    fs::rename(site.path("a"), site.path("elsewhere")).unwrap();
    fs::create_dir(site.path("a")).unwrap();

    let node = site.start().await;
    let missing = site.coordinator.disk(1);
    assert!(missing.state() == DiskState::Failed && missing.trouble.contains("new-disk"), "{missing:?}");
    assert_eq!(node.write(parts(1, 2, &data)).await.unwrap_err().reason, Reason::DiskFailed);
    node.write(parts(2, 2, &data)).await.unwrap();
    node.stop().await;
    assert_eq!(fs::read_dir(site.path("a")).unwrap().count(), 0);

    fs::write(site.path("a/new-disk"), "").unwrap();
    site.config.disks.push(DiskConfig::new(site.path("elsewhere")));
    let node = site.start().await;
    node.write(parts(3, 3, &data)).await.unwrap();
    assert_eq!(node.read(whole(1, 1, &data)).await.unwrap(), data);
    assert!(!site.path("a/new-disk").exists());
}

#[tokio::test]
async fn unfit_folders_and_settings_are_refused_with_nothing_changed() {
    let site = Site::new(&["disk"]);
    let node = site.start().await;
    let with = |dir: &str, disks: &[&str]| {
        let disks = disks.iter().map(|name| DiskConfig::new(site.path(name))).collect();
        NodeConfig::new(site.config.cluster.clone(), site.path(dir), disks)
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
    std::os::unix::fs::symlink(site.path("disk"), site.path("link")).unwrap();
    fs::create_dir(site.path("copy")).unwrap();
    fs::copy(site.path("disk/disk.toml"), site.path("copy/disk.toml")).unwrap();
    for disks in [["disk", "link"], ["disk", "copy"], ["newer", "./newer/"], ["disk/new", "link/new"]] {
        assert!(matches!(refusal(&with("new", &disks)).await, NodeError::SameDisk(..)), "{disks:?}");
    }
    fs::write(site.path("copy/disk.toml"), "version = 2").unwrap();
    assert!(matches!(refusal(&with("new", &["copy"])).await, NodeError::File(FileError::TooNew { .. })));
    assert!(matches!(refusal(&with("new", &["copy/disk.toml"])).await, NodeError::File(FileError::Io { .. })));
    assert!(matches!(refusal(&with("new", &[])).await, NodeError::Config(_)));
    let unreachable = NodeConfig { advertise: Some("0.0.0.0:7000".into()), ..with("new", &["newer"]) };
    assert!(refusal(&unreachable).await.to_string().contains("--advertise"));
    assert!(["new", "newer", "disk/new"].iter().all(|name| !site.path(name).exists()));
}

#[tokio::test]
async fn a_new_node_needs_its_cluster_and_leaves_no_trace_without_it() {
    let mut site = Site::new(&["disk"]);
    let silent = listener();
    site.config.cluster.coordinators = vec![silent.local_addr().unwrap().to_string()];
    let message = refusal(&site.config).await.to_string();
    assert!(message.contains("cannot join") && message.contains(&site.config.cluster.coordinators[0]), "{message}");
    assert_eq!(fs::read_dir(site.root.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn a_node_that_has_joined_serves_alone_and_finds_coordinators_that_it_learnt_of() {
    let mut site = Site::new(&["disk"]);
    let (node, data) = (site.start().await, noise(10));
    node.write(parts(1, 1, &data)).await.unwrap();
    node.stop().await;
    let silent = listener();
    site.config.cluster.coordinators = vec![silent.local_addr().unwrap().to_string()];
    let node = site.start().await;
    assert_eq!(node.read(whole(1, 1, &data)).await.unwrap(), data);
    node.stop().await;

    let successor = site.coordinator.at_new_address().cluster.coordinators;
    site.coordinator.heard.lock().addresses = successor.clone();
    let node = Running::start(&NodeConfig { cluster: site.coordinator.cluster.clone(), ..site.config.clone() }).await;
    eventually(|| fs::read_to_string(site.path("node/node.toml")).unwrap().contains(&successor[0])).await;
    node.unwrap().stop().await;
    let node = site.start().await;
    eventually(|| site.coordinator.heard.lock().registration.as_ref().unwrap().address == node.node.address()).await;
}

#[tokio::test]
async fn disks_that_hang_do_not_keep_the_node_from_starting_and_are_used_once_they_answer() {
    let (site, data) = (Site::new(&["a", "b", "c"]), noise(10));
    let node = site.start().await;
    node.write(parts(2, 1, &data)).await.unwrap();
    node.stop().await;
    // Opening a pipe hangs until it has a writer. One is met in the first look, and one as the disk is opened.
    let pipes = ["a/disk.toml", "b/fence.toml"].map(|name| {
        let (path, content) = (site.path(name), fs::read(site.path(name)).unwrap());
        fs::remove_file(&path).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RWXU).unwrap();
        (path, content)
    });

    let node = site.start().await;
    assert!([1, 2].iter().all(|&disk_id| site.coordinator.disk(disk_id).trouble.contains("does not answer")));
    node.write(parts(3, 1, &data)).await.unwrap();

    for (path, content) in pipes {
        let mut pipe = fs::File::create(&path).unwrap();
        capstan_files::durable::write_durably(&path, &content).unwrap();
        std::io::Write::write_all(&mut pipe, &content).unwrap();
    }
    let is_up = |disk: &&DiskReport| disk.state() == DiskState::Up;
    eventually(|| site.coordinator.heard.lock().report.disks.iter().filter(is_up).count() == 3).await;
    assert_eq!(node.read(whole(2, 1, &data)).await.unwrap(), data);
}

#[tokio::test]
async fn a_scheme_with_bands_does_not_share_a_hard_disk() {
    let mut site = Site::new(&["one", "other"]);
    for disk in &mut site.config.disks {
        std::fs::create_dir(&disk.path).unwrap();
        std::fs::write(disk.path.join("profile.toml"), HARD_DISK).unwrap();
        disk.size = Some(MIB.into());
    }
    site.config.disks[0].platter.scheme = Some(PlatterScheme::Zigzag);
    let refusal = Running::start(&site.config).await.err().unwrap().to_string();
    assert!(refusal.contains("zigzag cannot share a disk"), "{refusal}");
}
