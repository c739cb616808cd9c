//! Drives [`Maintenance`]: gives it the time, the fleet and the catalogue, and carries out its operations.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, v1::upkeep_client::UpkeepClient};
use parking_lot::Mutex;
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::sleep,
};

use super::{
    Action, Done, Maintenance, MaintenanceHandle, Operation, gauges,
    tick::{TICK, log_failure},
};
use crate::{fleet::SharedFleet, node_clients::NodeClients, replicated::ReplicatedCatalogue};

const IDLE_STEP: Duration = Duration::from_millis(100);
/// After a step, the driver pauses for the step's time divided by this, and for at least `LEAST_PAUSE`, so that answers
/// are taken in batches.
const PAUSE_DIVISOR: u32 = 4;
const LEAST_PAUSE: Duration = Duration::from_millis(2);
/// A move may have to wait for a disk that viewers keep busy.
const COPY_TIMEOUT: Duration = Duration::from_secs(120);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn run(
    catalogue: &ReplicatedCatalogue,
    fleet: &SharedFleet,
    nodes: &NodeClients,
    handle: &MaintenanceHandle,
    term: u64,
    repair_after: Duration,
) {
    let maintenance = loop {
        match catalogue.read(move |view| Ok(Maintenance::new(view, term, repair_after)?)).await {
            Ok(maintenance) => break Arc::new(Mutex::new(maintenance)),
            Err(failure) => log_failure(Err(failure)),
        }
        sleep(TICK).await;
    };
    let (mut calls, mut asked) = (JoinSet::new(), handle.counts_asked.subscribe());
    let (mut report_at, mut answers) = (Instant::now(), Vec::new());
    loop {
        let (began, asked_number) = (Instant::now(), *asked.borrow_and_update());
        let is_report_due = began >= report_at || handle.progress.borrow().answers < asked_number;
        let (stepping, consensus, fleet) = (maintenance.clone(), catalogue.consensus.clone(), fleet.snapshot());
        // These are taken after the request for a count was read, so that the count allows for every commit before it.
        let (answered, suspects) = (std::mem::take(&mut answers), std::mem::take(&mut *handle.suspect_disks.lock()));
        // A step's work grows with the cluster, so it must not run on the threads that route reads.
        let stepped = spawn_blocking(move || {
            let mut maintenance = stepping.lock();
            answered.into_iter().for_each(|(id, answer)| maintenance.finish(id, answer, began));
            suspects.into_iter().for_each(|disk| maintenance.audit_again(disk));
            maintenance.ask(asked_number);
            maintenance.observe(&fleet, began);
            drop(fleet);
            consensus.read_blocking(|view| {
                let now = Instant::now();
                let operations = maintenance.step(view, now, &mut rand::rng())?;
                Ok((operations, is_report_due.then(|| maintenance.progress(view, now).ok()).flatten()))
            })
        });
        let stepped = stepped.await.unwrap_or_else(|error| Err(Failure::unavailable(error.to_string())));
        let (operations, progress) = stepped.map_err(|failure| log_failure(Err(failure))).unwrap_or_default();
        for Operation { id, action } in operations {
            let (catalogue, nodes) = (catalogue.clone(), nodes.clone());
            calls.spawn(async move { (id, carry_out(action, &catalogue, &nodes).await) });
        }
        if let Some(progress) = progress {
            handle.progress.send_replace(Arc::new(progress));
            report_at = began + IDLE_STEP;
        }

        sleep((began.elapsed() / PAUSE_DIVISOR).clamp(LEAST_PAUSE, IDLE_STEP)).await;
        let mut first = None;
        if !maintenance.lock().has_more_work() {
            tokio::select! {
                Some(call) = calls.join_next() => first = Some(call),
                _ = asked.changed() => {}
                () = sleep(IDLE_STEP) => {}
            }
        }
        for call in first.into_iter().chain(std::iter::from_fn(|| calls.try_join_next())) {
            match call {
                Ok(answer) => answers.push(answer),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                // The runtime is stopping.
                Err(_) => {}
            }
        }
    }
}

async fn carry_out(action: Action, catalogue: &ReplicatedCatalogue, nodes: &NodeClients) -> Result<Done, Failure> {
    let (kind, answer) = match action {
        Action::Copy(address, request) => {
            let kind = if request.repair { "repair" } else { "move" };
            let rpc = |channel| async { UpkeepClient::new(channel).copy_block(request).await };
            let answer = nodes.call(&address, COPY_TIMEOUT, rpc).await;
            (kind, answer.map(Done::Copy))
        }
        Action::Drop(address, request) => {
            let rpc = |channel| async { UpkeepClient::new(channel).drop_blocks(request).await };
            ("drop", nodes.call(&address, CALL_TIMEOUT, rpc).await.map(|_| Done::Drop))
        }
        Action::List(address, request) => {
            let rpc = |channel| async move { UpkeepClient::new(channel).list_blocks(request).await };
            ("list", nodes.call(&address, CALL_TIMEOUT, rpc).await.map(Done::List))
        }
        Action::Commit(change) => ("commit", catalogue.change(*change).await.map(|_| Done::Commit)),
    };
    if let Err(failure) = &answer {
        tracing::debug!(kind, "an order of maintenance failed: {failure}");
    }
    let outcome = if answer.is_ok() { "done" } else { "failed" };
    metrics::counter!(gauges::OPERATIONS, "kind" => kind, "outcome" => outcome).increment(1);
    answer
}
