//! The Cluster service: the coordinators' membership, the nodes' registrations and reports, and the cluster's status.

use std::time::{Duration, Instant};

use capstan_proto::{
    failure::Failure,
    ids::{DiskId, MemberId, NodeId},
    limits::MAX_BITS_PER_SECOND,
    names::excerpt,
    units::BitRate,
    v1::{cluster_server::Cluster, *},
};
use capstan_rpc::trust::Holder;
use tonic::Request;

use super::{
    call::{Answer, Services, answer},
    status,
};
use crate::{
    catalogue::{queries, requests, rotation},
    fleet::Fleet,
};

const FORECAST_RATE: BitRate = BitRate::from_bits_per_second(8_000_000);
/// The first protocol whose nodes keep checkpoints.
const CHECKPOINT_PROTOCOL: u32 = 2;
const COUNT_TIMEOUT: Duration = Duration::from_millis(500);

#[tonic::async_trait]
impl Cluster for Services {
    async fn list_members(&self, _: Request<ListMembersRequest>) -> Answer<ListMembersResponse> {
        answer(ListMembersResponse { members: self.catalogue.consensus.members() })
    }

    async fn add_member(&self, request: Request<AddMemberRequest>) -> Answer<AddMemberResponse> {
        let AddMemberRequest { id, address } = request.into_inner();
        requests::check_id("member", id)?;
        if self.catalogue.consensus.members().iter().all(|member| member.id != id) {
            self.catalogue.read(|view| rotation::check_not_rotating(&rotation::latest(view)?)).await?;
        }
        self.catalogue.consensus.add_member(MemberId(id), address).await?;
        answer(AddMemberResponse { members: self.catalogue.consensus.members() })
    }

    async fn remove_member(&self, request: Request<RemoveMemberRequest>) -> Answer<RemoveMemberResponse> {
        let id = request.get_ref().id;
        requests::check_id("member", id)?;
        self.catalogue.consensus.remove_member(MemberId(id)).await?;
        answer(RemoveMemberResponse {})
    }

    async fn register_node(&self, request: Request<RegisterNodeRequest>) -> Answer<RegisterNodeResponse> {
        Holder::of(&request).check_node(request.get_ref().node_id)?;
        let (term, request) = (self.leader.term().await?, request.into_inner());
        let node = NodeId(request.node_id);
        let change = requests::register_node(request.clone())?;
        check_unclaimed(&term.fleet.read(), &request, Instant::now())?;
        let disk_ids = self.catalogue.change(change).await?.disk_ids;
        term.fleet.reload(&self.catalogue).await?;
        term.fleet.write().expect_report(node, Instant::now());
        tracing::debug!(%node, address = request.address, ?disk_ids, "node registered");
        let removed_disk_ids = term.fleet.read().removed_among(disk_ids.iter().copied());
        answer(RegisterNodeResponse { disk_ids, removed_disk_ids })
    }

