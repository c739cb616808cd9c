//! Serves any stored film as HLS or DASH, at `/_hls/BUCKET/KEY/NAME`. `docs/reference/hls.md` describes what a player sees.
//!
//! `names` says what a request is for. The `hls` playlists, the `dash` manifest and the list of `tracks` are written from
//! the title's plan in `packages`, with the `choices` of sound and subtitles that the title and its `sidecars` give. A
//! player is admitted at the first of those, whose URLs then carry one of the `tokens`, and `viewings` makes its segments.
//! A recording that is still growing has `live` playlists instead.

mod choices;
mod dash;
mod hls;
mod live;
mod names;
mod reply;
mod sidecars;
mod tokens;
mod tracks;

use std::{net::IpAddr, ops::Range, sync::Arc};

use capstan_client::{Access, Client, Object, internal::blocking};
use capstan_media::subtitles::{self, Cue};
use http::{Method, Response, header, request::Parts};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use self::{
    names::{Edition, Name, Part, Rendition, Urls},
    reply::{Reply, TextMemory},
    sidecars::Sidecar,
    tokens::Tokens,
};
use crate::{
    body::Body,
    cors::Policy,
    digest::digest,
    objects::{Objects, Opened, Reading},
    packages::{Packages, Plan},
    port::Activity,
    problem::Problem,
    query::Query,
    recordings::Windows,
    redirect,
    target::Target,
    url,
    viewings::{Read, Source, Viewer, Viewings, user_agent},
};

/// The most other gateways that a playlist names.
const MAX_FALLBACKS: usize = 2;
/// These players are built on ffmpeg, or act like it. They need no padding, since they follow the timestamps. They never
/// turn to a fall-back, but take each for a further variant and fetch its first segments too.
const LIKE_FFMPEG: [&str; 4] = ["Lavf", "libmpv", "mpv", "VLC"];

pub(crate) struct Packager {
    client: Client,
    packages: Packages,
    tokens: Tokens,
    text_memory: TextMemory,
    windows: Windows,
}

/// A request for a part of a title that the caller may read.
struct Call<'a> {
    request: &'a Parts,
    viewings: &'a Viewings,
    peer: IpAddr,
    opened: Opened,
    /// Its query has a token, whether or not the request had one.
    reading: Reading,
    has_own_token: bool,
    /// Stands for the title, and for the player as far as it can be told without a token.
    likeness: u64,
}

impl Packager {
    pub(crate) fn new(client: &Client) -> Self {
        Self {
            client: client.clone(),
            packages: Packages::new(client.clone()),
            tokens: Tokens::new(),
            text_memory: TextMemory::new(),
            windows: Windows::new(client.clone()),
        }
    }

    /// Answers a GET or HEAD. Sets `policy` once the bucket is found, since it applies to errors too.
    pub(crate) async fn get(
        &self,
        objects: &Objects,
        request: &Parts,
        target: &Target<'_>,
        peer: IpAddr,
        policy: &mut Policy,
    ) -> Result<Response<Body>, Problem> {
        let mut query = Query::parse(request.uri.query())?;
        let (path, name) = target.path.rsplit_once('/').unwrap_or_default();
        let name = Name::parse(name).ok_or(Problem::NoSuchPart)?;
        let is_key_in_query = query.key.is_some() && path.matches('/').count() == 1;
        let (bucket, key) =
            url::parse(&format!("{path}{}", if is_key_in_query { "/" } else { "" }), query.key.as_deref())?;
        query.key.take_if(|_| !is_key_in_query);

        let (has_own_token, stranger) = (query.viewing.is_some(), Viewer::of(&request.headers, peer, &query));
        let is_newcomer = !matches!(name, Name::Part(..) | Name::Live(..)) && query.viewer.is_none();
        let likeness = digest([bucket.as_bytes(), key.as_bytes(), &stranger.likeness().to_be_bytes()]);
        let token = query.viewing.get_or_insert_with(|| self.tokens.supply(&stranger, is_newcomer));
        self.tokens.note_used(likeness, token);
        let (opened, reading) = objects.open(request, target, (&bucket, &key), query, peer, policy).await?;
        let call = Call { request, viewings: &objects.viewings, peer, opened, reading, has_own_token, likeness };
        let is_public = call.opened.access == Access::Public && target.token.is_none();
        let reply = Reply::new(request, &name, is_public, &self.text_memory);
        let answer = match name {
            Name::Live(id, part) => self.send_live_part(call, (id, part), reply).await,
            Name::Tracks | Name::Master | Name::Manifest if call.opened.object.info().is_recording => {
                self.begin_live(call, name, reply).await
            }
            Name::Tracks => self.list_tracks(&call, reply).await,
            Name::Master | Name::Manifest => self.begin(call, name, reply).await,
            Name::Part(edition, rendition, part) => self.send_part(call, (edition, rendition, part), reply).await,
        };
        redirect::follow(request, answer)
    }

