//! Takes a rotation through its stages. Each stage begins once the running members have reached the one before.

use std::{collections::BTreeMap, time::Instant};

use capstan_proto::{failure::Failure, member::Label, v1::*};
use capstan_rpc::{cluster_file::Secret, rotation::proof, trust::AuthorityKey};

use super::{SecretRotation, keys::Membership, participants::Participants};
use crate::{
    catalogue::{
        command::Change,
        requests::require,
        rotation::{self, RecordKeys, RecordedKey, Rotate},
    },
    fleet::SharedFleet,
    replicated::ReplicatedCatalogue,
};

impl SecretRotation {
    /// Commits the requested stage if everybody is ready for it, and otherwise says whom it is waiting for.
    pub(crate) async fn rotate(&self, request: RotateSecretRequest) -> Result<RotateSecretResponse, Failure> {
        let stage = request.stage();
        require!(stage != RotationStage::Unspecified, "the call names no stage");
        let new = Secret::parse_root(request.secret).map_err(Failure::invalid)?;

        let mut snapshot = Snapshot::take(&self.catalogue, &self.fleet).await?;
        let is_begun = AuthorityKey::after(&snapshot.latest) == Some(new.authority());
        if !is_begun || snapshot.latest.stage() < stage {
            let mut command = Rotate { stage: stage.into(), ..Rotate::default() };
            command.endorsement.to_authority = new.authority().to_bytes();
            let waiting_for = if is_begun {
                require!(stage as i32 == snapshot.latest.stage + 1, "a rotation takes its stages in order");
                // This leader may be new, and the previous one may have died with the only copy of the new secret.
                self.secret.announce(&new);
                snapshot.behind(&mut self.participants.lock())
            } else if stage == RotationStage::Announced {
                self.releases.check_all_upgraded("rotating the secret").await?;
                (command.endorsement, command.keys) =
                    (snapshot.endorse(&self.secret, &new)?, snapshot.gateway_keys(&self.participants.lock()));
                snapshot.without_keys(&self.participants.lock())?
            } else {
                Vec::new()
            };
            if !waiting_for.is_empty() {
                return Ok(RotateSecretResponse { waiting_for, ..RotateSecretResponse::default() });
            }
            self.catalogue.change(Change::Rotate(command)).await?;
            tracing::info!("the rotation of the secret has reached the stage {stage:?}");
            snapshot = Snapshot::take(&self.catalogue, &self.fleet).await?;
        }
        // Only a secret that the catalogue names is ever accepted.
        if AuthorityKey::after(&snapshot.latest) != Some(new.authority()) {
            return Err(Failure::new(Reason::Conflict, "another `capstan secret rotate` has taken over from this one"));
        }
        self.secret.announce(&new);
        self.secret.advance(&snapshot.latest);
        Ok(snapshot.describe(&mut self.participants.lock()))
    }
}

/// A coordinator, or a node that has disks.
struct Server {
    kind: ServerKind,
    address: String,
    /// The server's name and address, as messages show them.
    label: String,
    is_up: bool,
}

/// The latest rotation and everybody whom it concerns, as read at one moment. The maps are keyed by id.
struct Snapshot {
    latest: Rotation,
    keys: BTreeMap<u64, RecordedKey>,
    credentials: BTreeMap<u64, String>,
    membership: Membership,
    servers: BTreeMap<u64, Server>,
}

impl Snapshot {
    async fn take(catalogue: &ReplicatedCatalogue, fleet: &SharedFleet) -> Result<Self, Failure> {
        let (members, fleet, now) = (catalogue.consensus.members(), fleet.snapshot(), Instant::now());
        let mut servers = BTreeMap::new();
        for member in members.iter() {
            let (address, label) = (member.address.clone(), Label::from(member).to_string());
            servers
                .insert(member.id, Server { kind: ServerKind::Coordinator, address, label, is_up: member.reachable });
        }
        for node in fleet.disks().filter_map(|disk| fleet.node(disk.node)) {
            let (address, label) = (node.address.clone(), node.label().to_string());
            let server = Server { kind: ServerKind::Node, address, label, is_up: node.is_up(now) };
            servers.insert(node.id.0, server);
        }
        let read = catalogue.query(move |view| {
            let (keys, credentials) = (rotation::recorded_keys(view)?, rotation::issued_names(view)?);
            let (latest, membership) = (rotation::latest(view)?, Membership::read(view, &members)?);
            servers.retain(|&id, server| membership.has(id, server.kind));
            Ok(Self { latest, keys, credentials, membership, servers })
        });
        read.await
    }

