//! The ways in which a file comes to harm, and which files are of one kind.

use std::{
    collections::BTreeMap,
    fmt, fs,
    path::{Path, PathBuf},
};

use walkdir::WalkDir;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Harm {
    Flip,
    Cut,
    Remove,
    /// The file as it was before the latest acknowledged changes.
    Older,
}

/// How the machines last ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    Killed,
    Stopped,
}

pub(super) struct Case {
    pub(super) ending: Ending,
    pub(super) harm: Harm,
    pub(super) kind: String,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", format!("{:?}: {:?}", self.ending, self.harm).to_lowercase(), self.kind)
    }
}

impl Harm {
    pub(super) const ALL: [Self; 4] = [Self::Flip, Self::Cut, Self::Remove, Self::Older];

    /// Returns false if this cannot change the file, as when it is empty or has never been different.
    pub(super) fn apply(self, path: &Path, older: Option<&Path>) -> bool {
        let before = fs::read(path).unwrap();
        let mut bytes = before.clone();
        // Many files are allocated ahead, and harm to their zeros would test nothing.
        let used: Vec<usize> = (0..bytes.len()).filter(|&offset| bytes[offset] != 0).collect();
        let spot = used.get(used.len() * 7 / 10).copied().unwrap_or(bytes.len() / 2);
        match self {
            Self::Remove => return fs::remove_file(path).is_ok(),
            Self::Flip => bytes.get_mut(spot).into_iter().for_each(|byte| *byte ^= 1),
            Self::Cut => bytes.truncate(spot),
            Self::Older => older.into_iter().for_each(|older| bytes = fs::read(older).unwrap()),
        }
        fs::write(path, &bytes).unwrap();
        bytes != before
    }
}

/// The last file of each kind under `root`, by its path from there with `#` in place of counters and random ids.
pub(super) fn files_by_kind(root: &Path) -> BTreeMap<String, PathBuf> {
    let entries = WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file());
    let paths = files.map(|entry| entry.path().strip_prefix(root).unwrap().to_owned());
    paths.map(|path| (kind_of(path.to_str().unwrap()), path)).collect()
}

fn kind_of(path: &str) -> String {
    let is_separator = |c: char| !c.is_ascii_alphanumeric();
    let mask = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        let is_number = word.len() > 2 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_number { piece.replace(word, "#") } else { piece.to_owned() }
    };
    path.split_inclusive(is_separator).map(mask).collect()
}
