//! One stored HLS or DASH presentation: its playlists, and what is known of its segments.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use capstan_client::{
    BitRate, Client, Object, ObjectInfo,
    internal::{self, KeptMap},
};
use capstan_media::playlist::Content;
use capstan_proto::{limits::MAX_SAMPLED_SEGMENTS, v1};
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::sleep,
};

use super::{
    live_audience::LiveAudience,
    load::{PlaylistFile, Price},
    rendition::Rendition,
};
use crate::digest::title_id;

/// The pause after each segment that is looked up ahead of need, which keeps the load on the leader low.
const LOOK_UP_PAUSE: Duration = Duration::from_millis(2);

pub(crate) struct Presentation {
    pub(crate) title_id: u64,
    /// The playlist at which players begin. Leases name this version, even when a live playlist has moved on.
    pub(crate) root: Object,
    pub(crate) rate: BitRate,
    pub(crate) live_audience: LiveAudience,
    /// The root's comes first.
    files: RwLock<Vec<PlaylistFile>>,
    sample: Mutex<Vec<u64>>,
    /// The segments that can be opened with no leader.
    known: Mutex<HashMap<Arc<str>, Known>>,
    /// The renditions whose segments are being looked up, or have been.
    looked_up: Mutex<HashSet<(Arc<str>, usize)>>,
    shared: Arc<Shared>,
    /// Locked while a playlist is read again, so that its viewers share one read.
    pub(super) refreshing: tokio::sync::Mutex<()>,
}

/// What all of a gateway's presentations share.
pub(super) struct Shared {
    pub(super) client: Client,
    /// One permit for each segment that may be known.
    pub(super) known_places: Arc<Semaphore>,
    /// Locked for each look-up ahead of need.
    pub(super) looking_up: tokio::sync::Mutex<()>,
}

struct Known {
    info: ObjectInfo,
    _map: KeptMap,
    _place: OwnedSemaphorePermit,
}

/// Where a segment comes in its presentation.
#[derive(Clone)]
pub(crate) struct Location {
    /// 1 for sound that is played beside a picture, and otherwise 0.
    pub(crate) track: usize,
    /// Renditions of one presentation number their segments alike.
    pub(crate) number: u64,
    pub(crate) duration: Duration,
    /// Nothing comes after it.
    pub(crate) is_last: bool,
    rendition: (Arc<str>, usize),
}

impl Presentation {
    pub(super) fn new(root: Object, files: Vec<PlaylistFile>, price: Price, shared: Arc<Shared>) -> Self {
        Self {
            title_id: title_id(&root.info().bucket, &root.info().key),
            root,
            rate: price.rate,
            live_audience: LiveAudience::new(renditions(&files).count()),
            files: RwLock::new(files),
            sample: Mutex::new(price.sample),
            known: Mutex::default(),
            looked_up: Mutex::default(),
            shared,
            refreshing: tokio::sync::Mutex::default(),
        }
    }

