//! WebDAV over the wire. `tests/e2e/playback` has real clients.

mod access;
mod folders;
mod readers;

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use base64_simd::STANDARD;
use capstan_client::{
    Access, PutOptions,
    admin::{AccessKey, KeyOptions},
};
use capstan_gateway::folder_link;
use quick_xml::{Reader, escape::unescape, events::Event};

use crate::{cluster::Cluster, wire};

const HOUR: Duration = Duration::from_secs(3600);

/// What a PROPFIND says of one resource: the text of `href` and of each property that was found, by their names. An
/// element within a property, such as `collection`, counts as another.
type Properties = BTreeMap<String, String>;

/// A cluster with a private bucket `vault` that has these keys, each of which holds its own name.
async fn vault(keys: &[&str]) -> Cluster {
    let cluster = Cluster::start(None).await;
    cluster.client.create_bucket("vault", Access::Private).await.unwrap();
    for key in keys {
        let bytes = if key.ends_with('/') { "" } else { key }.as_bytes();
        cluster.client.put("vault", key, bytes, PutOptions::new()).await.unwrap();
    }
    cluster
}

fn basic(user: &str, password: &str) -> String {
    format!("Authorization: Basic {}", STANDARD.encode_to_string(format!("{user}:{password}")))
}

impl Cluster {
    /// A key for one bucket, and the header that shows it.
    async fn key_for(&self, bucket: &str) -> (AccessKey, String) {
        let options = KeyOptions::new().buckets([bucket]).read_only(true);
        let key = self.client.admin().create_key(bucket, options).await.unwrap();
        let header = basic(&key.access_key, &key.secret_key);
        (key, header)
    }

    fn share(&self, bucket: &str, folder: &str) -> String {
        folder_link("/_share", &self.file.secret, bucket, folder, "", SystemTime::now() + HOUR)
    }

    async fn propfind(&self, path: &str, headers: &[&str], body: &str) -> wire::Reply {
        let length = format!("Content-Length: {}", body.len());
        let headers = [headers, &[&length]].concat();
        wire::send_with_body(wire::connect(self.address).await, ("PROPFIND", path), &headers, body).await
    }

    async fn stat(&self, path: &str, headers: &[&str]) -> u16 {
        self.propfind(path, &[headers, &["Depth: 0"]].concat(), "").await.status
    }

    /// The folder itself, and then its members.
    async fn list(&self, path: &str, headers: &[&str]) -> Vec<Properties> {
        resources(self.propfind(path, &[headers, &["Depth: 1"]].concat(), "").await).await
    }

    async fn names(&self, path: &str, headers: &[&str]) -> Vec<String> {
        self.list(path, headers).await[1..].iter().map(|member| member["displayname"].clone()).collect()
    }
}

async fn resources(mut reply: wire::Reply) -> Vec<Properties> {
    let text = String::from_utf8(reply.body().await).unwrap();
    assert_eq!((reply.status, reply.header("content-type")), (207, "application/xml; charset=utf-8"), "{text}");
    let (mut reader, mut all, mut group) = (Reader::from_str(&text), Vec::<Properties>::new(), Properties::new());
    reader.config_mut().expand_empty_elements = true;
    let mut starts = Vec::new();
    loop {
        let before = reader.buffer_position() as usize;
        match reader.read_event().unwrap() {
            Event::Start(_) => starts.push(reader.buffer_position() as usize),
            Event::End(end) => {
                let name = String::from_utf8(end.local_name().into_inner().to_vec()).unwrap();
                let inner = unescape(&text[starts.pop().unwrap()..before]).unwrap().into_owned();
                match &*name {
                    "href" => all.push([(name, inner)].into()),
                    "status" if inner == "HTTP/1.1 200 OK" => all.last_mut().unwrap().append(&mut group),
                    "status" => group.clear(),
                    "prop" | "propstat" | "response" | "multistatus" => {}
                    _ => drop(group.insert(name, inner)),
                }
            }
            Event::Eof if starts.is_empty() => return all,
            Event::Eof => panic!("the document is cut short"),
            _ => {}
        }
    }
}
