//! Runs blocking work on other threads, for async code to await, and waits for what other threads do.

use std::{panic::resume_unwind, thread, time::Duration};

use tokio::{runtime::Handle, sync::oneshot, task::spawn_blocking, time::sleep};

/// Runs `work` on tokio's blocking pool, and passes on its panic if it has one.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Runs `work` at once on a thread of its own, so that work that hangs does not keep the runtime from stopping.
pub(crate) fn detached<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> impl Future<Output = T> + Send {
    let ((sender, result), runtime) = (oneshot::channel(), Handle::current());
    thread::spawn(move || {
        let _entered = runtime.enter();
        sender.send(work()).ok();
    });
    async { result.await.expect("the work does not panic") }
}

/// Waits for a condition whose change is not signalled, by testing it at once and then at each `interval`.
pub(crate) async fn poll_until(interval: Duration, mut holds: impl FnMut() -> bool) {
    while !holds() {
        sleep(interval).await;
    }
}
