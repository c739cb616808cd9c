//! Tells the user what a sync does as it goes, and sums it up at the end.

use std::cell::RefCell;

use anyhow::Result;
use capstan_client::Error;
use capstan_proto::units::format_bytes;
use serde_json::{Value, json};

use super::{
    destination::Skip,
    direction::{Direction, Sides},
};
use crate::{
    exit::Stop,
    objects::transfers::Transfers,
    output::{self, Format},
};

/// One change to the destination.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Copy { bytes: u64 },
    MakeFolder,
    Delete,
}

#[derive(Default)]
struct Tally {
    copied: u64,
    bytes: u64,
    folders: u64,
    deleted: u64,
    unchanged: u64,
    skipped: Vec<anyhow::Error>,
    /// These are kept only for JSON.
    changes: Vec<(Change, String)>,
}

pub(super) struct Report<'a> {
    sides: &'a Sides,
    format: Format,
    is_dry_run: bool,
    pub(super) transfers: Transfers,
    tally: RefCell<Tally>,
}

impl<'a> Report<'a> {
    pub(super) fn new(sides: &'a Sides, format: Format, is_dry_run: bool, total_bytes: u64) -> Self {
        Self { sides, format, is_dry_run, transfers: Transfers::new(Some(total_bytes)), tally: RefCell::default() }
    }

    pub(super) fn note_change(&self, change: Change, path: &str) -> Result<()> {
        let (mut tally, name) = (self.tally.borrow_mut(), self.sides.destination_name(path));
        match change {
            Change::Copy { bytes } => (tally.copied, tally.bytes) = (tally.copied + 1, tally.bytes + bytes),
            Change::MakeFolder => tally.folders += 1,
            Change::Delete => tally.deleted += 1,
        }
        if self.format.json {
            tally.changes.push((change, name));
            return Ok(());
        }
        let size =
            if let Change::Copy { bytes } = change { format!(" ({})", format_bytes(bytes)) } else { String::new() };
        self.transfers.print(format!("{} {name}{size}", self.verb(change)))
    }

    pub(super) fn note_unchanged(&self, files: u64) {
        self.tally.borrow_mut().unchanged += files;
    }

    pub(super) fn note_skipped(&self, errors: impl IntoIterator<Item = anyhow::Error>) {
        self.tally.borrow_mut().skipped.extend(errors);
    }

    /// Notes a failure that concerns only one file, and passes any other on.
    pub(super) fn excuse(&self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error)
                if error.is::<Skip>() || matches!(error.downcast_ref(), Some(Error::Source(_) | Error::Damaged(_))) =>
            {
                self.note_skipped([error]);
                Ok(())
            }
            outcome => outcome,
        }
    }

    pub(super) fn has_skipped(&self) -> bool {
        !self.tally.borrow().skipped.is_empty()
    }

    /// Prints the summary, even of a run that was cut short, and returns the command's outcome.
    pub(super) fn finish(self, outcome: Result<()>, deletes: bool) -> Result<()> {
        let tally = self.tally.take();
        self.transfers.finish(&tally.skipped);
        let summary = if self.format.json { self.to_json(&tally).to_string() } else { self.summary(&tally) };
        outcome.and(self.transfers.print(summary))?;
        let held_back = if deletes { ", and so did not finish deleting" } else { "" };
        let message = format!("skipped {}{held_back}; each is named above", tally.skipped.len());
        match &tally.skipped[..] {
            [] => Ok(()),
            all if all.iter().any(|it| matches!(it.downcast_ref(), Some(Error::Damaged(_)))) => {
                Err(Stop::Damaged(message).into())
            }
            _ => Err(Stop::Skipped(message).into()),
        }
    }

    fn verb(&self, change: Change) -> &'static str {
        let (done, planned) = match (change, self.sides.direction) {
            (Change::Copy { .. }, Direction::Upload) => ("stored", "would store"),
            (Change::Copy { .. }, Direction::Download) => ("downloaded", "would download"),
            (Change::MakeFolder, _) => ("made", "would make"),
            (Change::Delete, _) => ("deleted", "would delete"),
        };
        if self.is_dry_run { planned } else { done }
    }

    fn summary(&self, &Tally { copied, bytes, deleted, unchanged, .. }: &Tally) -> String {
        let (copy, delete) = (self.verb(Change::Copy { bytes }), self.verb(Change::Delete));
        let files = output::counted(copied, "file");
        format!("{unchanged} unchanged; {copy} {files} ({}); {delete} {deleted}", format_bytes(bytes))
    }

    fn to_json(&self, tally: &Tally) -> Value {
        let change = |(change, name): &(Change, String)| match change {
            Change::Copy { bytes } => json!({ "action": "copy", "name": name, "size": bytes }),
            Change::MakeFolder => json!({ "action": "make_folder", "name": name, "size": null }),
            Change::Delete => json!({ "action": "delete", "name": name, "size": null }),
        };
        json!({
            "direction": if self.sides.direction == Direction::Upload { "upload" } else { "download" },
            "dry_run": self.is_dry_run,
            "copied": tally.copied,
            "bytes": tally.bytes,
            "empty_folders": tally.folders,
            "deleted": tally.deleted,
            "unchanged": tally.unchanged,
            "skipped": tally.skipped.iter().map(ToString::to_string).collect::<Value>(),
            "changes": tally.changes.iter().map(change).collect::<Value>(),
        })
    }
}
