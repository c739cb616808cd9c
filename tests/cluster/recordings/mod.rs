//! Recordings, through the library and through write links.

mod faults;
mod names;
mod retention;

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    thread,
    time::Duration,
};

use capstan_client::{BitRate, Error, LiveOptions, RecordOptions, Recorder, RecordingInfo};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, Data, KIB, MIB, Shape, TIMEOUT, wait_for};

/// No test sends more than a recording of this rate may hold.
const RATE: BitRate = BitRate::from_bits_per_second(40_000_000);
const ONE_NODE: Shape = Shape { nodes: 1, ..Shape::SMALL };

fn try_record(cluster: &Cluster, key: &str) -> Result<Recorder, Error> {
    cluster.block_on(cluster.client().record("media", key, RecordOptions::new(RATE)))
}

/// The tests share one disk, which has no room for a recording while the others keep it busy.
fn record(cluster: &Cluster, key: &str) -> Recorder {
    let is_answer = |outcome: &Result<Recorder, Error>| !matches!(outcome, Err(Error::NoRoom { .. }));
    wait_for("there is room to record", || Some(try_record(cluster, key)).filter(is_answer)).unwrap()
}

fn send(cluster: &Cluster, recorder: &mut Recorder, data: &Data) {
    cluster.block_on(recorder.write_all(&data.to_vec())).unwrap();
}

/// Sends a little at a time until the recording fails.
fn failure_of(cluster: &Cluster, recorder: &mut Recorder) -> Error {
    wait_for("the recording fails", || cluster.block_on(recorder.write_all(b"more")).err()).downcast().unwrap()
}

fn recording_when(cluster: &Cluster, key: &str, what: &str, holds: impl Fn(&RecordingInfo) -> bool) -> RecordingInfo {
    wait_for(what, || cluster.block_on(cluster.client().recording("media", key)).ok().filter(&holds))
}

fn viewer(cluster: &Cluster, key: &str, options: LiveOptions) -> impl Read + use<> {
    cluster.library().blocking(cluster.block_on(cluster.client().play_live("media", key, options)).unwrap())
}

fn link(cluster: &Cluster, options: &str) -> String {
    cluster.capstan("url media/in/ --write --expires 1h").args(options).ok().trim().to_owned()
}

/// A camera's connection to a gateway.
struct Camera(BufReader<TcpStream>);

