//! Guesses an object's content type from its key's extension, for uploads that state none.

/// The type of an object whose extension suggests none.
pub(crate) const UNKNOWN_TYPE: &str = "application/octet-stream";

/// The content type that a key's extension suggests.
pub fn content_type_for(key: &str) -> &'static str {
    let extension = extension(key);
    media_type(&extension).unwrap_or_else(|| general_type(&extension))
}

/// A key's extension, in lower case.
pub fn extension(key: &str) -> String {
    key.rsplit_once('.').map_or("", |(_, extension)| extension).to_ascii_lowercase()
}

/// The type that general tables give an extension.
pub fn general_type(extension: &str) -> &'static str {
    mime_guess::from_ext(extension).first_raw().unwrap_or(UNKNOWN_TYPE)
}

/// The type of a film, a sound, a playlist or subtitles.
pub fn media_type(extension: &str) -> Option<&'static str> {
    // General tables lack several of these, and give others types that players refuse.
    Some(match extension {
        "mp4" | "m4v" | "cmfv" => "video/mp4",
        "mov" => "video/quicktime",
        "mkv" => "video/x-matroska",
        "webm" => "video/webm",
        "ts" | "m2ts" | "mts" => "video/mp2t",
        "m4s" => "video/iso.segment",
        "mxf" => "application/mxf",
        "m3u8" => "application/vnd.apple.mpegurl",
        "mpd" => "application/dash+xml",
        "vtt" => "text/vtt",
        "srt" => "application/x-subrip",
        "ass" | "ssa" => "text/x-ssa",
        "ttml" | "dfxp" => "application/ttml+xml",
        "mp3" => "audio/mpeg",
        "aac" => "audio/aac",
        "m4a" | "m4b" | "cmfa" => "audio/mp4",
        "mka" => "audio/x-matroska",
        "weba" => "audio/webm",
        "flac" => "audio/flac",
        "ogg" | "oga" | "opus" => "audio/ogg",
        "wav" | "rf64" | "bwf" => "audio/wav",
        "eac3" | "ec3" => "audio/eac3",
        "ac4" => "audio/ac4",
        "thd" | "truehd" | "mlp" => "audio/vnd.dolby.mlp",
        "mpc" => "audio/x-musepack",
        "ape" => "audio/x-ape",
        "wv" => "audio/x-wavpack",
        "tta" => "audio/x-tta",
        "dsf" => "audio/x-dsf",
        "dff" => "audio/x-dff",
        "amr" => "audio/amr",
        other => Some(general_type(other)).filter(|it| it.starts_with("video/") || it.starts_with("audio/"))?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_types_are_playable_in_any_case() {
        for (key, expected) in [
            ("a.mp4", "video/mp4"),
            ("a.b/FILM.MKV", "video/x-matroska"),
            ("live.m3u8", "application/vnd.apple.mpegurl"),
            ("0001.Ts", "video/mp2t"),
            ("poster.JPG", "image/jpeg"),
            ("mp4", "application/octet-stream"),
            ("a.mp4/b", "application/octet-stream"),
        ] {
            assert_eq!(content_type_for(key), expected, "{key}");
        }
    }
}
