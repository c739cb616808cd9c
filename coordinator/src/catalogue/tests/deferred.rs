//! No command's work grows with what is deleted.

use std::cell::Cell;

use capstan_proto::v1::delete_objects_request::Target;

use super::{renewal::renew, *};
use crate::{
    catalogue::{COMMAND_BLOCKS, command::Free, details, multipart, page::Page, queries::Owner, records::Part},
    consensus::kv::{KvError, Scan, Txn},
};

const LARGE_BLOCKS: usize = 2 * COMMAND_BLOCKS as usize + 7;
/// With two disks, each page or part that a command pays for takes about a dozen reads and writes.
const MOST_ROWS: usize = 16 * (COMMAND_BLOCKS / Part::LEAST_WORK) as usize;

/// Counts the rows that a command touches, and the blocks in the pages that it reads.
struct Metered<'a> {
    kv: &'a mut MemoryKv,
    rows: Cell<usize>,
    blocks: Cell<u64>,
}

impl Metered<'_> {
    fn touch(&self) {
        self.rows.update(|rows| rows + 1);
    }
}

impl View for Metered<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        self.touch();
        let value = View::get(self.kv, key)?;
        if let (b'm', Some(page)) = (key[0], &value) {
            self.blocks.update(|blocks| blocks + u64::from(Page::decode(page.as_slice()).unwrap().block_count()));
        }
        Ok(value)
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        Box::new(View::scan(self.kv, start, end).inspect(|_| self.touch()))
    }
}

impl Txn for Metered<'_> {
    fn put(&mut self, key: &[u8], value: Vec<u8>) {
        self.touch();
        self.kv.put(key, value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.touch();
        self.kv.delete(key);
    }
}

impl TestCatalogue {
    #[track_caller]
    fn run_bounded(&mut self, change: Change) -> Reply {
        let mut metered = Metered { kv: &mut self.kv, rows: Cell::new(0), blocks: Cell::new(0) };
        let reply = apply(&mut metered, &Command::new(change, 0).encode_to_vec()).unwrap();
        let (rows, blocks) = (metered.rows.get(), metered.blocks.get());
        assert!(rows <= MOST_ROWS && blocks <= COMMAND_BLOCKS, "one command touched {rows} rows and {blocks} blocks");
        Reply::decode(reply.as_slice()).unwrap().into_result().unwrap()
    }

    /// Frees everything that has been given up, asking too early and for too much, and returns the blobs freed.
    fn free_bounded(&mut self) -> usize {
        loop {
            let upload_ids: Vec<_> = queries::uploads(&self.kv, 0).map(|row| row.unwrap().0).collect();
            let retired_ids: Vec<_> = queries::retired(&self.kv, 0).map(|row| row.unwrap().0).collect();
            if upload_ids.is_empty() && retired_ids.is_empty() && !queries::has_deferred(&self.kv).unwrap() {
                break;
            }
            self.run_bounded(Change::Free(Free { upload_ids, retired_ids }));
            assert_consistent(&self.kv);
            self.run_bounded(Change::RunDeferred(()));
        }
        self.assert_holds(0);
        assert!(!self.kv.keys().any(|key| b"mU".contains(&key[0])));
        assert_eq!(queries::totals(&self.kv).unwrap().retired, 0);
        let garbage = queries::garbage(&self.kv, 0, usize::MAX).unwrap();
        assert!(requests::are_distinct(&garbage));
        garbage.len()
    }

    fn record_pages(&mut self, blob_id: u64, blocks: &[BlockRecord]) {
        for (page, first_index) in blocks.chunks(PAGE_BLOCKS as usize).zip((0..).step_by(PAGE_BLOCKS as usize)) {
            self.record(blob_id, first_index, page).unwrap();
        }
    }

    /// A multipart upload with parts of these numbers of blocks.
    fn multipart_of(&mut self, key: &str, sizes: &[usize]) -> (MultipartName, Vec<(u32, u64)>) {
        let name = self.create_multipart(key);
        let mut store = |(number, &size)| {
            let (blob_id, blocks) = (self.begin_part(&name, number).unwrap(), blocks(size));
            self.record_pages(blob_id, &blocks);
            self.run(requests::commit_upload(commit(blob_id, &blocks, size / 256 * 256))).unwrap();
            (number, blob_id)
        };
        let parts = (1..).zip(sizes).map(&mut store).collect();
        (name, parts)
    }
}