    async fn report_node(&self, request: Request<ReportNodeRequest>) -> Answer<ReportNodeResponse> {
        Holder::of(&request).check_node(request.get_ref().node_id)?;
        let term = self.leader.term().await?;
        let generation = term.history.generation;
        let shown = request.get_ref().checkpoint.as_ref();
        // The node knows a later history than this leader's. Refusing the report leaves the node silent, so the
        // staleness check greets it, and its answer may stop this coordinator.
        if term.history.conflict(shown, &self.secret).is_some()
            || (request.get_ref().generation > generation && !is_false_claim(&term.fleet.read(), request.get_ref()))
        {
            return Err(Failure::not_leader(None).into());
        }
        let checkpoint = term
            .history
            .current_checkpoint(&self.catalogue.consensus, term.number, &self.secret)
            .filter(|own| Some(own) != shown);
        let has_news = request.get_ref().revoked_digest != self.revocations.revoked.digest();
        let revoked = has_news.then(|| RevokedHolders { ids: self.revocations.revoked.ids() });
        let removed_disk_ids = term.fleet.read().removed_among(request.get_ref().disks.iter().map(|disk| disk.disk_id));
        let is_registered = term.fleet.write().report(request.into_inner(), Instant::now())?;
        let coordinator_addresses =
            self.catalogue.consensus.members().into_iter().map(|member| member.address).collect();
        answer(ReportNodeResponse {
            register: !is_registered,
            coordinator_addresses,
            removed_disk_ids,
            generation,
            revoked,
            term: term.number,
            has_all_copies: term.maintenance.progress.borrow().has_all_copies,
            checkpoint,
        })
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        let rate = match request.get_ref().bits_per_second {
            0 => FORECAST_RATE,
            bits => BitRate::from_bits_per_second(bits.min(MAX_BITS_PER_SECOND)),
        };
        let term = self.leader.term().await?;
        term.fleet.await_warm_up().await;
        // If the library is too large to count within the time-out, the status shows the previous count.
        let progress = term.maintenance.await_count(term.maintenance.ask_for_count(), COUNT_TIMEOUT).await;
        let (totals, usage) = self.catalogue.query(|view| Ok((queries::totals(view)?, queries::usage(view)?))).await?;
        let members = self.catalogue.consensus.members();
        let mut response = status::describe(members, &term.fleet.snapshot(), totals, &usage, &progress, Instant::now());
        let edition = self.catalogue.read(|view| Ok(queries::edition(view)?)).await?;
        term.backups.lock().describe(edition, Instant::now(), &mut response);
        term.streams.describe(rate, &mut response).await?;
        response.warnings.extend(status::version_warning(&response));
        response.warnings.extend(term.webhooks.warnings().await?);
        let fleet = term.fleet.snapshot();
        response.warnings.extend(term.lifecycle.warnings(|copies| status::space(&fleet, copies).capacity_bytes).await?);
        if self.catalogue.read(|view| Ok(rotation::latest(view)?)).await?.is_under_way() {
            let advice = "if it was interrupted, rotate the secret again";
            response.warnings.push(format!("A rotation is unfinished, so the old secret still works; {advice}."));
        }
        answer(response)
    }
}

/// Whether a node that names a later generation, with no checkpoint to prove it, is wrong and is to be corrected. A
/// node of release 0.1.0 keeps no proof, so it is believed. A leader of that release gave no proof either, so if there
/// are other nodes, one of them must be reporting to this leader.
fn is_false_claim(fleet: &Fleet, report: &ReportNodeRequest) -> bool {
    let (mut others, now) = (fleet.nodes().filter(|node| node.id.0 != report.node_id).peekable(), Instant::now());
    let keeps_checkpoints = report.version.as_ref().is_some_and(|version| version.protocol >= CHECKPOINT_PROTOCOL);
    keeps_checkpoints && (others.peek().is_none() || others.any(|node| node.is_up(now)))
}

/// Refuses a node that claims a disk which is working in another node. If the disk has only just been moved, the
/// refusal soon ends. If its folder was copied, the two nodes must not take turns at being the disk.
fn check_unclaimed(fleet: &Fleet, request: &RegisterNodeRequest, now: Instant) -> Result<(), Failure> {
    for label in &request.disks {
        if let Some(disk) = fleet.disk(DiskId(label.disk_id))
            && disk.node.0 != request.node_id
            && disk.is_readable(now)
            && let Some(owner) = fleet.node(disk.node)
        {
            return Err(Failure::unavailable(format!(
                "{} is labelled as disk {}, which the node {} is using; if it is a copy, leave it out",
                excerpt(&label.path),
                disk.id,
                owner.label()
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use capstan_proto::timing::NODE_SILENCE;

    use super::*;
    use crate::{catalogue::tests::registration, fleet::tests::fleet_of};

    #[test]
    fn another_node_may_claim_a_disk_only_once_its_owner_stops_reporting_it() {
        let now = Instant::now();
        let fleet = fleet_of(&[&[9]], now);
        let claim = |node_id, now| check_unclaimed(&fleet, &registration(node_id, "new:1", &[(1, 1)]), now);
        assert!(claim(2, now).unwrap_err().message.contains("the node at node1:1 is using"));
        assert_eq!((claim(1, now), claim(2, now + NODE_SILENCE)), (Ok(()), Ok(())));
    }
}
