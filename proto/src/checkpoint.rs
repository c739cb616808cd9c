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

use prost::Message;

use crate::{cluster_file::Secret, files, v1::Checkpoint};

const FILE_NAME: &str = "checkpoint";
/// Names the format and its version. It also keeps these signatures apart from the authority's others.
const MAGIC: &[u8; 8] = b"CAPSCKP1";
const MAX_FILE_BYTES: u64 = 8192;

impl Checkpoint {
    /// `None` unless `secret` is the cluster's own.
    pub fn signed(self, secret: &Secret) -> Option<Self> {
        Some(Self { signature: secret.vouch(&self.statement())?.into(), ..self })
    }

    /// Whether a coordinator of this cluster made it.
    pub fn is_genuine(&self, secret: &Secret) -> bool {
        secret.is_vouched_for(&self.statement(), &self.signature)
    }

    /// Greater for a later one.
    pub fn rank(&self) -> (u64, u64) {
        (self.generation, self.index)
    }

    /// The genuine one in a node's or a disk's folder. A damaged one proves nothing, and so counts as none.
    pub fn load(dir: &Path, secret: &Secret) -> Option<Self> {
        let mut bytes = Vec::new();
        File::open(dir.join(FILE_NAME)).ok()?.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
        Self::decode_length_delimited(bytes.strip_prefix(MAGIC)?).ok().filter(|found| found.is_genuine(secret))
    }

    /// Overwrites the one in a folder in place, which needs no free space. An older one is still true, so a sync is
    /// optional.
    pub fn store(&self, dir: &Path, sync: bool) -> io::Result<()> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(dir.join(FILE_NAME))?;
        file.write_all_at(&[&MAGIC[..], &self.encode_length_delimited_to_vec()].concat(), 0)?;
        if sync { file.sync_data().and_then(|()| files::sync_dir(dir)) } else { Ok(()) }
    }

    fn statement(&self) -> Vec<u8> {
        [&MAGIC[..], &Self { signature: Default::default(), ..self.clone() }.encode_to_vec()].concat()
    }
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
        let checkpoint = Checkpoint { generation: 3, index: 70, ..Checkpoint::default() }.signed(&own).unwrap();
        checkpoint.store(dir.path(), false).unwrap();
        assert_eq!(Checkpoint::load(dir.path(), &own), Some(checkpoint));
        assert_eq!(Checkpoint::load(dir.path(), &other), None);

        let path = dir.path().join(FILE_NAME);
        let sound = fs::read(&path).unwrap();
        for at in 0..sound.len() {
            let mut bytes = sound.clone();
            bytes[at] ^= 1;
            fs::write(&path, bytes).unwrap();
            assert_eq!(Checkpoint::load(dir.path(), &own), None, "flipped at {at}");
        }
    }
}
