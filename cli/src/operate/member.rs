//! `capstan member`.

use anyhow::Result;
use capstan_client::admin::reports;
use capstan_proto::member::Label;
use clap::Subcommand;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    members,
    output::{self, Format},
};

/// List and remove coordinators; to add one, start it with --cluster
#[derive(Subcommand)]
pub(crate) enum Member {
    /// List the coordinators; this works without a leader
    Ls(Format),
    /// Remove a coordinator for good, running or not
    #[command(after_help = "Example:\n  capstan member rm attic")]
    Rm {
        /// Its name, address or id, as `capstan member ls` shows them
        #[arg(value_name = "NAME|ADDRESS|ID")]
        member: String,
    },
}

impl Member {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        let members = admin.coordinators().await?;
        match self {
            Self::Ls(format) => format.print(to_json(&members), table(&members)),
            Self::Rm { member } => {
                let id = members::choose(&members, "coordinator", &member)?.id;
                Ok(admin.remove_coordinator(id).await?)
            }
        }
    }
}

/// Returns `None` if the list did not come from a leader, since only a leader knows who is reachable.
fn is_reachable(member: &reports::Member, all: &[reports::Member]) -> Option<bool> {
    all.iter().any(|other| other.reachable).then_some(member.reachable)
}

pub(super) fn release(version: &Option<reports::Version>) -> String {
    output::or_absent(version.as_ref().map(|version| &version.release))
}

pub(super) fn table(members: &[reports::Member]) -> Vec<String> {
    let row = |member: &reports::Member| {
        let role = match member {
            reports::Member { leader: true, .. } => "leader",
            reports::Member { voter: true, .. } => "follower",
            _ => "learner",
        };
        let state = is_reachable(member, members).map_or("unknown", |is_up| if is_up { "up" } else { "down" });
        let (name, id) = (output::or_absent(Label::from(member).name()), output::hex(member.id));
        [name, id, member.address.clone(), state.to_owned(), role.to_owned(), release(&member.version)]
    };
    output::headed_table(["COORDINATOR", "ID", "ADDRESS", "STATE", "ROLE", "RELEASE"], members.iter().map(row))
}

pub(super) fn to_json(members: &[reports::Member]) -> Value {
    let describe = |member: &reports::Member| {
        json!({
            "id": output::hex(member.id),
            "name": Label::from(member).name(),
            "address": member.address,
            "leader": member.leader,
            "voter": member.voter,
            "reachable": is_reachable(member, members),
            "space_is_low": member.space_is_low,
            "release": member.version.as_ref().map(|version| &version.release),
            "protocol": member.version.as_ref().map(|version| version.protocol),
        })
    };
    members.iter().map(describe).collect()
}
