//! Asks the leader which copy to read and when to start, many questions to a call.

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
/// A read that is due sooner than this is not held back for others to be matched with.
const GATHERING_NOTICE_MS: u32 = 1000;

enum Question {
    Read(v1::ReadChoice, oneshot::Sender<v1::Route>),
    /// Only an opening needs the answer.
    Place(v1::Place, Option<oneshot::Sender<u32>>),
}

pub(crate) struct Router {
    questions: mpsc::Sender<Question>,
    /// The leader may hold these, so they have calls of their own.
    patient_questions: mpsc::Sender<Question>,
}

impl Router {
    pub(crate) fn start(coordinators: Coordinators) -> Self {
        let [questions, patient_questions] = [false, true].map(|can_wait| {
            let (questions, queue) = mpsc::channel(MAX_ROUTE_READS);
            tokio::spawn(ask_in_batches(coordinators.clone(), queue, can_wait));
            questions
        });
        Self { questions, patient_questions }
    }

    /// The copies, best first; `None` if the leader does not say within `time_limit`.
    pub(crate) async fn route(&self, read: v1::ReadChoice, time_limit: Duration) -> Option<Vec<DiskId>> {
        let copies = read.disk_ids.len();
        let can_wait = read.priority.is_some_and(|priority| priority.due_ms >= GATHERING_NOTICE_MS);
        let (answer, answered) = oneshot::channel();
        let questions = if can_wait { &self.patient_questions } else { &self.questions };
        questions.try_send(Question::Read(read, answer)).ok()?;
        let route = timeout(time_limit, answered).await.ok()?.ok()?;
        (route.disk_ids.len() == copies).then(|| route.disk_ids.into_iter().map(DiskId).collect())
    }

    /// Says where a striped stream is, if the leader can be told.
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
