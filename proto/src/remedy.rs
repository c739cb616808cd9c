//! The commands that `capstan doctor` and the warnings of `capstan status` tell an operator to run.
//!
//! Wrong advice can cost a machine or data, so all of it is tested. `tests/cluster/remedies` matches on this enum,
//! and does not compile until a new variant has a test that runs it. It also fails if a finding or a warning spells
//! out a command by itself.

use std::{fmt, path::Path};

/// A piece of advice, displayed as whole sentences. Commands are in backticks, and the operator fills in any word in
/// capitals.
#[derive(Clone, Copy, Debug)]
pub enum Remedy<'a> {
    /// For a user who has no cluster.
    StartCluster,
    /// For a cluster with no disks.
    AddFirstDisk,
    /// Gives the node with this name or address a further disk.
    AddDisk(&'a str),
    /// Gives the disk at this path back to the node at this address, which has forgotten it.
    AddDiskAgain(&'a str, &'a str),
    /// Swaps the disk with this id, which still works.
    ReplaceDisk(u32),
    /// Replaces the disk with this id, which no longer works.
    ReplaceDeadDisk(u32),
    /// Brings in a further machine, with a disk and perhaps a coordinator.
    AddMachine,
    /// Forgets the node with this name or address.
    RemoveNode(&'a str),
    /// Forgets the coordinator with this name or address.
    RemoveCoordinator(&'a str),
    /// For a cluster that has lost most of its coordinators.
    Recover,
    /// For blocks that have no sound copy.
    ListLostObjects,
    /// For a film or a sound whose bit rate could not be read.
    GiveBitRate,
    /// For a catalogue of which the nodes have no current backup.
    BackUp,
    /// For what the cluster repairs by itself.
    Wait,
    /// Renews the credentials in this cluster file.
    RenewCredentials(&'a Path),
    /// For credentials that are past renewal.
    CreateCredentials,
    /// Hides this file from other users.
    RestrictFile(&'a Path),
}

impl fmt::Display for Remedy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::StartCluster => write!(f, "Start a cluster with `capstan up --disk PATH`."),
            Self::AddFirstDisk => write!(f, "Start a machine again with a disk, as in `capstan up --disk PATH`."),
            Self::AddDisk(node) => {
                write!(f, "Add a disk on a drive of its own with `capstan disk add PATH --node {}`.", word(node))
            }
            Self::AddDiskAgain(path, node) => write!(
                f,
                "If it is mounted there, run `capstan disk add {} --node {}`, with the size after the path if it had one.",
                word(path),
                word(node)
            ),
            Self::ReplaceDisk(id) => {
                write!(f, "Move its blocks to a folder on another drive with `capstan disk replace {id} PATH`.")
            }
            Self::ReplaceDeadDisk(id) => {
                write!(f, "If it is dead, mount another drive and run `capstan disk replace {id} PATH`.")
            }
            Self::AddMachine => write!(
                f,
                "Add a machine: run `capstan invite --out invitation` here, copy that file, and run \
                 `capstan up --join invitation --disk PATH` there."
            ),
            Self::RemoveNode(node) => {
                write!(f, "If it is lost for good, run `capstan disk remove --node {}`.", word(node))
            }
            Self::RemoveCoordinator(member) => {
                write!(f, "To do without it, run `capstan member rm {}`.", word(member))
            }
            Self::Recover => write!(
                f,
                "If they are lost for good, stop the rest, run `capstan up --recover` on one of those (or give its \
                 coordinator that flag), and start them again."
            ),
            Self::ListLostObjects => write!(f, "`capstan verify` names the objects; store those again."),
            Self::GiveBitRate => {
                write!(f, "Store each again with its highest rate, as in `capstan put FILE BUCKET/KEY --bitrate RATE`.")
            }
            Self::BackUp => write!(f, "Until then, keep one elsewhere with `capstan backup FILE`."),
            Self::Wait => write!(f, "`capstan wait` follows the cluster's own repairs."),
            Self::RenewCredentials(file) => {
                let file = word(&file.to_string_lossy());
                write!(f, "Run `capstan ls --cluster {file}` as the file's owner, which renews them.")
            }
            Self::CreateCredentials => write!(
                f,
                "A machine joins again with a new invitation. For anything else, the administrator makes a new file \
                 with `capstan credentials create NAME --role ROLE --out FILE`."
            ),
            Self::RestrictFile(file) => write!(f, "Run `chmod o-rwx -- {}`.", word(&file.to_string_lossy())),
        }
    }
}

/// Quotes text, if need be, so that a shell takes it as one word and expands nothing in it.
fn word(text: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "/._-:@+,".contains(letter);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.to_owned();
    }
    format!("'{}'", text.replace(char::is_control, "?").replace('\'', r"'\''"))
}