    fn name(&self, id: u64) -> String {
        match (self.servers.get(&id), self.credentials.get(&id)) {
            (Some(Server { kind: ServerKind::Coordinator, label, .. }), _) => format!("the coordinator {label}"),
            (Some(Server { label, .. }), _) => format!("the node {label}"),
            (None, Some(name)) => format!("the holder of the credentials {name}"),
            (None, None) => match self.keys.get(&id).filter(|key| key.kind() == ServerKind::Gateway) {
                Some(key) => format!("the gateway at {}", key.name),
                None => format!("the node {id:016x}"),
            },
        }
    }

    /// Signs the new secret's authority with the secret that is in use.
    fn endorse(&self, secret: &Secret, new: &Secret) -> Result<Endorsement, Failure> {
        let in_use = AuthorityKey::during(&self.latest).unwrap_or_else(|| secret.authority());
        let old = secret.under(in_use).ok_or_else(|| Failure::unavailable("the leader is catching up"))?;
        // In the second stage the catalogue refuses the command, with better advice.
        let follows = new.succeeds(&old) || self.latest.stage() == RotationStage::Switched;
        require!(follows, "the new secret does not follow from the cluster's; use `capstan secret rotate`");
        Ok(proof::endorse(&old, new.authority()).expect("a coordinator has the cluster's secret"))
    }

    /// Returns the change that records the keys of the gateways now running with the secret, and drops the keys of
    /// earlier gateways and of servers that have left.
    fn gateway_keys(&self, participants: &Participants) -> RecordKeys {
        let running = participants.running(Instant::now());
        let added = running.filter_map(|(id, participant)| Some((id, participant.gateway_key.clone()?))).collect();
        let is_gone = |id, key: &RecordedKey| key.kind() == ServerKind::Gateway || !self.membership.has(id, key.kind());
        let dropped_ids = self.keys.iter().filter(|(id, key)| is_gone(**id, key)).map(|(&id, _)| id).collect();
        RecordKeys { added, dropped_ids }
    }

    /// Names the running servers that a rotation would cut off. Each has its key recorded within a second of its start.
    fn without_keys(&self, participants: &Participants) -> Result<Vec<String>, Failure> {
        let mut waiting_for = unheard(participants);
        for (&id, server) in self.servers.iter().filter(|(id, _)| !self.keys.contains_key(id)) {
            let name = self.name(id);
            if server.is_up {
                waiting_for.push(format!("{name}, whose key is not recorded"));
            } else if server.kind == ServerKind::Coordinator {
                let advice = format!("start it first, or remove it with `capstan member rm {id:016x}`");
                let complaint = format!("{name} is away and could not prove who it is when it returns; {advice}");
                return Err(Failure::new(Reason::Conflict, complaint));
            }
        }
        Ok(waiting_for)
    }

    /// Names the running processes that have a recorded key and have yet to reach the present stage.
    fn behind(&self, participants: &mut Participants) -> Vec<String> {
        let (position, mut waiting_for) = (self.latest.position(), unheard(participants));

        let mut ids = participants.behind(position, Instant::now());
        let up = self.servers.iter().filter(|(_, server)| server.is_up).map(|(&id, _)| id);
        ids.extend(up.filter(|&id| !participants.has_reached(id, position)));
        ids.sort_unstable();
        ids.dedup();
        let can_follow = |id: &u64| self.keys.get(id).is_some_and(|key| self.membership.has(*id, key.kind()));
        waiting_for.extend(ids.into_iter().filter(can_follow).map(|id| self.name(id)));
        waiting_for
    }

    fn describe(&self, participants: &mut Participants) -> RotateSecretResponse {
        let has_secret = |(id, key): &(&u64, &RecordedKey)| {
            key.kind() != ServerKind::Unspecified && self.membership.has(**id, key.kind())
        };
        let away = self.servers.iter().filter(|(id, server)| !server.is_up && self.keys.contains_key(id));
        let has_no_key = |id: &u64| !self.keys.contains_key(id);
        let credentials = self.credentials.iter().filter(|(id, _)| has_no_key(id));
        let nodes = self.servers.iter().filter(|(id, _)| has_no_key(id) && !self.credentials.contains_key(id));
        RotateSecretResponse {
            waiting_for: self.behind(participants),
            recipients: self.keys.iter().filter(has_secret).map(|(&id, _)| self.name(id)).collect(),
            away: away.map(|(&id, _)| self.name(id)).collect(),
            stranded_credentials: credentials.map(|(_, name)| name.clone()).collect(),
            stranded_nodes: nodes.map(|(_, node)| node.address.clone()).collect(),
        }
    }
}

fn unheard(participants: &Participants) -> Vec<String> {
    if participants.are_known(Instant::now()) {
        Vec::new()
    } else {
        vec!["the members to find the new leader".to_owned()]
    }
}
