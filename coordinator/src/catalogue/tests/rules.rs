//! Limits, refusals and the cases that generated operations do not reach.

use capstan_proto::{
    ids::{NodeId, SessionId},
    limits::{DEFAULT_BLOCK_BYTES, MAP_REPLY_BLOCKS, MAX_OBJECT_BLOCKS},
};

use super::*;
use crate::{
    catalogue::{
        apply::REMEMBERED_REPLIES,
        command::RemoveSessions,
        format::FORMAT,
        records::{Part, Totals, Version},
        tables::{TOTALS, VERSIONS},
    },
    consensus::kv::ApplyError,
};

fn reason<T: std::fmt::Debug>(result: Result<T, Failure>) -> Reason {
    result.unwrap_err().reason
}

#[test]
fn a_bad_commit_changes_nothing_and_can_be_corrected() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let blob_id = catalogue.begin(BUCKET, "film", 0.0).unwrap();
    let one = |block| commit(blob_id, &[block], 0);
    let good = one(block(9, &[1, 2]));
    let rated = |mean_bits_per_second, peak_bits_per_second| CommitUploadRequest {
        rate: Some(MediaRate { mean_bits_per_second, peak_bits_per_second, duration_ms: 5 }),
        ..good.clone()
    };
    let run_at = |first_index| Some(BlockRun { first_index, ..good.run.clone().unwrap() });
    let bad = [
        one(block(0, &[1, 2])),
        one(block(DEFAULT_BLOCK_BYTES + 1, &[1, 2])),
        one(block(9, &[1])),
        one(block(9, &[1, 1])),
        one(block(9, &[1, 3])),
        commit(blob_id, &vec![block(9, &[1, 2]); 257], 0),
        rated(0, 5),
        rated(6, 5),
        rated(5, u64::MAX),
        CommitUploadRequest { size: 8, ..good.clone() },
        CommitUploadRequest { content_type: "a/b\r\nc: d".into(), ..good.clone() },
        CommitUploadRequest { run: None, ..good.clone() },
        CommitUploadRequest { run: run_at(1), ..good.clone() },
        CommitUploadRequest { run: run_at(PAGE_BLOCKS), ..good.clone() },
        CommitUploadRequest { run: run_at(MAX_OBJECT_BLOCKS), ..good.clone() },
    ];
    let before = catalogue.kv.clone();
    for (case, request) in bad.into_iter().enumerate() {
        assert_eq!(reason(catalogue.run(requests::commit_upload(request))), Reason::Invalid, "case {case}");
        assert!(catalogue.kv == before, "case {case}");
    }
    let reply = catalogue.run(requests::commit_upload(rated(5, 6))).unwrap();
    let object = reply.object.describe(reply.bucket_name, reply.key);
    assert_eq!((object.rate, object.etag), (rated(5, 6).rate, format!("{blob_id:016x}")));
    assert_eq!((object.copies, object.block_count, object.block_bytes), (2.0, 1, 9));
}

#[test]
fn pages_are_in_order_and_never_rewritten() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let blob_id = catalogue.begin(BUCKET, "film", 0.0).unwrap();
    let page = |length| vec![block(length, &[1, 2]); PAGE_BLOCKS as usize];
    catalogue.record(blob_id, 0, &page(9)[1..]).unwrap();
    assert_eq!(reason(catalogue.record(blob_id, PAGE_BLOCKS, &page(9))), Reason::Invalid);
    catalogue.record(blob_id, 0, &page(9)).unwrap();
    assert_eq!(reason(catalogue.record(blob_id, 0, &page(8))), Reason::Conflict);
}

#[test]
fn the_map_of_a_version_of_several_blobs_comes_in_bounded_replies() {
    let mut catalogue = TestCatalogue::with_nodes(&[1, 1]);
    let parts = [300, 0, MAP_REPLY_BLOCKS, 1].map(|block_count| {
        let blocks: Vec<_> = (1..=block_count).map(|length| block(length, &[1, 2])).collect();
        Part { blob_id: catalogue.put(&block_count.to_string(), &blocks), block_count }
    });
    VERSIONS.put(&mut catalogue.kv, 99_u64, &Version { parts: parts.to_vec(), ..Version::default() });
    let (mut found, mut replies) = (Vec::new(), 0);
    while let runs @ [_, ..] = &queries::map(&catalogue.kv, BlobId(99), found.len() as u32).unwrap()[..] {
        for run in runs {
            found.extend(run.blocks.iter().zip(run.first_index..).map(|(block, at)| (run.blob_id, at, block.length)));
        }
        replies += 1;
    }
    let expected = parts.iter().flat_map(|part| (0..part.block_count).map(|at| (part.blob_id, at, at + 1)));
    assert!(found.into_iter().eq(expected));
    assert_eq!(replies, 2);
    assert_eq!(queries::map(&catalogue.kv, BlobId(99), u32::MAX), Ok(Vec::new()));
}

