//! Maps file names to keys. A file's *path* is its object's key. A folder's is the prefix of its keys, so it ends with a
//! slash, or is empty for the top of a bucket.

use std::ffi::OsStr;

use capstan_proto::limits::MAX_KEY_BYTES;
use fuser::Errno;

use crate::errno::Result;

/// The longest name that programs on Linux expect.
pub(crate) const MAX_NAME_BYTES: usize = 255;

/// The path of a file called `name` in a folder.
pub(crate) fn file_path(folder: &str, name: &OsStr) -> Result<String> {
    if name.len() > MAX_NAME_BYTES || folder.len() + name.len() > MAX_KEY_BYTES {
        return Err(Errno::ENAMETOOLONG);
    }
    match name.to_str() {
        None => Err(Errno::EILSEQ),
        Some(name) if name.contains(char::is_control) => Err(Errno::EINVAL),
        Some(name) => Ok(format!("{folder}{name}")),
    }
}

/// The path of a folder called `name` in a folder.
pub(crate) fn folder_path(folder: &str, name: &OsStr) -> Result<String> {
    Some(file_path(folder, name)? + "/").filter(|path| path.len() <= MAX_KEY_BYTES).ok_or(Errno::ENAMETOOLONG)
}

/// The name under which a folder shows `path`. It is `None` if that lies elsewhere or deeper, or could not be a file's name.
pub(crate) fn name_in<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    let rest = path.strip_prefix(folder)?;
    let name = rest.strip_suffix('/').unwrap_or(rest);
    (!matches!(name, "" | "." | "..") && !name.contains('/') && name.len() <= MAX_NAME_BYTES).then_some(name)
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn names_that_cannot_be_keys_are_refused() {
        let path = |folder: &str, name: &[u8]| file_path(folder, OsStr::from_bytes(name));
        assert_eq!(path("a/", "é b".as_bytes()), Ok("a/é b".to_owned()));
        assert_eq!(path("", b"\xff"), Err(Errno::EILSEQ));
        assert_eq!(path("", b"a\nb"), Err(Errno::EINVAL));
        assert_eq!(path("", &[b'a'; 256]), Err(Errno::ENAMETOOLONG));
        let deep = "a/".repeat(511);
        assert!(path(&deep, b"bc").is_ok());
        assert_eq!(folder_path(&deep, "bc".as_ref()), Err(Errno::ENAMETOOLONG));
    }

    #[test]
    fn keys_that_cannot_be_names_are_hidden() {
        assert_eq!(["a/b", "a/b/"].map(|path| name_in("a/", path)), [Some("b"); 2]);
        for path in ["a/", "a//", "a/.", "a/../", "a/b/c", "b", &format!("a/{}", "b".repeat(256))] {
            assert_eq!(name_in("a/", path), None, "{path}");
        }
    }
}
