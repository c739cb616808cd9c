//! An object as the commands' JSON describes it.

use capstan_client::{BitRate, ObjectInfo};
use serde_json::{Value, json};

use crate::{layout, output};

pub(super) fn to_json(object: &ObjectInfo) -> Value {
    json!({
        "bucket": object.bucket,
        "key": object.key,
        "size": object.size,
        "content_type": object.content_type,
        "duration_seconds": object.duration.map(|time| time.as_secs_f64()),
        "bits_per_second": object.bit_rate.map(BitRate::bits_per_second),
        "peak_bits_per_second": object.peak_bit_rate.map(BitRate::bits_per_second),
        "is_recording": object.is_recording,
        "copies": object.copies,
        "layout": layout::to_json(object.layout),
        "blocks": object.blocks,
        "block_bytes": object.block_bytes,
        "modified": output::date(object.modified),
        "version": output::hex(object.version),
        "version_id": object.version_id.to_string(),
        "etag": object.etag,
        "crc32c": format!("{:08x}", object.crc32c),
    })
}
