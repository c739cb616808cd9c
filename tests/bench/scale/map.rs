//! A coordinator with a large map: its memory, its restarts, and how it routes while it looks after the map.

use std::{
    cell::{Cell, RefCell},
    fs,
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::Result;
use capstan_coordinator::synthetic;
use capstan_proto::v1::{backups_client::BackupsClient, catalogue_client::CatalogueClient, *};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators};
use futures::future::try_join_all;
use tempfile::NamedTempFile;
use tokio::time::{sleep, timeout};

use crate::{
    Options, Size,
    library::{self, BUCKET, Library, NODE_DISKS},
    probe::{Probe, TIMEOUT, begin_to_play},
    seconds,
    server::{self, Server},
    show,
    stand_ins::{self, StandIns},
};

const OBJECTS: u64 = 1_000_000;
const DISKS: u64 = 1000;
/// The cluster grows by this part, and is watched until this part of the moves have been made.
const GROWTH_DIVISOR: u64 = 50;
const WATCHED_DIVISOR: u64 = 20;
const UPLOADERS: usize = 16;
const POLL: Duration = Duration::from_millis(10);

struct Rig<'a> {
    options: &'a Options,
    library: Library,
    cluster: ClusterFile,
    leader: Coordinators,
    dir: PathBuf,
}

/// A node joins as the leader begins its term. The leader then counts, audits and rebalances.
pub(crate) async fn maintain(options: &Options, size: Size, scratch: &Path) -> Result<()> {
    let (rig, server) = Rig::restore("Maintenance", options, size, scratch)?;
    let nodes = StandIns::start(&rig.cluster, rig.library, rig.library.disks / GROWTH_DIVISOR).await?;
    let (library, tally) = (rig.library, nodes.tally.clone());
    let probe = Probe::start(&rig.cluster, library);
    let moved = async |moves| until(|| Ok(tally.copied_blocks.load(Relaxed) >= moves)).await;
    rig.phase("a count, an audit, a backup and a rebuilding", &server, moved(1)).await?;
    show("  copies listed", tally.listed_blocks.load(Relaxed));
    let probe = probe.report()?;
    let moves = 2 * library.blocks() / GROWTH_DIVISOR / WATCHED_DIVISOR;
    rig.phase(&format!("the first {moves} moves to a new node"), &server, moved(moves)).await?;
    let probe = probe.report()?;
    rig.phase("a backup, while the moves go on", &server, rig.back_up()).await?;
    probe.report()?;
    show_memory(&server)
}

pub(crate) async fn restart(options: &Options, size: Size, scratch: &Path) -> Result<()> {
    let (rig, server) = Rig::restore("Restarts", options, size, scratch)?;
    let (library, _nodes) = (rig.library, StandIns::start(&rig.cluster, rig.library, 0).await?);
    // The leader's own first backup is then out of the way.
    rig.phase("a first backup", &server, rig.back_up()).await?;
    let probe = Probe::start(&rig.cluster, library);
    let (uploads, last_key) = (Cell::new(0), RefCell::new(Library::key(0)));
    rig.phase("uploads, until a snapshot is all but done", &server, rig.fill_log(&uploads, &last_key)).await?;
    show("  uploads", uploads.get());
    drop(probe.report()?);
    show_memory(&server)?;
    server.kill();

    let last_key = last_key.into_inner();
    let server = rig.restart("serving after kill -9", &last_key).await?;
    let probe = Probe::start(&rig.cluster, library);
    // Time for it to say that it is rebuilding.
    sleep(Duration::from_secs(1)).await;
    rig.phase("the rest of the store's rebuilding", &server, until(|| Ok(!is_rebuilding(&server)))).await?;
    drop(probe.report()?);
    show_memory(&server)?;
    let began = Instant::now();
    server.stop()?;
    show("a clean stop", seconds(began.elapsed()));
    show_memory(&rig.restart("serving after a clean stop", &last_key).await?)
}

fn show_memory(server: &Server) -> Result<()> {
    show("  peak memory since its start", format_args!("{} MiB", server.peak_memory_bytes()? >> 20));
    Ok(())
}

fn is_rebuilding(server: &Server) -> bool {
    let log = server.log();
    log.contains("while its store is rebuilt") && !log.contains("the catalogue's store is rebuilt")
}

async fn until(has_happened: impl Fn() -> Result<bool>) -> Result<()> {
    while !has_happened()? {
        sleep(POLL).await;
    }
    Ok(())
}

