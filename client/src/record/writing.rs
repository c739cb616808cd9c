//! The task that carries a recording from its beginning to its end, and keeps the leader informed.

use std::{sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::random_id,
    recording::{IDLE_WRITER, buffer_bytes},
    timing::RENEW_INTERVAL,
    units::BitRate,
    v1::{
        self, Reason, begin_recording_request::Predecessor, recordings_client::RecordingsClient,
        report_outcome::Outcome,
    },
};
use futures::{FutureExt, future::OptionFuture};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::{chain::Chain, intake::Intake};
use crate::{
    Error, ObjectInfo, Result,
    connection::Connection,
    leader::{to_error, unless_too_old},
};

/// How often waiting bytes are sent.
const TICK: Duration = Duration::from_millis(200);
/// The leader may first have to finish what a dead writer left, or to hear from every session.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(25);
/// How long a recording goes on with no leader, and how long its end waits for one.
const LEADERLESS_TIME: Duration = Duration::from_secs(3600);
const FINISH_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Writing {
    connection: Arc<Connection>,
    request: v1::BeginRecordingRequest,
    intake: Arc<Intake>,
    chain: Chain,
}

/// Closes the intake however the task ends, so that the recorder does not wait for room for ever.
struct Closing(Arc<Intake>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Asks to begin as a new writer. Returns the writer's name and the position at which it begins, with the answer.
async fn begin(
    connection: &Connection,
    request: &v1::BeginRecordingRequest,
) -> Result<((v1::WriterName, u64), v1::BeginRecordingResponse), Failure> {
    let call =
        |channel| async move { unless_too_old(RecordingsClient::new(channel).begin_recording(request.clone()).await) };
    let begun = connection.coordinators.call(BEGIN_TIMEOUT, call).await?;
    let (recording_id, end) = begun.recording.as_ref().map_or((0, 0), |status| (status.id, status.end));
    Ok(((v1::WriterName { recording_id, writer_id: request.writer_id }, end), begun))
}

fn error(failure: Failure) -> Error {
    if failure.reason == Reason::Incompatible { to_error(failure) } else { Error::from_failure(failure) }
}

impl Writing {
    pub(super) async fn begin(
        connection: Arc<Connection>,
        request: v1::BeginRecordingRequest,
    ) -> Result<(Self, ObjectInfo)> {
        let request =
            v1::BeginRecordingRequest { writer_id: random_id(), session_id: connection.session.id().0, ..request };
        let ((writer, end), begun) = begin(&connection, &request).await.map_err(error)?;
        let info = ObjectInfo::new(begun.recording.clone().and_then(|status| status.object).unwrap_or_default());
        let intake =
            Arc::new(Intake::new(buffer_bytes(BitRate::from_bits_per_second(request.bits_per_second)), writer, end));
        Ok((Self { chain: Chain::new(connection.clone(), intake.clone(), begun), connection, request, intake }, info))
    }

    pub(super) fn intake(&self) -> Arc<Intake> {
        self.intake.clone()
    }

    pub(super) async fn run(mut self) -> Result<ObjectInfo> {
        let _closing = Closing(self.intake.clone());
        let failure = loop {
            match self.write().await {
                Ok(Some(object)) => return Ok(ObjectInfo::new(object)),
                Ok(None) => {}
                Err(failure) => break failure,
            }
            if let Err(failure) = self.resume().await {
                break failure;
            }
        };
        if failure.reason == Reason::NoSuchObject && self.chain.end == 0 && self.chain.is_complete() {
            return Err(Error::Invalid("nothing was recorded, so no object was made".to_owned()));
        }
        // The leader would otherwise take some seconds to notice.
        let report =
            v1::RecordingReport { writer: Some(self.intake.writer()), is_abandoned: true, ..Default::default() };
        drop(self.connection.reporter.send(report));
        Err(error(failure))
    }

    /// Returns the finished object, or `None` if the leader has stopped the recording.
    async fn write(&mut self) -> Result<Option<v1::Object>, Failure> {
        let (mut ticks, mut exchange, mut has_news) = (interval(TICK), None, false);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut reported_at, mut answered_at, mut complete_since) = (Instant::now(), Instant::now(), None);
        loop {
            tokio::select! {
                _ = ticks.tick() => has_news |= self.chain.feed(Instant::now()),
                () = self.intake.urgent.notified() => has_news |= self.chain.feed(Instant::now()),
                stored = self.chain.next_stored() => match stored {
                    Err(failure) if failure.reason == Reason::NoSuchUpload => return Ok(None),
                    stored => has_news = stored.map(|()| true)?,
                },
                Some((outcome, blob_end, gaps)) = OptionFuture::from(exchange.as_mut()) => {
                    exchange = None;
                    match outcome {
                        Ok(Outcome::Receipt(receipt)) => {
                            answered_at = Instant::now();
                            self.intake.forget_gaps(gaps);
                            has_news |= self.chain.take_receipt(receipt, blob_end, answered_at);
                        }
                        Ok(Outcome::Finished(object)) => return Ok(Some(*object)),
                        Ok(Outcome::Stopped(_)) => return Ok(None),
                        Ok(Outcome::Dismissal(it)) => return Err(Failure::new(it.reason(), it.message)),
                        Err(failure) => check_outage(failure, answered_at, complete_since)?,
                    }
                }
            }
            let now = Instant::now();
            if complete_since.is_none() && self.chain.is_complete() {
                (complete_since, has_news) = (Some(now), true);
            }
            if exchange.is_none() && (has_news || now + TICK / 2 >= reported_at + RENEW_INTERVAL) {
                let report = v1::RecordingReport {
                    writer: Some(self.intake.writer()),
                    idle_ms: self.intake.idle().as_millis() as u64,
                    has_short_blocks: self.chain.has_short_blocks(now),
                    gaps: self.intake.gaps(),
                    ..self.chain.report()
                };
                let (blob_end, gaps) = (report.blob_end, report.gaps.len());
                exchange =
                    Some(self.connection.reporter.send(report).map(move |outcome| (outcome, blob_end, gaps)).boxed());
                (reported_at, has_news) = (now, false);
            }
        }
    }

    /// Goes on with a recording that the leader stopped because it could not hear this writer. What the leader did not find on
    /// the disks is sent again, so nothing is lost.
    async fn resume(&mut self) -> Result<(), Failure> {
        let (pieces, start) = self.chain.dismantle();
        // An idle writer may have been stopped for another's sake, and must not take the key back.
        while self.intake.idle() >= IDLE_WRITER && !self.intake.waiting().1 {
            sleep(TICK).await;
        }
        let predecessor = Some(Predecessor::Resumes(self.intake.writer()));
        let request = v1::BeginRecordingRequest { writer_id: random_id(), predecessor, ..self.request.clone() };
        let (since, mut closed_since) = (Instant::now(), None);
        let ((writer, end), begun) = loop {
            closed_since = closed_since.or(self.intake.waiting().1.then(Instant::now));
            match begin(&self.connection, &request).await {
                Err(failure) if failure.reason == Reason::Unavailable => check_outage(failure, since, closed_since)?,
                begun => break begun?,
            }
        };
        if end < start {
            tracing::warn!(key = ?request.key, bytes = start - end, "part of a recording was lost with its disks");
            let seconds = (start - end) as f64 * 8.0 / request.bits_per_second as f64;
            self.intake.note_gap_at(end, Duration::from_secs_f64(seconds));
        }
        self.intake.rewind(pieces, start, (writer, end));
        self.chain = Chain::new(self.connection.clone(), self.intake.clone(), begun);
        Ok(())
    }
}

/// Passes a failed call to the leader on if it is time to give up.
fn check_outage(failure: Failure, answered_at: Instant, ending_since: Option<Instant>) -> Result<(), Failure> {
    let is_final = matches!(failure.reason, Reason::Invalid | Reason::Forbidden);
    if is_final
        || answered_at.elapsed() > LEADERLESS_TIME
        || ending_since.is_some_and(|at| at.elapsed() > FINISH_TIMEOUT)
    {
        return Err(Failure::new(
            failure.reason,
            format!("{failure}; the cluster will finish the recording with what it has"),
        ));
    }
    tracing::debug!(%failure, "cannot report on a recording; it goes on");
    Ok(())
}
