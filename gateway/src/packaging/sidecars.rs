//! Files of subtitles beside a title, such as `film.srt` and `film.pt-BR.forced.ass` beside `film.mkv`.
//!
//! A link to the title opens these too. So only a language and a few known words may stand between the title's name and
//! the extension: `film.2.srt` belongs to another film.

use std::time::Duration;

use capstan_client::{Client, ObjectInfo};
use capstan_media::{language_tag, subtitles::MAX_BYTES};
use capstan_proto::limits::MAX_LIST_OBJECTS;
use tokio::time::timeout;

use super::names::is_plain_suffix;
use crate::store::{Listing, list_page};

const EXTENSIONS: [&str; 4] = ["srt", "vtt", "ass", "ssa"];
const WORDS: [&str; 4] = ["forced", "sdh", "cc", "default"];
const MAX_SIDECARS: usize = 64;
/// A playlist does without sidecars if no leader lists them in this time.
const LIST_TIMEOUT: Duration = Duration::from_secs(3);

/// What a sidecar's key says of it.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Sidecar {
    /// What its key has in place of the title's extension.
    pub(super) suffix: String,
    pub(super) language: String,
    /// The known words in it, in lower case.
    pub(super) words: Vec<String>,
}

/// The title's key without its extension.
pub(super) fn stem(key: &str) -> &str {
    let name_at = key.rfind('/').map_or(0, |slash| slash + 1);
    key[name_at..].rfind('.').filter(|&dot| dot > 0).map_or(key, |dot| &key[..name_at + dot])
}

impl Sidecar {
    /// Returns `None` unless the key that has this suffix is a sidecar of the title.
    pub(super) fn parse(title_key: &str, suffix: &str) -> Option<Self> {
        let (tags, extension) = suffix.rsplit_once('.').filter(|_| is_plain_suffix(suffix))?;
        // Some tools keep the title's own extension, as in `film.mkv.srt`.
        let mut tags = tags.strip_prefix(&title_key[stem(title_key).len()..]).unwrap_or(tags).split('.');
        let is_subtitles = EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(extension));
        let mut sidecar =
            (is_subtitles && tags.next() == Some("")).then(|| Self { suffix: suffix.to_owned(), ..Self::default() })?;
        for tag in tags {
            let word = tag.to_ascii_lowercase();
            // After a language, `hi` means that it is for the hard of hearing. Before one it is Hindi.
            if WORDS.contains(&&*word) || (word == "hi" && !sidecar.language.is_empty()) {
                sidecar.words.push(word);
            } else {
                let is_code = tag.len() == 2 && tag.bytes().all(|byte| byte.is_ascii_lowercase());
                sidecar.language =
                    language_tag(tag).or(is_code.then_some(word)).filter(|_| sidecar.language.is_empty())?;
            }
        }
        Some(sidecar)
    }
}

/// Whether a caller may read a sidecar, given whether it may read all of the bucket or has a link to the title.
pub(super) fn is_readable(file: &ObjectInfo, has_right: bool) -> bool {
    (has_right || file.public) && file.size <= MAX_BYTES as u64
}

/// Lists a title's sidecars, each with its version.
pub(super) async fn list(client: &Client, title: &ObjectInfo, has_right: bool) -> Vec<(u64, Sidecar)> {
    let stem = stem(&title.key);
    let listing = Listing {
        prefix: format!("{stem}."),
        delimiter: "/".to_owned(),
        limit: MAX_LIST_OBJECTS,
        ..Listing::default()
    };
    let Ok(Ok(page)) = timeout(LIST_TIMEOUT, list_page(client, &title.bucket, &listing)).await else {
        tracing::debug!(key = ?title.key, "cannot list the subtitles beside a title");
        return Vec::new();
    };
    let files = page.items.iter().filter(|file| is_readable(file, has_right));
    let sidecar = |file: &ObjectInfo| Some((file.version, Sidecar::parse(&title.key, file.key.strip_prefix(stem)?)?));
    files.filter_map(sidecar).take(MAX_SIDECARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_language_and_known_words_may_follow_the_titles_name() {
        let language = |suffix| Sidecar::parse("a.b/film.mkv", suffix).map(|sidecar| sidecar.language);
        for (suffix, tag) in
            [(".srt", ""), (".mkv.SRT", ""), (".ger.ass", "de"), (".pt_BR.forced.vtt", "pt-BR"), (".en.hi.srt", "en")]
        {
            assert_eq!(language(suffix).as_deref(), Some(tag), "{suffix}");
        }
        for other in [
            ".2.srt",
            ".part2.en.srt",
            ".II.srt",
            ".en.de.srt",
            ".mp4",
            ".en.txt",
            "2.srt",
            ".mkv2.srt",
            "./x.srt",
            "..srt",
        ] {
            assert_eq!(language(other), None, "{other}");
        }
        assert_eq!(["a.b/film.mkv", "a.b/film", "a/.mkv"].map(stem), ["a.b/film", "a.b/film", "a/.mkv"]);
    }
}
