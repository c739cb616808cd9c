//! Stored HLS and DASH presentations: titles that are kept as playlists and many short segments.
//!
//! When a playlist is asked for, `load` reads it and prices it. The resulting `presentation` tells which `rendition` a
//! later request's segment is in and what comes next, so that one viewing can cover them all. Playlists are served as
//! they were stored.

mod live_audience;
mod load;
mod presentation;
mod rendition;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::{Client, Object, Result};
use capstan_media::playlist::Format;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

pub(crate) use self::presentation::{Location, Presentation};
use self::presentation::{Shared, folder_of};
use crate::digest::{digest, title_id};

/// How long a presentation is kept after its last viewing, so that a crowd that is refused does not load it again.
const IDLE_LIFE: Duration = Duration::from_secs(30);
/// The memory for all presentations' playlists and lists of segments. One that does not fit is served as plain objects.
const MAX_BYTES: usize = 256 << 20;
/// What a presentation is counted as, beyond its playlists' bytes, and what each of its segments is.
const PRESENTATION_BYTES: usize = 32 << 10;
const SEGMENT_BYTES: usize = 256;
/// The segments whose descriptions and maps are kept, about a kilobyte each.
const MAX_KNOWN_SEGMENTS: usize = 100_000;
const MAX_LOADING: usize = 16;
const MAX_FOLDERS: usize = 256;

pub(crate) struct Presentations {
    shared: Arc<Shared>,
    loading: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    by_title: HashMap<u64, Entry>,
    /// Each presentation is listed under a hash of every folder that it names an object in.
    by_folder: HashMap<u64, Vec<Weak<Presentation>>>,
}

struct Entry {
    /// The version of the playlist that was first read.
    version: u64,
    /// It holds `None` if the playlist names no media.
    loaded: Arc<OnceCell<Option<Arc<Presentation>>>>,
    bytes: usize,
    used_at: Instant,
}

impl Entry {
    fn presentation(&self) -> Option<&Arc<Presentation>> {
        self.loaded.get()?.as_ref()
    }
}

impl Presentations {
    pub(crate) fn new(client: Client) -> Self {
        let shared = Shared {
            client,
            known_places: Arc::new(Semaphore::new(MAX_KNOWN_SEGMENTS)),
            looking_up: Default::default(),
        };
        Self { shared: Arc::new(shared), loading: Semaphore::new(MAX_LOADING), state: Mutex::default() }
    }

    /// The presentation that begins at this playlist. Returns `None` if it names no media, or is past a limit.
    pub(crate) async fn open(&self, root: &Object, format: Format) -> Result<Option<Arc<Presentation>>> {
        let (info, now) = (root.info(), Instant::now());
        let id = title_id(&info.bucket, &info.key);
        let loaded = {
            let by_title = &mut self.state.lock().by_title;
            // A live playlist is the same presentation in every version. Any other has been replaced.
            let is_current = |it: &Entry| {
                it.version == info.version
                    || it.presentation().is_some_and(|it| {
                        it.is_refreshed() && (it.is_live() || it.playlist_bytes(info.version).is_some())
                    })
            };
            if !load::is_readable(root) {
                return Ok(None);
            }
            if !by_title.get(&id).is_some_and(is_current) {
                if by_title.values().map(|entry| entry.bytes).sum::<usize>() >= MAX_BYTES {
                    return Ok(None);
                }
                by_title.insert(
                    id,
                    Entry { version: info.version, loaded: Arc::default(), bytes: PRESENTATION_BYTES, used_at: now },
                );
            }
            let entry = by_title.get_mut(&id).expect("it was there, or has just been added");
            entry.used_at = now;
            entry.loaded.clone()
        };
        loaded.get_or_try_init(|| self.load(id, root, format)).await.cloned()
    }

    async fn load(&self, id: u64, root: &Object, format: Format) -> Result<Option<Arc<Presentation>>> {
        let _turn = self.loading.acquire().await;
        let files = load::read_all(&self.shared.client, root, format).await?;
        let Some(price) = load::price(&self.shared.client, &files).await? else { return Ok(None) };
        let bytes =
            files.iter().map(|file| file.bytes.len()).sum::<usize>() + load::count_segments(&files) * SEGMENT_BYTES;
        let presentation = Arc::new(Presentation::new(root.clone(), files, price, self.shared.clone()));
        self.state.lock().by_title.entry(id).and_modify(|entry| entry.bytes += bytes);
        self.list_folders(&presentation);
        Ok(Some(presentation))
    }

    /// Returns the bytes of one of a presentation's playlists, and takes in its segments if it is a new version.
    pub(crate) async fn refresh(
        &self,
        presentation: &Arc<Presentation>,
        playlist: &Object,
        format: Format,
    ) -> Result<Bytes> {
        let version = playlist.info().version;
        if let Some(bytes) = presentation.playlist_bytes(version) {
            return Ok(bytes);
        }
        let _turn = presentation.refreshing.lock().await;
        if let Some(bytes) = presentation.playlist_bytes(version) {
            return Ok(bytes);
        }
        let file = load::read(playlist, format).await?;
        let bytes = file.bytes.clone();
        presentation.replace(file);
        self.list_folders(presentation);
        Ok(bytes)
    }

    fn list_folders(&self, presentation: &Arc<Presentation>) {
        let (folders, weak) = (presentation.folders(), Arc::downgrade(presentation));
        let by_folder = &mut self.state.lock().by_folder;
        for folder in folders.iter().take(MAX_FOLDERS) {
            let listed = by_folder.entry(folder_id(&presentation.root.info().bucket, folder)).or_default();
            if !listed.iter().any(|known| known.ptr_eq(&weak)) {
                listed.push(weak.clone());
            }
        }
    }

    /// The presentations that have this key as a playlist or a segment, the newest first.
    pub(crate) fn naming(&self, bucket: &str, key: &str) -> Vec<Arc<Presentation>> {
        let in_folder: Vec<_> = match &self.state.lock().by_folder {
            by_folder if by_folder.is_empty() => return Vec::new(),
            by_folder => by_folder
                .get(&folder_id(bucket, folder_of(key)))
                .into_iter()
                .flatten()
                .filter_map(Weak::upgrade)
                .collect(),
        };
        in_folder.into_iter().rev().filter(|it| it.root.info().bucket == bucket && it.names(key)).collect()
    }

    /// Forgets the presentations that nobody has played for a while.
    pub(crate) fn sweep(&self) {
        let (State { by_title, by_folder }, now) = (&mut *self.state.lock(), Instant::now());
        by_title.retain(|_, entry| {
            if entry.presentation().is_some_and(|presentation| Arc::strong_count(presentation) > 1) {
                entry.used_at = now;
            }
            now < entry.used_at + IDLE_LIFE
        });
        by_folder.retain(|_, listed| {
            listed.retain(|presentation| presentation.strong_count() > 0);
            !listed.is_empty()
        });
    }
}

fn folder_id(bucket: &str, folder: &str) -> u64 {
    digest([b"folder", bucket.as_bytes(), folder.as_bytes()])
}
