//! Holds the stored formats to the bytes in `golden.txt`, which were written by the code of release 0.1.1.
//!
//! Each line has a message's name, a case, and the encoded message in hex. Never change a line. For a new message or
//! field, add a line that sets it.

use std::collections::BTreeSet;

use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use prost_types::FileDescriptorSet;

use super::{commands::*, events::*, lifecycle::*, raft::*, recordings::*, records::*};

fn golden() -> impl Iterator<Item = (&'static str, &'static str, Vec<u8>)> {
    include_str!("golden.txt").lines().map(|line| {
        let mut words = line.split(' ');
        let (name, case, hex) = (words.next().unwrap(), words.next().unwrap(), words.next().unwrap_or_default());
        (name, case, (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect())
    })
}

/// Decodes `bytes` as the message with this name, and encodes the result again.
fn round_trip(name: &str, bytes: &[u8]) -> Vec<u8> {
    macro_rules! one_of {
        ($($message:ident)*) => {
            match name {
                $(stringify!($message) => $message::decode(bytes).unwrap().encode_to_vec(),)*
                _ => panic!("add {name} to this list"),
            }
        };
    }
    one_of! {
        BucketProperties SetBucketProperties SetObjectTags
        AbortMultipart AccessKey Base BeginUpload Boost Bucket Class Command CommitUpload CompleteMultipart Condition
        CreateBucket CreateKey CreateMultipart Credentials Deferred DeleteBucket DeleteKey DeleteObject DeleteObjects
        Description Digests Disk DrainDisks Extent Free Invitation Label Layout MaintenanceState Mark MemberRecord
        Membership Meta Metadata Multipart MultipartName Node Object Page Pairs Part Popularity Rate RecordKeys
        RecordedKey RegisterNode Relayout Relocation Remap RemoveDisks RemoveSessions Reply Retired RevokeInvitations
        Revoked Rotate Run SealKeys SetCopies SetNames Swept Switch Target Totals UpdateBucket UpdateObject Upload Usage
        AcknowledgeEvents EventQueue SealWebhook SetEventRules Subscribe Subscription Subscriptions Unsubscribe
        BeginRecording RecordedPart Recording RecordingUpdate UpdateRecordings WriteLease
        ClockGap Expire Expiry ExpiryClock NoteUse
        Version Indexed SetIndex FolderRename ObjectName RenameFolder RenameObject SetMultipartLayout
        OldVersion SetVersioning RestoreVersion EmptyTrash SetLock
        Group Span Regrouping
    }
}

#[test]
fn stored_bytes_decode_and_encode_unchanged() {
    for (name, case, bytes) in golden() {
        assert_eq!(round_trip(name, &bytes), bytes, "{name} {case}");
        if case == "default" {
            // This catches a nested message that was always written and has become optional.
            assert_eq!(round_trip(name, &[]), bytes, "{name}");
        }
    }
}

#[test]
fn the_golden_bytes_set_every_field_of_every_message() {
    let descriptors = FileDescriptorSet::decode(&include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"))[..]);
    let files = descriptors.unwrap().file.into_iter().filter(|file| file.package().starts_with("capstan.stored."));
    let mut messages = BTreeSet::new();
    for message in files.flat_map(|file| file.message_type) {
        let mut present = BTreeSet::new();
        for (.., bytes) in golden().filter(|&(name, case, _)| name == message.name() && case != "default") {
            let mut rest = bytes.as_slice();
            while !rest.is_empty() {
                let (number, wire_type) = decode_key(&mut rest).unwrap();
                skip_field(wire_type, number, &mut rest, DecodeContext::default()).unwrap();
                present.insert(number as i32);
            }
        }
        let declared: BTreeSet<_> = message.field.iter().map(|field| field.number()).collect();
        assert_eq!(present, declared, "the numbers of the fields of {}", message.name());
        messages.insert(message.name().to_owned());
    }
    assert_eq!(messages, golden().map(|(name, ..)| name.to_owned()).collect());
}
