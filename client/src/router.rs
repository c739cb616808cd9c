//! Asks the leader which copy to read, many reads to a call.

use std::time::Duration;

use capstan_proto::{
    ids::DiskId,
    leader::Coordinators,
    limits::MAX_ROUTE_READS,
    v1::{self, playback_client::PlaybackClient},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout},
};

const CALL_PATIENCE: Duration = Duration::from_millis(250);
/// After a failed call, reads do not wait for the leader for this long.
const REST: Duration = Duration::from_secs(1);

struct Question {
    read: v1::ReadChoice,
    answer: oneshot::Sender<v1::Route>,
}

pub(crate) struct Router {
    questions: mpsc::Sender<Question>,
}

impl Router {
    pub(crate) fn start(coordinators: Coordinators) -> Self {
        let (questions, queue) = mpsc::channel(MAX_ROUTE_READS);
        tokio::spawn(ask_in_batches(coordinators, queue));
        Self { questions }
    }

    /// The copies, best first; `None` if the leader does not say within `patience`.
    pub(crate) async fn route(&self, read: v1::ReadChoice, patience: Duration) -> Option<Vec<DiskId>> {
        let copies = read.disk_ids.len();
        let (answer, answered) = oneshot::channel();
        self.questions.try_send(Question { read, answer }).ok()?;
        let route = timeout(patience, answered).await.ok()?.ok()?;
        (route.disk_ids.len() == copies).then(|| route.disk_ids.into_iter().map(DiskId).collect())
    }
}

async fn ask_in_batches(coordinators: Coordinators, mut queue: mpsc::Receiver<Question>) {
    let mut batch = Vec::new();
    let mut resting_until = Instant::now();
    while queue.recv_many(&mut batch, MAX_ROUTE_READS).await > 0 {
        let waiting = batch.drain(..).filter(|question| !question.answer.is_closed());
        let (reads, answers): (Vec<_>, Vec<_>) = waiting.map(|question| (question.read, question.answer)).unzip();
        if reads.is_empty() || Instant::now() < resting_until {
            continue;
        }
        let request = &v1::RouteRequest { reads };
        let ask = |channel| async { PlaybackClient::new(channel).route(request.clone()).await };
        match coordinators.call(CALL_PATIENCE, ask).await {
            Ok(reply) => answers.into_iter().zip(reply.routes).for_each(|(answer, route)| drop(answer.send(route))),
            Err(failure) => {
                tracing::debug!(%failure, "choosing copies without the leader");
                resting_until = Instant::now() + REST;
            }
        }
    }
}
