//! `capstan invite`.

use std::{
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use capstan_client::admin::{Admin, Invitation, InvitationOptions, reports::InvitationInfo};
use capstan_files::durable;
use capstan_proto::{names::excerpt, units::parse_duration};
use capstan_rpc::enrolment;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    exit::Stop,
    output::{self, Format, counted},
};

/// Make an invitation with which machines can join, or list or revoke invitations
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, after_help = "Example:\n  capstan invite --expires 10m")]
pub(crate) struct Invite {
    #[command(subcommand)]
    other: Option<Other>,
    /// How long machines can join with it, up to 30d
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
    expires: Duration,
    /// Never make these machines coordinators, so that they never get the cluster's secret
    #[arg(long)]
    no_coordinator: bool,
    /// Write it to this file, for `capstan up --join FILE`, instead of printing it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Other {
    /// List the invitations that are still good
    Ls(Format),
    /// Let nobody else join with an invitation; those who have joined stay
    #[command(visible_alias = "rm")]
    Revoke {
        /// As `capstan invite ls` shows it
        #[arg(required_unless_present = "all")]
        id: Option<String>,
        /// Every invitation
        #[arg(long, conflicts_with = "id")]
        all: bool,
    },
}

impl Invite {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        match &self.other {
            None => self.create(&admin).await,
            Some(Other::Ls(format)) => {
                let open = admin.invitations().await?;
                format.print(open.iter().map(to_json).collect(), output::table(open.iter().map(row)))
            }
            Some(Other::Revoke { id, .. }) => revoke(&admin, id.as_deref()).await,
        }
    }

    async fn create(&self, admin: &Admin) -> Result<()> {
        let options = InvitationOptions::new().lifetime(self.expires).may_coordinate(!self.no_coordinator);
        let Invitation { info, text, .. } = admin.create_invitation(options).await?;
        let mut json = to_json(&info);
        let line = if let Some(path) = &self.out {
            durable::write_durably(path, format!("{text}\n").as_bytes())?;
            format!("wrote the invitation {} to {path:?}; it is good until {}", output::hex(info.id), expiry(&info))
        } else {
            if !self.format.json {
                output::note(format_args!(
                    "Run this on each new machine before {}, and keep it private:",
                    expiry(&info)
                ));
            }
            json["invitation"] = text.as_str().into();
            format!("CAPSTAN_JOIN={text} capstan up --disk PATH")
        };
        self.format.print(json, [line])
    }
}

/// Revokes the named invitation, or all of them if none is named.
async fn revoke(admin: &Admin, name: Option<&str>) -> Result<()> {
    // People paste the invitation itself instead of its id.
    let pasted = name.and_then(|text| text.parse::<enrolment::Invitation>().ok()).map(|it| output::hex(it.id()));
    let name = pasted.as_deref().or(name);
    let ids = admin.invitations().await?.into_iter().map(|invitation| invitation.id);
    let ids: Vec<_> = ids.filter(|&id| name.is_none_or(|it| it == output::hex(id))).collect();
    if let Some(name) = name.filter(|_| ids.is_empty()) {
        let name = excerpt(name);
        return Err(Stop::NotFound(format!("there is no open invitation {name}; see `capstan invite ls`")).into());
    }
    admin.revoke_invitations(&ids).await?;
    output::line(format_args!("revoked {}", counted(ids.len() as u64, "invitation")))
}

fn expiry(invitation: &InvitationInfo) -> String {
    output::date(UNIX_EPOCH + Duration::from_secs(invitation.expires_unix_s))
}

fn row(invitation: &InvitationInfo) -> [String; 3] {
    let terms = if invitation.may_coordinate { "may become coordinators" } else { "never coordinators" };
    [output::hex(invitation.id), format!("until {}", expiry(invitation)), terms.to_owned()]
}

fn to_json(invitation: &InvitationInfo) -> Value {
    json!({ "id": output::hex(invitation.id), "expires": expiry(invitation), "may_coordinate": invitation.may_coordinate })
}
