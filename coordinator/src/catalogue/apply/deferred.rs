//! Spreads work that grows with the size or the number of objects over as many commands as it takes.
//!
//! Reads wait while a command is applied, so each command has a budget of blocks. What users see changes at once: a
//! deleted key is gone, and an aborted multipart upload has ended. Only the bookkeeping that exceeds the budget is left
//! as a row in `DEFERRED`, and the leader proposes `RunDeferred` until no row is left. The same command
//! continues the renames of large folders, which `renames` keeps in a table of their own.

use capstan_proto::limits::PAGE_BLOCKS;

use super::machine::Machine;
use crate::{
    catalogue::{
        records::{Deferred, Part, Version},
        tables::{DEFERRED, OBJECTS, PAGES, RETIRED, VERSIONS, damaged, page_row, text},
    },
    consensus::kv::KvError,
};

/// The kinds of deferred task. A task's row is named by its letter, followed by an id.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Task {
    /// Takes a retired version out of the sums over current versions. The version cannot be freed before that is done.
    Uncount = b'c',
    /// Retires the parts of a multipart upload that has ended.
    DropParts = b'p',
    /// Discards the events of a subscription that has ended.
    DropEvents = b'e',
    /// Adds up the objects of a bucket that has been given a limit. The bucket's name takes the place of an id.
    CountBucket = b's',
    /// Fills in the bucket of each version that 0.1.0 stored. The task's id is 0.
    NameBuckets = b'n',
}

impl Task {
    pub(crate) fn row(self, id: u64) -> Vec<u8> {
        [&[self as u8], &id.to_be_bytes()[..]].concat()
    }
}

impl Machine<'_> {
    pub(super) fn defer(&mut self, task: Task, id: u64) {
        DEFERRED.put(self.txn, &task.row(id), &Deferred::default());
    }

    /// Takes a version that is being retired out of the sums over current versions, or defers that if it is too large.
    pub(super) fn uncount(&mut self, id: u64, version: &Version) -> Result<(), KvError> {
        if !self.try_spend(version.parts.iter().map(Part::work).sum()) {
            self.budget = self.budget.saturating_sub(Part::LEAST_WORK);
            self.defer(Task::Uncount, id);
            return Ok(());
        }
        self.stored_versions(version)?.iter().try_for_each(|(_, stored)| self.count_version(stored, -1).map(drop))
    }

    pub(super) fn run_deferred(&mut self) -> Result<(), KvError> {
        self.resume_deletes()?;
        self.resume_renames()?;
        self.resume_counts()?;
        if self.totals.versions_have_buckets { Ok(()) } else { self.name_buckets() }
    }

    /// Continues the tasks that deletes have deferred, and returns whether there were any.
    pub(super) fn resume_deletes(&mut self) -> Result<bool, KvError> {
        let mut has_found = false;
        // No step costs more than a page, so each round makes progress.
        while self.budget >= PAGE_BLOCKS.into() {
            if let Some((id, from)) = self.take_first(Task::Uncount)? {
                self.resume_uncount(id, from)?;
            } else if let Some((id, _)) = self.take_first(Task::DropParts)? {
                self.drop_parts(id)?;
            } else if let Some((id, _)) = self.take_first(Task::DropEvents)? {
                self.drop_queue(id)?;
            } else {
                break;
            }
            (has_found, self.budget) = (true, self.budget.saturating_sub(1));
        }
        Ok(has_found)
    }

    fn take_first(&mut self, task: Task) -> Result<Option<(u64, Deferred)>, KvError> {
        let Some((row, from)) = DEFERRED.scan(self.txn, &vec![task as u8], "").next().transpose()? else {
            return Ok(None);
        };
        DEFERRED.delete(self.txn, &row);
        Ok(Some((u64::from_be_bytes(*row.last_chunk().ok_or_else(|| damaged("a key"))?), from)))
    }

    /// Continues an `Uncount` task from `at`. A retired version's pages and layout never change, so this takes out
    /// exactly what was counted.
    fn resume_uncount(&mut self, id: u64, mut at: Deferred) -> Result<(), KvError> {
        let retired = RETIRED.get(self.txn, id)?.ok_or_else(|| damaged("a retired version"))?;
        for part in retired.parts.iter().skip(at.part as usize) {
            let stored = self.version(part.blob_id)?;
            // An empty part has no page, but its rows still cost some of the budget.
            for first in (at.block..part.block_count.max(1)).step_by(PAGE_BLOCKS as usize) {
                if !self.try_spend(Part { block_count: PAGE_BLOCKS.min(part.block_count - first), ..*part }.work()) {
                    DEFERRED.put(self.txn, &Task::Uncount.row(id), &Deferred { block: first, ..at });
                    return Ok(());
                }
                let page = PAGES.get(self.txn, &page_row(part.blob_id, first))?.unwrap_or_default();
                at.bytes += page.blocks().map(|block| u64::from(block.length)).sum::<u64>();
                self.count_current(stored.target_layout(), [(&page, -1)])?;
            }
            self.count_in_class(&stored, at.bytes, -1)?;
            at = Deferred { part: at.part + 1, ..Deferred::default() };
        }
        Ok(())
    }

    fn name_buckets(&mut self) -> Result<(), KvError> {
        let task = Task::NameBuckets.row(0);
        let from = DEFERRED.take(self.txn, &task)?.unwrap_or_default().row;
        // The scan takes one row more than the budget can pay for, so the loop finishes only if the table has ended.
        let most = (self.budget / Part::LEAST_WORK) as usize + 1;
        for (row, object) in OBJECTS.scan(self.txn, "", &from).take(most).collect::<Result<Vec<_>, _>>()? {
            // A joined version costs more, because its record lists all its parts.
            if !self.try_spend(Part::LEAST_WORK + u64::from(object.part_count)) {
                DEFERRED.put(self.txn, &task, &Deferred { row, ..Deferred::default() });
                return Ok(());
            }
            let bucket = text(row.split(|&byte| byte == 0).next().unwrap_or_default())?;
            let version = Version { bucket, ..self.version(object.version_id)? };
            VERSIONS.put(self.txn, object.version_id, &version);
        }
        self.totals.versions_have_buckets = true;
        Ok(())
    }
}
