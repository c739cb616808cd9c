//! Checkpoints: signed statements of how far the catalogue's history has got.
//!
//! The leader gives them to the nodes, which keep the latest in their folders and on their disks. A coordinator that is
//! shown one beyond its own history knows that it has been replaced, or put back from an older copy. Only a holder of the
//! cluster's secret can make one, so neither damage at a node nor a lie can stop a coordinator.

use std::{
    fs::{File, OpenOptions},
    io::{self, Read},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use capstan_files::durable;
use capstan_proto::v1::Checkpoint;
use prost::Message;

use crate::cluster_file::Secret;

const FILE_NAME: &str = "checkpoint";
/// Names the format and its version. It also keeps these signatures apart from the authority's others.
const MAGIC: &[u8; 8] = b"CAPSCKP1";
const MAX_FILE_BYTES: u64 = 8192;

/// Signs a checkpoint. Returns `None` unless `secret` is the cluster's own.
pub fn sign(checkpoint: Checkpoint, secret: &Secret) -> Option<Checkpoint> {
    Some(Checkpoint { signature: secret.vouch(&statement(&checkpoint))?.into(), ..checkpoint })
}

/// Whether a coordinator of this cluster made the checkpoint.
pub fn is_genuine(checkpoint: &Checkpoint, secret: &Secret) -> bool {
    secret.is_vouched_for(&statement(checkpoint), &checkpoint.signature)
}

/// Reads the checkpoint in a node's or a disk's folder. A damaged one proves nothing, and so counts as none.
pub fn load(dir: &Path, secret: &Secret) -> Option<Checkpoint> {
    let mut bytes = Vec::new();
    File::open(dir.join(FILE_NAME)).ok()?.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
    Checkpoint::decode_length_delimited(bytes.strip_prefix(MAGIC)?).ok().filter(|found| is_genuine(found, secret))
}

/// Overwrites the checkpoint in a folder in place, which needs no free space. An older one is still true, so a sync is
/// optional.
pub fn store(checkpoint: &Checkpoint, dir: &Path, sync: bool) -> io::Result<()> {
    let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(dir.join(FILE_NAME))?;
    file.write_all_at(&[&MAGIC[..], &checkpoint.encode_length_delimited_to_vec()].concat(), 0)?;
    if sync { file.sync_data().and_then(|()| durable::sync_dir(dir)) } else { Ok(()) }
}

/// The bytes that the signature covers.
fn statement(checkpoint: &Checkpoint) -> Vec<u8> {
    [&MAGIC[..], &Checkpoint { signature: Default::default(), ..checkpoint.clone() }.encode_to_vec()].concat()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::cluster_file::ClusterFile;

    #[test]
    fn only_an_unaltered_checkpoint_of_this_cluster_is_loaded() {
        let dir = tempfile::tempdir().unwrap();
        let [own, other] = [(); 2].map(|()| ClusterFile::generate(Vec::new()).secret);
        let checkpoint = sign(Checkpoint { generation: 3, index: 70, ..Checkpoint::default() }, &own).unwrap();
        store(&checkpoint, dir.path(), false).unwrap();
        assert_eq!(load(dir.path(), &own), Some(checkpoint));
        assert_eq!(load(dir.path(), &other), None);

        let path = dir.path().join(FILE_NAME);
        let sound = fs::read(&path).unwrap();
        for at in 0..sound.len() {
            let mut bytes = sound.clone();
            bytes[at] ^= 1;
            fs::write(&path, bytes).unwrap();
            assert_eq!(load(dir.path(), &own), None, "flipped at {at}");
        }
    }
}
