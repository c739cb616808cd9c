//! Reads the invitation with which a machine joins, and prints the one with which others join a new cluster. An
//! invitation is a secret, so both are kept out of logs and process lists.

use std::{
    env,
    ffi::OsString,
    fs::File,
    io::{self, Read},
    os::unix::process::CommandExt,
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result};
use capstan_rpc::{
    cluster_file::ClusterFile,
    enrolment::{self, Invitation},
};

use super::folder::MachineFolder;
use crate::{exit::Stop, output};

const MARK: &str = "capstan1-";
const VARIABLE: &str = "CAPSTAN_JOIN";
const MAX_FILE_BYTES: u64 = 16 << 10;
const LIFE: Duration = Duration::from_secs(3600);

/// Any user can read a process's arguments, but not its environment. So if the arguments hold an invitation, this
/// function executes the command again with the invitation in a variable, and does not return.
pub(super) fn hide_from_process_list() -> Result<()> {
    let mut arguments: Vec<OsString> = env::args_os().collect();
    let Some(invitation) = take_from(&mut arguments) else { return Ok(()) };
    let restart = || {
        let mut command = Command::new(env::current_exe()?);
        Err::<(), _>(command.arg0(&arguments[0]).args(&arguments[1..]).env(VARIABLE, invitation).exec())
    };
    restart().with_context(|| format!("cannot hide the invitation from other users; give it in {VARIABLE}"))
}

fn take_from(arguments: &mut Vec<OsString>) -> Option<String> {
    let (words, text) = (1..arguments.len()).find_map(|at| {
        let word = arguments[at].to_str().filter(|word| word.contains(MARK))?;
        match word.strip_prefix("--join=") {
            Some(text) => Some((at..=at, text.to_owned())),
            None => (arguments[at - 1] == "--join").then(|| (at - 1..=at, word.to_owned())),
        }
    })?;
    arguments.drain(words);
    Some(text)
}

/// Reads the invitation that `--join` gives. A machine that has already joined needs none, so for it a missing or
/// malformed one is not an error.
pub(super) fn read(given: Option<&str>, folder: &MachineFolder) -> Result<Option<Invitation>> {
    let Some(given) = given.filter(|given| !given.is_empty()) else { return Ok(None) };
    let text = match given {
        "-" => text_of(io::stdin()),
        _ if given.contains(MARK) && !std::path::Path::new(given).exists() => Ok(given.to_owned()),
        path => File::open(path).and_then(text_of),
    };
    // What was given may be most of an invitation, so it is not quoted.
    let unreadable = |error| format!("--join is neither an invitation nor a file that can be read ({error})");
    match text.map_err(unreadable).and_then(|text| text.parse::<Invitation>().map_err(|failure| failure.message)) {
        Ok(invitation) => Ok(Some(invitation)),
        Err(complaint) if folder.credentials()?.is_some() => {
            tracing::info!("this machine has joined already, so it does not matter that {complaint}");
            Ok(None)
        }
        Err(complaint) => Err(Stop::usage(complaint)),
    }
}

/// Reads text and drops all but the non-zero ASCII bytes. An invitation is ASCII, so this also decodes UTF-16.
fn text_of(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes.into_iter().filter(|byte| (1..128).contains(byte)).map(char::from).collect())
}

/// Prints the command with which other machines join, unless it is unwanted or would go into the journal.
pub(super) async fn print(admin: &ClusterFile, is_unwanted: bool) -> Result<()> {
    // systemd sets this when the output goes to the journal, but a desktop's terminals inherit it.
    let is_logged = env::var_os("JOURNAL_STREAM").is_some() && !io::IsTerminal::is_terminal(&io::stdout());
    if is_unwanted || is_logged {
        tracing::info!("founded a cluster; `capstan invite` prints the line with which other machines join");
        return Ok(());
    }
    let invitation = enrolment::invite(admin, LIFE, true).await?;
    tracing::info!("founded a cluster; within an hour, run this on each other machine, with its own disks");
    let _ = output::line(format_args!("{VARIABLE}={} capstan up --disk PATH", invitation.expose()));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_invitation_leaves_the_arguments() {
        for (line, left, taken) in [
            ("c up --join capstan1-x --port 1", "c up --port 1", Some("capstan1-x")),
            ("c up --join=capstan1-x", "c up", Some("capstan1-x")),
            ("c up --join file --dir capstan1-x", "c up --join file --dir capstan1-x", None),
        ] {
            let mut arguments = line.split(' ').map(OsString::from).collect();
            assert_eq!(take_from(&mut arguments).as_deref(), taken);
            assert_eq!(arguments.join(" ".as_ref()), left);
        }
    }
}
