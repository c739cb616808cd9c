//! A catalogue that goes on from a backup.

use super::*;
use crate::catalogue::{Renewal, command::Free, queries::Blob};

pub(super) fn renew(catalogue: &mut TestCatalogue, known_generation: u64, unix_ms: u64) {
    let renewal = Renewal::after(queries::totals(&catalogue.kv).unwrap(), known_generation, unix_ms);
    while renewal.step(&mut catalogue.kv).unwrap() {}
    assert_consistent(&catalogue.kv);
}

#[test]
fn nothing_that_was_due_for_deletion_before_is_deleted_from_a_disk_after() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let blocks = [block(9, &[1, 2])];
    let [kept, retired, freed] = ["kept", "retired", "freed"].map(|key| catalogue.put(key, &blocks));
    ["retired", "freed"].into_iter().for_each(|key| drop(catalogue.delete(key).unwrap()));
    catalogue.run(Ok(Change::Free(Free { upload_ids: Vec::new(), retired_ids: vec![freed] }))).unwrap();
    // More than one step's worth. Any of them may have been committed after the backup.
    let uploads: Vec<_> = (0..300).map(|_| catalogue.begin(BUCKET, "late", 0.0).unwrap()).collect();
    renew(&mut catalogue, 0, 0);

    catalogue.run(Ok(Change::Free(Free { upload_ids: uploads.clone(), retired_ids: vec![retired] }))).unwrap();
    assert_eq!(queries::garbage(&catalogue.kv, 0, 10).unwrap(), [0; 0]);
    assert_eq!(queries::totals(&catalogue.kv).unwrap().pending_deletes(), 0);
    assert!(matches!(queries::blob(&catalogue.kv, kept), Ok(Blob::Current(_))));
    assert!(queries::usage(&catalogue.kv).unwrap().iter().all(|(_, usage)| usage.blocks == 1));
    let late_commit = catalogue.run(requests::commit_upload(commit(uploads[0], &blocks, 0)));
    assert_eq!(late_commit.unwrap_err().reason, Reason::NoSuchUpload);
}

#[test]
fn a_disk_that_the_backup_missed_keeps_its_id_and_no_new_disk_takes_it() {
    let mut catalogue = TestCatalogue::with_nodes(&[1]);
    assert_eq!(catalogue.register(2, &[(20, 2)]).unwrap_err().reason, Reason::Conflict);
    // Even a clock that was reset gives a later generation than the nodes know.
    renew(&mut catalogue, 77, 5);
    assert_eq!(queries::totals(&catalogue.kv).unwrap().generation, 78);
    assert!(catalogue.register(3, &[(30, 0)]).unwrap()[0] > 10_000);
    assert_eq!(catalogue.register(2, &[(20, 2)]).unwrap(), [2]);
    assert_eq!(catalogue.register(4, &[(40, 2)]).unwrap_err().reason, Reason::Conflict);
}
