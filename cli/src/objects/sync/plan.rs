//! Compares two trees, and decides what to copy and delete. There is no I/O here, and both directions use it.
//!
//! A path is relative to its side's top folder, and a folder's ends with a slash.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, UNIX_EPOCH},
};

use capstan_proto::names::normalized;

use super::{
    litter::is_litter,
    tree::{File, Folder, Kind},
};

/// The steps in which file systems keep time: NTFS and SMB, some NFS servers, exFAT, and ext3 and HFS+.
const CLOCK_STEPS: [Duration; 4] =
    [Duration::from_nanos(100), Duration::from_micros(1), Duration::from_millis(10), Duration::from_secs(1)];

#[derive(Clone, Copy)]
pub(super) struct Rules<'a> {
    pub(super) deletes: bool,
    /// Whether files are read even if their sizes and times agree.
    pub(super) reads_all: bool,
    /// Says why the destination cannot hold a path, if it cannot.
    pub(super) check: &'a dyn Fn(&str) -> Result<(), String>,
}

/// A file that the destination lacks, or may have in another version.
#[derive(Debug, PartialEq)]
pub(super) struct Transfer {
    pub(super) from: String,
    /// This differs from `from` where the destination already spells a name in the other Unicode form.
    pub(super) to: String,
    pub(super) file: File,
    /// What is at `to` now.
    pub(super) old: Option<File>,
}

/// What to do, in the order in which it must be done.
#[derive(Debug, Default)]
pub(super) struct Plan {
    /// Files where the source has a folder, and the reverse. A folder comes after its contents.
    pub(super) obstacles: Vec<String>,
    pub(super) empty_folders: Vec<String>,
    pub(super) transfers: Vec<Transfer>,
    /// All else that is to be deleted, in the same order as `obstacles`.
    pub(super) extras: Vec<String>,
    pub(super) unchanged: u64,
    /// The source's paths that cannot be copied, each with the reason.
    pub(super) refused: Vec<(String, String)>,
}

impl Plan {
    pub(super) fn new(source: &Folder, destination: &Folder, rules: Rules) -> Self {
        let mut plan = Self::default();
        plan.compare((source, ""), (destination, ""), rules);
        plan
    }

    fn compare(&mut self, (source, from): (&Folder, &str), (destination, to): (&Folder, &str), rules: Rules) {
        let will_exist = destination.is_kept || !(destination.is_empty() || rules.deletes);
        if source.is_empty() && !will_exist && self.is_allowed(from, to, rules) {
            self.empty_folders.push(to.to_owned());
        }
        let (files, mut extra_files) = pair(&source.files, &destination.files);
        let (folders, mut extra_folders) = pair(&source.folders, &destination.folders);
        for (name, file, old) in files {
            let (from, to) = (format!("{from}{name}"), format!("{to}{}", old.map_or(name, |(name, _)| name)));
            let mut old = old.map(|(_, old)| *old);
            // An empty name is that of an object which has bytes, though its key ends with a slash.
            if name.is_empty() || source.folders.contains_key(name) {
                self.refused.push((from, "a folder has the same name".to_owned()));
                continue;
            }
            let mut in_the_way = Vec::new();
            in_the_way.extend(old.take_if(|old| old.kind == Kind::Special).map(|_| to.clone()));
            if let Some(folder) = old.is_none().then(|| extra_folders.remove(name)).flatten() {
                list_all(folder, &format!("{to}/"), &mut in_the_way);
            }
            if old.is_some_and(|old| is_unchanged(file, &old)) && !rules.reads_all {
                self.unchanged += 1;
            } else if self.is_allowed(&from, &to, rules) && self.clear(in_the_way, &from, rules) {
                self.transfers.push(Transfer { from, to, file: *file, old });
            }
        }
        for (name, folder, old) in folders {
            let (from, to) = (format!("{from}{name}/"), format!("{to}{}", old.map_or(name, |(name, _)| name)));
            let in_the_way = old.is_none().then(|| extra_files.remove(name)).flatten().map(|_| to.clone());
            if self.clear(Vec::from_iter(in_the_way), &from, rules) {
                self.compare((folder, &from), (old.map_or(&Folder::default(), |(_, old)| old), &(to + "/")), rules);
            }
        }
        if rules.deletes {
            self.extras.extend(extra_files.keys().map(|name| format!("{to}{name}")));
            for (name, folder) in extra_folders {
                list_all(folder, &format!("{to}{name}/"), &mut self.extras);
            }
        }
    }

    fn is_allowed(&mut self, from: &str, to: &str, rules: Rules) -> bool {
        (rules.check)(to).map_err(|reason| self.refused.push((from.to_owned(), reason))).is_ok()
    }

    /// Plans to delete what stands where `from` must go, and returns whether the way will be clear.
    fn clear(&mut self, in_the_way: Vec<String>, from: &str, rules: Rules) -> bool {
        if rules.deletes || in_the_way.is_empty() {
            self.obstacles.extend(in_the_way);
            return true;
        }
        let other = if from.ends_with('/') { "a file" } else { "a folder" };
        self.refused
            .push((from.to_owned(), format!("{other} or a link is in its place; remove that, or sync with --delete")));
        false
    }
}

/// An entry of the source, and the destination's entry for it, with the name that it has there.
type Pair<'a, T> = (&'a str, &'a T, Option<(&'a str, &'a T)>);

