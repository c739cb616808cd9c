//! The `capstan` command. `docs/reference/cli.md` is its manual.
//!
//! The commands in `objects` and `operate` parse their arguments, call the public API of `capstan-client` and print the
//! result. Those in `servers` run the cluster's processes, and `plan` and `simulate` call the planner.

mod args;
mod cluster;
mod cluster_url;
mod completions;
mod doctor;
mod event_filter;
mod exit;
mod exit_code;
#[cfg(test)]
mod fuzz;
mod health;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod heap;
mod layout;
mod logs;
mod members;
mod objects;
mod operate;
mod option_kinds;
mod output;
mod place;
mod plan;
mod recordings;
mod servers;
mod settings;
mod signals;
mod simulate;
mod values;

use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::{
    args::{Arguments, Command, Invocation},
    cluster::Locator,
};

fn main() -> ExitCode {
    exit_code::report(args::parse().and_then(run)).into()
}

fn run(Invocation { arguments: Arguments { cluster, command }, log_format, warnings }: Invocation) -> Result<()> {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    heap::limit_growth();
    logs::init(log_format)?;
    for warning in warnings {
        match log_format {
            Some(_) => tracing::warn!("{warning}"),
            None => output::note(format_args!("warning: {warning}")),
        }
    }
    let runtime = tokio::runtime::Runtime::new().context("cannot start threads")?;
    let outcome = runtime.block_on(dispatch(command, &Locator::new(cluster)));
    // A thread may be stuck on a pipe, and must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn dispatch(command: Command, cluster: &Locator) -> Result<()> {
    match command {
        Command::Dev(dev) => dev.run(cluster).await,
        Command::Up(up) => up.run(cluster).await,
        Command::Mount(mount) => mount.run(cluster).await,
        Command::Coordinator(coordinator) => coordinator.run(cluster).await,
        Command::Node(node) => node.run(cluster).await,
        Command::Gateway(gateway) => gateway.run(cluster).await,
        Command::Bucket(bucket) => bucket.run(cluster).await,
        Command::Put(put) => put.run(cluster).await,
        Command::Record(record) => record.run(cluster).await,
        Command::Get(get) => get.run(cluster).await,
        Command::Sync(sync) => sync.run(cluster).await,
        Command::Play(play) => play.run(cluster).await,
        Command::Ls(ls) => ls.run(cluster).await,
        Command::Du(du) => du.run(cluster).await,
        Command::Stat(stat) => stat.run(cluster).await,
        Command::Mv(mv) => mv.run(cluster).await,
        Command::Cp(cp) => cp.run(cluster).await,
        Command::Rm(rm) => rm.run(cluster).await,
        Command::Undelete(undelete) => undelete.run(cluster).await,
        Command::Url(url) => url.run(cluster).await,
        Command::Watch(watch) => watch.run(cluster).await,
        Command::Webhook(webhook) => webhook.run(cluster).await,
        Command::Key(key) => key.run(cluster).await,
        Command::Credentials(credentials) => credentials.run(cluster).await,
        Command::Invite(invite) => invite.run(cluster).await,
        Command::Secret(secret) => secret.run(cluster).await,
        Command::Status(status) => status.run(cluster).await,
        Command::Viewers(status) => status.run(cluster).await,
        Command::Doctor(doctor) => doctor.run(cluster).await,
        Command::Health(health) => health.run().await,
        Command::Console(console) => console.run(cluster),
        Command::Wait(wait) => wait.run(cluster).await,
        Command::Rebalance(rebalance) => rebalance.run(cluster).await,
        Command::Copies(copies) => copies.run(cluster).await,
        Command::Relayout(relayout) => relayout.run(cluster).await,
        Command::Popularity(popularity) => popularity.run(cluster).await,
        Command::Verify(verify) => verify.run(cluster).await,
        Command::Backup(backup) => backup.run(cluster).await,
        Command::Disk(disk) => disk.run(cluster).await,
        Command::Member(member) => member.run(cluster).await,
        Command::Plan(args) => plan::run(args, cluster).await,
        Command::Simulate(args) => simulate::run(args, cluster).await,
        Command::Completions(completions) => completions.run(args::command()),
    }
}
