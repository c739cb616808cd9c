//! Runs one sync: reads both sides, makes the plan, and carries it out.
//!
//! Deleting is what cannot be undone, so it needs all of these: a source that exists and is not empty, complete listings
//! of both sides, and no file skipped. It comes last, but for what stands in a new local file's way.

use std::{fs, path::Path, sync::Arc};

use anyhow::{Result, anyhow, ensure};
use capstan_client::Client;
use capstan_files::durable;
use indicatif::ProgressBar;
use tokio::task::spawn_blocking;

use super::{
    destination::Destination,
    direction::{Direction, Sides},
    download::Download,
    plan::{Plan, Rules, Transfer},
    report::{Change, Report},
    target::Target,
    tree::Tree,
    upload::Upload,
};
use crate::{
    exit::Stop,
    objects::walk::unreadable,
    output::{self, Format},
    signals::interruptible,
};

pub(super) struct Job {
    pub(super) sides: Sides,
    pub(super) deletes: bool,
    pub(super) is_dry_run: bool,
    pub(super) reads_all: bool,
    pub(super) format: Format,
}

impl Job {
    pub(super) async fn run(self, client: Client) -> Result<()> {
        let job = Self { sides: self.sides.with_stored_prefix(&client, self.deletes).await?, ..self };
        let outcome = match job.sides.direction {
            Direction::Upload => job.upload(&client).await,
            Direction::Download => job.download(&client).await,
        };
        client.close().await;
        outcome
    }

    async fn upload(&self, client: &Client) -> Result<()> {
        let Sides { folder, place, .. } = &self.sides;
        let metadata = fs::metadata(folder).map_err(|error| unreadable(folder, &error))?;
        if !metadata.is_dir() {
            return Err(Stop::usage(format!("{folder:?} is not a folder; store one file with `capstan put`")));
        }
        let (local, stored) = self.read_both(client, Tree::of_source).await?;
        self.check_source(&local, &stored)?;
        self.carry_out(local, stored, &Upload { client, folder, place }).await
    }

    async fn download(&self, client: &Client) -> Result<()> {
        let Sides { folder, place, .. } = &self.sides;
        let exists = folder.try_exists().map_err(|error| unreadable(folder, &error))?;
        if exists && !folder.is_dir() {
            return Err(Stop::usage(format!("{folder:?} is not a folder; name a folder to download into")));
        }
        let (mut local, stored) =
            self.read_both(client, if exists { Tree::of_target } else { |_, _| Tree::default() }).await?;
        local.root.is_kept = true;
        if !stored.root.is_kept && stored.root.files.is_empty() && stored.root.folders.is_empty() {
            let advice = "`capstan ls` shows what there is, and `capstan get` downloads one object";
            return Err(Stop::NotFound(format!("there is nothing in the folder {}; {advice}", place.quoted())).into());
        }
        self.check_source(&stored, &local)?;
        let unwritable = |error| anyhow!("cannot write {folder:?}: {error}; choose another place");
        if !exists && !self.is_dry_run {
            fs::create_dir_all(folder).map_err(unwritable)?;
            // A folder that can be written but not read cannot be synced.
            let _ = durable::sync_dir(&folder.join(".."));
        }
        let target = (exists || !self.is_dry_run).then(|| Target::open(folder).map(Arc::new));
        let (target, partial_files) =
            (target.transpose().map_err(unwritable)?, std::mem::take(&mut local.partial_files));
        self.carry_out(stored, local, &Download { client, place, folder, target, partial_files }).await
    }

    /// Reads the folder and the bucket at the same time, and returns them in that order.
    async fn read_both(&self, client: &Client, read_folder: fn(&Path, &ProgressBar) -> Tree) -> Result<(Tree, Tree)> {
        let bar = output::counter("names read");
        let (folder, folder_bar) = (self.sides.folder.clone(), bar.clone());
        let local = spawn_blocking(move || read_folder(&folder, &folder_bar));
        let stored = Tree::of_bucket(client, &self.sides.place, &bar).await?;
        Ok((local.await?, stored))
    }