    async fn list_tracks(&self, call: &Call<'_>, reply: Reply<'_>) -> Result<Response<Body>, Problem> {
        let object = &call.opened.object;
        let (plan, sidecars) = tokio::join!(self.packages.outline(object), self.sidecars(call));
        let plan = plan?;
        // A whole track of subtitles does not depend on the plan, which may not be final yet, and needs no token.
        let edition = Edition { version: object.info().version, fingerprint: 0 };
        let urls = Urls { edition, query: call.query(false), has_padding: false };
        let subtitles = choices::subtitles(plan.description(), sidecars);
        reply.with_bytes(reply::JSON, tracks::describe(object.info(), &plan, &subtitles, &urls).to_string() + "\n")
    }

    /// Admits the viewer, and sends the master playlist or the manifest.
    async fn begin(&self, mut call: Call<'_>, name: Name, reply: Reply<'_>) -> Result<Response<Body>, Problem> {
        let (plan, sidecars) =
            tokio::join!(self.packages.plan(&call.opened.object, call.reading.query.wait), self.sidecars(&call));
        let plan = plan?;
        if !call.reading.query.is_sound_optional {
            choices::check_sound(plan.package()?)?;
        }
        self.packages.check_room_for_tables(&call.opened.object, &plan)?;
        if call.request.method == Method::GET {
            self.admit(&mut call, Some(&plan)).await?;
        }
        let (urls, fallbacks) = (call.urls(&plan), call.fallbacks());
        let content_type = if name == Name::Master { reply::PLAYLIST } else { reply::MANIFEST };
        let write = if name == Name::Master { hls::master } else { dash::manifest };
        let text = blocking(move || {
            plan.package()
                .map(|package| write(package, &choices::subtitles(Some(package), sidecars), &urls, &fallbacks))
        });
        reply.with_bytes(content_type, text.await?)
    }

    /// Admits a viewer to a title that has this plan, or else to a recording.
    async fn admit(&self, call: &mut Call<'_>, plan: Option<&Arc<Plan>>) -> Result<(), Problem> {
        match call.admit(plan).await {
            Ok(()) if !call.has_own_token => self.tokens.note_admitted(call.likeness, call.token()),
            Err(refusal @ Problem::NoRoom { .. }) if !call.has_own_token => {
                call.reading.query.viewing = Some(self.tokens.take_unused(call.likeness).await.ok_or(refusal)?);
                call.reading.viewer = Viewer::of(&call.request.headers, call.peer, &call.reading.query);
                return call.admit(plan).await;
            }
            outcome => return outcome,
        }
        Ok(())
    }

