//! Viewers who watch in real time, and notice a late or wrong byte.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{IpAddr, SocketAddr, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{Cluster, Data, TIMEOUT, wait_until};

/// Films for these viewers are stored with `--bitrate 6Mbps`.
pub(crate) const BYTES_PER_SECOND: u64 = 750_000;
const AUDIENCE_BUFFER: Duration = Duration::from_secs(3);
const PIECE: Duration = Duration::from_millis(100);
/// How long an HTTP player waits for a silent gateway before it tries another.
const SILENCE: Duration = Duration::from_secs(3);

/// Plays at the film's rate until [`Viewer::finish`], and then takes the rest as fast as it comes. Every byte is due
/// at its time in the film, and a late one is a stall, which fails the test.
pub(crate) struct Viewer<Source> {
    thread: JoinHandle<Source>,
    seen_bytes: Arc<AtomicU64>,
    is_hurried: Arc<AtomicBool>,
}

impl<Source: Read + Send + 'static> Viewer<Source> {
    /// Starts a viewer that reads at most `buffer` of playing time ahead of the picture.
    pub(crate) fn start(name: &str, mut source: Source, mut film: Data, buffer: Duration) -> Self {
        let (seen_bytes, is_hurried) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let (seen, hurried) = (seen_bytes.clone(), is_hurried.clone());
        let watch = move || {
            let bytes = |time: Duration| (time.as_secs_f64() * BYTES_PER_SECOND as f64) as u64;
            film.split_to(bytes(buffer)).expect_next(&mut source);
            let (began, mut played) = (Instant::now(), Duration::ZERO);
            while film.len() > 0 {
                if !hurried.load(Relaxed) {
                    assert!(film.len() > bytes(PIECE), "the film ended before the faults did");
                    thread::sleep(played.saturating_sub(began.elapsed()));
                }
                film.split_to(bytes(PIECE).min(film.len())).expect_next(&mut source);
                let late = began.elapsed().saturating_sub(played + buffer);
                assert!(late.is_zero(), "a stall of {late:?}, {:?} into the film", played + buffer);
                played += PIECE;
                seen.store(bytes(played), Relaxed);
            }
            source
        };
        Self { thread: thread::Builder::new().name(name.to_owned()).spawn(watch).unwrap(), seen_bytes, is_hurried }
    }

    pub(crate) fn position(&self) -> Duration {
        Duration::from_secs_f64(self.seen_bytes.load(Relaxed) as f64 / BYTES_PER_SECOND as f64)
    }

    #[track_caller]
    pub(crate) fn watch_past(&self, position: Duration) {
        wait_until("the viewer has watched on", || {
            assert!(!self.thread.is_finished(), "the viewer has given up");
            self.position() > position
        });
    }

    pub(crate) fn hurry(&self) {
        self.is_hurried.store(true, Relaxed);
    }

    #[track_caller]
    pub(crate) fn finish(self) -> Source {
        self.hurry();
        self.thread.join().expect("the viewer sees the whole film on time")
    }
}

/// Three viewers, who use the library, the command and HTTP.
pub(crate) struct Audience([Viewer<Box<dyn Read + Send>>; 3]);

impl Audience {
    /// Returns once all three are playing `media/KEY`.
    pub(crate) fn start(cluster: &Cluster, key: &str, film: &Data) -> Self {
        let mut names = ["library", "command", "HTTP"].into_iter();
        let watch = |source| Viewer::start(names.next().unwrap(), source, film.clone(), AUDIENCE_BUFFER);
        let viewers = cluster.viewers(key).map(watch);
        viewers.iter().for_each(|viewer| viewer.watch_past(Duration::ZERO));
        Self(viewers)
    }

    /// Asserts that each has had the whole film with no stall.
    #[track_caller]
    pub(crate) fn finish(self) {
        self.0.iter().for_each(Viewer::hurry);
        self.0.into_iter().for_each(|viewer| drop(viewer.finish()));
    }
}

/// A player that knows every gateway. It resumes with a range request to the same gateway, or to the next if that one
/// fails or redirects.
pub(crate) struct Roaming {
    gateways: Arc<Mutex<Vec<IpAddr>>>,
    turn: usize,
    body: Option<BufReader<TcpStream>>,
    offset: u64,
    /// The number of responses that it has played from.
    pub(crate) responses: usize,
}

impl Roaming {
    pub(crate) fn new(gateways: Arc<Mutex<Vec<IpAddr>>>) -> Self {
        Self { gateways, turn: 0, body: None, offset: 0, responses: 0 }
    }

    fn resume(&mut self) -> io::Result<BufReader<TcpStream>> {
        let gateways = self.gateways.lock().unwrap().clone();
        let address = SocketAddr::new(gateways[self.turn % gateways.len()], 7400);
        let mut socket = TcpStream::connect_timeout(&address, SILENCE / 3)?;
        socket.set_read_timeout(Some(SILENCE))?;
        let headers = format!("Host: {address}\r\nRange: bytes={}-\r\nConnection: close", self.offset);
        socket.write_all(format!("GET /media/film.mp4 HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes())?;
        let (mut body, mut head) = (BufReader::new(socket), String::new());
        while !head.ends_with("\r\n\r\n") && body.read_line(&mut head)? > 0 {}
        if !head.starts_with("HTTP/1.1 206") {
            return Err(io::Error::other(head));
        }
        self.responses += 1;
        Ok(body)
    }
}

impl Read for Roaming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let began = Instant::now();
        loop {
            if let Some(Ok(count @ 1..)) = self.body.as_mut().map(|body| body.read(buffer)) {
                self.offset += count as u64;
                return Ok(count);
            }
            self.body = None;
            match self.resume() {
                Ok(body) => self.body = Some(body),
                Err(error) if began.elapsed() > TIMEOUT => return Err(error),
                Err(_) => {
                    self.turn += 1;
                    thread::sleep(PIECE);
                }
            }
        }
    }
}
