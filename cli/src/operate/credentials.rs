//! `capstan credentials`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use capstan_client::admin::{
    Admin, CredentialsOptions,
    reports::{self, CredentialsInfo, Rights},
};
use capstan_files::durable::{self, FileError};
use capstan_proto::{member, names::excerpt, units::parse_duration};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};

use super::key::rights_over;
use crate::{
    cluster::Locator,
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
        let admin = cluster.admin().await?;
        match self {
            Self::Create(create) => create.run(&admin).await,
            Self::Ls(format) => {
                let all = admin.credentials().await?;
                let row = |info: &CredentialsInfo| {
                    let rights = rights(info);
                    [output::hex(rights.id), created(info), info.name.clone(), describe(&rights)]
                };
                let json = |info: &CredentialsInfo| {
                    let mut json = to_json(&info.name, &rights(info));
                    json["created"] = created(info).into();
                    json
                };
                format.print(all.iter().map(json).collect(), output::table(all.iter().map(row)))
            }
            Self::Revoke { name } => revoke(&admin, &name).await,
        }
    }
}

impl Create {
    async fn run(self, admin: &Admin) -> Result<()> {
        let pems = self.pem.as_ref().map(|dir| ["ca.pem", "cert.pem", "key.pem"].map(|name| dir.join(name)));
        // An existing file may be the only copy of the cluster's secret.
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
            Role::Client => reports::Role::Client,
            Role::Node => reports::Role::Node,
            Role::Gateway => reports::Role::Gateway,
        };
        let options = CredentialsOptions::new().role(role).buckets(self.buckets).read_only(self.read_only);
        let issued = admin.create_credentials(&self.name, options.lifetime(self.life)).await?;
        if let Some(path) = &self.out {
            issued.save(path).await?;
        }
        if let Some(folder) = &self.pem {
            issued.save_pem(folder).await?;
        }
        let rights = issued.rights();
        let line = format!("made the credentials {} ({}): {}", self.name, output::hex(rights.id), describe(&rights));
        self.format.print(to_json(&self.name, &rights), [line])
    }
}

async fn revoke(admin: &Admin, name: &str) -> Result<()> {
    // A machine may have been renamed since it joined. Its node has the id of its credentials.
    let nodes = admin.status().await?.nodes;
    let machines = member::find(&nodes, name);
    let is_meant = |it: &&CredentialsInfo| it.name == name || machines.iter().any(|node| node.id == rights(it).id);
    let named: Vec<_> = admin.credentials().await?.iter().filter(is_meant).map(|it| rights(it).id).collect();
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
    admin.revoke_credentials(id).await?;
    output::line(format_args!("revoked the credentials {}", output::hex(id)))
}

fn rights(info: &CredentialsInfo) -> Rights {
    info.rights.clone().unwrap_or_default()
}

fn created(info: &CredentialsInfo) -> String {
    output::date(UNIX_EPOCH + Duration::from_millis(info.created_unix_ms))
}

fn describe(rights: &Rights) -> String {
    match rights.role() {
        reports::Role::Client => format!("a client, which may {}", rights_over(&rights.buckets, rights.read_only)),
        _ if rights.may_coordinate => "a machine, which may become a coordinator".to_owned(),
        role => format!("a {}", role.name()),
    }
}

fn to_json(name: &str, rights: &Rights) -> Value {
    json!({
        "id": output::hex(rights.id),
        "name": name,
        "role": rights.role().name(),
        "buckets": rights.buckets,
        "read_only": rights.read_only,
        "may_coordinate": rights.may_coordinate,
    })
}
