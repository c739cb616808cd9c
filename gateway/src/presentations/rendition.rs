//! One rendition's segments, by their keys in the bucket.

use std::{collections::HashMap, sync::Arc, time::Duration};

use capstan_media::playlist::{Content, Pattern, Segment, Segments};
use percent_encoding::percent_decode_str;

pub(super) struct Rendition {
    /// The key of the playlist that lists it, and its position there.
    pub(super) source: (Arc<str>, usize),
    pub(super) content: Content,
    /// The peak rate that a playlist states, or 0.
    pub(super) stated_bits_per_second: u64,
    pub(super) is_live: bool,
    first_number: u64,
    /// The key and duration of each segment.
    pub(super) list: Vec<(Arc<str>, Duration)>,
    indexes: HashMap<Arc<str>, usize>,
    /// Stands in for the list, if there is none.
    pub(super) pattern: Option<Pattern>,
}

impl Rendition {
    /// Segments outside the playlist's bucket are left out.
    pub(super) fn new(bucket: &str, source: (Arc<str>, usize), content: Content, segments: Segments) -> Self {
        let key_of = |name: &str| resolve(bucket, &source.0, name);
        let (first_number, list, pattern) = match segments {
            Segments::Listed { first_number, list } => {
                let resolved = |Segment { name, duration }| Some((key_of(&name)?.into(), duration));
                (first_number, list.into_iter().filter_map(resolved).collect(), None)
            }
            Segments::Numbered(pattern) => {
                // The digit keeps a prefix that names a folder from being taken for one.
                let prefix =
                    key_of(&format!("{}0", pattern.prefix)).and_then(|key| Some(key.strip_suffix('0')?.to_owned()));
                let suffix = decode(without_query(&pattern.suffix));
                (0, Vec::new(), prefix.zip(suffix).map(|(prefix, suffix)| Pattern { prefix, suffix, ..pattern }))
            }
            Segments::Elsewhere(_) => (0, Vec::<(Arc<str>, Duration)>::new(), None),
        };
        let indexes = list.iter().enumerate().map(|(index, (key, _))| (key.clone(), index)).collect();
        Self { source, content, stated_bits_per_second: 0, is_live: false, first_number, list, indexes, pattern }
    }

    /// Takes over what only an earlier version of the rendition knows. Its segments keep their numbers, which a DASH
    /// manifest need not state.
    pub(super) fn succeed(&mut self, earlier: &Self) {
        (self.content, self.stated_bits_per_second) = (earlier.content, earlier.stated_bits_per_second);
        let number = self.list.first().and_then(|(key, _)| earlier.find(key));
        self.first_number = number.map_or(self.first_number, |(number, _)| number);
    }

    /// The number and duration of the segment with this key.
    pub(super) fn find(&self, key: &str) -> Option<(u64, Duration)> {
        match &self.pattern {
            Some(pattern) => Some((pattern.number(key).filter(|&number| number < u64::MAX)?, pattern.duration)),
            None => self.indexes.get(key).map(|&index| (self.first_number + index as u64, self.list[index].1)),
        }
    }

    pub(super) fn key_of(&self, number: u64) -> Option<Arc<str>> {
        match &self.pattern {
            Some(pattern) => Some(pattern.name(number).into()),
            None => Some(self.list.get(usize::try_from(number.checked_sub(self.first_number)?).ok()?)?.0.clone()),
        }
    }

    /// What all its segments' keys begin with.
    pub(super) fn prefix(&self) -> &str {
        let Some((first, _)) = self.list.first() else { return self.pattern.as_ref().map_or("", |it| &it.prefix) };
        let shared = |(key, _): &(Arc<str>, _)| first.bytes().zip(key.bytes()).take_while(|(a, b)| a == b).count();
        &first[..first.floor_char_boundary(self.list.iter().map(shared).min().unwrap_or(0))]
    }
}

/// The key that a URL in the playlist `playlist_key` leads to, if it is in the same bucket.
pub(super) fn resolve(bucket: &str, playlist_key: &str, url: &str) -> Option<String> {
    let url = without_query(url);
    let path = url.split_once("://").map_or(Some(url), |(_, rest)| rest.find('/').map(|slash| &rest[slash..]))?;
    let (mut parts, relative): (Vec<_>, _) = match path.strip_prefix('/') {
        Some(absolute) => (Vec::new(), absolute.strip_prefix(bucket)?.strip_prefix('/')?),
        None => (playlist_key.split('/').map(String::from).collect(), path),
    };
    parts.pop();
    for part in relative.split('/') {
        match part {
            "." => {}
            ".." => drop(parts.pop()?),
            part => parts.push(decode(part)?),
        }
    }
    Some(parts.join("/")).filter(|key| capstan_proto::names::check_key(key).is_ok())
}

fn without_query(url: &str) -> &str {
    url.split(['?', '#']).next().unwrap_or_default()
}

fn decode(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_resolve_as_a_player_resolves_them_and_stay_in_the_bucket() {
        for (url, key) in [
            ("1.ts", Some("show/low/1.ts")),
            ("./a%20b.ts?x=1#y", Some("show/low/a b.ts")),
            ("../hi/1.ts", Some("show/hi/1.ts")),
            ("/media/other/1.ts", Some("other/1.ts")),
            ("https://cdn.example.com/media/1.ts", Some("1.ts")),
            ("../../../vault/1.ts", None),
            ("/mediaeval/1.ts", None),
            ("%ff", None),
        ] {
            assert_eq!(resolve("media", "show/low/index.m3u8", url).as_deref(), key, "{url}");
        }
    }
}
