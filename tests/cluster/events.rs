//! Webhooks and `capstan watch`. Every URL here is that of a receiver that the test itself has started.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use capstan_client::{Error, PutOptions};
use serde_json::{Value, json};

use crate::{credentials::issue, harness::*};

/// What a receiver has been sent, and how it answers.
#[derive(Default)]
struct Inbox {
    /// The status and any further headers, or `None` to give no answer.
    answer: Option<String>,
    attempts: usize,
    /// The records that it has answered with 200.
    taken: Vec<Value>,
}

struct Receiver {
    url: String,
    inbox: Arc<Mutex<Inbox>>,
}

impl Receiver {
    fn start(answer: Option<&str>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/new", listener.local_addr().unwrap());
        let inbox = Arc::new(Mutex::new(Inbox { answer: answer.map(String::from), ..Inbox::default() }));
        let shared = inbox.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let inbox = shared.clone();
                thread::spawn(move || serve(&socket, &inbox));
            }
        });
        Self { url, inbox }
    }

    fn accept_from_now_on(&self) {
        self.inbox.lock().unwrap().answer = Some("200 OK".into());
    }

    fn attempts(&self) -> usize {
        self.inbox.lock().unwrap().attempts
    }

    /// Waits for so many events, and returns them without their repeats.
    #[track_caller]
    fn events(&self, count: usize) -> Vec<String> {
        wait_for("the events have arrived", || {
            Some(summarise(&self.inbox.lock().unwrap().taken)).filter(|it| it.len() >= count)
        })
    }
}

fn serve(mut socket: &TcpStream, inbox: &Mutex<Inbox>) -> Option<()> {
    let mut reader = BufReader::new(socket);
    loop {
        let head: Vec<_> = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut body = vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: "))?.parse().unwrap()];
        reader.read_exact(&mut body).ok()?;
        let mut inbox = inbox.lock().unwrap();
        inbox.attempts += 1;
        let Some(answer) = inbox.answer.clone() else { continue };
        inbox.taken.extend(answer.starts_with("200").then(|| serde_json::from_slice(&body).unwrap()));
        socket.write_all(format!("HTTP/1.1 {answer}\r\nContent-Length: 0\r\n\r\n").as_bytes()).ok()?;
    }
}

fn summarise(messages: &[Value]) -> Vec<String> {
    let (records, mut seen) = (messages.iter().map(|message| &message["Records"][0]), BTreeSet::new());
    let records = records.filter(|record| seen.insert(record["s3"]["object"]["sequencer"].to_string()));
    records.map(|it| format!("{} {}", it["eventName"], it["s3"]["object"]["key"]).replace('"', "")).collect()
}

fn put(cluster: &Cluster, bucket: &str, key: &str) {
    wait_until("the object is stored", || {
        match cluster.block_on(cluster.client().put(bucket, key, &[][..], PutOptions::new())) {
            Err(Error::Unavailable(_)) => false,
            outcome => outcome.map(|_| true).unwrap(),
        }
    });
}

/// Starts `capstan watch media --json`, whose output `watched` reads.
fn watch(cluster: &Cluster, options: &str) -> Running {
    let output = File::create(cluster.path("watched")).unwrap();
    let watcher = cluster.capstan("watch media --json").args(options).stdout(output).spawn();
    wait_until("it watches", || watcher.stderr().contains("watching media"));
    watcher
}

fn watched(cluster: &Cluster, count: usize) -> Vec<Value> {
    wait_for("the events are printed", || {
        let text = String::from_utf8(cluster.read("watched")).unwrap();
        Some(text.lines().flat_map(serde_json::from_str).collect::<Vec<_>>()).filter(|all| all.len() >= count)
    })
}

fn warning_with(status: &Value, phrase: &str) -> bool {
    items(&status["warnings"]).iter().any(|warning| warning.as_str().unwrap().contains(phrase))
}

