//! `capstan invite`.

use std::{
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use capstan_files::durable;
use capstan_proto::{
    names::excerpt,
    units::parse_duration,
    v1::{InvitationInfo, ListInvitationsRequest, RevokeInvitationsRequest, enrolment_client::EnrolmentClient},
};
use capstan_rpc::enrolment;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::{
    cluster::{Locator, Operator},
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
        match &self.other {
            None => self.create(cluster).await,
            Some(Other::Ls(format)) => {
                let open = list(&cluster.operator()?).await?;
                format.print(open.iter().map(to_json).collect(), output::table(open.iter().map(row)))
            }
            Some(Other::Revoke { id, .. }) => revoke(&cluster.operator()?, id.as_deref()).await,
        }
    }

    async fn create(&self, cluster: &Locator) -> Result<()> {
        let may_coordinate = !self.no_coordinator;
        let invitation = enrolment::invite(&cluster.load()?, self.expires, may_coordinate).await?;
        let info = InvitationInfo { id: invitation.id(), expires_unix_s: invitation.expires_unix_s, may_coordinate };
        let (mut json, text) = (to_json(&info), invitation.expose());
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

async fn list(operator: &Operator) -> Result<Vec<InvitationInfo>> {
    let list = |mut rpc: EnrolmentClient<_>| async move { rpc.list_invitations(ListInvitationsRequest {}).await };
    Ok(operator.call_patiently(EnrolmentClient::new, list).await?.invitations)
}

/// All of them, if none is named.
async fn revoke(operator: &Operator, name: Option<&str>) -> Result<()> {
    // People paste the invitation itself.
    let pasted = name.and_then(|text| text.parse::<enrolment::Invitation>().ok()).map(|it| output::hex(it.id()));
    let name = pasted.as_deref().or(name);
    let ids = list(operator).await?.into_iter().map(|invitation| invitation.id);
    let request =
        &RevokeInvitationsRequest { ids: ids.filter(|&id| name.is_none_or(|it| it == output::hex(id))).collect() };
    if let Some(name) = name.filter(|_| request.ids.is_empty()) {
        let name = excerpt(name);
        return Err(Stop::NotFound(format!("there is no open invitation {name}; see `capstan invite ls`")).into());
    }
    let revoke = |mut rpc: EnrolmentClient<_>| async move { rpc.revoke_invitations(request.clone()).await };
    operator.call_patiently(EnrolmentClient::new, revoke).await?;
    output::line(format_args!("revoked {}", counted(request.ids.len() as u64, "invitation")))
}

fn expiry(invitation: &InvitationInfo) -> String {
    output::date(UNIX_EPOCH + Duration::from_secs(invitation.expires_unix_s))
}

fn row(invitation: &InvitationInfo) -> [String; 3] {
    let seat = if invitation.may_coordinate { "may become coordinators" } else { "never coordinators" };
    [output::hex(invitation.id), format!("until {}", expiry(invitation)), seat.to_owned()]
}

fn to_json(invitation: &InvitationInfo) -> Value {
    json!({ "id": output::hex(invitation.id), "expires": expiry(invitation), "may_coordinate": invitation.may_coordinate })
}
