//! `capstan ls` and `capstan stat`.

use anyhow::Result;
use capstan_client::{Layout, ObjectInfo};
use capstan_proto::units::format_bytes;
use clap::Args;

use super::{block_map, bucket, object_json::to_json, trash};
use crate::{
    cluster::Locator,
    layout,
    output::{self, Format, or_absent},
    recordings,
    values::Place,
};

/// List objects, or with no argument the buckets
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan ls media\n  capstan ls media/show/ --json")]
pub(crate) struct Ls {
    /// The bucket, and what the keys must start with
    #[arg(value_name = "BUCKET[/PREFIX]")]
    place: Option<Place>,
    /// List the trash instead: when each version was deleted or overwritten, its size, its id and its key
    #[arg(long, requires = "place")]
    deleted: bool,
    #[command(flatten)]
    format: Format,
}

impl Ls {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let client = cluster.client().await?;
        let Some(place) = self.place else { return bucket::list(&client, self.format).await };
        if self.deleted {
            return trash::list(&client, &place, self.format).await;
        }
        let place = match place.tidied() {
            // To list too much does no harm, so here `media/.` may be the whole bucket.
            Some(whole) if whole.key.is_empty() && whole != place && !place.is_used_as_prefix(&client).await? => whole,
            _ => place.find_prefix(&client).await?,
        };
        self.format.print_each(client.list(&place.bucket, &place.key), to_json, row).await
    }
}

fn row(object: &ObjectInfo) -> String {
    let (date, size) = (output::date(object.modified), format_bytes(object.size));
    let (length, rate) = (or_absent(object.duration.map(output::clock)), or_absent(object.bit_rate));
    let length = if object.is_recording { "growing".to_owned() } else { length };
    format!("{date}  {size:>10}  {length:>8}  {rate:>10}  {}", object.key)
}

/// Describe an object, and show where its blocks lie
#[derive(Args)]
#[command(after_help = "Example:\n  capstan stat media/film.mp4 --json")]
pub(crate) struct Stat {
    /// The object
    #[arg(value_name = "BUCKET/KEY", value_parser = Place::object)]
    object: Place,
    /// List every block with its disks
    #[arg(long)]
    blocks: bool,
    #[command(flatten)]
    format: Format,
}

impl Stat {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let client = cluster.client().await?;
        let place = self.object.find_object(&client).await?;
        let opened = client.open(&place.bucket, &place.key).await?;
        let (object, blocks) = (opened.info(), opened.blocks().await?);
        // A leader of release 0.1.0 cannot say, which is no reason to show nothing.
        let tolerance = opened.tolerance().await.ok().flatten();
        let extra = if object.extra_copies > 0 {
            format!(", and {} while it is popular", object.extra_copies)
        } else {
            String::new()
        };
        let moving = object.old_layout.map(|old| format!("; still moving from {old}")).unwrap_or_default();
        let (stored_bytes, (groups, grouped)) = (block_map::stored_bytes(&blocks), block_map::groups(&blocks));
        let copies = match (object.layout, blocks.len() as u64 - grouped) {
            (Layout::Parity { .. }, plain) if groups > 0 => {
                let rest =
                    if plain > 0 { format!("; {} in copies", output::counted(plain, "block")) } else { String::new() };
                format!("1{extra}, in {}{rest}", output::counted(groups, "parity group"))
            }
            _ => format!("{}{extra}", layout::round_copies(object.copies)),
        };
        let room = stored_bytes as f64 / object.size.max(1) as f64;
        let facts = [
            ("name", place.to_string()),
            ("size", format!("{} ({} bytes)", format_bytes(object.size), object.size)),
            ("content type", object.content_type.clone()),
            ("duration", or_absent(object.duration.map(output::clock))),
            ("bit rate", or_absent(object.bit_rate)),
            ("peak bit rate", or_absent(object.peak_bit_rate)),
            ("copies", copies),
            ("layout", format!("{}{moving}", object.layout)),
            ("room", format!("{}, or {room:.2} times its size", format_bytes(stored_bytes))),
            ("blocks", format!("{}, of up to {}", object.blocks, format_bytes(object.block_bytes.into()))),
            ("can lose", or_absent(tolerance.map(|it| it.in_words(false)))),
            ("modified", output::date(object.modified)),
            ("version", output::hex(object.version)),
            ("etag", object.etag.clone()),
            ("crc32c", format!("{:08x}", object.crc32c)),
        ];
        let tags = object.tags.iter().map(|(name, value)| ("tag", format!("{name:?} = {value:?}")));
        let recording =
            if object.recording_id == 0 { None } else { Some(client.recording(&object.bucket, &object.key).await?) };
        let rows = facts
            .into_iter()
            .chain(recording.iter().flat_map(recordings::facts))
            .chain(tags)
            .map(|(name, value)| [name.to_owned(), value]);
        let (mut json, mut lines) = (to_json(object), output::table(rows));
        json["tags"] = serde_json::json!(object.tags);
        json["can_lose"] = tolerance.map(layout::tolerance_to_json).into();
        json["recording"] = recording.as_ref().map(recordings::to_json).into();
        json["extra_copies"] = object.extra_copies.into();
        json["stored_bytes"] = stored_bytes.into();
        json["parity_groups"] = groups.into();
        json["old_layout"] = object.old_layout.map(layout::to_json).into();
        json["disks"] = block_map::disks_to_json(&opened, &blocks);
        lines.extend(block_map::picture(&opened, &blocks));
        match (self.blocks, self.format.json) {
            (true, true) => json["map"] = block_map::map_to_json(&blocks),
            (true, false) => lines.extend(block_map::map(&blocks)),
            (false, _) => {}
        }
        self.format.print(json, lines)
    }
}