#[test]
fn webhooks_and_watchers_hear_of_what_is_created_renamed_and_removed() {
    let cluster = Cluster::start(Shape::SMALL);
    let [all, films] = [(); 2].map(|()| Receiver::start(Some("200 OK")));
    cluster.write("film.mp4", Data::new(1000));
    cluster.capstan("webhook set media all").arg(&all.url).ok();
    let watcher = watch(&cluster, "");
    let mut page = Page::open("use/events.md");
    assert!(page.swap("http://10.0.0.9:8000/new", &films.url).run(&cluster, "webhook set").contains("=whsec_"));
    cluster.capstan("put film.mp4").arg("media/in/a é+.mp4").ok();
    for line in ["put film.mp4 media/in/b.tmp", "mv media/in/b.tmp media/in/b.mp4", "cp media/in/b.mp4 media/x/c.mp4"] {
        cluster.capstan(line).ok();
    }
    cluster.capstan("mv --recursive media/x media/in/y").ok();
    cluster.capstan("rm media/in/b.mp4").ok();
    cluster.capstan("rm media/in/b.mp4").fails(3, "no object");
    let expected = [
        "ObjectCreated:Put in/a+%C3%A9%2B.mp4",
        "ObjectCreated:Put in/b.tmp",
        "ObjectCreated:Copy in/b.mp4",
        "ObjectRemoved:Delete in/b.tmp",
        "ObjectCreated:Copy x/c.mp4",
        "ObjectCreated:Copy in/y/c.mp4",
        "ObjectRemoved:Delete x/c.mp4",
        "ObjectRemoved:Delete in/b.mp4",
    ];
    assert_eq!(all.events(8), expected);
    assert_eq!(films.events(3), [0, 2, 5].map(|at| expected[at]));
    let printed = watched(&cluster, 8);
    assert_eq!(summarise(&printed), expected);
    let renamed = &printed[2]["Records"][0]["s3"]["object"];
    assert_eq!((&renamed["size"], &renamed["renamedFrom"]), (&json!(1000), &json!("in/b.tmp")));
    assert!(page.run(&cluster, "webhook ls").contains("created of in/*.mp4"));

    drop(watcher);
    let options = page.take("watch").replace("capstan watch media", "");
    let _filtered = watch(&cluster, options.trim());
    cluster.capstan("rm media/in/y/c.mp4").ok();
    ["skipped.txt", "last.mp4"].into_iter().for_each(|key| put(&cluster, "media", key));
    wait_until("only the film is printed", || summarise(&watched(&cluster, 1))[0] == "ObjectCreated:Put last.mp4");

    issue(&cluster, "writer", "--bucket media");
    issue(&cluster, "other", "--bucket other");
    cluster.capstan("webhook set media x --cluster writer.toml").arg(&all.url).fails(1, "administrator");
    cluster.capstan("webhook ls --cluster writer.toml").fails(1, "administrator");
    cluster.capstan("watch media --cluster other.toml").fails(1, "media");
    cluster.capstan("watch absent").fails(3, "no bucket");
    cluster.capstan("watch media --event s3:ObjectRestore:*").fails(2, "not supported");
    cluster.capstan("webhook set media x nowhere").fails(2, "URL must be like");
}

#[test]
fn a_failing_receiver_holds_up_no_other_and_its_queue_drops_the_oldest() {
    let cluster = Cluster::start(Shape::SMALL);
    let [sound, elsewhere] = [(); 2].map(|()| Receiver::start(Some("200 OK")));
    let silent = Receiver::start(None);
    let moved = Receiver::start(Some(&format!("307 Temporary Redirect\r\nLocation: {}", elsewhere.url)));
    cluster.capstan("bucket create other").ok();
    cluster.capstan("webhook set media silent").arg(&silent.url).ok();
    let secret = cluster.capstan("webhook set media moved --queue 3").arg(&moved.url).json()["secret"].clone();
    cluster.capstan("webhook set other sound").arg(&sound.url).ok();
    ["1", "2", "3", "4", "5"].into_iter().for_each(|key| put(&cluster, "media", key));
    wait_until("both have been tried", || silent.attempts() > 0 && moved.attempts() > 1);
    put(&cluster, "other", "a");
    assert_eq!(sound.events(1), ["ObjectCreated:Put a"]);

    let status = cluster.status();
    assert!(warning_with(&status, "3 of at most 3 events waiting: it answered 307"), "{status}");
    assert!(warning_with(&status, "has dropped 2 events"), "{status}");
    let metric = |name| cluster.coordinators[0].metric(&format!("capstan_coordinator_{name}_events"));
    wait_until("the metrics show it", || (metric("queued"), metric("dropped")) == (8.0, 2.0));
    assert_eq!(elsewhere.attempts(), 0);

    cluster.capstan("webhook rm media silent").ok();
    cluster.capstan("secret rotate").ok();
    assert_eq!(cluster.capstan("webhook set media moved").arg(&elsewhere.url).json()["secret"], secret);
    assert_eq!(elsewhere.events(3), ["3", "4", "5"].map(|key| format!("ObjectCreated:Put {key}")));
    cluster.status_when("the warnings have gone", |status| !warning_with(status, "webhook"));
}

#[test]
fn no_event_is_lost_when_the_leader_dies() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::REPLICATED });
    let receiver = Receiver::start(Some("503 Service Unavailable"));
    cluster.capstan("webhook set media hook").arg(&receiver.url).ok();
    let _watcher = watch(&cluster, "");
    (0..20).for_each(|key| put(&cluster, "media", &key.to_string()));
    wait_until("the leader has tried", || receiver.attempts() > 0);
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    receiver.accept_from_now_on();
    cluster.status();
    (20..40).for_each(|key| put(&cluster, "media", &key.to_string()));
    let expected: Vec<_> = (0..40).map(|key| format!("ObjectCreated:Put {key}")).collect();
    assert_eq!(receiver.events(40), expected);
    let printed = watched(&cluster, 40);
    assert_eq!((printed.len(), summarise(&printed)), (40, expected));
}