impl Camera {
    /// Returns the status that came in answer to the request's head.
    fn dial(link: &str, name: &str, rate: &str) -> (Self, u16) {
        let [_, _, address, path] = link.splitn(4, '/').collect::<Vec<_>>()[..] else { panic!("{link} is no URL") };
        let mut socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let headers = "Host: gateway\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue";
        write!(socket, "PUT /{path}{name}?record={rate} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
        let mut camera = Self(BufReader::new(socket));
        let status = camera.status();
        (camera, status)
    }

    fn admitted(link: &str, name: &str) -> Self {
        let (camera, status) = Self::dial(link, name, "40Mbps");
        assert_eq!(status, 100);
        camera
    }

    fn status(&mut self) -> u16 {
        let head: Vec<_> = (&mut self.0).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        head[0].split(' ').nth(1).unwrap().parse().unwrap()
    }

    fn send(&mut self, data: &Data) {
        self.0
            .get_mut()
            .write_all(&[format!("{:x}\r\n", data.len()).as_bytes(), &data.to_vec(), b"\r\n"].concat())
            .unwrap();
    }

    fn finish(mut self) -> u16 {
        self.send(&Data::new(0));
        self.status()
    }
}

#[test]
fn a_recording_plays_while_it_grows_and_is_an_ordinary_object_afterwards() {
    let (cluster, data) = (Cluster::start(Shape::SMALL), Data::new(9 * MIB + 5));
    let mut recorder = record(&cluster, "feed");
    assert!(recorder.info().is_recording);
    let mut early = viewer(&cluster, "feed", LiveOptions::new());
    cluster.await_streams(1);
    // Each piece is played before the next is written, so these bytes can only have come from tails.
    for range in [0..KIB, KIB..3 * MIB, 3 * MIB..5 * MIB, 5 * MIB..9 * MIB] {
        send(&cluster, &mut recorder, &data.slice(range.clone()));
        data.slice(range).expect_next(&mut early);
    }
    let growing =
        recording_when(&cluster, "feed", "two blocks are in the map", |it| (it.object.blocks, it.end) == (2, 9 * MIB));
    assert_eq!((growing.object.size, growing.bit_rate), (8 * MIB, RATE));
    assert_eq!(cluster.block_on(cluster.client().admin().recordings()).unwrap()[0].id, growing.id);
    data.slice(0..8 * MIB)
        .expect_all(cluster.library().blocking(cluster.block_on(cluster.client().read("media", "feed", ..)).unwrap()));
    let late = viewer(&cluster, "feed", LiveOptions::new().start_at(MIB));
    assert!(matches!(try_record(&cluster, "feed"), Err(Error::Conflict(_))));

    recorder.note_gap(Duration::from_secs(7));
    send(&cluster, &mut recorder, &data.slice(9 * MIB..data.len()));
    let object = cluster.block_on(recorder.finish()).unwrap();
    assert_eq!((object.size, object.is_recording, object.version), (data.len(), false, growing.object.version));
    data.slice(9 * MIB..data.len()).expect_all(early);
    data.slice(MIB..data.len()).expect_all(late);
    cluster.expect("feed", &data);
    let finished = recording_when(&cluster, "feed", "it is finished", |it| !it.object.is_recording);
    assert_eq!((finished.gaps[0].position, finished.gap_time), (9 * MIB, Duration::from_secs(7)));
    assert!(cluster.block_on(cluster.client().admin().recordings()).unwrap().is_empty());
    cluster.verdict().ok();
    cluster.capstan("rm media/feed").ok();
    cluster.status_when("the logs of the tails are given back", |_| cluster.disk_total("used_bytes") < 20 * MIB);
}

#[test]
fn a_camera_is_refused_before_its_first_byte_or_never() {
    let cluster = Cluster::start(Shape { gateway_options: "--memory 150MiB", ..ONE_NODE });
    let (link, data) = (link(&cluster, ""), Data::new(6 * MIB));
    let mut cameras = [Camera::admitted(&link, "0"), Camera::admitted(&link, "1")];
    assert_eq!(Camera::dial(&link, "2", "40Mbps").1, 503, "the gateway has no memory for a third");
    assert_eq!(Camera::dial(&link, "0", "1Mbps").1, 409);
    assert_eq!(Camera::dial(&link, "2", "soon").1, 400);
    assert!(matches!(
        cluster.block_on(cluster.client().record("media", "fast", RecordOptions::new("10Gbps".parse().unwrap()))),
        Err(Error::NoRoom { .. })
    ));
    cameras[0].send(&data.slice(0..MIB));
    let [first, silent] = cameras;
    assert_eq!((first.finish(), silent.finish()), (201, 400));
    assert!(matches!(cluster.block_on(cluster.client().stat("media", "in/1")), Err(Error::NoSuchObject(_))));

    // A camera that hangs up keeps what it sent, and appends when it comes back. Another link may not.
    let mut camera = Camera::admitted(&link, "0");
    camera.send(&data.slice(MIB..2 * MIB));
    drop(camera);
    recording_when(&cluster, "in/0", "it is finished", |it| !it.object.is_recording && it.end == 2 * MIB);
    assert_eq!(Camera::dial(&self::link(&cluster, ""), "0", "1Mbps").1, 403);
    let mut camera = Camera::admitted(&link, "0");
    camera.send(&data.slice(2 * MIB..6 * MIB));
    assert_eq!(camera.finish(), 200);
    cluster.expect("in/0", &data);
    let gaps = recording_when(&cluster, "in/0", "it is finished", |_| true).gaps;
    assert_eq!(gaps.iter().map(|gap| gap.position).collect::<Vec<_>>(), [MIB, 2 * MIB]);
}

#[test]
fn a_feed_far_above_its_rate_is_stored_whole_and_the_next_file_inherits_the_room() {
    let (cluster, data) = (Cluster::start(ONE_NODE), Data::new(40 * MIB));
    let slow = RecordOptions::new("1Mbps".parse().unwrap());
    let mut recorder = cluster.block_on(cluster.client().record("media", "0", slow.clone())).unwrap();
    send(&cluster, &mut recorder, &data);
    let mut next = cluster.block_on(cluster.client().record("media", "1", slow.follows(&recorder))).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| cluster.block_on(recorder.finish()).unwrap());
        send(&cluster, &mut next, &data.slice(0..KIB));
    });
    cluster.expect("0", &data);
    drop(next);
    recording_when(&cluster, "1", "a dropped recorder has finished", |it| !it.object.is_recording && it.end == KIB);
}

#[test]
fn a_recording_ends_when_its_link_expires() {
    let (cluster, data) = (Cluster::start(ONE_NODE), Data::new(KIB));
    let mut camera = Camera::admitted(cluster.capstan("url media/ --write --expires 8s").ok().trim(), "feed");
    camera.send(&data);
    assert_eq!(camera.status(), 403);
    cluster.expect("feed", &data);
}
