//! Sends the reports of all a client's recordings to the leader together, so that they share one entry in its log.

use std::{iter, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::SessionId,
    limits::MAX_MESSAGE_BYTES,
    recording::MAX_REPORTS,
    v1::{RecordingReport, ReportRecordingsRequest, recordings_client::RecordingsClient, report_outcome::Outcome},
};
use capstan_rpc::leader::Coordinators;
use tokio::{
    sync::{mpsc, oneshot},
    time::sleep,
};

const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// The least time between calls, unless one was full.
const CALL_GAP: Duration = Duration::from_millis(100);
/// A generous size for one block in a report, and for the rest of a report.
const BLOCK_BYTES: usize = 96;
const REPORT_BYTES: usize = 2048;

type Job = (RecordingReport, oneshot::Sender<Result<Outcome, Failure>>);

/// Each recording has one report under way at most, which bounds the queue.
pub(crate) struct Reporter(mpsc::UnboundedSender<Job>);

impl Reporter {
    /// Its task ends when it is dropped.
    pub(crate) fn start(coordinators: Coordinators, session: SessionId) -> Self {
        let (sender, jobs) = mpsc::unbounded_channel();
        tokio::spawn(run(coordinators, session, jobs));
        Self(sender)
    }

    /// Queues a report at once. It is sent even if the result is dropped.
    pub(crate) fn send(
        &self,
        report: RecordingReport,
    ) -> impl Future<Output = Result<Outcome, Failure>> + Send + use<> {
        let (reply, outcome) = oneshot::channel();
        self.0.send((report, reply)).ok();
        async { outcome.await.unwrap_or_else(|_| Err(Failure::unavailable("the leader did not answer a report"))) }
    }
}

async fn run(coordinators: Coordinators, session: SessionId, mut jobs: mpsc::UnboundedReceiver<Job>) {
    while let Some(first) = jobs.recv().await {
        let (mut reports, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        let mut is_full = false;
        for (report, reply) in iter::once(first).chain(iter::from_fn(|| jobs.try_recv().ok())) {
            bytes += REPORT_BYTES + BLOCK_BYTES * report.blocks.len();
            reports.push(report);
            replies.push(reply);
            is_full = reports.len() == MAX_REPORTS || bytes >= MAX_MESSAGE_BYTES / 2;
            if is_full {
                break;
            }
        }
        let request = &ReportRecordingsRequest { session_id: session.0, reports };
        let call = |channel| async move { RecordingsClient::new(channel).report_recordings(request.clone()).await };
        match coordinators.call(CALL_TIMEOUT, call).await {
            Ok(answer) => {
                for (reply, outcome) in replies.into_iter().zip(answer.outcomes) {
                    outcome.outcome.map(|outcome| reply.send(Ok(outcome)));
                }
            }
            Err(failure) => replies.into_iter().for_each(|reply| drop(reply.send(Err(failure.clone())))),
        }
        if !is_full {
            sleep(CALL_GAP).await;
        }
    }
}
