//! Listings with a delimiter.

use std::{cell::Cell, collections::BTreeSet};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::{
    catalogue::listing,
    consensus::kv::{KvError, Scan},
};

fn request(prefix: &str, delimiter: &str, after: &str, limit: u32) -> ListObjectsRequest {
    let [bucket, prefix, delimiter, start_after] = [BUCKET, prefix, delimiter, after].map(String::from);
    ListObjectsRequest { bucket, prefix, start_after, limit, delimiter, ..Default::default() }
}

fn word(rng: &mut StdRng, letters: std::ops::Range<usize>) -> String {
    (0..rng.random_range(letters)).map(|_| *["a", "b", "/", " ", "0", "映"].choose(rng).unwrap()).collect()
}

#[test]
fn pages_give_each_key_and_common_prefix_once_and_in_order() {
    let (mut catalogue, mut rng) = (TestCatalogue::with_nodes(&[1]), StdRng::seed_from_u64(1));
    let keys: BTreeSet<_> = (0..200).map(|_| word(&mut rng, 1..6)).collect();
    for key in &keys {
        catalogue.put(key, &[]);
    }
    for _ in 0..300 {
        let (prefix, delimiter, mut after) = (word(&mut rng, 0..2), word(&mut rng, 0..3), word(&mut rng, 0..3));
        let entry = |rest: &str| match rest.split_once(&delimiter).filter(|_| !delimiter.is_empty()) {
            Some((folder, _)) => (format!("{prefix}{folder}{delimiter}"), true),
            None => (format!("{prefix}{rest}"), false),
        };
        let entries = keys.iter().filter_map(|key| key.strip_prefix(&prefix)).map(entry);
        let wanted: Vec<_> = entries.filter(|(name, _)| *name > after).collect::<BTreeSet<_>>().into_iter().collect();
        let (mut listed, limit) = (Vec::new(), rng.random_range(1..9));
        loop {
            let page = listing::objects(&catalogue.kv, request(&prefix, &delimiter, &after, limit)).unwrap();
            let keys = page.objects.into_iter().map(|object| (object.key, false));
            let names: BTreeSet<_> = keys.chain(page.prefixes.into_iter().map(|prefix| (prefix, true))).collect();
            assert_eq!(names.len(), (wanted.len() - listed.len()).min(limit as usize));
            listed.extend(names);
            assert_eq!(page.truncated, listed.len() < wanted.len());
            if !page.truncated {
                break;
            }
            after.clone_from(&listed.last().unwrap().0);
        }
        assert_eq!(listed, wanted, "{prefix:?} by {delimiter:?}");
    }
}

/// Counts the rows that scans yield.
struct Counting<'a>(&'a MemoryKv, Cell<usize>);

impl View for Counting<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        View::get(self.0, key)
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        Box::new(self.0.scan(start, end).inspect(|_| self.1.set(self.1.get() + 1)))
    }
}

#[test]
fn a_page_reads_one_row_of_each_common_prefix() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    for number in 0..500 {
        catalogue.put(&format!("{}/{number}", number % 10), &[]);
    }
    let view = Counting(&catalogue.kv, Cell::new(0));
    let page = listing::objects(&view, request("", "/", "2/", 3)).unwrap();
    assert_eq!(page.prefixes, ["3/", "4/", "5/"]);
    assert_eq!(view.1.get(), 5, "one to pass 2/, and one to know that there is more");
}

#[test]
fn a_page_of_uploads_may_end_among_those_of_one_key() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    let ids = ["a", "a", "a b", "a/1", "a/2", "b"].map(|key| catalogue.create_multipart(key).id);
    let list = |after, after_id, limit| {
        let request = ListMultipartsRequest { page: Some(request("", "/", after, limit)), after_id };
        let page = listing::multiparts(&catalogue.kv, request).unwrap();
        let ids: Vec<_> = page.uploads.into_iter().map(|upload| upload.name.unwrap().id).collect();
        (ids, page.prefixes.concat(), page.truncated)
    };
    assert_eq!(list("", None, 1), (vec![ids[0]], String::new(), true));
    assert_eq!(list("a", Some(ids[0]), 3), (vec![ids[1], ids[2]], "a/".to_owned(), true));
    assert_eq!(list("a", None, 1), (vec![ids[2]], String::new(), true));
    assert_eq!(list("a/", None, 1), (vec![ids[5]], String::new(), false));
}
