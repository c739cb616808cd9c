//! Uses every documented item of release 0.1.1 with its exact type, so that a breaking change fails to compile.
//!
//! Nothing here runs. Add to this file after a release, and never change what is in it.

#![allow(dead_code, reason = "checked by compiling")]

use std::{
    collections::BTreeMap,
    fmt::{Debug, Display},
    io,
    path::{Path, PathBuf},
    str::FromStr,
    time::{Duration, SystemTime},
};

use capstan_client::{
    Access, BitRate, BlockInfo, BucketInfo, Bytes, Client, Error, Layout, Lease, Object, ObjectInfo, PlayOptions,
    PlayStats, Player, PutOptions, Reader, Result, UnitError,
};
use futures::{Stream, TryStreamExt};
// With the seeking traits in scope, an inherent `seek` must still be the one that is called.
#[allow(unused_imports)]
use tokio::io::{AsyncRead, AsyncSeekExt};

/// Compiles only if the future is `Send` and has exactly this output.
fn yields<T>(_: impl Future<Output = Result<T>> + Send) {}

macro_rules! implement {
    ($($name:ty: $bound:path;)*) => { $({ fn check<T: $bound + Send + Sync + Unpin + 'static>() {} check::<$name>(); })* };
}

trait Handle: Clone + Debug {}
impl<T: Clone + Debug> Handle for T {}
trait Value: Handle + PartialEq {}
impl<T: Handle + PartialEq> Value for T {}
trait Plain: Value + Copy + Eq {}
impl<T: Value + Copy + Eq> Plain for T {}
trait Source: Debug + AsyncRead + Stream<Item = Result<Bytes>> {}
impl<T: Debug + AsyncRead + Stream<Item = Result<Bytes>>> Source for T {}

fn traits() {
    implement! {
        Client: Handle; Object: Handle; Lease: Handle; PutOptions: Handle; PlayOptions: Handle;
        BucketInfo: Value; ObjectInfo: Value; BlockInfo: Value; BlockInfo: Eq;
        Access: Plain; Layout: Plain; PlayStats: Plain; BitRate: Plain; BitRate: Ord;
        PutOptions: Default; PlayOptions: Default; PlayStats: Default; Layout: Default;
        Layout: Display; BitRate: Display; BitRate: FromStr<Err = UnitError>;
        Reader: Source; Player: Source;
        Error: std::error::Error; Error: Into<io::Error>; UnitError: std::error::Error;
    }
}

fn client(client: Client, name: &str) {
    yields::<Client>(Client::connect(name));
    yields::<Client>(Client::connect(PathBuf::new()));
    yields::<Client>(Client::connect_default());
    yields::<BucketInfo>(client.create_bucket(name, Access::Public));
    yields::<()>(client.delete_bucket(name));
    yields::<Vec<BucketInfo>>(client.buckets());
    yields::<ObjectInfo>(client.stat(name, name));
    yields::<()>(client.delete(name, name));
    yields::<Object>(client.open(name, name));
    yields::<Reader>(client.read(name, name, ..16));
    yields::<Player>(client.play(name, name, PlayOptions::new()));
    yields::<ObjectInfo>(client.put(name, name, &b""[..], PutOptions::new()));
    yields::<ObjectInfo>(client.put_file(name, name, Path::new(name), PutOptions::new()));
    let mut listing = client.list(name, name);
    tokio::spawn(client.close());
    yields::<Option<ObjectInfo>>(listing.try_next());
}

fn object(object: &Object, lease: &Lease) {
    let _: &ObjectInfo = object.info();
    yields::<Reader>(object.read(..));
    yields::<Reader>(object.read_bulk(1..=2));
    yields::<Player>(object.play(PlayOptions::new()));
    yields::<Lease>(object.reserve(Duration::ZERO));
    yields::<Vec<BlockInfo>>(object.blocks());
    let _: (Duration, Result<Player>) = (lease.worst_slot_wait(), lease.play(1..));
}

fn reading(mut reader: Reader, mut player: Player) {
    let _: (&ObjectInfo, u64) = (reader.info(), reader.remaining());
    yields::<Option<Bytes>>(reader.chunk());
    yields::<Bytes>(reader.bytes());
    let _: (&ObjectInfo, u64, i32, Duration) =
        (player.info(), player.position(), player.speed(), player.worst_slot_wait());
    yields::<Option<Bytes>>(player.chunk());
    let _: [Result<()>; 3] = [player.seek(1_u64), player.set_speed(-2_i32), player.seek_to_time(Duration::ZERO)];
    player.pause();
    player.resume();
    let PlayStats { startup, slot_wait, stalls, stalled, bytes, .. } = player.stats();
    let _: (Option<Duration>, [Duration; 2], [u64; 2]) = (startup, [slot_wait, stalled], [stalls, bytes]);
}

fn options(layout: Layout) -> (PutOptions, PlayOptions) {
    let rate = BitRate::from_bits_per_second(1_u64);
    let _: (u64, f64) = (rate.bits_per_second(), rate.bytes_per_second());
    let put = PutOptions::new().content_type("").bit_rate(rate).copies(2).copies(1.5).layout(layout);
    let play = PlayOptions::new().start_at(1_u64).speed(2_i32).wait(Duration::ZERO).bit_rate(rate);
    (put.block_bytes(1_u32).on_progress(|_: u64| {}), play)
}

fn descriptions(bucket: BucketInfo, it: ObjectInfo, block: BlockInfo) {
    let _: (String, Access, SystemTime) = (bucket.name, bucket.access, bucket.created);
    let _: (Layout, Option<f64>) = (bucket.layout, bucket.copies);
    let _: (Option<u64>, [String; 4]) = (it.offset_at(Duration::ZERO), [it.bucket, it.key, it.content_type, it.etag]);
    let _: ([u64; 2], [u32; 4]) = ([it.version, it.size], [it.crc32c, it.extra_copies, it.blocks, it.block_bytes]);
    let _: (SystemTime, [Option<BitRate>; 2], Option<Duration>) =
        (it.modified, [it.bit_rate, it.peak_bit_rate], it.duration);
    let _: (f64, Layout, Option<Layout>, bool) = (it.copies, it.layout, it.old_layout, it.public);
    let _: BTreeMap<String, String> = it.metadata;
    let _: (u64, u32, Vec<u32>) = (block.offset, block.length, block.disk_ids);
    let _ = [Layout::Random, Layout::Striped { width: 1_u32 }, Layout::Chunked { chunk: 2_u32, overlap: 1_u32 }];
    let _ = [Access::Private, Access::Public];
}

fn errors(error: Error) -> Result<(String, Duration), io::Error> {
    use Error::*;
    let _: [fn(String) -> Error; 6] = [ClusterFile, Unauthenticated, Forbidden, Invalid, NoSuchBucket, NoSuchObject];
    let _: [fn(String) -> Error; 5] = [BucketExists, BucketNotEmpty, PreconditionFailed, NoSuchUpload, InvalidPart];
    let _: [fn(String) -> Error; 4] = [NoSpace, Unavailable, Damaged, Other];
    match error {
        NoRoom { reason, retry_after, .. } => Ok((reason, retry_after)),
        Source(cause) => Err(cause),
        other => Err(other.into()),
    }
}
