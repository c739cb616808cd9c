//! Writes `tracks.json`, from which a page decides how to play a title and what to offer.

use capstan_client::ObjectInfo;
use capstan_media::package::Package;
use capstan_proto::v1::{PackageContainer, PackageTrack, TrackKind};
use serde_json::{Value, json};

use super::{
    choices::{self, Choice},
    names::{Part, Urls},
};
use crate::{packages::Plan, playable_type::playable_type};

pub(super) fn describe(info: &ObjectInfo, plan: &Plan, subtitles: &[Choice], urls: &Urls) -> Value {
    let package = plan.description();
    let described = |kind| package.into_iter().flat_map(move |package| package.described(kind));
    let is_carried =
        |track: &&PackageTrack| package.is_some_and(|it| it.tracks().iter().any(|it| it.description.id == track.id));
    let picture = described(TrackKind::Video).find(is_carried).or(described(TrackKind::Video).next());
    let sounds = package.map(choices::sounds).unwrap_or_default();
    let or_null = |language: &String| Some(language.clone()).filter(|language| !language.is_empty());
    let audio = sounds.iter().map(|(Choice { language, name, is_default, .. }, track)| {
        json!({"codec": track.description.codec_name, "language": or_null(language), "name": name, "default": is_default})
    });
    let subtitles = subtitles.iter().map(|Choice { rendition, language, name, is_default, .. }| {
        json!({"language": or_null(language), "name": name, "default": is_default, "url": urls.of(rendition, Part::Whole)})
    });
    let video = picture.iter().map(|it| {
        json!({"codec": it.codec_name, "width": if it.display_width > 0 { it.display_width } else { it.width }, "height": it.height})
    });
    let error = plan.package().err();
    let left_out = described(TrackKind::Audio).filter(|it| error.is_none() && !is_carried(it)).map(|it| &it.codec_name);
    let stored_type =
        Some(playable_type(info).to_owned()).filter(|it| it.starts_with("video/") || it.starts_with("audio/"));
    json!({
        "duration_s": plan.duration.or(info.duration).map(|duration| duration.as_secs_f64()),
        "container_type": package.map(|package| container_type(package, picture)).or(stored_type),
        "video": video.collect::<Vec<_>>(),
        "audio": audio.collect::<Vec<_>>(),
        "subtitles": subtitles.collect::<Vec<_>>(),
        "left_out": left_out.collect::<Vec<_>>(),
        "live": false,
        "error": error.as_ref().map(ToString::to_string),
    })
}

/// The type of the file itself, with the codecs of the tracks that a browser would play from it.
fn container_type(package: &Package, picture: Option<&PackageTrack>) -> String {
    let format = match package.container() {
        PackageContainer::Matroska => "x-matroska",
        PackageContainer::Webm => "webm",
        PackageContainer::MpegTs => "mp2t",
        // Browsers that play QuickTime files do not all know their type.
        PackageContainer::Mp4 | PackageContainer::Unspecified => "mp4",
    };
    let sounds = || package.described(TrackKind::Audio);
    let played = picture.into_iter().chain(sounds().find(|track| track.is_default).or(sounds().next()));
    let codecs: Vec<_> = played.map(|track| &*track.codec_name).collect();
    let kind = if picture.is_some() || format == "mp2t" { "video" } else { "audio" };
    format!("{kind}/{format}; codecs=\"{}\"", codecs.join(", "))
}
