//! `capstan credentials`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use capstan_files::durable::{self, FileError};
use capstan_proto::{
    member,
    names::excerpt,
    units::parse_duration,
    v1::{self, CredentialsInfo, ListCredentialsRequest, RevokeCredentialsRequest, enrolment_client::EnrolmentClient},
};
use capstan_rpc::{cluster_file::ClusterFile, enrolment, trust::Holder};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};

use super::key::rights_over;
use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    members,
    output::{self, Format},
    values,
};

const EXAMPLES: &str = "\
Examples:
  capstan credentials create player --role client --bucket films --read-only --out player.toml
  capstan credentials create shelf-4 --role node --out shelf-4.toml";

/// Make, list and revoke cluster files with limited rights
#[derive(Subcommand)]
pub(crate) enum Credentials {
    /// Write a cluster file for one client, node or gateway
    #[command(after_help = EXAMPLES)]
    Create(Create),
    /// List who has credentials, machines that joined included
    Ls(Format),
    /// Stop credentials from working, for good
    #[command(visible_alias = "rm")]
    Revoke {
        /// Their name or id, or the name of the machine that has them
        name: String,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum Role {
    /// Uses objects, through the command or the library
    Client,
    /// Runs one `capstan node`
    Node,
    /// Runs `capstan gateway`
    Gateway,
}

#[derive(Args)]
pub(crate) struct Create {
    /// What to call them: up to 64 letters, digits and any of -_.@
    name: String,
    /// What they are for
    #[arg(long, value_enum, default_value = "client")]
    role: Role,
    /// A bucket that a client may use; repeat for more [default: all, and it may make buckets]
    #[arg(long = "bucket", value_name = "BUCKET", value_parser = values::bucket)]
    buckets: Vec<String>,
    /// Let a client read and list, and change nothing
    #[arg(long)]
    read_only: bool,
    /// How long the certificate lasts; it is renewed whenever it is used after a third of that
    #[arg(long, value_name = "TIME", default_value = "365d", value_parser = parse_duration)]
    life: Duration,
    /// The new cluster file
    #[arg(long, value_name = "FILE", required_unless_present = "pem")]
    out: Option<PathBuf>,
    /// A folder for ca.pem, cert.pem and key.pem, which other gRPC libraries take
    #[arg(long, value_name = "DIR")]
    pem: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl Credentials {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        match self {
            Self::Create(create) => create.run(&cluster.load()?).await,
            Self::Ls(format) => {
                let all = list(&cluster.operator()?).await?;
                let row = |info: &CredentialsInfo| {
                    let holder = holder(info);
                    [output::hex(holder.id), created(info), info.name.clone(), describe(&holder)]
                };
                let json = |info: &CredentialsInfo| {
                    let mut json = to_json(&info.name, &holder(info));
                    json["created"] = created(info).into();
                    json
                };
                format.print(all.iter().map(json).collect(), output::table(all.iter().map(row)))
            }
            Self::Revoke { name } => revoke(&cluster.operator()?, &name).await,
        }
    }
}

impl Create {
    async fn run(self, admin: &ClusterFile) -> Result<()> {
        let pems = self.pem.as_ref().map(|dir| ["ca.pem", "cert.pem", "key.pem"].map(|name| dir.join(name)));
        // It may be the only copy of the cluster's secret.
        if let Some(path) = self.out.iter().chain(pems.iter().flatten()).find(|path| path.exists()) {
            return Err(Stop::usage(format!("{path:?} exists already; remove it or choose another name")));
        }
        for dir in self.out.as_deref().and_then(Path::parent).into_iter().chain(self.pem.as_deref()) {
            if !dir.as_os_str().is_empty() {
                capstan_files::paths::check_new_folder(dir)?;
                durable::create_dir_durably(dir).map_err(FileError::io("create the folder", dir))?;
            }
        }
        let role = match self.role {
            Role::Client => v1::Role::Client,
            Role::Node => v1::Role::Node,
            Role::Gateway => v1::Role::Gateway,
        };
        let (buckets, read_only, life_s) = (self.buckets, self.read_only, self.life.as_secs());
        let issued =
            enrolment::issue(admin, &self.name, Holder { buckets, read_only, life_s, ..Holder::new(role) }).await?;
        if let Some(path) = &self.out {
            issued.save(path)?;
        }
        if let Some(paths) = &pems {
            let pem = admin.secret.export(&issued.secret)?;
            for (path, text) in paths.iter().zip([pem.authority, pem.certificate, pem.key]) {
                durable::write_durably(path, text.as_bytes())?;
            }
        }
        let holder = issued.secret.holder();
        let line = format!("made the credentials {} ({}): {}", self.name, output::hex(holder.id), describe(&holder));
        self.format.print(to_json(&self.name, &holder), [line])
    }
}

async fn list(operator: &Operator) -> Result<Vec<CredentialsInfo>> {
    let mut all = Vec::new();
    loop {
        let request = ListCredentialsRequest { after_id: all.last().map_or(0, |last| holder(last).id) };
        let list = |mut rpc: EnrolmentClient<_>| async move { rpc.list_credentials(request).await };
        let page = operator.call_patiently(EnrolmentClient::new, list).await?.credentials;
        if page.is_empty() {
            all.sort_by_key(|info| info.created_unix_ms);
            return Ok(all);
        }
        all.extend(page);
    }
}

async fn revoke(operator: &Operator, name: &str) -> Result<()> {
    // A machine may have been renamed since it joined. Its node has the id of its credentials.
    let nodes = operator.status(None).await?.nodes;
    let machines = member::find(&nodes, name);
    let is_meant = |it: &&CredentialsInfo| it.name == name || machines.iter().any(|node| node.id == holder(it).id);
    let named: Vec<_> = list(operator).await?.iter().filter(is_meant).map(|it| holder(it).id).collect();
    // An id need not be listed, since a restored catalogue may have missed it.
    let id = match (&named[..], u64::from_str_radix(name, 16).ok().filter(|&id| output::hex(id) == name)) {
        (&[id], _) | ([], Some(id)) => id,
        ([], None) => {
            let message = format!("there are no credentials {}; see `capstan credentials ls`", excerpt(name));
            return Err(Stop::NotFound(message).into());
        }
        _ => {
            let choice = |&id: &u64| match nodes.iter().find(|node| node.id == id) {
                Some(node) => format!("{} ({})", output::hex(id), member::Label::from(node)),
                None => output::hex(id),
            };
            let (count, choices) = (named.len(), members::choices(named.iter().map(choice)));
            return Err(Stop::usage(format!("{count} credentials are called {name}; give an id instead: {choices}")));
        }
    };
    let revoke =
        |mut rpc: EnrolmentClient<_>| async move { rpc.revoke_credentials(RevokeCredentialsRequest { id }).await };
    operator.call_patiently(EnrolmentClient::new, revoke).await?;
    output::line(format_args!("revoked the credentials {}", output::hex(id)))
}

fn holder(info: &CredentialsInfo) -> Holder {
    info.rights.clone().unwrap_or_default().into()
}

fn created(info: &CredentialsInfo) -> String {
    output::date(UNIX_EPOCH + Duration::from_millis(info.created_unix_ms))
}

fn describe(holder: &Holder) -> String {
    match holder.role {
        v1::Role::Client => format!("a client, which may {}", rights_over(&holder.buckets, holder.read_only)),
        _ if holder.may_coordinate => "a machine, which may become a coordinator".to_owned(),
        role => format!("a {}", role.name()),
    }
}

fn to_json(name: &str, holder: &Holder) -> Value {
    json!({
        "id": output::hex(holder.id),
        "name": name,
        "role": holder.role.name(),
        "buckets": holder.buckets,
        "read_only": holder.read_only,
        "may_coordinate": holder.may_coordinate,
    })
}
