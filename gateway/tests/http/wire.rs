//! An HTTP client that does only what it is told: it can stop reading, hang up or send nonsense.

use std::net::{Ipv4Addr, SocketAddr};

use http::HeaderMap;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpSocket, TcpStream},
};

/// Small, so that a viewer who stops reading soon holds the gateway up.
const RECEIVE_BUFFER_BYTES: u32 = 128 * 1024;

/// A response whose body is still on the wire. Dropping it hangs up.
pub(crate) struct Reply<S = TcpStream> {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) connection: BufReader<S>,
}

pub(crate) async fn connect(address: SocketAddr) -> BufReader<TcpStream> {
    connect_from(Ipv4Addr::LOCALHOST, address).await
}

pub(crate) async fn connect_from(source: Ipv4Addr, address: SocketAddr) -> BufReader<TcpStream> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((source, 0).into()).unwrap();
    socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES).unwrap();
    BufReader::new(socket.connect(address).await.unwrap())
}

pub(crate) async fn send<S: AsyncRead + AsyncWrite + Unpin>(
    connection: BufReader<S>,
    method: &str,
    target: &str,
    headers: &[&str],
) -> Reply<S> {
    send_with_body(connection, (method, target), headers, "").await
}

/// The headers must state the body's length.
pub(crate) async fn send_with_body<S: AsyncRead + AsyncWrite + Unpin>(
    mut connection: BufReader<S>,
    (method, target): (&str, &str),
    headers: &[&str],
    body: &str,
) -> Reply<S> {
    let host = if headers.iter().any(|header| header.starts_with("Host:")) { "" } else { "Host: test\r\n" };
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    connection.write_all(format!("{method} {target} HTTP/1.1\r\n{host}{headers}\r\n{body}").as_bytes()).await.unwrap();
    let mut lines = (&mut connection).lines();
    let status = lines.next_line().await.unwrap().unwrap().split(' ').nth(1).unwrap().parse().unwrap();
    let mut headers = HeaderMap::new();
    while let Some((name, value)) = lines.next_line().await.unwrap().unwrap().split_once(": ") {
        headers.append(name.parse::<http::HeaderName>().unwrap(), value.parse().unwrap());
    }
    Reply { status, headers, connection }
}

impl<S: AsyncRead + Unpin> Reply<S> {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).unwrap_or_else(|| panic!("no {name} in {:?}", self.headers)).to_str().unwrap()
    }

    /// The header that returns this response's cookie.
    pub(crate) fn cookie(&self) -> String {
        format!("Cookie: {}", self.header("set-cookie").split(';').next().unwrap())
    }

    /// Up to `count` bytes; fewer only if the connection ends.
    pub(crate) async fn read(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(count);
        let _ = (&mut self.connection).take(count as u64).read_to_end(&mut bytes).await;
        bytes
    }

    pub(crate) async fn body(&mut self) -> Vec<u8> {
        if !self.headers.contains_key("transfer-encoding") {
            return self.read(self.header("content-length").parse().unwrap()).await;
        }
        let mut body = Vec::new();
        loop {
            let mut line = String::new();
            self.connection.read_line(&mut line).await.unwrap();
            let length = usize::from_str_radix(line.trim(), 16).unwrap();
            body.extend(&self.read(length + 2).await[..length]);
            if length == 0 {
                return body;
            }
        }
    }
}
