//! The Playback service: admits streams, renews their leases, and routes their reads.
//!
//! This file validates the requests and keeps each client to its own ids and buckets. The decisions are in `playback`.

use std::{collections::HashSet, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::BlobId,
    limits::{
        MAX_ADDRESS_BYTES, MAX_BITS_PER_SECOND, MAX_BLOCK_BYTES, MAX_COPIES, MAX_ROUTE_READS, MAX_SESSION_LEASES,
    },
    v1::{playback_server::Playback, *},
};
use capstan_rpc::trust::Holder;
use ring::digest::{SHA256, digest};
use tonic::Request;

use super::call::{Answer, Services, answer};
use crate::catalogue::{
    queries,
    requests::{check_id, require},
};

#[tonic::async_trait]
impl Playback for Services {
    async fn admit(&self, request: Request<AdmitRequest>) -> Answer<AdmitResponse> {
        let caller = Holder::of(&request);
        let AdmitRequest { session, lease, wait_in_line } = request.into_inner();
        let (session, wanted) = (checked_session(&caller, session)?, lease.unwrap_or_default());
        check_lease(&wanted)?;
        let (term, version) = (self.leader.term().await?, BlobId(wanted.version_id));
        if term.bucket_access.allowed(&caller, [version].into()).await?.is_empty() {
            // A freed version is in no bucket, and its readers must hear that it is gone, not that it is forbidden.
            self.catalogue.read(move |view| queries::version(view, version)).await?;
            let message = format!("these credentials do not reach the bucket of version {version}");
            return Err(Failure::new(Reason::Forbidden, message).into());
        }
        let scoped = Lease { id: scoped_id(&caller, wanted.id), ..wanted };
        let granted = term.streams.admit(&session, &scoped, wait_in_line).await?;
        term.note_play(version);
        answer(AdmitResponse { lease: Some(Lease { id: wanted.id, ..granted }) })
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Answer<RenewResponse> {
        let (caller, mut request) = (Holder::of(&request), request.into_inner());
        let session = checked_renewal(&caller, &mut request)?;
        answer(self.renew_session(&caller, &session, request, None).await?)
    }

    async fn route(&self, request: Request<RouteRequest>) -> Answer<RouteResponse> {
        let RouteRequest { reads, places, .. } = request.get_ref();
        require!(reads.len().max(places.len()) <= MAX_ROUTE_READS, "route at most {MAX_ROUTE_READS} reads at a time");
        require!(
            reads.iter().all(|read| read.disk_ids.len() <= 2 * MAX_COPIES as usize && read.length <= MAX_BLOCK_BYTES),
            "a read is of one block, and names only that block's disks"
        );
        let (caller, mut request) = (Holder::of(&request), request.into_inner());
        request.places.iter_mut().for_each(|place| place.lease_id = scoped_id(&caller, place.lease_id));
        let limited_to = (!caller.buckets.is_empty()).then_some(caller.id);
        answer(self.leader.term().await?.streams.route(limited_to, request).await)
    }
}

impl Services {
    /// Carries out a renewal that has been checked. A gateway's comes with its `viewings`.
    pub(super) async fn renew_session(
        &self,
        caller: &Holder,
        session: &Session,
        mut request: RenewRequest,
        viewings: Option<&RenewViewingsRequest>,
    ) -> Result<RenewResponse, Failure> {
        // Ids that are not the caller's are dropped and not refused, since one of its own may just have been freed.
        let named = request.leases.iter().map(|lease| lease.version_id).chain(request.held_ids.iter().copied());
        let named = named.map(BlobId).collect();
        let allowed = self.leader.term().await?.bucket_access.allowed(caller, named).await?;
        request.held_ids.retain(|&id| allowed.contains(&BlobId(id)));
        request.leases.retain(|lease| allowed.contains(&BlobId(lease.version_id)));
        let own_ids: Vec<_> = request.leases.iter().map(|lease| lease.id).collect();
        for id in request.leases.iter_mut().map(|lease| &mut lease.id).chain(&mut request.pending_lease_ids) {
            *id = scoped_id(caller, *id);
        }
        let term = self.leader.term().await?;
        term.holds.lock().touch(request.held_ids.iter().copied().map(BlobId), Instant::now());
        let lapsed: HashSet<_> = term.streams.renew(session, &request, viewings).await?.into_iter().collect();
        let ids = own_ids.into_iter().zip(&request.leases);
        let lapsed_lease_ids = ids.filter(|(_, lease)| lapsed.contains(&lease.id)).map(|(id, _)| id).collect();
        // The term is looked up again, so that a leader that was deposed meanwhile refuses the renewal.
        let term = self.leader.term().await?;
        let copies_are_moving = term.maintenance.progress.borrow().copies_are_moving;
        let coordinator_addresses =
            self.catalogue.consensus.members().into_iter().map(|member| member.address).collect();
        let gateway_urls = if request.leaving { term.streams.successors() } else { Vec::new() };
        Ok(RenewResponse { gateway_urls, coordinator_addresses, copies_are_moving, lapsed_lease_ids })
    }
}

/// Checks a renewal, and takes its session out of it.
pub(super) fn checked_renewal(caller: &Holder, request: &mut RenewRequest) -> Result<Session, Failure> {
    let session = checked_session(caller, request.session.take())?;
    let longest = request.held_ids.len().max(request.leases.len() + request.pending_lease_ids.len());
    require!(longest <= MAX_SESSION_LEASES, "a session may hold at most {MAX_SESSION_LEASES} leases or objects");
    for lease in &request.leases {
        check_lease(lease)?;
        require!((1..=MAX_BLOCK_BYTES).contains(&lease.read_bytes), "a lease must be renewed as it was granted");
    }
    Ok(session)
}

/// Returns the id by which the leader knows a session or a lease. Clients choose their own ids, so each is hashed with
/// the client's credentials. No client can then name another's, and a new leader needs no record of whose they are.
pub(super) fn scoped_id(caller: &Holder, id: u64) -> u64 {
    if caller.role != Role::Client {
        return id;
    }
    let hash = digest(&SHA256, [caller.id.to_be_bytes(), id.to_be_bytes()].as_flattened());
    u64::from_be_bytes(*hash.as_ref().first_chunk().expect("a hash has 32 bytes"))
}

pub(super) fn checked_session(caller: &Holder, session: Option<Session>) -> Result<Session, Failure> {
    let mut session = session.unwrap_or_default();
    if let Some(outlet) = &mut session.outlet {
        outlet.version = Some(capstan_proto::v1::Version::as_stated(outlet.version.take()));
        outlet.name = capstan_proto::member::as_stated(&outlet.name).to_owned();
        require!(
            outlet.cluster_url.len() <= MAX_ADDRESS_BYTES && outlet.cluster_url.bytes().all(|it| it.is_ascii_graphic()),
            "the cluster's URL has at most {MAX_ADDRESS_BYTES} ASCII characters, with no spaces"
        );
    }
    check_id("session", session.id)?;
    session.id = scoped_id(caller, session.id);
    let url = session.outlet.as_ref().map_or("", |outlet| &outlet.url);
    // A stopping gateway redirects its viewers, signed links and all, to the URLs that other sessions state.
    if !url.is_empty() && caller.role == Role::Client {
        return Err(Failure::new(Reason::Forbidden, "a client's credentials cannot run a gateway"));
    }
    require!(
        url.len() <= MAX_ADDRESS_BYTES && url.bytes().all(|byte| byte.is_ascii_graphic()),
        "a gateway's URL has at most {MAX_ADDRESS_BYTES} ASCII characters, with no spaces"
    );
    Ok(session)
}

pub(super) fn check_lease(lease: &Lease) -> Result<(), Failure> {
    check_id("lease", lease.id)?;
    require!((1..=MAX_BITS_PER_SECOND).contains(&lease.bits_per_second), "the bit rate must be from 1bps to 100Gbps");
    Ok(())
}
