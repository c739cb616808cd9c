//! `capstan du`.

use std::collections::BTreeMap;

use anyhow::Result;
use capstan_client::{Client, ObjectInfo};
use capstan_proto::units::format_bytes;
use clap::Args;
use futures::{StreamExt, TryStreamExt, future::ready, stream};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format},
    values::Place,
};

const BUCKETS_AT_ONCE: usize = 8;

/// Add up the objects in a folder and in each folder inside it, or with no argument in each bucket
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan du\n  capstan du media/show --json")]
pub(crate) struct Du {
    /// A bucket, a folder or an object; else what the keys must start with
    #[arg(value_name = "BUCKET[/PREFIX]")]
    place: Option<Place>,
    #[command(flatten)]
    format: Format,
}

/// The sum of some objects.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The objects that only keep a folder are not counted.
    pub(super) objects: u64,
    pub(super) bytes: u64,
    /// The bytes of all the copies that the objects should have.
    stored_bytes: u64,
    /// The versions in the trash, which the sums above leave out.
    old_versions: u64,
    old_bytes: u64,
    old_stored_bytes: u64,
}

impl Usage {
    pub(super) fn of(object: &ObjectInfo) -> Self {
        let objects = u64::from(object.size > 0 || !object.key.ends_with('/'));
        let stored_bytes = (object.size as f64 * crate::layout::room(object)).round() as u64;
        Self { objects, bytes: object.size, stored_bytes, ..Self::default() }
    }

    fn of_old(object: &ObjectInfo) -> Self {
        let Self { bytes: old_bytes, stored_bytes: old_stored_bytes, .. } = Self::of(object);
        Self { old_versions: 1, old_bytes, old_stored_bytes, ..Self::default() }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.objects += other.objects;
        self.bytes += other.bytes;
        self.stored_bytes += other.stored_bytes;
        self.old_versions += other.old_versions;
        self.old_bytes += other.old_bytes;
        self.old_stored_bytes += other.old_stored_bytes;
    }

    fn to_json(self, name: Option<&str>) -> Value {
        json!({
            "name": name,
            "objects": self.objects,
            "bytes": self.bytes,
            "stored_bytes": self.stored_bytes,
            "old_versions": self.old_versions,
            "old_bytes": self.old_bytes,
            "old_stored_bytes": self.old_stored_bytes,
        })
    }

    fn row(self, name: &str) -> [String; 4] {
        [format_bytes(self.bytes), format_bytes(self.stored_bytes), self.objects.to_string(), name.to_owned()]
    }

    fn row_with_trash(self, name: &str) -> [String; 7] {
        let [size, stored, objects, name] = self.row(name);
        let [old_size, old_stored] = [self.old_bytes, self.old_stored_bytes].map(format_bytes);
        [size, stored, objects, old_size, old_stored, self.old_versions.to_string(), name]
    }
}

#[derive(Default)]
struct Breakdown {
    total: Usage,
    /// By `BUCKET/FOLDER/`.
    folders: BTreeMap<String, Usage>,
}

impl Du {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let (client, bar) = (cluster.client().await?, output::counter("objects counted"));
        let (name, Breakdown { total, folders }) = match &self.place {
            Some(place) => measure_named(&client, place, &bar).await.map(|(it, sums)| (Some(it.to_string()), sums))?,
            None => (None, measure_buckets(&client, &bar).await?),
        };
        bar.finish_and_clear();
        let mut json = total.to_json(name.as_deref());
        json["folders"] = folders.iter().map(|(name, usage)| usage.to_json(Some(name))).collect();
        let rows = folders.iter().map(|(name, usage)| (name.as_str(), *usage));
        let rows = rows.chain([(name.as_deref().unwrap_or("total"), total)]);
        let table = if total.old_versions == 0 {
            output::headed_table(["SIZE", "WITH COPIES", "OBJECTS", "NAME"], rows.map(|(name, usage)| usage.row(name)))
        } else {
            let headings = ["SIZE", "WITH COPIES", "OBJECTS", "IN TRASH", "WITH COPIES", "OLD VERSIONS", "NAME"];
            output::headed_table(headings, rows.map(|(name, usage)| usage.row_with_trash(name)))
        };
        self.format.print(json, table)
    }
}

async fn measure_buckets(client: &Client, bar: &ProgressBar) -> Result<Breakdown> {
    let places = client.buckets().await?.into_iter().map(|bucket| Place { bucket: bucket.name, key: String::new() });
    let sum = async |place: Place| anyhow::Ok((place.to_string(), measure(client, &place, false, bar).await?.total));
    let folders: BTreeMap<_, _> = stream::iter(places).map(sum).buffer_unordered(BUCKETS_AT_ONCE).try_collect().await?;
    let mut total = Usage::default();
    folders.values().for_each(|usage| total.add(*usage));
    Ok(Breakdown { total, folders })
}

/// A folder is tried first, so that `media/show` does not take in `media/show 2/`.
async fn measure_named(client: &Client, typed: &Place, bar: &ProgressBar) -> Result<(Place, Breakdown)> {
    let whole = typed.tidied().filter(|tidied| tidied.key.is_empty());
    let folder = typed.with_key(typed.folder()).find_prefix(client).await?;
    let first_old = async |place: &Place| client.list_deleted(&place.bucket, &place.key).try_next().await;
    let place = match (folder.is_used_as_prefix(client).await? || first_old(&folder).await?.is_some(), whole) {
        (true, _) => folder,
        (false, Some(whole)) => whole,
        (false, None) => typed.find_object(client).await?.find_prefix(client).await?,
    };
    let first = client.list(&place.bucket, &place.key).try_next().await?;
    let first_keys = [first, first_old(&place).await?.map(|old| old.object)].map(|it| it.map(|object| object.key));
    if first_keys == [None, None] && !place.key.is_empty() {
        return Err(Stop::NotFound(format!("there is nothing under {}", typed.quoted())).into());
    }
    let is_object = !place.is_folder() && first_keys.contains(&Some(place.key.clone()));
    let sums = measure(client, &place, is_object, bar).await?;
    Ok((place, sums))
}

/// Adds up the objects whose keys start as `place` does, or only the one that it names.
async fn measure(client: &Client, place: &Place, is_object: bool, bar: &ProgressBar) -> Result<Breakdown> {
    let mut sums = Breakdown::default();
    let is_wanted = |(object, _): &(ObjectInfo, Usage)| ready(Ok(!is_object || object.key == place.key));
    let with_usage = |object: ObjectInfo, measure: fn(&ObjectInfo) -> Usage| {
        let usage = measure(&object);
        (object, usage)
    };
    let current = client.list(&place.bucket, &place.key).map_ok(|object| with_usage(object, Usage::of));
    let old = client.list_deleted(&place.bucket, &place.key).map_ok(|old| with_usage(old.object, Usage::of_old));
    let mut objects = current.try_take_while(is_wanted).chain(old.try_take_while(is_wanted));
    while let Some((object, usage)) = objects.try_next().await? {
        sums.total.add(usage);
        if let Some(slash) = object.key[place.key.len()..].find('/') {
            let folder = format!("{}/{}", place.bucket, &object.key[..=place.key.len() + slash]);
            sums.folders.entry(folder).or_default().add(usage);
        }
        bar.inc(1);
    }
    Ok(sums)
}
