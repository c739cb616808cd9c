//! Records the public key of each server and client. After a rotation, whoever proves that it has a recorded key is
//! given the new secret, or credentials under it.

use std::time::Instant;

use capstan_proto::{failure::Failure, ids::NodeId, limits::MAX_ADDRESS_BYTES, v1::*};
use capstan_rpc::{
    rotation::proof,
    trust::{AuthorityKey, Holder, Secret, unix_s},
};

use super::{SecretRotation, participants::Participant};
use crate::{
    catalogue::{
        command::Change,
        credentials, queries,
        requests::require,
        rotation::{self, RecordKeys, RecordedKey},
    },
    consensus::kv::{KvError, View},
    replicated::ReplicatedCatalogue,
};

const PUBLIC_KEY_BYTES: usize = 65;
const TOKEN_BYTES: usize = 32;

/// The servers that are in the cluster now. A removed coordinator or node still has its key, and must get nothing for
/// it.
pub(super) struct Membership {
    coordinators: Vec<u64>,
    nodes: Vec<NodeId>,
}

impl Membership {
    pub(super) fn read(view: &dyn View, coordinators: &[Member]) -> Result<Self, KvError> {
        let revoked = credentials::revoked(view)?;
        let nodes = queries::nodes(view)?.into_iter().map(|(id, _)| id).filter(|id| !revoked.contains(&id.0));
        Ok(Self { coordinators: coordinators.iter().map(|member| member.id).collect(), nodes: nodes.collect() })
    }

    /// Whether the server is still a member. Issued credentials need no check, since revoking them drops their key.
    pub(super) fn has(&self, id: u64, kind: ServerKind) -> bool {
        match kind {
            ServerKind::Coordinator => self.coordinators.contains(&id),
            ServerKind::Node => self.nodes.contains(&NodeId(id)),
            ServerKind::Gateway | ServerKind::Unspecified => true,
        }
    }
}

impl SecretRotation {
    /// Answers a process's regular call: notes its stage, records its key if need be, and tells it the latest rotation.
    /// `authority` is the one under which `caller` has connected.
    pub(crate) async fn join(
        &self,
        caller: &Holder,
        authority: Option<AuthorityKey>,
        request: JoinRotationRequest,
    ) -> Result<JoinRotationResponse, Failure> {
        let kind = request.kind();
        let JoinRotationRequest { id, name, key, epoch, stage, .. } = request;
        caller.check_node(id)?;
        let has_secret = caller.role == Role::Admin;
        require!(has_secret || kind == ServerKind::Unspecified, "only a holder of the secret names a kind of server");
        require!(
            name.len() <= MAX_ADDRESS_BYTES && name.bytes().all(|byte| byte.is_ascii_graphic()),
            "a gateway's URL has at most {MAX_ADDRESS_BYTES} ASCII characters, with no spaces"
        );
        require!(
            key.as_ref().is_none_or(|key| (key.public_key.len(), key.token.len()) == (PUBLIC_KEY_BYTES, TOKEN_BYTES)),
            "a public key has {PUBLIC_KEY_BYTES} bytes, and a token {TOKEN_BYTES}"
        );
        let latest = self.catalogue.read(|view| Ok(rotation::latest(view)?)).await?;
        let mut response = JoinRotationResponse::default();
        // A key is recorded only for a caller under the current secret. This member may still accept the old secret for
        // a moment after the catalogue has retired it.
        let is_current =
            !latest.is_under_way() && AuthorityKey::after(&latest).is_none_or(|new| Some(new) == authority);
        let mut key = key.filter(|_| has_secret == (kind != ServerKind::Unspecified));
        key = key.filter(|_| is_current || latest.stage() == RotationStage::Announced);
        let mut key = key.map(|key| RecordedKey { key, kind: kind.into(), name });
        if id != 0 {
            let gateway_key = key.take_if(|_| kind == ServerKind::Gateway);
            let participant =
                Participant { role: caller.role, position: (epoch, stage), heard_at: Instant::now(), gateway_key };
            self.participants.lock().hear(id, participant);
        }
        if let Some(key) = key.filter(|_| is_current && id != 0)
            && self.record(id, key.clone()).await?
        {
            response.recorded = true;
            if !has_secret {
                let (holder, under) =
                    (Holder { key_recorded: true, ..caller.clone() }, under(&self.secret, authority)?);
                response.certificate = under.certify(&holder, &key.key.public_key)?;
            }
        }
        Ok(JoinRotationResponse { rotation: Some(latest), ..response })
    }