/// A cluster file and a backup, which an earlier run may have left.
fn generate(dir: &Path, library: Library) -> Result<(PathBuf, PathBuf)> {
    let [cluster_path, backup] = ["toml", "backup"].map(|kind| dir.join(format!("{}.{kind}", library.objects)));
    if !backup.exists() {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
        // The nodes say where they really are once it has been restored.
        let nodes = (0..library.disks / NODE_DISKS).map(|node| stand_ins::registration(node, NODE_DISKS, &address));
        let objects = (0..library.objects).map(|object| (Library::key(object), library.commit(object)));
        let (cluster, draft) = (ClusterFile::generate(vec![address.clone()]), NamedTempFile::new_in(dir)?);
        synthetic::write_backup(&draft, cluster.id, nodes.collect(), BUCKET, objects)?;
        cluster.save(&cluster_path)?;
        draft.persist(&backup)?;
    }
    Ok((cluster_path, backup))
}

impl<'a> Rig<'a> {
    fn restore(title: &str, options: &'a Options, size: Size, scratch: &Path) -> Result<(Self, Server)> {
        let library @ Library { objects, disks } = Library { objects: size.of(OBJECTS), disks: size.of(DISKS) };
        println!("{title}, with a map of {} blocks in {objects} objects on {disks} disks", library.blocks());
        let (cluster_path, backup) = generate(&options.dir, library)?;
        show("snapshot", format_args!("{} MiB", fs::metadata(&backup)?.len() >> 20));
        let cluster = ClusterFile::load(&cluster_path)?;
        let rig =
            Self { options, library, leader: Coordinators::new(&cluster)?, cluster, dir: scratch.join("coordinator") };
        let server = rig.start(&["--cluster".as_ref(), &cluster_path, "--restore".as_ref(), &backup])?;
        Ok((rig, server))
    }

    fn start(&self, more: &[&Path]) -> Result<Server> {
        let mut command = Command::new(&self.options.capstan);
        // Each automatic backup takes a snapshot, which would keep the log short. A new leader still makes one.
        command.args(["coordinator", "--backup-every", "1h", "--listen", &self.cluster.coordinators[0]]);
        Server::start(command.arg("--dir").arg(&self.dir).args(more), &self.dir.with_extension("log"))
    }

    async fn restart(&self, what: &str, key: &str) -> Result<Server> {
        server::chill(&self.dir)?;
        let began = Instant::now();
        let server = self.start(&[])?;
        show(what, seconds(begin_to_play(&self.cluster, key).await? - began));
        Ok(server)
    }

    async fn phase(&self, what: &str, server: &Server, work: impl Future<Output = Result<()>>) -> Result<()> {
        let (began, used) = (Instant::now(), server.processor_time()?);
        let has_ended = timeout(self.options.time_limit, work).await.ok().transpose()?.is_some();
        let (verdict, used) = (if has_ended { "" } else { "NOT DONE after " }, server.processor_time()? - used);
        show(what, format_args!("{verdict}{}, with {} of processor", seconds(began.elapsed()), seconds(used)));
        Ok(())
    }

    async fn back_up(&self) -> Result<()> {
        let take = |channel| async { BackupsClient::new(channel).take_backup(TakeBackupRequest {}).await };
        let mut pieces = self.leader.call(TIMEOUT, take).await?;
        while pieces.message().await?.is_some() {}
        Ok(())
    }

    /// Makes the log as long as it ever gets: until the snapshot that will replace it is nine tenths written.
    async fn fill_log(&self, uploads: &Cell<u64>, last_key: &RefCell<String>) -> Result<()> {
        let uploader = async || -> Result<()> {
            loop {
                let key = Library::key(u64::MAX - 1 - u64::from(rand::random::<u32>()));
                self.upload(&key).await?;
                uploads.set(uploads.get() + 1);
                last_key.replace(key);
            }
        };
        let is_all_but_done = || {
            let (mut snapshot_bytes, mut draft_bytes) = (0, 0);
            for entry in fs::read_dir(self.dir.join("snapshots"))?.flatten() {
                let bytes = if entry.path().extension().is_some() { &mut snapshot_bytes } else { &mut draft_bytes };
                *bytes = entry.metadata().map_or(0, |file| file.len());
            }
            Ok(draft_bytes > snapshot_bytes / 10 * 9)
        };
        tokio::select! {
            failed = try_join_all((0..UPLOADERS).map(|_| uploader())) => failed.map(drop),
            done = until(is_all_but_done) => done,
        }
    }

    async fn upload(&self, key: &str) -> Result<()> {
        let request = &BeginUploadRequest { bucket: BUCKET.to_owned(), key: key.to_owned(), ..Default::default() };
        let begin = |channel| async { CatalogueClient::new(channel).begin_upload(request.clone()).await };
        let begun = self.leader.call(TIMEOUT, begin).await?;
        let request = &library::commit(begun.blob_id, begun.placements.into_iter().map(|placement| placement.disk_ids));
        let commit = |channel| async { CatalogueClient::new(channel).commit_upload(request.clone()).await };
        Ok(self.leader.call(TIMEOUT, commit).await.map(drop)?)
    }
}
