//! Paths as people type them. A server makes the folders that it is given, so a slip of the hand would otherwise put a
//! disk or a whole cluster somewhere unintended, most likely on the system's own disk.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

use crate::error::FileError;

/// The folders directly inside these are mount points, devices or users' homes, which a server must not create.
const SYSTEM_FOLDERS: [&str; 6] = ["/dev", "/home", "/media", "/mnt", "/run/media", "/Volumes"];
/// These have a folder for each user, and the mount points are inside those.
const REMOVABLE_FOLDERS: [&str; 2] = ["/media", "/run/media"];
/// A bound on the search for a folder with a similar name.
const MAX_SIBLINGS: usize = 10_000;

/// Replaces a leading `~`, which a shell leaves alone in `--dir=~/x` and in quotes. A path that exists as it is
/// written keeps its meaning.
pub fn expand_home(path: impl Into<PathBuf>) -> PathBuf {
    let path = path.into();
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(_), Some(home)) if !path.exists() => {
            // The rest is taken from the raw bytes, because `Path` would drop a trailing slash or dot, which can
            // matter.
            let mut expanded = home.into_os_string();
            expanded.push(OsStr::from_bytes(&path.as_os_str().as_bytes()[1..]));
            expanded.into()
        }
        _ => path,
    }
}

/// Refuses to make a folder whose path looks like a mistake. A folder that exists always passes, so whoever means such
/// a name has only to make it first.
pub fn check_new_folder(path: &Path) -> Result<(), FileError> {
    let absolute = std::path::absolute(path).map_err(FileError::io("find", path))?;
    let is_missing = |ancestor: &&Path| matches!(ancestor.try_exists(), Ok(false));
    let missing: Vec<_> = absolute.ancestors().take_while(is_missing).collect();
    let odd_name = || missing.iter().find_map(|folder| odd_name(folder.components().next_back()?));
    let odd_place = || odd_place(missing.last()?, missing.len());
    match odd_name().map(String::from).or_else(odd_place) {
        None => Ok(()),
        Some(doubt) => {
            let problem = format!("{doubt}; if the path is right as it is, make the folder yourself first");
            Err(FileError::io("create the folder", path)(io::Error::new(io::ErrorKind::InvalidInput, problem)))
        }
    }
}

