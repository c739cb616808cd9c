//! Content types by file name.

/// The content type that a key's extension suggests.
pub(crate) fn content_type_for(key: &str) -> &'static str {
    let extension = key.rsplit_once('.').map_or("", |(_, extension)| extension).to_ascii_lowercase();
    // General tables give several of these types that players refuse.
    match extension.as_str() {
        "mp4" | "m4v" | "cmfv" => "video/mp4",
        "mov" => "video/quicktime",
        "mkv" => "video/x-matroska",
        "webm" => "video/webm",
        "ts" | "m2ts" | "mts" => "video/mp2t",
        "m4s" => "video/iso.segment",
        "m3u8" => "application/vnd.apple.mpegurl",
        "mpd" => "application/dash+xml",
        "vtt" => "text/vtt",
        "mp3" => "audio/mpeg",
        "aac" => "audio/aac",
        "m4a" | "m4b" | "cmfa" => "audio/mp4",
        "mka" => "audio/x-matroska",
        "weba" => "audio/webm",
        "flac" => "audio/flac",
        "ogg" | "oga" | "opus" => "audio/ogg",
        "wav" => "audio/wav",
        other => mime_guess::from_ext(other).first_raw().unwrap_or("application/octet-stream"),
    }
}
