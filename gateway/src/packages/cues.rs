//! Loads subtitles: from a title's index, from the samples of an MP4, or from a file beside the title.

use std::{ops::Range, sync::Arc};

use capstan_client::{Object, internal::blocking};
use capstan_media::{
    package::{CueSample, CueSource},
    subtitles::{self, Cue},
};
use chardetng::EncodingDetector;
use encoding_rs::Encoding;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Packages, Plan, READS_AT_ONCE, SCAN_PATIENCE, read, within};
use crate::problem::Problem;

/// What a track is counted as while it is loaded.
const EXPECTED_BYTES: usize = 4 << 20;
/// The most samples that are read for one track. Each costs a seek.
const MAX_SAMPLES: usize = 50_000;
/// An encoding is guessed from this much of a file.
const GUESSED_BYTES: usize = 256 << 10;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum CueKey {
    /// A title's version, and the id of one of its tracks.
    Track(u64, u64),
    /// A file's bucket, key and version.
    File(String, String, u64),
}

impl Packages {
    /// The cues of one of a title's tracks. With `times_ms`, those at other times may be left out.
    pub(crate) async fn cues(
        &self,
        object: &Object,
        plan: &Arc<Plan>,
        id: u64,
        times_ms: Option<Range<u64>>,
    ) -> Result<Arc<Vec<Cue>>, Problem> {
        let key = CueKey::Track(object.info().version, id);
        if let Some(cues) = self.cues.loaded(&key) {
            return Ok(cues);
        }
        let package = plan.description().filter(|it| it.subtitles().any(|track| track.id == id));
        let plan = match package.ok_or(Problem::NoSuchPart)?.cue_source(id) {
            CueSource::Index => plan.clone(),
            CueSource::Missing => within(SCAN_PATIENCE, self.scan(object)).await?,
            CueSource::Samples => {
                let (plan, tables, is_whole) = (plan.clone(), self.tables(object, plan).await?, times_ms.is_none());
                let list = blocking(move || {
                    let all = plan.description().zip(tables.as_deref()).map(|(it, tables)| it.cue_samples(id, tables));
                    let times_ms = times_ms.unwrap_or(0..u64::MAX);
                    let is_wanted =
                        |it: &CueSample| it.times_ms.start < times_ms.end && times_ms.start < it.times_ms.end;
                    all.into_iter().flatten().filter(is_wanted).take(MAX_SAMPLES).collect()
                });
                let cues = read_samples(object.clone(), list.await);
                // The samples are scattered through the file, so a segment does not wait for all of them.
                return match is_whole {
                    true => {
                        within(SCAN_PATIENCE, self.cues.get(key, EXPECTED_BYTES, async { Ok(sized(cues.await?)) }))
                            .await
                    }
                    false => cues.await.map(Arc::new),
                };
            }
        };
        let load = blocking(move || Ok(sized(plan.description().map(|it| it.stored_cues(id)).unwrap_or_default())));
        self.cues.get(key, EXPECTED_BYTES, load).await
    }

    /// The cues of this version of a file of subtitles, if it has been read lately.
    pub(crate) fn known_file(&self, bucket: &str, key: &str, version: u64) -> Option<Arc<Vec<Cue>>> {
        self.cues.loaded(&CueKey::File(bucket.to_owned(), key.to_owned(), version))
    }

    /// The cues of a file of subtitles, which must be within [`subtitles::MAX_BYTES`].
    pub(crate) async fn file(&self, file: Object) -> Result<Arc<Vec<Cue>>, Problem> {
        let info = file.info();
        let (key, size) = (CueKey::File(info.bucket.clone(), info.key.clone(), info.version), info.size);
        let load = async move {
            let bytes = read(&file, 0..size).await?;
            Ok(blocking(move || sized(subtitles::parse(&decode(&bytes)))).await)
        };
        self.cues.get(key, EXPECTED_BYTES.max(2 * size as usize), load).await
    }
}

async fn read_samples(object: Object, samples: Vec<CueSample>) -> Result<Vec<Cue>, Problem> {
    let object = &object;
    let read_one = |sample: CueSample| async move {
        read(object, sample.source.clone()).await.map(|it| (it.len(), sample.read(&it)))
    };
    let (mut found, mut cues, mut bytes) = (stream::iter(samples).map(read_one).buffered(READS_AT_ONCE), Vec::new(), 0);
    while bytes < subtitles::MAX_BYTES
        && let Some((read_bytes, cue)) = found.try_next().await?
    {
        bytes += cue.as_ref().map_or(0, Cue::size).max(read_bytes);
        cues.extend(cue);
    }
    Ok(cues)
}

fn sized(cues: Vec<Cue>) -> (Vec<Cue>, usize) {
    let bytes = cues.iter().map(Cue::size).sum();
    (cues, bytes)
}

/// Files of subtitles do not state their encoding, and many are older than UTF-8.
fn decode(bytes: &[u8]) -> String {
    let guess = || {
        let mut detector = EncodingDetector::new();
        detector.feed(&bytes[..bytes.len().min(GUESSED_BYTES)], bytes.len() <= GUESSED_BYTES);
        detector.guess(None, true)
    };
    let encoding = match Encoding::for_bom(bytes) {
        Some((marked, _)) => marked,
        None if std::str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
        None => guess(),
    };
    encoding.decode(bytes).0.into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn older_encodings_are_recognised() {
        let (french, russian) = ("Où êtes-vous allé cet été ?", "Привет, как твои дела сегодня?");
        let wide: Vec<_> = format!("\u{FEFF}{russian}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(decode(&encoding_rs::WINDOWS_1252.encode(french).0), french);
        for bytes in [&encoding_rs::WINDOWS_1251.encode(russian).0[..], russian.as_bytes(), &wide] {
            assert_eq!(decode(bytes), russian);
        }
    }
}
