//! Takes an RTSP camera's frames as a transport stream, and dials again when the camera drops or goes silent.

use std::time::Duration;

use anyhow::{Result, anyhow};
use capstan_client::Bytes;
use capstan_media::live::{CLOCK_HERTZ, Frame, Muxer, VideoCodec};
use futures::StreamExt;
use retina::{
    Timestamp,
    client::{Demuxed, InitialTimestampPolicy, PlayOptions, Session, SessionOptions, SetupOptions, Stream},
    codec::{CodecItem, FrameFormat, ParameterSetInsertion, ParametersRef},
};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{address::Address, clock::Clock};
use crate::output;

/// How long a camera may take to answer, or send no frame, before it is given up.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause before a camera is dialled again doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The first frame's time, which leaves room for decode times before it.
const START_TICKS: i64 = 2 * CLOCK_HERTZ;

/// What a camera gives.
pub(super) enum Event {
    Bytes(Bytes),
    /// The camera is back, after being away for this long.
    Gap(Duration),
}

pub(super) struct Camera {
    address: Address,
    connection: Option<Connection>,
    began: Instant,
    /// When the last frame came, if the camera has been lost since.
    lost_at: Option<Instant>,
    pause: Duration,
    /// What was last said of why it is away, so that a long outage does not fill the log.
    trouble: String,
    /// The first bytes after a gap, which follow the news of it.
    resumed: Option<Bytes>,
}

struct Connection {
    frames: Demuxed,
    muxer: Muxer,
    /// The clocks of the pictures and of the sound.
    clocks: [Clock; 2],
    has_pictures: bool,
    /// When the last picture came, or the last sound if there are no pictures.
    heard_at: Instant,
    /// The codecs of the streams that are not recorded.
    left_out: Vec<String>,
}

impl Camera {
    /// Dials once. A camera that has never answered is more likely mistyped than away, so this does not try again.
    pub(super) async fn connect(address: Address) -> Result<Self> {
        let began = Instant::now();
        let connection = Connection::open(&address, began).await;
        let connection = connection.map_err(|why| anyhow!("cannot record the camera at {}: {why}", address.name))?;
        for codec in &connection.left_out {
            output::note(format_args!("warning: the camera's {codec} is left out; H.264, H.265 and AAC are recorded"));
        }
        let (connection, lost_at, trouble, resumed) = (Some(connection), None, String::new(), None);
        Ok(Self { address, connection, began, lost_at, pause: FIRST_PAUSE, trouble, resumed })
    }

    /// Waits for the next frame, through any outage. No frame is lost if the future is dropped.
    pub(super) async fn next(&mut self) -> Event {
        if let Some(bytes) = self.resumed.take() {
            return Event::Bytes(bytes);
        }
        loop {
            let Some(connection) = &mut self.connection else {
                sleep(self.pause).await;
                self.pause = LONGEST_PAUSE.min(self.pause * 2);
                let dialled = Connection::open(&self.address, self.began).await;
                self.connection = dialled.map_err(|why| self.complain(why)).ok();
                continue;
            };
            match connection.next(&self.address, self.began).await {
                Ok(bytes) => {
                    let Some(lost_at) = self.lost_at.take() else { return Event::Bytes(bytes) };
                    (self.pause, self.trouble, self.resumed) = (FIRST_PAUSE, String::new(), Some(bytes));
                    let (name, seconds) = (&self.address.name, lost_at.elapsed().as_secs_f64());
                    output::note(format_args!("note: the camera at {name} is back, after a gap of {seconds:.1} s"));
                    return Event::Gap(lost_at.elapsed());
                }
                Err(why) => {
                    self.lost_at.get_or_insert(connection.heard_at);
                    self.connection = None;
                    self.complain(why);
                }
            }
        }
    }

    fn complain(&mut self, why: String) {
        if why != self.trouble {
            output::note(format_args!("warning: the camera at {} is away, and is redialled: {why}", self.address.name));
            self.trouble = why;
        }
    }
}

impl Connection {
    async fn open(address: &Address, began: Instant) -> Result<Self, String> {
        let opened = timeout(SILENCE_TIMEOUT, Box::pin(Self::dial(address, began))).await;
        opened.map_err(|_| format!("it did not answer within {} s", SILENCE_TIMEOUT.as_secs()))?
    }