    /// What the leader prices its leases by.
    pub(crate) fn describe(&self) -> v1::Playlist {
        let ObjectInfo { version, bucket, key, .. } = self.root.info();
        v1::Playlist {
            version_id: *version,
            bucket: bucket.clone(),
            key: key.clone(),
            segment_ids: self.sample.lock().clone(),
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        renditions(&self.files.read()).any(|rendition| rendition.is_live)
    }

    /// Whether players fetch the root playlist again and again, or have done until it ended.
    pub(crate) fn is_refreshed(&self) -> bool {
        let root = &self.files.read()[0];
        root.renditions.iter().any(|rendition| rendition.is_live) || root.info.version != self.root.info().version
    }

    /// Players wait at least half a segment before they fetch a playlist again. This allows for their jitter.
    pub(crate) fn least_refresh_interval(&self) -> Duration {
        let last = |it: &Rendition| {
            it.list.last().map(|(_, duration)| *duration).or(it.pattern.as_ref().map(|it| it.duration))
        };
        renditions(&self.files.read()).find_map(last).unwrap_or_default() / 4
    }

    /// Whether the key is that of one of its playlists or segments.
    pub(crate) fn names(&self, key: &str) -> bool {
        let files = self.files.read();
        files.iter().any(|file| file.info.key == key) || renditions(&files).any(|it| it.find(key).is_some())
    }

    /// The folders of all its playlists and segments.
    pub(super) fn folders(&self) -> HashSet<String> {
        let files = self.files.read();
        let listed = renditions(&files).flat_map(|it| it.list.iter().map(|(key, _)| &**key));
        let patterns = renditions(&files).filter_map(|it| Some(it.pattern.as_ref()?.prefix.as_str()));
        let keys = files.iter().map(|file| file.info.key.as_str()).chain(listed).chain(patterns);
        keys.map(folder_of).collect::<HashSet<_>>().into_iter().map(String::from).collect()
    }

    /// The bytes of one of its playlists, if it has this very version.
    pub(super) fn playlist_bytes(&self, version: u64) -> Option<Bytes> {
        self.files.read().iter().find(|file| file.info.version == version).map(|file| file.bytes.clone())
    }

    /// Replaces one of its playlists with a newer version.
    pub(super) fn replace(&self, mut file: PlaylistFile) {
        let mut files = self.files.write();
        let Some(old) =
            files.iter_mut().find(|old| old.info.key == file.info.key && old.info.modified <= file.info.modified)
        else {
            return;
        };
        file.renditions.iter_mut().zip(&old.renditions).for_each(|(rendition, earlier)| rendition.succeed(earlier));
        *old = file;
        self.known.lock().retain(|key, _| renditions(&files).any(|it| it.pattern.is_none() && it.find(key).is_some()));
    }

    pub(crate) fn locate(&self, segment: &Object) -> Option<Location> {
        let (files, info) = (self.files.read(), segment.info());
        let (rendition, (number, duration)) = renditions(&files).find_map(|it| Some((it, it.find(&info.key)?)))?;
        let has_picture = renditions(&files).any(|it| it.content == Content::Main);
        let track = usize::from(rendition.content == Content::Sound && has_picture);
        // A live presentation's first segments are soon deleted, so it is priced by those that are being played.
        if rendition.is_live
            && let mut sample = self.sample.lock()
            && !sample.contains(&info.version)
        {
            sample.insert(0, info.version);
            sample.truncate(MAX_SAMPLED_SEGMENTS);
        }
        let is_last = track == 0 && !rendition.is_live && rendition.key_of(number + 1).is_none();
        Some(Location { track, number, duration, is_last, rendition: rendition.source.clone() })
    }

    /// Opens one of its playlists or segments without asking the leader.
    pub(crate) fn recall(&self, key: &str) -> Option<Object> {
        let playlist = self.files.read().iter().find(|file| file.info.key == key).map(|file| file.info.clone());
        let info = playlist.or_else(|| Some(self.known.lock().get(key)?.info.clone()))?;
        internal::open_version(&self.shared.client, info).ok()
    }

    /// Opens the segment after this one, with its map loaded. From the first call for a rendition on, all its other
    /// segments are looked up in the background, so that its viewers can play on and seek with no leader.
    pub(crate) async fn open_next(self: &Arc<Self>, location: &Location) -> Option<Object> {
        if !self.is_live() && self.looked_up.lock().insert(location.rendition.clone()) {
            tokio::spawn(look_up_all(Arc::downgrade(self), self.shared.clone(), location.clone()));
        }
        let key = self.with_rendition(location, |rendition| rendition.key_of(location.number + 1))??;
        match self.recall(&key) {
            Some(object) => Some(object),
            None => self.look_up(key).await.ok(),
        }
    }

    fn with_rendition<T>(&self, location: &Location, action: impl FnOnce(&Rendition) -> T) -> Option<T> {
        renditions(&self.files.read()).find(|rendition| rendition.source == location.rendition).map(action)
    }

    async fn look_up(&self, key: Arc<str>) -> capstan_client::Result<Object> {
        let object = self.shared.client.open(&self.root.info().bucket, &key).await?;
        let map = internal::load_map(&object).await?;
        let is_listed = renditions(&self.files.read()).any(|it| it.pattern.is_none() && it.find(&key).is_some());
        if is_listed && let Ok(place) = self.shared.known_places.clone().try_acquire_owned() {
            self.known.lock().insert(key, Known { info: object.info().clone(), _map: map, _place: place });
        }
        Ok(object)
    }
}

/// Looks up a rendition's segments, those after `from` first.
async fn look_up_all(presentation: Weak<Presentation>, shared: Arc<Shared>, from: Location) {
    let keys = |rendition: &Rendition| {
        let mut keys: Vec<_> = rendition.list.iter().map(|(key, _)| key.clone()).collect();
        let first = keys.iter().position(|key| rendition.find(key).is_some_and(|(number, _)| number == from.number));
        keys.rotate_left(first.unwrap_or(0));
        keys
    };
    for key in presentation.upgrade().and_then(|it| it.with_rendition(&from, keys)).unwrap_or_default() {
        let _turn = shared.looking_up.lock().await;
        let Some(presentation) = presentation.upgrade() else { return };
        if presentation.known.lock().contains_key(&key) {
            continue;
        }
        let is_hopeless = matches!(presentation.look_up(key).await, Err(capstan_client::Error::Unavailable(_)));
        if is_hopeless || shared.known_places.available_permits() == 0 {
            // A later segment's request tries again.
            presentation.looked_up.lock().remove(&from.rendition);
            return;
        }
        sleep(LOOK_UP_PAUSE).await;
    }
}

fn renditions(files: &[PlaylistFile]) -> impl Iterator<Item = &Rendition> {
    files.iter().flat_map(|file| &file.renditions)
}

pub(super) fn folder_of(key: &str) -> &str {
    key.rsplit_once('/').map_or("", |(folder, _)| folder)
}