#[test]
fn a_disk_follows_its_label_and_a_strange_label_is_refused() {
    let mut catalogue = TestCatalogue::with_nodes(&[2, 1]);
    let nodes = |catalogue: &TestCatalogue| {
        queries::nodes(&catalogue.kv).unwrap().into_iter().map(|(id, _)| id).collect::<Vec<_>>()
    };
    assert_eq!(catalogue.register(2, &[(3, 0), (1, 1), (7, 0)]), Ok(vec![3, 1, 4]));
    let (_, moved) = &queries::disks(&catalogue.kv).unwrap()[0];
    assert_eq!((moved.node_id, moved.path.as_str()), (2, "/node2/1"));
    assert_eq!(nodes(&catalogue), [NodeId(1), NodeId(2)]);
    assert_eq!(catalogue.register(3, &[(2, 2)]), Ok(vec![2]));
    assert_eq!(nodes(&catalogue), [NodeId(2), NodeId(3)]);

    let before = catalogue.kv.clone();
    assert_eq!(reason(catalogue.register(3, &[(8, 0), (9, 5)])), Reason::Conflict);
    assert_eq!(reason(catalogue.register(3, &[(2, 1)])), Reason::Conflict);
    assert_eq!(reason(catalogue.register(3, &[(2, 2), (2, 2)])), Reason::Invalid);
    assert!(catalogue.kv == before);
}

#[test]
fn remembered_replies_are_bounded() {
    let mut catalogue = TestCatalogue::with_nodes(&[]);
    let first = requests::create_bucket(
        CreateBucketRequest { request_id: 1, name: BUCKET.into(), public: false, ..Default::default() },
        0,
    );
    for _ in 1..REMEMBERED_REPLIES {
        assert_eq!(reason(catalogue.delete("nothing")), Reason::NoSuchObject);
    }
    assert!(catalogue.run(first.clone()).is_ok());
    let rows = catalogue.kv.len();
    catalogue.delete("nothing").unwrap_err();
    assert_eq!(reason(catalogue.run(first)), Reason::BucketExists);
    assert_eq!(catalogue.kv.len(), rows);
}

#[test]
fn sessions_are_a_set() {
    let mut catalogue = TestCatalogue::default();
    for id in [5, 3, 5, 4] {
        catalogue.run(Ok(Change::AddSession(id))).unwrap();
    }
    catalogue.run(Ok(Change::RemoveSessions(RemoveSessions { session_ids: vec![4, 4, 9] }))).unwrap();
    assert_eq!(queries::sessions(&catalogue.kv), Ok(vec![SessionId(3), SessionId(5)]));
    assert_eq!(queries::totals(&catalogue.kv).unwrap().sessions, 2);
}

#[test]
fn newer_formats_are_refused_untouched() {
    let mut kv = MemoryKv::new();
    let known = Command::new(Change::AddSession(1), 0);
    // The release before can follow a leader of this one until something new is asked for.
    assert_eq!((known.format, Command::new(Change::RevokeCredentials(1), 0).format), (3, 4));
    for newer in [Command { format: FORMAT + 1, ..known.clone() }, Command { change: None, ..known.clone() }] {
        assert!(matches!(apply(&mut kv, &newer.encode_to_vec()), Err(ApplyError::TooNew)));
    }
    assert!(kv.is_empty());
    TOTALS.put(&mut kv, "", &Totals { format: FORMAT + 1, ..Totals::default() });
    assert!(matches!(apply(&mut kv, &known.encode_to_vec()), Err(ApplyError::TooNew)));
    assert!(queries::totals(&kv).is_err() && kv.len() == 1);
}