    async fn send_part(
        &self,
        mut call: Call<'_>,
        (edition, rendition, part): (Edition, Rendition, Part),
        mut reply: Reply<'_>,
    ) -> Result<Response<Body>, Problem> {
        let info = call.opened.object.info();
        if info.version != edition.version {
            let watched = call.viewings.watched(&info.bucket, &info.key, &call.reading.viewer, edition.version);
            call.opened.object = watched.ok_or(Problem::NoSuchPart)?;
        }
        // These names are of a finished recording's HLS, and a writer has appended to it since.
        if call.opened.object.info().is_recording {
            return Err(Problem::NoSuchPart);
        }
        if reply.is_known() {
            return Ok(reply.not_modified());
        }
        let object = &call.opened.object;
        if part == Part::Whole {
            let cues = self.cues(&call, &rendition, None).await?;
            return reply.with_bytes(reply::WEBVTT, blocking(move || subtitles::to_webvtt(&*cues, None)).await);
        }
        let plan = self.packages.plan(object, call.reading.query.wait).await?;
        let package =
            Some(plan.package()?).filter(|_| plan.fingerprint == edition.fingerprint).ok_or(Problem::NoSuchPart)?;
        let urls = Urls { has_padding: part != Part::BarePlaylist, ..call.urls(&plan) };
        let &Rendition::Media(at) = &rendition else {
            let Part::Segment(number) = part else {
                return reply.with_bytes(reply::PLAYLIST, hls::text(package, &rendition, &urls));
            };
            let times_ms = hls::text_segment(package, number).ok_or(Problem::NoSuchPart)?;
            let (cues, start_ms) =
                (self.cues(&call, &rendition, Some(times_ms.clone())).await?, package.start().as_millis());
            let write =
                move || subtitles::to_webvtt(cues.iter().filter(|cue| cue.overlaps(&times_ms)), Some(start_ms as u64));
            return reply.with_bytes(reply::WEBVTT, blocking(write).await);
        };
        let track = package.tracks().get(at).ok_or(Problem::NoSuchPart)?;
        let content_type = if track.is_picture() { "video/mp4" } else { "audio/mp4" };
        match part {
            Part::Playlist | Part::BarePlaylist => reply.with_bytes(
                reply::PLAYLIST,
                blocking(move || plan.package().map(|it| hls::media(it, at, &urls))).await?,
            ),
            Part::Segment(number) if number >= track.segments.len() => Err(Problem::NoSuchPart),
            // A segment's length is not known until it has been made.
            Part::Segment(_) if call.request.method == Method::HEAD => {
                Ok(reply.with_body(content_type, Body::default()))
            }
            Part::Segment(number) => {
                let source = Source {
                    object: object.clone(),
                    plan: plan.clone(),
                    tables: self.packages.tables(object, &plan).await?,
                };
                let segment =
                    call.viewings.segment(call.read(track.segments[number].source()), &source, (at, number)).await?;
                let range = reply.select(segment.length())?;
                let body = segment.into_body(range).await?;
                let activity = if body.rate.is_some() { Activity::Streaming } else { Activity::Answering };
                let mut response = reply.with_body(content_type, body);
                response.extensions_mut().insert(activity);
                Ok(response)
            }
            Part::Header | Part::Whole => {
                // The first segment is asked for next, and needs them.
                if call.request.method == Method::GET {
                    drop(self.packages.tables(object, &plan));
                }
                reply.with_bytes(content_type, track.header())
            }
        }
    }

    async fn sidecars(&self, call: &Call<'_>) -> Vec<(u64, Sidecar)> {
        sidecars::list(&self.client, call.opened.object.info(), call.may_read_sidecars()).await
    }

    /// The cues of a track of subtitles. With `times_ms`, those at other times may be left out.
    async fn cues(
        &self,
        call: &Call<'_>,
        rendition: &Rendition,
        times_ms: Option<Range<u64>>,
    ) -> Result<Arc<Vec<Cue>>, Problem> {
        let (object, info) = (&call.opened.object, call.opened.object.info());
        let (version, suffix) = match rendition {
            Rendition::Sidecar(version, suffix) if Sidecar::parse(&info.key, suffix).is_some() => (*version, suffix),
            Rendition::Text(id) => {
                let plan = self.packages.plan(object, call.reading.query.wait).await?;
                return self.packages.cues(object, &plan, *id, times_ms).await;
            }
            _ => return Err(Problem::NoSuchPart),
        };
        let key = format!("{}{suffix}", sidecars::stem(&info.key));
        // A viewer who is in goes on with the version that it began with, and needs no leader for that.
        let is_in = times_ms.is_some()
            && call.viewings.watched(&info.bucket, &info.key, &call.reading.viewer, info.version).is_some();
        if let Some(cues) =
            self.packages.known_file(&info.bucket, &key, version).filter(|_| is_in && call.may_read_sidecars())
        {
            return Ok(cues);
        }
        let is_wanted = |file: &Object| {
            file.info().version == version && sidecars::is_readable(file.info(), call.may_read_sidecars())
        };
        match self.client.open(&info.bucket, &key).await {
            Ok(file) if is_wanted(&file) => self.packages.file(file).await,
            Ok(_) | Err(capstan_client::Error::NoSuchObject(_) | capstan_client::Error::Invalid(_)) => {
                Err(Problem::NoSuchPart)
            }
            Err(error) => Err(error.into()),
        }
    }
}

