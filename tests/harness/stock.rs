//! The objects that a test has stored, for filling disks and emptying them again.

use std::collections::BTreeMap;

use capstan_client::{Error, PutOptions};

use super::{Cluster, Data, items, number, wait_until};

struct Object {
    data: Data,
    blocks: u64,
}

/// Objects in `media`, under keys that count up.
pub(crate) struct Stock {
    objects: BTreeMap<u64, Object>,
    copies: u32,
    next_key: u64,
    /// The number of block copies in the cluster that belong to other objects.
    other_blocks: u64,
}

impl Stock {
    /// `other_blocks` is the number of block copies that belong to objects which the test stores by other means.
    pub(crate) fn new(copies: u32, other_blocks: u64) -> Self {
        Self { objects: BTreeMap::new(), copies, next_key: 0, other_blocks }
    }

    /// Stores one more object. Returns false if the cluster says that it is full.
    #[track_caller]
    pub(crate) fn put(&mut self, cluster: &Cluster, length: u64, block_bytes: u64) -> bool {
        self.next_key += 1;
        let (key, data) = (self.next_key.to_string(), Data::new(length).variant(self.next_key));
        let options = PutOptions::new().copies(self.copies).block_bytes(block_bytes as u32);
        match cluster.block_on(cluster.client().put("media", &key, &data.to_vec()[..], options)) {
            Ok(_) => self.objects.insert(self.next_key, Object { data, blocks: length.div_ceil(block_bytes) }),
            Err(Error::NoSpace(_)) => return false,
            Err(error) => panic!("cannot put media/{key}: {error}"),
        };
        true
    }

    /// Returns the total size of all the objects' copies.
    pub(crate) fn bytes(&self) -> u64 {
        self.objects.values().map(|object| object.data.len() * u64::from(self.copies)).sum()
    }

    /// Deletes each object for which `is_chosen` says so, and waits until the disks have freed them.
    pub(crate) fn delete(&mut self, cluster: &Cluster, mut is_chosen: impl FnMut() -> bool) {
        for (key, _) in self.objects.extract_if(.., |_, _| is_chosen()) {
            cluster.block_on(cluster.client().delete("media", &key.to_string())).unwrap();
        }
        let blocks = self.objects.values().map(|object| object.blocks * u64::from(self.copies)).sum::<u64>();
        wait_until("the deleted objects are freed", || {
            // Freeing takes half a minute, and asking more often than this would load the machine.
            std::thread::sleep(std::time::Duration::from_millis(500));
            let on_disks: u64 = items(&cluster.status()["disks"]).iter().map(|disk| number(&disk["blocks"])).sum();
            on_disks == blocks + self.other_blocks
        });
    }

    /// Asserts that every object reads back.
    #[track_caller]
    pub(crate) fn expect_all(&self, cluster: &Cluster) {
        for (key, object) in &self.objects {
            let read = async { cluster.client().read("media", &key.to_string(), ..).await?.bytes().await };
            object.data.expect_all(&cluster.block_on(read).unwrap()[..]);
        }
    }
}