/// Finds each of the source's entries in the destination, and returns also the destination's other entries. Litter is in
/// neither. An entry that has no exact namesake takes a spare one that reads the same, since a Mac writes accents in
/// another Unicode form than most other machines.
fn pair<'a, T>(
    source: &'a BTreeMap<String, T>,
    destination: &'a BTreeMap<String, T>,
) -> (Vec<Pair<'a, T>>, BTreeMap<&'a str, &'a T>) {
    let entries = |side: &'a BTreeMap<String, T>| {
        side.iter().map(|(name, entry)| (name.as_str(), entry)).filter(|(name, _)| !is_litter(name))
    };
    let mut spare: BTreeMap<_, _> = entries(destination).filter(|(name, _)| !source.contains_key(*name)).collect();
    let mut spellings: HashMap<_, _> = spare.keys().map(|&name| (normalized(name), name)).collect();
    let pairs = entries(source).map(|(name, entry)| {
        let exact = destination.get(name).map(|old| (name, old));
        (name, entry, exact.or_else(|| spare.remove_entry(spellings.remove(&normalized(name))?)))
    });
    (pairs.collect(), spare)
}

/// Lists what must be deleted for a folder to go, litter included.
fn list_all(folder: &Folder, path: &str, paths: &mut Vec<String>) {
    paths.extend(folder.files.keys().map(|name| format!("{path}{name}")));
    folder.folders.iter().for_each(|(name, inner)| list_all(inner, &format!("{path}{name}/"), paths));
    paths.extend(folder.is_kept.then(|| path.to_owned()));
}

/// Whether `old` can be taken for a copy of `file` without reading either.
fn is_unchanged(file: &File, old: &File) -> bool {
    let is_same_time = match old.kind {
        Kind::Object { has_file_time, .. } => has_file_time && old.modified == file.modified,
        // A downloaded file has its object's time only as exactly as its file system can keep it.
        _ => match (old.modified.duration_since(UNIX_EPOCH), file.modified.duration_since(old.modified)) {
            (Ok(kept), Ok(lost)) => {
                lost.is_zero() || CLOCK_STEPS.iter().any(|&step| lost < step && kept.as_nanos() % step.as_nanos() == 0)
            }
            _ => old.modified == file.modified,
        },
    };
    file.size == old.size && is_same_time
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: File = File { size: 1, modified: UNIX_EPOCH, kind: Kind::Local };

    fn tree(paths: &[&str]) -> Folder {
        let mut root = Folder { is_kept: true, ..Folder::default() };
        paths.iter().for_each(|path| root.insert(path, (!path.ends_with('/')).then_some(FILE)));
        root
    }

    fn plan(source: &[&str], destination: &[&str], deletes: bool) -> Plan {
        Plan::new(&tree(source), &tree(destination), Rules { deletes, reads_all: false, check: &|_| Ok(()) })
    }

    fn targets(plan: &Plan) -> Vec<&str> {
        plan.transfers.iter().map(|transfer| transfer.to.as_str()).collect()
    }

    #[test]
    fn names_that_read_the_same_are_one_unless_the_source_has_both() {
        let one = plan(&["é/é", "é/new"], &["e\u{301}/e\u{301}"], true);
        assert_eq!((targets(&one), one.unchanged, one.extras.len()), (vec!["e\u{301}/new"], 1, 0));
        let both = plan(&["é", "e\u{301}"], &["é"], true);
        assert_eq!((targets(&both), both.unchanged, both.extras.len()), (vec!["e\u{301}"], 1, 0));
        assert_eq!(plan(&["é"], &["é", "e\u{301}"], true).extras, ["e\u{301}"]);
    }

    #[test]
    fn litter_is_not_copied_and_is_deleted_only_with_its_folder() {
        let plan = plan(&["a/.DS_Store", "@eaDir/x"], &["Thumbs.db", "a/x", "b/", "b/._c"], true);
        assert!(plan.transfers.is_empty());
        assert_eq!(plan.empty_folders, ["a/"]);
        assert_eq!(plan.extras, ["a/x", "b/._c", "b/"]);
    }

    #[test]
    fn a_file_and_a_folder_take_each_others_place_only_with_delete() {
        let (source, destination) = (["a", "b/c"], ["a/", "a/x", "b"]);
        let careful = plan(&source, &destination, false);
        assert_eq!((careful.refused.len(), careful.transfers.len(), careful.obstacles.len()), (2, 0, 0));
        let mirror = plan(&source, &destination, true);
        assert_eq!((targets(&mirror), mirror.extras.len()), (vec!["a", "b/c"], 0));
        assert_eq!(mirror.obstacles, ["a/x", "a/", "b"]);
    }

    #[test]
    fn a_time_may_be_cut_short_by_the_file_system_but_not_differ() {
        let at = |nanos| File { modified: UNIX_EPOCH + Duration::from_nanos(nanos), ..FILE };
        let kept =
            [5_123_456_789, 5_123_456_700, 5_120_000_000, 5_000_000_000, 5_123_456_788, 4_000_000_000, 6_000_000_000];
        assert_eq!(kept.map(|old| is_unchanged(&at(kept[0]), &at(old))), [true, true, true, true, false, false, false]);
    }
}
