//! The TOML files in which a server keeps its own state, such as a node's id or a disk's label.
//!
//! Each is stored twice, as `NAME` and `NAME.spare`, and begins with a comment that holds a sequence number and a
//! checksum. So damage to one copy, its removal, or the return of an older one is noticed, and the other repairs it.
//! Release 0.1.0 takes that line for a comment and ignores the spare, so it reads these files too.

use std::{
    fs::{self, File},
    io::{ErrorKind, Read},
    path::{Path, PathBuf},
};

use capstan_proto::checksum::crc32c_joined;
use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};

use crate::durable::{self, FileError, MAX_TOML_BYTES};

const HEADER_START: &str = "# Do not edit. Sequence ";
const HEADER_MIDDLE: &str = ", CRC32C ";

/// Where the second copy of a state file is.
pub fn spare_of(path: &Path) -> PathBuf {
    path.with_added_extension("spare")
}

/// Replaces both copies, each atomically and durably.
pub fn write(path: &Path, text: &str) -> Result<(), FileError> {
    let spare = spare_of(path);
    let latest = [path, &spare].into_iter().filter_map(|path| sequence_of(&read_bytes(path).ok()??)).max();
    let content = with_header(latest.unwrap_or(0) + 1, text.as_bytes());
    // The spare goes second, so that a power cut leaves the new state where every release looks for it.
    durable::write_durably(path, &content)?;
    durable::write_durably(&spare, &content)
}

/// Like [`write()`], for a value that TOML can hold.
pub fn write_toml(path: &Path, value: &impl Serialize) -> Result<(), FileError> {
    write(path, &toml::to_string(value).expect("a server's state is valid TOML"))
}

/// Removes both copies, durably. It is no error if they are absent.
pub fn remove(path: &Path) -> Result<(), FileError> {
    for path in [&spare_of(path), path] {
        match fs::remove_file(path).and_then(|()| durable::sync_dir(durable::parent_of(path))) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            result => result.map_err(FileError::io("remove", path))?,
        }
    }
    Ok(())
}

/// Reads the latest sound copy and writes nothing, for a caller that does not own the folder. `None` if both are absent.
pub fn peek<T: DeserializeOwned>(path: &Path, supported: u32) -> Result<Option<T>, FileError> {
    Ok(choose(path, supported)?.map(|(value, _)| value))
}

/// The text of the copy that [`peek`] would read, without its first line of checksum.
pub fn peek_text(path: &Path) -> Result<Option<String>, FileError> {
    let Some((IgnoredAny, bytes)) = choose(path, u32::MAX)? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let body = text.split_once('\n').filter(|_| sequence_of(&bytes).is_some()).map_or(&*text, |(_, body)| body);
    Ok(Some(body.to_owned()))
}

/// Like [`peek`], and repairs the other copy. A failure to repair, as on a full disk, is only logged.
pub fn read<T: DeserializeOwned>(path: &Path, supported: u32) -> Result<Option<T>, FileError> {
    let Some((value, bytes)) = choose(path, supported)? else { return Ok(None) };
    let spare = spare_of(path);
    let mended = if sequence_of(&bytes).is_none() {
        write(path, &String::from_utf8_lossy(&bytes))
    } else {
        let differs = |path: &&Path| read_bytes(path).ok().flatten().as_ref() != Some(&bytes);
        [path, &spare].into_iter().filter(differs).try_for_each(|path| {
            tracing::warn!("{path:?} is damaged, missing or out of date; it is mended from its other copy");
            durable::write_durably(path, &bytes)
        })
    };
    if let Err(error) = mended {
        tracing::warn!("{error}");
    }
    Ok(Some(value))
}

/// Whether either copy is damaged, missing or out of date. A file that release 0.1.0 wrote has no spare, and passes.
pub fn copies_differ(path: &Path) -> bool {
    match [path, &spare_of(path)].map(read_bytes) {
        [Ok(Some(first)), Ok(None)] => first.starts_with(HEADER_START.as_bytes()),
        [Ok(first), Ok(spare)] => first != spare,
        _ => true,
    }
}

