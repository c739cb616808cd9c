//! Tunes a viewer's socket, and tells a viewer who has paused from one who has vanished.
//!
//! Keepalive covers only a connection with nothing to send. `TCP_USER_TIMEOUT` would cover the rest, but it also ends a
//! connection whose peer answers and merely keeps its window shut, which is what a paused player does. So the gateway
//! looks at the kernel's state of each connection.

use std::{
    io,
    os::fd::{AsRawFd, RawFd},
    time::Duration,
};

use capstan_client::BitRate;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    time::{sleep, timeout},
};

/// The most unsent bytes that wait in the kernel. Bytes in flight are not counted, so a distant viewer is not slowed.
const UNSENT_BYTES: u32 = 128 * 1024;
/// A slow stream is limited to this much playing time instead. All sockets share the kernel's memory for TCP, and all
/// suffer when it runs short.
const UNSENT_SECONDS: f64 = 0.125;
const LEAST_UNSENT_BYTES: u32 = 16 * 1024;
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(4)).with_interval(Duration::from_secs(1)).with_retries(4);
/// A socket option of Linux 6.15. It caps the gap between probes of a shut window, which otherwise grows to two
/// minutes.
const TCP_RTO_MAX_MS: libc::c_int = 44;
const PROBE_GAP_MS: libc::c_int = 2000;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const SILENCE_MS: u32 = 6000;
const UNANSWERED_PROBES: u8 = 3;
/// FIN_WAIT2, TIME_WAIT and CLOSE: the peer has acknowledged everything, or never will.
const DELIVERED_STATES: [u8; 3] = [5, 6, 7];

pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    // Older kernels refuse this option, and are then slower to notice a viewer who vanishes while paused.
    set_option(stream.as_raw_fd(), (libc::IPPROTO_TCP, TCP_RTO_MAX_MS), PROBE_GAP_MS);
    Ok(())
}

/// Shuts the connection down, and waits until the viewer has every byte. If the socket were simply closed, the kernel
/// would soon discard the end of a response that a paused viewer had not read.
pub(crate) async fn close_when_delivered(stream: &mut TcpStream) {
    let _ = stream.shutdown().await;
    let watch = Watch::new(stream);
    while watch.info().is_some_and(|info| !DELIVERED_STATES.contains(&info.tcpi_state)) {
        // Closing with input unread would reset the connection.
        if timeout(CHECK_INTERVAL, tokio::io::copy(stream, &mut tokio::io::sink())).await.is_ok() {
            return;
        }
    }
}

/// A view of a connection that something else reads and writes. It must not outlive the stream.
#[derive(Clone, Copy)]
pub(crate) struct Watch(RawFd);

impl Watch {
    pub(crate) fn new(stream: &TcpStream) -> Self {
        Self(stream.as_raw_fd())
    }

    /// Sets how many unsent bytes may wait for the next response, which has a `rate` if it is a stream, and the fastest
    /// that the kernel may send it.
    pub(crate) fn pace(self, rate: Option<BitRate>, most_rate: Option<BitRate>) {
        // The kernel takes -1 for no limit.
        let most = most_rate.and_then(|rate| (rate.bits_per_second() / 8).try_into().ok()).unwrap_or(-1);
        set_option(self.0, (libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE), most);
        let bytes = rate.map_or(UNSENT_BYTES, |rate| (rate.bytes_per_second() * UNSENT_SECONDS) as u32);
        set_option(
            self.0,
            (libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT),
            bytes.clamp(LEAST_UNSENT_BYTES, UNSENT_BYTES) as libc::c_int,
        );
    }

    /// Returns once the peer has left what was sent to it unanswered for about eight seconds.
    pub(crate) async fn vanished(&self) {
        let mut was_silent = false;
        loop {
            sleep(CHECK_INTERVAL).await;
            let is_silent = self.info().is_some_and(|info| {
                let is_owed_an_answer = info.tcpi_probes >= UNANSWERED_PROBES
                    || (info.tcpi_unacked > 0 && info.tcpi_last_data_sent < info.tcpi_last_ack_recv);
                is_owed_an_answer && info.tcpi_last_ack_recv >= SILENCE_MS
            });
            // Two checks in a row must agree, since one could fall between a packet and its answer.
            if is_silent && was_silent {
                return;
            }
            was_silent = is_silent;
        }
    }

    #[expect(unsafe_code, reason = "neither socket2 nor rustix offers TCP_INFO")]
    fn info(&self) -> Option<libc::tcp_info> {
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: `tcp_info` is all integers, so any bytes are valid, and the kernel writes at most
        // `length` of them.
        unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let outcome =
                libc::getsockopt(self.0, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut length);
            (outcome == 0).then_some(info)
        }
    }
}

#[expect(unsafe_code, reason = "socket2 and rustix lack some options, and need a socket that hyper has borrowed")]
fn set_option(socket: RawFd, (level, option): (libc::c_int, libc::c_int), value: libc::c_int) {
    let length = size_of::<libc::c_int>() as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes, which is the size of `value`.
    unsafe { libc::setsockopt(socket, level, option, (&raw const value).cast(), length) };
}
