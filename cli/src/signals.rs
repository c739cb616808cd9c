//! Catches SIGINT and SIGTERM, so that commands and servers can clean up before they exit.

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::exit::Stop;

/// Once this has been made, the two signals no longer end the process.
pub(crate) struct Signals {
    interrupt: Signal,
    terminate: Signal,
}

impl Signals {
    pub(crate) fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        Ok(Self { interrupt: catch(SignalKind::interrupt())?, terminate: catch(SignalKind::terminate())? })
    }

    pub(crate) async fn next(&mut self) -> Stop {
        let kind = tokio::select! {
            _ = self.interrupt.recv() => SignalKind::interrupt(),
            _ = self.terminate.recv() => SignalKind::terminate(),
        };
        Stop::Signal(kind.as_raw_value() as u8)
    }
}

/// Drops `work` if a signal comes first, so that it cleans up after itself.
pub(crate) async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut signals = Signals::catch()?;
    tokio::select! {
        outcome = work => outcome,
        stop = signals.next() => Err(stop.into()),
    }
}