    async fn dial(address: &Address, began: Instant) -> Result<Self, String> {
        let explain = |error| address.explain(&error);
        let options = SessionOptions::default().creds(address.credentials.clone()).user_agent("capstan".to_owned());
        let mut session = Session::describe(address.url.clone(), options).await.map_err(explain)?;
        let streams = session.streams();
        let video = streams.iter().enumerate().find_map(|(at, stream)| Some((at, video_codec(stream)?)));
        let sound = streams.iter().position(|it| is_aac(it) && it.parameters().is_some());
        let chosen: Vec<_> = video.map(|(at, _)| at).into_iter().chain(sound).collect();
        let others = streams.iter().enumerate().filter(|(at, _)| !chosen.contains(at));
        let left_out: Vec<_> = others.filter_map(|(_, stream)| describe(stream)).collect();
        // Nobody who records a camera wants its sound alone.
        if video.is_none() && (sound.is_none() || streams.iter().any(|stream| stream.media() == "video")) {
            let sent = if left_out.is_empty() { "no picture or sound".to_owned() } else { left_out.join(" and ") };
            return Err(format!("it sends {sent}; set it to H.264 or H.265, and AAC"));
        }
        // The muxer adds the parameter sets, since it knows more kinds of key frame than retina does.
        let format = FrameFormat { parameter_set_insertion: ParameterSetInsertion::Never, ..FrameFormat::SIMPLE };
        // The default transport is the RTSP connection itself, which loses no packet.
        for at in chosen {
            session.setup(at, SetupOptions::default().frame_format(format)).await.map_err(explain)?;
        }
        let options = PlayOptions::default().initial_timestamp(InitialTimestampPolicy::Permissive);
        let frames = session.play(options).await.map_err(explain)?.demuxed().map_err(explain)?;
        Ok(Self {
            frames,
            muxer: Muxer::new(video.map(|(_, codec)| codec), sound.is_some()),
            clocks: [(); 2].map(|()| Clock::new(ticks_since(began))),
            has_pictures: video.is_some(),
            heard_at: Instant::now(),
            left_out,
        })
    }

    /// The packets of the next frame.
    async fn next(&mut self, address: &Address, began: Instant) -> Result<Bytes, String> {
        let mut out = Vec::new();
        while out.is_empty() {
            let item = timeout_at(self.heard_at + SILENCE_TIMEOUT, self.frames.next()).await;
            let item = item.map_err(|_| format!("it has sent no frame for {} s", SILENCE_TIMEOUT.as_secs()))?;
            let (now_ticks, [pictures, sound]) = (ticks_since(began), &mut self.clocks);
            match item.ok_or("it has closed the connection")?.map_err(|error| address.explain(&error))? {
                CodecItem::VideoFrame(frame) => {
                    let shown = pictures.presentation(ticks(frame.timestamp()), now_ticks);
                    let decode_ticks = pictures.decode(shown);
                    let sets = match self.frames.streams()[frame.stream_id()].parameters() {
                        Some(ParametersRef::Video(parameters)) => parameters.extra_data(),
                        _ => &[],
                    };
                    let frame =
                        Frame { bytes: frame.data(), presentation_ticks: shown.max(decode_ticks), decode_ticks };
                    self.muxer.picture(&frame, sets, &mut out);
                }
                CodecItem::AudioFrame(frame) => {
                    let ticks = sound.presentation(ticks(frame.timestamp()), now_ticks);
                    let frame = Frame { bytes: frame.data(), presentation_ticks: ticks, decode_ticks: ticks };
                    self.muxer.sound(&frame, &mut out);
                    // A camera whose picture has frozen is redialled even if its sound goes on.
                    if self.has_pictures {
                        continue;
                    }
                }
                _ => continue,
            }
            self.heard_at = Instant::now();
        }
        Ok(out.into())
    }
}

fn video_codec(stream: &Stream) -> Option<VideoCodec> {
    match (stream.media(), stream.encoding_name()) {
        ("video", "h264") => Some(VideoCodec::H264),
        ("video", "h265") => Some(VideoCodec::Hevc),
        _ => None,
    }
}

fn is_aac(stream: &Stream) -> bool {
    (stream.media(), stream.encoding_name()) == ("audio", "mpeg4-generic")
}

/// Names a stream of pictures or sound as a camera's settings do.
fn describe(stream: &Stream) -> Option<String> {
    let codec = match stream.encoding_name() {
        "pcmu" | "pcma" => "G.711".to_owned(),
        "jpeg" => "MJPEG".to_owned(),
        "mp4a-latm" => "AAC in LATM".to_owned(),
        "mpeg4-generic" => "further AAC".to_owned(),
        other => other.chars().take(20).collect::<String>().to_uppercase(),
    };
    let kind = [("video", "picture"), ("audio", "sound")].into_iter().find(|(media, _)| *media == stream.media())?.1;
    Some(format!("{codec} {kind}"))
}

fn ticks(time: Timestamp) -> i64 {
    (i128::from(time.elapsed()) * i128::from(CLOCK_HERTZ) / i128::from(time.clock_rate().get())) as i64
}

/// The recording's clock goes on while the camera is away, so that its timestamps show the gap.
fn ticks_since(began: Instant) -> i64 {
    START_TICKS + (began.elapsed().as_secs_f64() * CLOCK_HERTZ as f64) as i64
}
