//! Registers a node with the leader, reports the state of its disks and queues, and applies the leader's replies.

use std::{sync::Arc, time::Duration};

use capstan_files::durable::{DirLock, FileError};
use capstan_proto::{
    failure::Failure,
    limits::MAX_MEMBERS,
    timing::REPORT_INTERVAL,
    v1::{
        Reason, RegisterNodeRequest, RegisterNodeResponse, ReportNodeRequest, Version, cluster_client::ClusterClient,
    },
};
use capstan_rpc::{link::Link, trust::Revocations};
use tokio::{
    sync::watch,
    time::{Instant, MissedTickBehavior, interval, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    checkpoints::Checkpoints,
    disk_manager::DiskManager,
    disk_set::DiskEntry,
    identity::{Identity, KnownDisk},
    label::HexId,
    telemetry,
    threads::blocking,
};

/// The time limit for each call to the leader once the node is running.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Only an outage longer than this is worth a warning, since elections are over sooner.
const QUIET_OUTAGE: Duration = Duration::from_secs(3);

pub(crate) struct Reporter {
    pub(crate) address: String,
    pub(crate) link: Option<Link>,
    pub(crate) dir_lock: Arc<DirLock>,
    pub(crate) manager: Arc<DiskManager>,
    pub(crate) checkpoints: Checkpoints,
    pub(crate) revoked: Revocations,
    pub(crate) stop: CancellationToken,
}

impl Reporter {
    /// Registers the node and its disks, and then reports. Returns whether the node is still registered.
    pub(crate) async fn join(&self, time_limit: Duration) -> Result<bool, Failure> {
        let DiskManager { config, coordinators, disks, identity, .. } = &*self.manager;
        let mut entries = disks.entries();
        // A disk that is missing may be in another node by now, and must not be claimed back.
        if entries.iter().any(|entry| entry.disk.is_ok()) {
            entries.retain(|entry| entry.disk.is_ok());
        }
        let request = &RegisterNodeRequest {
            node_id: identity.borrow().node_id.0,
            address: self.address.clone(),
            domain: config.domain.clone().unwrap_or_default(),
            disks: entries.iter().map(DiskEntry::registration).collect(),
        };
        let register = |channel| async move { ClusterClient::new(channel).register_node(request.clone()).await };
        let RegisterNodeResponse { disk_ids, removed_disk_ids, .. } = coordinators.call(time_limit, register).await?;
        if disk_ids.len() != entries.len() || disk_ids.contains(&0) {
            return Err(Failure::new(Reason::Internal, "the coordinator did not give every disk an id"));
        }
        let mut has_changed = false;
        for (entry, disk_id) in entries.into_iter().zip(disk_ids) {
            let known = KnownDisk { disk_id, ..entry.known.clone() };
            if entry.known.disk_id == 0 {
                let (disks, known) = (disks.clone(), known.clone());
                if let Err(error) = blocking(move || disks.assign_id(&known)).await {
                    tracing::error!("{error}; the disk is not used until the node restarts");
                    continue;
                }
            }
            has_changed |= identity.send_if_modified(|identity| identity.remember(known));
        }
        self.manager.close_removed(&removed_disk_ids);
        // A disk must be remembered before it is given blocks.
        if has_changed {
            self.save().await;
        }
        self.report(time_limit).await
    }

    /// Sends one report, and returns whether the node is still registered.
    async fn report(&self, time_limit: Duration) -> Result<bool, Failure> {
        let DiskManager { config, coordinators, disks, identity, .. } = &*self.manager;
        let Identity { node_id: HexId(node_id), generation: claimed, .. } = *identity.borrow();
        let report = |channel| {
            let request = ReportNodeRequest {
                node_id,
                scheduler: config.scheduler.into(),
                link_bits_per_second: self.link.map_or(0, |link| link.bits_per_second),
                disks: disks.reports(),
                version: Some(Version::own()),
                name: capstan_proto::member::own_name().to_owned(),
                generation: identity.borrow().generation,
                revoked_digest: self.revoked.digest(),
                checkpoint: self.checkpoints.latest(),
                leaving: self.stop.is_cancelled(),
            };
            request.disks.iter().for_each(telemetry::reported);
            async move { ClusterClient::new(channel).report_node(request).await }
        };
        let reply = coordinators.call(time_limit, report).await?;
        self.manager.close_removed(&reply.removed_disk_ids);
        disks.entries().iter().flat_map(|entry| &entry.disk).for_each(|disk| disk.handle_leader_reply(&reply));
        self.checkpoints.note(reply.checkpoint);
        // If the report claimed a later generation than the leader's and was accepted, the leader found the claim
        // false, so the node's generation is lowered. But a greeting may have brought a true later one meanwhile.
        let generation = reply.generation.max(self.checkpoints.latest().map_or(0, |latest| latest.generation));
        identity.send_if_modified(|identity| match identity.generation == claimed {
            true => std::mem::replace(&mut identity.generation, generation) != generation,
            false => identity.follow(generation),
        });
        if let Some(revoked) = reply.revoked {
            self.revoked.set(revoked.ids.iter().copied());
            identity.send_modify(|identity| identity.revoked = revoked.ids.into_iter().map(HexId).collect());
        }
        let mut addresses = reply.coordinator_addresses;
        addresses.truncate(MAX_MEMBERS);
        addresses.sort();
        if !addresses.is_empty() && addresses != identity.borrow().coordinators {
            coordinators.learn(addresses.iter().map(String::as_str));
            identity.send_modify(|identity| identity.coordinators = addresses);
        }
        Ok(!reply.register)
    }

    /// Saves the identity. A failure is only logged, so a node whose folder is full or broken goes on serving.
    async fn save(&self) {
        let (identity, dir) = (self.manager.identity.subscribe(), self.manager.config.dir.clone());
        let lock = self.dir_lock.clone();
        let save = move || {
            let _lock = lock;
            Identity::save_latest(&identity, &dir)
        };
        blocking(save).await.unwrap_or_else(|error: FileError| tracing::warn!("{error}"));
    }

    /// Reports until the node is leaving. Meanwhile it saves each change of the identity, without delaying the reports.
    pub(crate) async fn run(&self, is_registered: bool, mut changes: watch::Receiver<Identity>) {
        let keep_saved = async {
            while changes.changed().await.is_ok() {
                self.save().await;
            }
        };
        tokio::select! {
            () = self.keep_reporting(is_registered) => {}
            () = keep_saved => {}
        }
    }

    async fn keep_reporting(&self, mut is_registered: bool) {
        let mut ticks = interval(REPORT_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut heard_at, mut has_warned) = (Instant::now(), false);
        // A report is never abandoned, since it might then arrive after the final one that says the node is leaving.
        while self.stop.run_until_cancelled(ticks.tick()).await.is_some() {
            is_registered &= !self.manager.take_needs_registration();
            match if is_registered { self.report(CALL_TIMEOUT).await } else { self.join(CALL_TIMEOUT).await } {
                Ok(is_still_registered) => {
                    if has_warned {
                        tracing::info!("the leader hears this node again");
                    }
                    (is_registered, heard_at, has_warned) = (is_still_registered, Instant::now(), false);
                }
                Err(failure) => {
                    if !has_warned && heard_at.elapsed() > QUIET_OUTAGE {
                        tracing::warn!("cannot report to the leader: {failure}; serving and trying again");
                        has_warned = true;
                    }
                    if failure.reason != Reason::Unavailable {
                        sleep(RETRY_PAUSE).await;
                    }
                }
            }
        }
        if let Err(failure) = self.report(CALL_TIMEOUT).await {
            tracing::debug!(%failure, "the leader will learn from its silence that this node has left");
        }
    }
}
