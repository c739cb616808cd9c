//! An HTTP client that reads only when it is told to, so that it can crawl, pause and hang up.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use super::TIMEOUT;

/// An HTTP response. Reading it gives the body, and dropping it closes the connection.
pub(crate) struct Response {
    pub(crate) status: u16,
    headers: HashMap<String, String>,
    body: BufReader<TcpStream>,
    /// What is left of the present chunk, if the body is chunked.
    chunk_bytes: Option<u64>,
}

pub(crate) fn get(url: &str, headers: &[&str]) -> Response {
    request("GET", url, headers)
}

/// `headers` are whole lines, such as `Range: bytes=0-1`.
pub(crate) fn request(method: &str, url: &str, headers: &[&str]) -> Response {
    let (host, path) = url.strip_prefix("http://").and_then(|rest| rest.split_once('/')).expect("a URL with a path");
    let mut socket = TcpStream::connect(host).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    let head = format!("{method} /{path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n{headers}\r\n");
    socket.write_all(head.as_bytes()).unwrap();

    let mut body = BufReader::new(socket);
    let mut lines = body.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    let status = lines.next().expect("a response").split(' ').nth(1).unwrap().parse().unwrap();
    let split = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
    let headers: HashMap<_, _> = lines.filter_map(split).collect();
    let chunk_bytes = headers.get("transfer-encoding").filter(|_| method != "HEAD").map(|_| 0);
    Response { status, headers, body, chunk_bytes }
}

impl Response {
    /// `name` is in lower case. An absent header is empty.
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    pub(crate) fn bytes(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes).unwrap();
        bytes
    }
}

impl Read for Response {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk_bytes == Some(0) {
            let line = self.body.by_ref().lines().find(|line| !line.as_ref().is_ok_and(String::is_empty));
            let length = u64::from_str_radix(&line.ok_or(io::ErrorKind::UnexpectedEof)??, 16).unwrap();
            self.chunk_bytes = Some(if length == 0 { u64::MAX } else { length });
        }
        match &mut self.chunk_bytes {
            None => self.body.read(buffer),
            // The last chunk has been read.
            Some(u64::MAX) => Ok(0),
            Some(left) => self.body.by_ref().take(*left).read(buffer).inspect(|&length| *left -= length as u64),
        }
    }
}
