//! Asks the leader which copy to read, and when a striped stream may start.
//!
//! Questions are batched, many to a call. The answers are only advice: if the leader is slow or absent, reads go on
//! without it.

use std::time::Duration;

use capstan_proto::{
    ids::DiskId,
    limits::MAX_ROUTE_READS,
    v1::{self, playback_client::PlaybackClient},
};
use capstan_rpc::leader::Coordinators;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout},
};

const CALL_TIMEOUT: Duration = Duration::from_millis(250);
/// After a failed call, reads do not wait for the leader for this long.
const REST: Duration = Duration::from_secs(1);
/// A read that is due sooner than this is routed at once. The leader may hold a later one, to match it with others.
const GATHERING_NOTICE_MS: u32 = 1000;

enum Question {
    Read(v1::ReadChoice, oneshot::Sender<v1::Route>),
    /// Says where a striped stream is. Only a start or a seek needs the answer, which is the wait in milliseconds.
    Place(v1::Place, Option<oneshot::Sender<u32>>),
}

pub(crate) struct Router {
    questions: mpsc::Sender<Question>,
    /// The leader may hold these for a while, so they go in separate calls, where they delay no other question.
    batched_questions: mpsc::Sender<Question>,
}

impl Router {
    pub(crate) fn start(coordinators: Coordinators) -> Self {
        let [questions, batched_questions] = [false, true].map(|can_wait| {
            let (questions, queue) = mpsc::channel(MAX_ROUTE_READS);
            tokio::spawn(ask_in_batches(coordinators.clone(), queue, can_wait));
            questions
        });
        Self { questions, batched_questions }
    }

    /// Returns the copies, best first, or `None` if the leader does not answer within `time_limit`.
    pub(crate) async fn route(&self, read: v1::ReadChoice, time_limit: Duration) -> Option<Vec<DiskId>> {
        let copies = read.disk_ids.len();
        let can_wait = read.priority.is_some_and(|priority| priority.due_ms >= GATHERING_NOTICE_MS);
        let (answer, answered) = oneshot::channel();
        let questions = if can_wait { &self.batched_questions } else { &self.questions };
        questions.try_send(Question::Read(read, answer)).ok()?;
        let route = timeout(time_limit, answered).await.ok()?.ok()?;
        (route.disk_ids.len() == copies).then(|| route.disk_ids.into_iter().map(DiskId).collect())
    }

    /// Tells the leader where a striped stream is. The message is dropped if the queue is full.
    pub(crate) fn tell(&self, place: v1::Place) {
        let _ = self.questions.try_send(Question::Place(place, None));
    }

    /// How long a striped stream must wait before it starts at this place; `None` if there is no leader to say.
    pub(crate) async fn slot(&self, place: v1::Place) -> Option<Duration> {
        let (answer, answered) = oneshot::channel();
        self.questions.try_send(Question::Place(v1::Place { opening: true, ..place }, Some(answer))).ok()?;
        Some(Duration::from_millis(answered.await.ok()?.into()))
    }
}

async fn ask_in_batches(coordinators: Coordinators, mut queue: mpsc::Receiver<Question>, can_wait: bool) {
    let mut batch = Vec::new();
    let mut resting_until = Instant::now();
    while queue.recv_many(&mut batch, MAX_ROUTE_READS).await > 0 {
        let mut request = v1::RouteRequest { can_wait, ..Default::default() };
        let (mut routed, mut placed) = (Vec::new(), Vec::new());
        for question in batch.drain(..) {
            match question {
                Question::Read(_, answer) if answer.is_closed() => {}
                Question::Read(read, answer) => {
                    request.reads.push(read);
                    routed.push(answer);
                }
                Question::Place(place, answer) => {
                    request.places.push(place);
                    placed.push(answer);
                }
            }
        }
        // Dropping the senders tells the reads at once that there will be no answer.
        if (routed.is_empty() && placed.is_empty()) || Instant::now() < resting_until {
            continue;
        }
        let request = &request;
        let ask = |channel| async { PlaybackClient::new(channel).route(request.clone()).await };
        match coordinators.call(CALL_TIMEOUT, ask).await {
            Ok(reply) => {
                routed.into_iter().zip(reply.routes).for_each(|(answer, route)| drop(answer.send(route)));
                for (answer, wait_ms) in placed.into_iter().zip(reply.waits_ms) {
                    let _ = answer.map(|answer| answer.send(wait_ms));
                }
            }
            Err(failure) => {
                tracing::debug!(%failure, "choosing copies without the leader");
                resting_until = Instant::now() + REST;
            }
        }
    }
}
