//! Uploads that stay open while disks come and go.

use super::*;
use crate::catalogue::{
    command::{DrainDisks, Relocation, Remap, RemoveDisks},
    records::Mark,
};

impl TestCatalogue {
    fn remove_dead(&mut self, disk_id: u32) {
        let command = RemoveDisks { empty_disk_ids: Vec::new(), dead_disk_ids: vec![disk_id] };
        self.run(Ok(Change::RemoveDisks(command))).unwrap();
    }

    fn relocate(&mut self, blob_id: u64, old: &[u32], new: &[u32]) {
        let moved = Relocation { blob_id, index: 0, old_disk_ids: old.into(), new_disk_ids: new.into() };
        let mark = Mark { generation: 0, term: 1, sequence: self.id() };
        self.run(Ok(Change::Remap(Remap { mark, relocations: vec![moved], ..Remap::default() }))).unwrap();
    }

    fn holders(&self, version: u64) -> Vec<Vec<u32>> {
        let runs = queries::map(&self.kv, BlobId(version), 0).unwrap();
        runs.into_iter().flat_map(|run| run.blocks).map(|block| block.disk_ids).collect()
    }
}

#[test]
fn a_page_grows_and_keeps_the_places_that_maintenance_gave_its_blocks() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1, 1]);
    let (blob_id, blocks) = (catalogue.begin(BUCKET, "live", 0.0).unwrap(), [1, 2, 3].map(|n| block(n, &[1, 2])));
    catalogue.record(blob_id, 0, &blocks[..1]).unwrap();
    catalogue.relocate(blob_id, &[1, 2], &[2, 3]);
    catalogue.remove_dead(1);
    for count in [2, 1, 0] {
        catalogue.record(blob_id, 0, &blocks[..count]).unwrap();
    }
    assert_eq!(catalogue.record(blob_id, 0, &blocks[1..]).unwrap_err().reason, Reason::Conflict);
    assert_eq!(
        catalogue.run(requests::commit_upload(commit(blob_id, &blocks[..1], 0))).unwrap_err().reason,
        Reason::Invalid
    );
    catalogue.run(requests::commit_upload(commit(blob_id, &blocks, 0))).unwrap();
    assert_eq!(catalogue.holders(blob_id), [[2, 3], [1, 2], [1, 2]]);
    let usage = queries::usage(&catalogue.kv).unwrap();
    assert!(usage.iter().map(|(_, it)| (it.bytes, it.current_bytes)).eq([(5, 5), (6, 6), (1, 1)]));
}

#[test]
fn an_upload_never_commits_with_a_block_whose_disks_were_all_removed() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1, 1]);
    let blocks = [block(1, &[1, 2]), block(2, &[2, 3])];
    let [recorded, unrecorded] = ["a", "b"].map(|key| catalogue.begin(BUCKET, key, 0.0).unwrap());
    catalogue.record(recorded, 0, &blocks).unwrap();
    catalogue.remove_dead(1);
    catalogue.remove_dead(2);
    let before = catalogue.kv.clone();
    for blob_id in [recorded, unrecorded] {
        let refusal = catalogue.run(requests::commit_upload(commit(blob_id, &blocks, 0))).unwrap_err();
        assert!(refusal.reason == Reason::Corrupt && refusal.message.contains("lost every copy"), "{refusal}");
    }
    assert!(catalogue.kv == before);
}

#[test]
fn a_writer_that_says_nothing_of_drains_is_waited_for_until_its_second_page() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1, 1]);
    let blob_id = catalogue.begin(BUCKET, "live", 0.0).unwrap();
    catalogue.run(Ok(Change::DrainDisks(DrainDisks { disk_ids: vec![3], cancel: false }))).unwrap();
    let page = vec![block(1, &[1, 2]); PAGE_BLOCKS as usize];
    let drains = [0, 0, PAGE_BLOCKS].map(|first_index| {
        catalogue.record(blob_id, first_index, &page).unwrap();
        queries::upload(&catalogue.kv, BlobId(blob_id)).unwrap().drains
    });
    assert_eq!(drains, [0, 0, 1]);
}

#[test]
fn a_log_from_before_the_upgrade_replays_as_it_did() {
    let mut catalogue = TestCatalogue::before_upgrade(&[1, 1, 1]);
    let (blob_id, page) =
        (catalogue.begin(BUCKET, "live", 0.0).unwrap(), vec![block(1, &[1, 2]); PAGE_BLOCKS as usize]);
    catalogue.record(blob_id, 0, &page).unwrap();
    catalogue.relocate(blob_id, &[1, 2], &[2, 3]);
    catalogue.remove_dead(1);
    assert!(catalogue.record(blob_id, PAGE_BLOCKS, &page).unwrap_err().message.contains("no disk 1"));
    catalogue.run(requests::commit_upload(commit(blob_id, &page, page.len()))).unwrap();
    assert_eq!(catalogue.holders(blob_id)[0], [1, 2]);
    let totals = queries::totals(&catalogue.kv).unwrap();
    assert_eq!((totals.format, totals.upload_revision), (4, 0));
}
