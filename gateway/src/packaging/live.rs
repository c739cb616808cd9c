//! Live HLS of a recording that is growing. Its segments are ranges of the recording's own transport stream.
//!
//! A viewer who has begun goes on with these names after the recording has ended. Newcomers then get the HLS of a stored title.

use std::fmt::Write;

use capstan_media::live::Segment;
use http::{Method, Response};
use serde_json::json;

use super::{
    Call, Packager,
    names::{Edition, LivePart, Name, Urls},
    reply::{self, Reply},
    tracks,
};
use crate::{body::Body, port::Activity, problem::Problem, recordings::Listing, viewings::Excerpt};

const HEAD: &str = "#EXTM3U\n#EXT-X-VERSION:3\n";
const WRITTEN: &str = "a string takes any text";
/// A player begins this many segments from the end, less the time that bytes may take to become readable. With the segment that
/// is under way, it is then at most three behind the camera.
const START_SEGMENTS: usize = 2;
const ARRIVAL_SECONDS: f64 = 0.5;

impl Packager {
    /// Answers a request for one of the names at which a player begins.
    pub(super) async fn begin_live(
        &self,
        mut call: Call<'_>,
        name: Name,
        reply: Reply<'_>,
    ) -> Result<Response<Body>, Problem> {
        if name == Name::Manifest {
            return Err(Problem::Unpackaged(
                "it is still being recorded, and until that ends it has no DASH".to_owned(),
            ));
        }
        let info = call.opened.object.info().clone();
        let window = self.windows.of(&info).await?;
        if name == Name::Tracks {
            let urls =
                Urls { edition: Edition { version: 0, fingerprint: 0 }, query: String::new(), has_padding: false };
            let mut tracks = match window.plan(&self.client, &info).await {
                Ok(plan) => tracks::describe(&info, plan, &[], &urls),
                Err(problem) => json!({
                    "container_type": null, "video": [], "audio": [], "subtitles": [], "left_out": [],
                    "error": matches!(problem, Problem::Unpackaged(_)).then(|| problem.to_string()),
                }),
            };
            (tracks["duration_s"], tracks["live"]) = (json!(null), json!(true));
            return reply.with_bytes(reply::JSON, tracks.to_string() + "\n");
        }
        window.await_enough_segments().await;
        let listing = window.listing(info.trimmed).await?;
        if call.request.method == Method::GET {
            self.admit(&mut call, None).await?;
        }
        let playlist = Name::Live(window.name.id, LivePart::Playlist { origin: listing.origin });
        let (rate, query) = (info.peak_bit_rate.map_or(1, |rate| rate.bits_per_second()), call.query(true));
        let mut text = HEAD.to_owned();
        for base in [String::new()].into_iter().chain(call.fallbacks()) {
            writeln!(text, "#EXT-X-STREAM-INF:BANDWIDTH={rate}\n{base}{playlist}{query}").expect(WRITTEN);
        }
        reply.with_bytes(reply::PLAYLIST, text)
    }

    pub(super) async fn send_live_part(
        &self,
        call: Call<'_>,
        (id, part): (u64, LivePart),
        mut reply: Reply<'_>,
    ) -> Result<Response<Body>, Problem> {
        if reply.is_known() {
            return Ok(reply.not_modified());
        }
        let (info, is_get) = (call.opened.object.info(), call.request.method == Method::GET);
        let window = self.windows.of(Some(info).filter(|it| it.recording_id == id).ok_or(Problem::NoSuchPart)?).await?;
        let (start, bytes) = match part {
            LivePart::Segment { start, bytes } => (start, bytes),
            LivePart::Playlist { origin } => {
                // Segments that were counted from another place would have other numbers than the player has seen.
                let listing = Some(window.listing(info.trimmed).await?).filter(|it| it.origin == origin);
                let text = media_playlist(&listing.ok_or(Problem::NoSuchPart)?, id, &call.query(true));
                if is_get {
                    call.viewings.admit_to_recording(call.read(0..0), false).await?;
                }
                return reply.with_bytes(reply::PLAYLIST, text);
            }
        };
        let segment = window.segment(start..start.saturating_add(bytes)).await?;
        let (range, split) = (reply.select(segment.length())?, segment.tables.len() as u64);
        if !is_get {
            return Ok(reply.with_body(reply::TRANSPORT_STREAM, Body::default()));
        }
        let tables = segment.tables.slice(range.start.min(split) as usize..range.end.min(split) as usize);
        let positions = start + range.start.saturating_sub(split)..start + range.end.saturating_sub(split);
        let excerpt = Excerpt { name: window.name.clone(), positions };
        let body = call.viewings.live_segment(call.read(0..0), tables, excerpt).await?;
        let activity = if body.rate.is_some() { Activity::Streaming } else { Activity::Answering };
        let mut response = reply.with_body(reply::TRANSPORT_STREAM, body);
        response.extensions_mut().insert(activity);
        Ok(response)
    }
}

fn media_playlist(Listing { first, segments, has_ended, .. }: &Listing, id: u64, query: &str) -> String {
    let seconds = |segment: &Segment| segment.duration.as_secs_f64();
    let target = segments.iter().map(seconds).fold(2.0, f64::max).round();
    let mut text = format!(
        "{HEAD}#EXT-X-TARGETDURATION:{target}\n#EXT-X-MEDIA-SEQUENCE:{}\n#EXT-X-DISCONTINUITY-SEQUENCE:{}\n",
        first.segments, first.breaks
    );
    if !has_ended && !segments.is_empty() {
        let behind: f64 = segments.iter().rev().take(START_SEGMENTS).map(seconds).sum();
        let behind = (behind - ARRIVAL_SECONDS).max(behind / 2.0);
        writeln!(text, "#EXT-X-START:TIME-OFFSET=-{behind:.3},PRECISE=YES").expect(WRITTEN);
    }
    for segment in segments {
        let (start, bytes) = (segment.range.start, segment.range.end - segment.range.start);
        let (name, tag) = (Name::Live(id, LivePart::Segment { start, bytes }), "#EXT-X-DISCONTINUITY\n");
        let discontinuity = if segment.is_after_break { tag } else { "" };
        writeln!(text, "{discontinuity}#EXTINF:{:.3},\n{name}{query}", seconds(segment)).expect(WRITTEN);
    }
    text + if *has_ended { "#EXT-X-ENDLIST\n" } else { "" }
}