fn blocks(count: usize) -> Vec<BlockRecord> {
    vec![block(1, &[1, 2]); count]
}

/// Many short parts, an empty one and a long one.
fn mixed_sizes() -> Vec<usize> {
    [vec![1; 4500], vec![0, COMMAND_BLOCKS as usize + 1, 1]].concat()
}

#[test]
fn a_batch_of_large_objects_goes_at_once_and_is_freed_over_many_commands() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let sizes = [("a", 40_000), ("b", LARGE_BLOCKS), ("c", 40_000), ("d", 1)];
    sizes.iter().for_each(|(key, size)| _ = catalogue.put(key, &blocks(*size)));
    let abandoned = catalogue.begin(BUCKET, "e", 0.0).unwrap();
    catalogue.record_pages(abandoned, &blocks(70_000));

    let targets = sizes.map(|(key, _)| Target { key: key.into(), ..Default::default() }).into();
    let request =
        DeleteObjectsRequest { request_id: catalogue.id(), bucket: BUCKET.into(), targets, ..Default::default() };
    assert_eq!(catalogue.run_bounded(details::delete_objects(request).unwrap()).refusals, [0; 4]);
    assert!(
        sizes.iter().all(|(key, _)| catalogue.stat(key).is_none()) && queries::has_deferred(&catalogue.kv).unwrap()
    );

    let mut restored = TestCatalogue { kv: catalogue.kv.clone(), ..TestCatalogue::default() };
    renew(&mut restored, 0, 0);
    assert_eq!(restored.free_bounded(), 0);
    assert_eq!(catalogue.free_bounded(), 5);
}

#[test]
fn a_huge_multipart_upload_ends_in_bounded_commands_in_every_way() {
    let mut stored = TestCatalogue::with_nodes(&[1, 1]);
    let (name, parts) = stored.multipart_of("film", &mixed_sizes());
    let request_id = stored.id();
    let copy = || TestCatalogue { kv: stored.kv.clone(), ..stored };
    let delete = DeleteObjectRequest { request_id, bucket: BUCKET.into(), key: "film".into() };
    let endings = [
        (0, multipart::abort(AbortMultipartRequest { request_id, name: Some(name.clone()) })),
        (0, requests::delete_bucket(DeleteBucketRequest { request_id, name: BUCKET.into() })),
        // The parts that were left out are still being dropped when the object goes.
        (1, requests::delete_object(delete.clone())),
        (parts.len(), requests::delete_object(delete)),
    ];
    for (chosen, ending) in endings {
        let mut catalogue = copy();
        if chosen > 0 {
            catalogue.complete(&name, &parts[..chosen]).unwrap();
        }
        catalogue.run_bounded(ending.unwrap());
        assert!(queries::has_deferred(&catalogue.kv).unwrap() && catalogue.begin_part(&name, 1).is_err());
        assert_eq!(catalogue.free_bounded(), parts.len());
    }
}

#[test]
fn an_upgrade_gives_old_versions_their_buckets_which_they_keep_when_replaced() {
    let mut catalogue = TestCatalogue::before_upgrade(&[1, 1]);
    let versions: Vec<_> = (0..5000).map(|number| BlobId(catalogue.put(&format!("{number:04}"), &[]))).collect();
    let owner = |catalogue: &TestCatalogue, id| queries::owner(&catalogue.kv, id).unwrap();
    assert_eq!(owner(&catalogue, versions[0]), Owner::Unrecorded);
    catalogue.run_bounded(Change::RunDeferred(()));
    assert_eq!(owner(&catalogue, versions[4999]), Owner::Unrecorded);
    let newer = BlobId(catalogue.put("4999", &[]));
    assert_eq!(catalogue.run_deferred(), 2);
    assert!(versions.iter().chain([&newer]).all(|&id| owner(&catalogue, id) == Owner::Buckets(vec![BUCKET.into()])));
    assert_eq!(owner(&catalogue, BlobId(u64::MAX)), Owner::Nobody);
}