    /// Records a key if its owner is a member and has none yet. Returns whether this very key is now recorded under
    /// `id`.
    async fn record(&self, id: u64, key: RecordedKey) -> Result<bool, Failure> {
        let (members, kind) = (self.catalogue.consensus.members(), key.kind());
        let look = self.catalogue.read(move |view| {
            let found = rotation::recorded_key(view, id)?;
            let membership = Membership::read(view, &members)?;
            // Whoever has the secret can make a certificate for any id, but `credentials ls` would not show it.
            let is_issued = rotation::issued_holder(view, id)?.is_some();
            let belongs = membership.has(id, kind) && is_issued == (kind == ServerKind::Unspecified);
            // Recording a new server's key drops the keys of servers that have left, which bounds the table.
            let mut left = Default::default();
            if found.is_none() && belongs && !is_issued {
                left = rotation::recorded_keys(view)?;
            }
            left.retain(|&id, key| !membership.has(id, key.kind()));
            Ok((found, belongs, left.into_keys().collect()))
        });
        let (found, belongs, dropped_ids) = look.await?;
        if found.is_some() || !belongs || !self.releases.may_write_new_formats().await? {
            return Ok(found == Some(key));
        }
        match self
            .catalogue
            .change(Change::RecordKeys(RecordKeys { added: [(id, key.clone())].into(), dropped_ids }))
            .await
        {
            Err(failure) if matches!(failure.reason, Reason::Incompatible | Reason::Conflict) => return Ok(false),
            outcome => outcome?,
        };
        Ok(self.catalogue.read(move |view| Ok(rotation::recorded_key(view, id)?)).await? == Some(key))
    }
}

fn under(secret: &Secret, authority: Option<AuthorityKey>) -> Result<Secret, Failure> {
    let lacking = || Failure::unavailable("this coordinator does not have that secret");
    authority.and_then(|authority| secret.under(authority)).ok_or_else(lacking)
}

fn unknown() -> Failure {
    Failure::new(Reason::Forbidden, "the cluster has not recorded that key")
}

/// Proves to a process that missed a rotation that the rotation is genuine. Any coordinator can answer.
pub(crate) async fn prove(
    catalogue: &ReplicatedCatalogue,
    request: ProveRotationRequest,
) -> Result<ProveRotationResponse, Failure> {
    let ProveRotationRequest { id, nonce } = request;
    let nonce = nonce[..].try_into().map_err(|_| Failure::invalid("the nonce has the wrong length"))?;
    let read = catalogue.read(move |view| Ok((rotation::recorded_key(view, id)?, rotation::latest(view)?)));
    let (recorded, latest) = read.await?;
    Ok(proof::prove_rotation(&recorded.ok_or_else(unknown)?.key, &nonce, &latest))
}

/// Gives a process that missed a rotation the new secret, or a new certificate, once it has proved that it has its key.
pub(crate) async fn rejoin(
    catalogue: &ReplicatedCatalogue,
    secret: &Secret,
    request: RejoinRequest,
) -> Result<RejoinResponse, Failure> {
    let (id, members) = (request.id, catalogue.consensus.members());
    let read = catalogue.read(move |view| {
        let recorded = rotation::recorded_key(view, id)?.ok_or_else(unknown)?;
        let belongs = Membership::read(view, &members)?.has(id, recorded.kind());
        Ok((recorded, belongs, rotation::issued_holder(view, id)?, rotation::latest(view)?))
    });
    let (recorded, belongs, issued, latest) = read.await?;
    // A catalogue that was restored from before a rotation has forgotten who was removed since, and so gives nobody
    // that rotation's secret.
    let has_seen_rotation = latest.endorsements.iter().any(|it| it.to_authority == request.authority);
    if !(belongs && has_seen_rotation && proof::check_holder(&recorded.key, &request)) {
        return Err(unknown());
    }
    let secret = under(secret, AuthorityKey::from_slice(&request.authority))?;
    if recorded.kind() != ServerKind::Unspecified {
        tracing::info!("server {id:016x} has proved who it is, and is given the new secret");
        return Ok(RejoinResponse { secret: secret.root().unwrap_or_default().to_owned(), ..Default::default() });
    }
    // The rights are taken from the catalogue, since anybody with the old secret could have forged the certificate's.
    let (issued, shown) = issued.zip(proof::certified_holder(&request, &latest)).ok_or_else(unknown)?;
    let expires_unix_s = shown.expires_unix_s.min(unix_s() + issued.life_s);
    let holder = Holder { expires_unix_s, key_recorded: true, ..issued };
    Ok(RejoinResponse { certificate: secret.certify(&holder, &recorded.key.public_key)?, ..Default::default() })
}