fn odd_name(component: Component<'_>) -> Option<&'static str> {
    let name = component.as_os_str().to_string_lossy();
    let has_bare_end = name.trim() != name;
    Some(match &*name {
        ".." => "it leads through a folder that does not exist",
        _ if name.contains([',', ';']) => "it looks like a list, and each path must be given by itself",
        _ if name.ends_with(':') => "it looks like a list or a URL, and each path must be given by itself",
        _ if name.starts_with('~') => "it has a ~ that could not be expanded",
        _ if name.contains(['$', '*', '?', '{', '[', '`']) => "it has a variable or a pattern that no shell expanded",
        _ if name.contains(['"', '“', '”']) || name.starts_with(['\'', '‘']) => "it has quotation marks in it",
        _ if name.contains('\\') => "it has a backslash, where folders are separated by /",
        _ if has_bare_end || name.contains(char::is_control) => "it has a stray space or control character",
        _ if name.starts_with(['-', '–', '—', '=']) => "it looks like a piece of an option",
        _ => return None,
    })
}

/// Explains why new folders look misplaced, if they do. `first` is the outermost of the `count` folders to be made.
fn odd_place(first: &Path, count: usize) -> Option<String> {
    let (parent, name) = (first.parent()?, first.file_name()?.to_str()?);
    let siblings = fs::read_dir(parent).into_iter().flatten().flatten().take(MAX_SIBLINGS);
    let mut similar = siblings.filter(|entry| entry.file_name().to_str().is_some_and(|other| is_typo(name, other)));
    if let Some(meant) = similar.find(|entry| entry.path().is_dir()) {
        return Some(format!("there is no {first:?}, but there is {:?}", meant.path()));
    }
    let is_among = |folders: &[&str], path: &Path| folders.iter().any(|folder| path == Path::new(folder));
    let is_under_removable = parent.parent().is_some_and(|above| is_among(&REMOVABLE_FOLDERS, above));
    // `/media/disk/capstan` is as usual as `/media/user/disk/capstan`, so at that depth one new folder is allowed.
    let is_mount_point =
        is_among(&SYSTEM_FOLDERS, parent) || (count > 1 && (is_under_removable || parent == Path::new("/")));
    is_mount_point.then(|| format!("there is no {first:?}, so the name is wrong or the disk is not mounted"))
}

/// Whether two names differ only by case, or by one typing error inside a word. Names in a series, such as `disk1` and
/// `disk2` or `sda` and `sdb`, differ in a number or at the end of a word, and so do not count.
fn is_typo(typed: &str, other: &str) -> bool {
    let (typed, other) = (typed.to_lowercase(), other.to_lowercase());
    if typed == other {
        return true;
    }
    let is_not_letter = |c: char| !c.is_alphabetic();
    let mut words = typed.split(is_not_letter).zip(other.split(is_not_letter));
    let Some((one, two)) = words.find(|(one, two)| one != two) else { return false };
    let has_same_ends = one.chars().next() == two.chars().next() && one.chars().last() == two.chars().last();
    // Two swapped letters are one edit by the OSA distance, but two by Levenshtein's.
    let is_swap = strsim::levenshtein(one, two) == 2;
    strsim::osa_distance(&typed, &other) == 1 && one.len().max(two.len()) >= 4 && (has_same_ends || is_swap)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doubtful_folder_is_refused_until_it_exists() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("disk1")).unwrap();
        for (path, doubt) in [
            ("a,/x/b", "a list"),
            ("a:1GB,b", "a list"),
            ("a:/x/b", "a list"),
            ("a /x/b", "stray space"),
            ("a\r", "control character"),
            ("~ann/a", "~"),
            ("$DISK/a", "variable"),
            ("disk*/a", "pattern"),
            ("\"a\"", "quotation marks"),
            ("D:\\films", "backslash"),
            ("gone/../a", "does not exist"),
            ("dsik1/capstan", "disk1"),
            ("dik1", "disk1"),
            ("Disk1/capstan", "disk1"),
        ] {
            let path = root.path().join(path);
            let message = check_new_folder(&path).unwrap_err().to_string();
            assert!(message.split_once("\": ").unwrap().1.contains(doubt), "{message}");
            fs::create_dir_all(&path).unwrap();
            check_new_folder(&path).unwrap();
        }
        for path in ["/mnt/no-such-disk/capstan", "/mnt/no-such-disk", "/no-such-folder/a", "/dev/no-such-disk"] {
            assert!(check_new_folder(Path::new(path)).is_err(), "{path}");
        }
    }

    #[test]
    fn ordinary_new_folders_pass() {
        let root = tempfile::tempdir().unwrap();
        for name in ["disk1", "disk2", "disk", "disks", "sda1", "sdb1", "a-disk", "b-disk", "fast", "last", "x/y/z"]
            .into_iter()
            .chain(["Ann's films", "vidéos (2)", "a:b", "disk-ab", "disk-ba"])
        {
            check_new_folder(&root.path().join(name)).unwrap();
            fs::create_dir_all(root.path().join(name)).unwrap();
        }
    }

    #[test]
    fn only_a_leading_tilde_is_the_home_folder() {
        let home = std::env::home_dir().unwrap();
        assert_eq!(expand_home("~/a/.").into_os_string(), format!("{}/a/.", home.display()).as_str());
        assert_eq!(expand_home("~"), home);
        for kept in ["~ann/a", "a/~", "./~/a"] {
            assert_eq!(expand_home(kept), Path::new(kept));
        }
    }
}