impl Call<'_> {
    async fn admit(&self, plan: Option<&Arc<Plan>>) -> Result<(), Problem> {
        match plan {
            Some(plan) => self.viewings.admit_to_package(self.read(0..0), plan).await,
            None => self.viewings.admit_to_recording(self.read(0..0), true).await,
        }
    }

    fn token(&self) -> &str {
        self.reading.query.viewing.as_deref().expect("a token has been supplied")
    }

    /// A title that is public by itself does not make the files beside it so.
    fn may_read_sidecars(&self) -> bool {
        let shared_prefix = format!("{}.", sidecars::stem(&self.opened.object.info().key));
        self.opened.has_right || self.opened.bucket.access_to(&shared_prefix) == Access::Public
    }

    fn read(&self, range: Range<u64>) -> Read<'_> {
        let Self {
            opened: Opened { bucket, object, .. },
            reading: Reading { viewer, credential, query, can_redirect, .. },
            ..
        } = self;
        let (viewer, credential) = (viewer.clone(), credential.clone());
        Read {
            bucket,
            object,
            range,
            viewer,
            credential,
            wait: query.wait,
            is_copy: false,
            can_redirect: *can_redirect,
        }
    }

    fn query(&self, has_token: bool) -> String {
        let pairs = [("viewing", Some(self.token()).filter(|_| has_token)), ("key", self.reading.query.key.as_deref())];
        let pair = |(name, value): (&str, Option<&str>)| {
            Some(format!("{name}={}", utf8_percent_encode(value?, NON_ALPHANUMERIC)))
        };
        let pairs: Vec<_> = pairs.into_iter().filter_map(pair).collect();
        if pairs.is_empty() { String::new() } else { format!("?{}", pairs.join("&")) }
    }

    fn urls(&self, plan: &Plan) -> Urls {
        Urls {
            edition: Edition { version: self.opened.object.info().version, fingerprint: plan.fingerprint },
            query: self.query(true),
            has_padding: !self.is_like_ffmpeg(),
        }
    }

    fn is_like_ffmpeg(&self) -> bool {
        let agent = user_agent(&self.request.headers);
        LIKE_FFMPEG.iter().any(|name| agent.starts_with(name))
    }

    /// Chromium's own player moves to the last of several equal variants, and not back when that fails. It asks for a
    /// playlist as a range, which a page's script does not.
    fn is_chromiums_own(&self) -> bool {
        user_agent(&self.request.headers).contains("Chrome/") && self.request.headers.contains_key(header::RANGE)
    }

    /// The URL of the title's folder at each gateway that the player should try if this one fails.
    fn fallbacks(&self) -> Vec<String> {
        let path = self.request.uri.path();
        // A path that needs escaping is not put in a playlist. No URL that Capstan makes has one.
        let is_plain = path.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"<>\\".contains(&byte));
        if !self.reading.can_redirect || !is_plain || self.is_like_ffmpeg() || self.is_chromiums_own() {
            return Vec::new();
        }
        // Each viewing has its own order, so that a gateway's viewers spread over the others.
        let mut bases = self.viewings.other_gateways();
        bases.sort_by_cached_key(|base| digest([base.as_bytes(), self.token().as_bytes()]));
        let folder = &path[..path.rfind('/').map_or(0, |slash| slash + 1)];
        bases.into_iter().take(MAX_FALLBACKS).map(|base| base + folder).collect()
    }
}
