//! `capstan member`.

use anyhow::Result;
use capstan_proto::{
    names::excerpt,
    v1::{self, ListMembersRequest, RemoveMemberRequest},
};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    output::{self, Format},
};

/// List and remove coordinators; to add one, start it with --cluster
#[derive(Subcommand)]
pub(crate) enum Member {
    /// List the coordinators; this works without a leader
    Ls(Format),
    /// Remove a coordinator for good, running or not
    #[command(after_help = "Example:\n  capstan member rm 10.0.0.3:7410")]
    Rm {
        /// Its id or address, as `capstan member ls` shows them
        #[arg(value_name = "ID|ADDRESS")]
        member: String,
    },
}

impl Member {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let operator = cluster.operator()?;
        let members = list(&operator).await?;
        match self {
            Self::Ls(format) => format.print(to_json(&members), table(&members)),
            Self::Rm { member } => {
                let id = find(&members, &member)?;
                operator.call(|mut rpc| async move { rpc.remove_member(RemoveMemberRequest { id }).await }).await?;
                Ok(())
            }
        }
    }
}

async fn list(operator: &Operator) -> Result<Vec<v1::Member>> {
    // Any member answers, but only the leader knows who is reachable.
    operator.find_leader().await;
    Ok(operator.call(|mut rpc| async move { rpc.list_members(ListMembersRequest {}).await }).await?.members)
}

fn find(members: &[v1::Member], name: &str) -> Result<u64> {
    let mut named = members.iter().filter(|member| output::hex(member.id) == name || member.address == name);
    let name = excerpt(name);
    match (named.next(), named.next()) {
        (Some(member), None) => Ok(member.id),
        (Some(_), Some(_)) => Err(Stop::usage(format!("several coordinators have had the address {name}; use an id"))),
        (None, _) => Err(Stop::NotFound(format!("there is no coordinator {name}; see `capstan member ls`")).into()),
    }
}

/// `None` if the list did not come from a leader.
fn is_reachable(member: &v1::Member, all: &[v1::Member]) -> Option<bool> {
    all.iter().any(|other| other.reachable).then_some(member.reachable)
}

pub(super) fn release(version: &Option<v1::Version>) -> String {
    output::or_absent(version.as_ref().map(|version| &version.release))
}

pub(super) fn table(members: &[v1::Member]) -> Vec<String> {
    let row = |member: &v1::Member| {
        let role = match member {
            v1::Member { leader: true, .. } => "leader",
            v1::Member { voter: true, .. } => "follower",
            _ => "learner",
        };
        let state = is_reachable(member, members).map_or("unknown", |is_up| if is_up { "up" } else { "down" });
        [output::hex(member.id), member.address.clone(), state.to_owned(), role.to_owned(), release(&member.version)]
    };
    output::headed_table(["COORDINATOR", "ADDRESS", "STATE", "ROLE", "RELEASE"], members.iter().map(row))
}

pub(super) fn to_json(members: &[v1::Member]) -> Value {
    let describe = |member: &v1::Member| {
        json!({
            "id": output::hex(member.id),
            "address": member.address,
            "leader": member.leader,
            "voter": member.voter,
            "reachable": is_reachable(member, members),
            "release": member.version.as_ref().map(|version| &version.release),
            "protocol": member.version.as_ref().map(|version| version.protocol),
        })
    };
    members.iter().map(describe).collect()
}