    /// A source with no files is far more often a disk that is not mounted than a wish to delete everything.
    fn check_source(&self, source: &Tree, destination: &Tree) -> Result<()> {
        ensure!(
            !(self.deletes && source.errors.is_empty() && !source.root.has_files() && destination.root.has_files()),
            "{:?} is empty of files, so --delete would remove everything in {:?}; if you mean that, remove it yourself",
            self.sides.source_name(""),
            self.sides.destination_name("")
        );
        Ok(())
    }

    async fn carry_out(&self, source: Tree, old: Tree, destination: &impl Destination) -> Result<()> {
        let check = &|path: &str| destination.check(path);
        let plan = |deletes| Plan::new(&source.root, &old.root, Rules { deletes, reads_all: self.reads_all, check });
        let is_complete = source.errors.is_empty() && old.errors.is_empty();
        let plan = match plan(self.deletes && is_complete) {
            doubtful if self.deletes && !doubtful.refused.is_empty() => plan(false),
            plan => plan,
        };
        let total_bytes = plan.transfers.iter().map(|transfer| transfer.file.size).sum();
        let report = Report::new(&self.sides, self.format, self.is_dry_run, total_bytes);
        let refused = plan.refused.iter().map(|(path, reason)| anyhow!("{:?}: {reason}", self.sides.source_name(path)));
        report.note_skipped(source.errors.into_iter().chain(old.errors).chain(refused));
        report.note_unchanged(plan.unchanged);
        let steps = Steps { destination, report: &report, is_dry_run: self.is_dry_run };
        let outcome = interruptible(steps.run(&plan)).await;
        report.finish(outcome, self.deletes)
    }
}

/// Makes a plan's changes, or in a dry run only reports them.
struct Steps<'a, D> {
    destination: &'a D,
    report: &'a Report<'a>,
    is_dry_run: bool,
}

impl<D: Destination> Steps<'_, D> {
    async fn run(&self, plan: &Plan) -> Result<()> {
        let Self { destination, report, .. } = self;
        let (early, late) = plan.obstacles.split_at(if D::CAN_SHARE_NAMES { 0 } else { plan.obstacles.len() });
        self.delete(early).await?;
        let make = async |path: &String| self.change(Change::MakeFolder, path, destination.make_folder(path)).await;
        report.transfers.each(&plan.empty_folders, |_| Some(0), async |it| report.excuse(make(it).await)).await?;
        let size = |transfer: &Transfer| Some(transfer.file.size);
        report.transfers.each(&plan.transfers, size, async |it| report.excuse(self.transfer(it).await)).await?;
        if report.has_skipped() {
            return Ok(());
        }
        self.delete(late).await?;
        self.delete(&plan.extras).await?;
        if !self.is_dry_run {
            destination.tidy().await;
        }
        Ok(())
    }

    async fn transfer(&self, transfer: &Transfer) -> Result<()> {
        let (progress, bytes) = (self.report.transfers.progress(), transfer.file.size);
        let has_same_size = transfer.old.is_some_and(|old| old.size == bytes);
        if has_same_size && self.destination.is_same(transfer, self.is_dry_run).await? {
            progress(bytes);
            self.report.note_unchanged(1);
            return Ok(());
        }
        self.change(Change::Copy { bytes }, &transfer.to, self.destination.copy(transfer, progress)).await
    }

    /// Deletes the files in parallel, and then the folders in their order, in which each is empty when its turn comes.
    async fn delete(&self, paths: &[String]) -> Result<()> {
        let delete = async |path: &&String| {
            self.report.excuse(self.change(Change::Delete, path, self.destination.delete(path)).await)
        };
        let (folders, files): (Vec<_>, Vec<_>) = paths.iter().partition(|path| path.ends_with('/'));
        self.report.transfers.each(&files, |_| Some(0), &delete).await?;
        for folder in &folders {
            delete(folder).await?;
        }
        Ok(())
    }

    async fn change(&self, change: Change, path: &str, work: impl Future<Output = Result<()>>) -> Result<()> {
        if !self.is_dry_run {
            work.await?;
        }
        self.report.note_change(change, path)
    }
}
