//! What a copy takes from its original: the protection when its upload begins, and the bit rate when it is committed.

use capstan_proto::{
    limits::{DEFAULT_BLOCK_BYTES, MAX_BLOCK_BYTES, MIB, MIN_BLOCK_BYTES},
    v1,
};

use crate::{Layout, ObjectInfo, Result, connection::Connection, leader::TIMEOUT};

/// The request that begins a copy of `original`, with its layout, copies and block size. If the copy goes to another
/// bucket which asks for more copies, it gets those. It gets that bucket's parity unless it would lose protection.
pub async fn request_for_copy(
    connection: &Connection,
    original: &ObjectInfo,
    bucket: &str,
    key: &str,
) -> Result<v1::BeginUploadRequest> {
    let (mut layout, mut copies) = (original.layout, original.copies);
    if bucket != original.bucket {
        let request = &v1::StatBucketRequest { name: bucket.to_owned() };
        let reply = connection.catalogue(TIMEOUT, |mut rpc| async move { rpc.stat_bucket(request.clone()).await });
        let usual = reply.await?.bucket.unwrap_or_default();
        match (layout, Layout::from_wire(usual.layout)) {
            (Layout::Random | Layout::Parity { .. }, parity @ Layout::Parity { .. }) if usual.copies >= copies => {
                (layout, copies) = (parity, usual.copies);
            }
            (Layout::Parity { .. }, _) if usual.copies > copies => (layout, copies) = (Layout::Random, usual.copies),
            // The sizes of these layouts fix their copies.
            (Layout::Chunked { .. } | Layout::Parity { .. }, _) => {}
            _ => copies = copies.max(usual.copies),
        }
    }
    // A single copy that nobody chose must stay unchosen, or the object would not gain another when disks are added.
    if original.has_default_copies && copies <= 1.0 {
        copies = 0.0;
    }
    let (layout, block_bytes) = (Some(layout.to_wire()), block_bytes(original));
    let (bucket, key) = (bucket.to_owned(), key.to_owned());
    Ok(v1::BeginUploadRequest { bucket, key, copies, layout, block_bytes, ..Default::default() })
}

/// Works out the block size that was asked for from the longest block, or returns 0 for the default.
fn block_bytes(original: &ObjectInfo) -> u32 {
    let longest = original.block_bytes;
    // With parity, the cluster shortens the blocks of a short object by itself.
    let is_fitted = matches!(original.layout, Layout::Parity { .. }) && longest >= MIB;
    let fits_default = (original.blocks <= 1 || is_fitted) && longest <= DEFAULT_BLOCK_BYTES;
    // Nobody chose the blocks of an object that was joined from parts: they follow from the parts' sizes.
    if fits_default || longest == DEFAULT_BLOCK_BYTES || original.parts > 0 {
        return 0;
    }
    // The size that is asked for is that of a whole stripe, of which each block is one fragment.
    let width = if let Layout::Striped { width } = original.layout { width.max(1) } else { 1 };
    longest.saturating_mul(width).clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES)
}

/// An object's rate as the leader sent it, and where the rate came from.
pub fn rate_of(info: &ObjectInfo) -> (Option<v1::MediaRate>, v1::RateSource) {
    let rate = info.bit_rate.zip(info.peak_bit_rate).map(|(mean, peak)| v1::MediaRate {
        mean_bits_per_second: mean.bits_per_second(),
        peak_bits_per_second: peak.bits_per_second(),
        duration_ms: info.duration.unwrap_or_default().as_millis() as u64,
    });
    (rate, info.rate_source)
}