/// Picks the copy to believe, and returns its parsed value and its bytes.
fn choose<T: DeserializeOwned>(path: &Path, supported: u32) -> Result<Option<(T, Vec<u8>)>, FileError> {
    let parse = |bytes: &[u8]| durable::parse_versioned_toml::<T>(path, &String::from_utf8_lossy(bytes), supported);
    let take = |bytes: Vec<u8>| Ok(Some((parse(&bytes)?, bytes)));
    let damaged = || FileError::Damaged(path.to_owned());
    let spare = read_bytes(&spare_of(path));
    let has_spare = !matches!(spare, Ok(None));
    let sound_spare = spare.ok().flatten().and_then(|bytes| Some((sequence_of(&bytes)?, bytes)));
    let first = match (read_bytes(path), &sound_spare) {
        (Ok(Some(bytes)), _) => bytes,
        (_, Some((_, spare))) => return take(spare.clone()),
        (Ok(None), None) if has_spare => return Err(damaged()),
        (result, None) => return result.map(|_| None),
    };
    if let Some(sequence) = sequence_of(&first) {
        return take(sound_spare.filter(|(later, _)| *later > sequence).map_or(first, |(_, spare)| spare));
    }
    let spare = sound_spare.map(|(_, bytes)| bytes);
    // A later release may have changed the header, so a newer version is believed unless a flipped bit explains it.
    // A file with no header is from release 0.1.0, which leaves any spare out of date.
    let is_damaged = spare.as_ref().is_some_and(|spare| differ_by_one_bit(&first, spare));
    let has_header = first.starts_with(HEADER_START.as_bytes());
    match (parse(&first), spare) {
        (Err(error @ FileError::TooNew { .. }), _) if !is_damaged => Err(error),
        (Ok(value), _) if !has_header && !is_damaged => Ok(Some((value, first))),
        (_, Some(spare)) => take(spare),
        (Err(error), None) if !has_header => Err(error),
        (_, None) => Err(damaged()),
    }
}

fn read_bytes(path: &Path) -> Result<Option<Vec<u8>>, FileError> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_TOML_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(|_| Some(bytes)).map_err(FileError::io("read", path)),
    }
}

fn with_header(sequence: u64, text: &[u8]) -> Vec<u8> {
    let checksum = crc32c_joined([&sequence.to_le_bytes()[..], text]);
    [format!("{HEADER_START}{sequence}{HEADER_MIDDLE}{checksum:08x}\n").as_bytes(), text].concat()
}

/// The sequence number of a copy that matches its checksum.
fn sequence_of(bytes: &[u8]) -> Option<u64> {
    let (header, text) = str::from_utf8(bytes).ok()?.split_once('\n')?;
    let sequence = header.strip_prefix(HEADER_START)?.split_once(HEADER_MIDDLE)?.0.parse().ok()?;
    (with_header(sequence, text.as_bytes()) == bytes).then_some(sequence)
}

fn differ_by_one_bit(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.iter().zip(b).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>() == 1
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    struct State {
        generation: u64,
    }

    fn text(generation: u64) -> String {
        format!("version = 1\ngeneration = {generation}\n")
    }

    fn generation(path: &Path) -> u64 {
        read::<State>(path, 1).unwrap().unwrap().generation
    }

    #[test]
    fn any_flipped_bit_or_cut_in_either_copy_is_passed_over() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.toml");
        write(&path, &text(70)).unwrap();
        let sound = fs::read(&path).unwrap();
        let flipped = (0..sound.len() * 8).map(|bit| {
            let mut bytes = sound.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        for harmed in flipped.chain((0..sound.len()).map(|length| sound[..length].to_vec())) {
            for victim in [&path, &spare_of(&path)] {
                fs::write(victim, &harmed).unwrap();
                assert_eq!(peek(&path, 1).unwrap(), Some(State { generation: 70 }), "{harmed:?}");
                fs::write(victim, &sound).unwrap();
            }
        }
    }

    #[test]
    fn an_edited_missing_or_older_copy_is_mended() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.toml");
        write(&path, &text(1)).unwrap();
        let older = fs::read_to_string(&path).unwrap();
        write(&path, &text(2)).unwrap();
        let sound = fs::read_to_string(&path).unwrap();
        for victim in [&path, &spare_of(&path)] {
            for harmed in [Some(older.clone()), Some(sound.replace("generation = 2", "generation = 9")), None] {
                harmed.map_or_else(|| fs::remove_file(victim), |harmed| fs::write(victim, harmed)).unwrap();
                assert_eq!(generation(&path), 2);
                assert_eq!(fs::read_to_string(victim).unwrap(), sound);
            }
        }
        fs::write(&path, &sound[..sound.len() - 1]).unwrap();
        fs::remove_file(spare_of(&path)).unwrap();
        assert!(matches!(read::<State>(&path, 1), Err(FileError::Damaged(_))));
        remove(&path).unwrap();
        assert_eq!(read::<State>(&path, 1).unwrap(), None);
    }

    #[test]
    fn an_earlier_release_is_believed_and_a_later_one_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.toml");
        write(&path, &text(1)).unwrap();
        assert_eq!(durable::read_versioned_toml(&path, 1).unwrap(), Some(State { generation: 1 }));
        // That release begins a cluster file with a comment of its own.
        fs::write(&path, format!("# Keep this private.\n{}", text(5))).unwrap();
        assert_eq!(generation(&path), 5);
        fs::remove_file(&path).unwrap();
        assert_eq!(generation(&path), 5);

        let newer = fs::read_to_string(&path).unwrap().replace("version = 1", "version = 2");
        fs::write(&path, &newer).unwrap();
        assert!(matches!(read::<State>(&path, 1), Err(FileError::TooNew { found: 2, .. })));
        assert_eq!(fs::read_to_string(&path).unwrap(), newer);
    }
}
