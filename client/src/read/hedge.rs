//! Hedged reads: decides which sources of a block are asked, and when.
//!
//! One source is asked at first. The next is asked as soon as one fails or looks late, and the first to deliver wins.

use std::{collections::VecDeque, time::Duration};

use capstan_proto::{failure::Failure, timing::READ_SILENCE, v1::Reason};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::{sync::Notify, time::sleep};

use crate::meters;

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The last failure of each source.
pub(super) type Failures<S> = Vec<(S, Failure)>;

/// Why a copy did not deliver.
pub(super) struct Miss {
    pub(super) failure: Failure,
    /// The time since the request was sent to the node, which may be long after the pipeline asked for the read.
    pub(super) waited: Duration,
}

/// Whether the disk is well, but has no good copy of the block.
pub(super) fn is_lost(failure: &Failure) -> bool {
    matches!(failure.reason, Reason::Corrupt | Reason::NoSuchBlock)
}

pub(super) struct Hedge<S> {
    /// The disks that have declined the read because they are slow. When such a disk is asked again, it is told that
    /// there is no alternative, so that it serves the read anyway.
    slow_disks: Vec<S>,
}

impl<S: Copy + PartialEq> Hedge<S> {
    pub(super) fn new() -> Self {
        Self { slow_disks: Vec::new() }
    }

    /// Asks `copies` in order until one delivers, moving on whenever one fails or notifies `alarm`. `ask` is told
    /// whether there is an alternative copy. Returning drops the other requests, which takes them out of their disks'
    /// queues.
    pub(super) async fn run<T, F: Future<Output = Result<T, Miss>>>(
        &mut self,
        copies: Vec<S>,
        alarm: &Notify,
        ask: impl Fn(S, bool) -> F,
    ) -> Result<T, Failures<S>> {
        let (mut untried, mut asked, mut failures) = (VecDeque::from(copies), FuturesUnordered::new(), Failures::new());
        // Copies that refused at once are kept for another try, since they are a better hope than a silent one: the
        // first call on a connection after its node's restart can fail with a stale error.
        let (mut refusers, mut pause, mut is_late) = (VecDeque::new(), RETRY_PAUSE, false);
        loop {
            if let Some(disk) = untried.pop_front() {
                let has_alternative = !(untried.is_empty() && asked.is_empty() || self.slow_disks.contains(&disk));
                asked.push(ask(disk, has_alternative).map(move |outcome| (disk, outcome)));
            }
            tokio::select! {
                biased;
                outcome = asked.next() => match outcome {
                    Some((_, Ok(first))) => return Ok(first),
                    Some((disk, Err(Miss { failure, waited }))) => {
                        let has_declined = failure.reason == Reason::DiskSlow && !self.slow_disks.contains(&disk);
                        if has_declined {
                            self.slow_disks.push(disk);
                        }
                        if has_declined || waited < READ_SILENCE && !is_lost(&failure) {
                            refusers.push_back(disk);
                        }
                        failures.retain(|&(other, _)| other != disk);
                        failures.push((disk, failure));
                    }
                    None => return Err(failures),
                },
                () = alarm.notified() => {
                    is_late = true;
                    metrics::counter!(meters::HEDGES).increment((!untried.is_empty()).into());
                }
                // Retries happen only while another request is outstanding and late. With none outstanding, the first
                // branch returns the failures, and the job refreshes its map.
                () = sleep(pause), if is_late && !refusers.is_empty() => {
                    untried.extend(refusers.pop_front());
                    pause *= 2;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use capstan_proto::ids::DiskId;
    use tokio::time::Instant;

    use super::*;

    const SILENT: DiskId = DiskId(1);
    const OTHER: DiskId = DiskId(2);
    const GIVING_UP: Duration = Duration::from_secs(10);

    /// The other copy fails `times` times. Returns whether it delivered, how long the read took, and each `has_alternative`
    /// that it was given.
    async fn hedge(copies: [DiskId; 2], reason: Reason, times: usize) -> (bool, Duration, Vec<bool>) {
        let (began, alarm, asks) = (Instant::now(), &Notify::new(), &RefCell::new(Vec::new()));
        let ask = |disk, has_alternative| async move {
            if disk == SILENT {
                sleep(READ_SILENCE).await;
                alarm.notify_one();
                sleep(GIVING_UP - READ_SILENCE).await;
                return Err(Miss { failure: Failure::unavailable("no answer"), waited: GIVING_UP });
            }
            asks.borrow_mut().push(has_alternative);
            if asks.borrow().len() > times {
                Ok(())
            } else {
                Err(Miss { failure: Failure::new(reason, "no"), waited: Duration::ZERO })
            }
        };
        let outcome = Hedge::new().run(copies.into(), alarm, ask).await;
        assert!(outcome.as_ref().err().is_none_or(|failures| failures.len() == 2));
        (outcome.is_ok(), began.elapsed(), asks.take())
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_that_refused_is_asked_again_while_the_other_is_silent() {
        let soon = READ_SILENCE + RETRY_PAUSE;
        for copies in [[SILENT, OTHER], [OTHER, SILENT]] {
            assert_eq!(hedge(copies, Reason::Unavailable, 1).await, (true, soon, vec![true, true]));
            assert_eq!(hedge(copies, Reason::DiskSlow, 1).await, (true, soon, vec![true, false]));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn asking_again_backs_off_and_does_not_prolong_a_hopeless_read() {
        assert_eq!(hedge([SILENT, OTHER], Reason::Unavailable, 99).await, (false, GIVING_UP, vec![true; 7]));
        assert_eq!(hedge([SILENT, OTHER], Reason::Corrupt, 99).await, (false, GIVING_UP, vec![true]));
    }
}
