//! Every command that `doctor` or a warning of `status` advises is run here, as it is printed, in the trouble that it
//! is for.
//!
//! Two things keep that true. Advice can have a command in it only by way of [`Remedy`], which a test of the sources
//! checks; and this module does not compile unless every variant has a case, which fails unless it follows that variant.

mod cases;

use std::{cell::Cell, fs};

use capstan_proto::remedy::Remedy;
use serde_json::Value;

use crate::harness::{CHECKOUT, Sandbox, items, wait_for, wait_until};

macro_rules! every_remedy {
    ($($variant:pat => $case:ident,)*) => {
        const _: fn(Remedy) = |remedy| match remedy { $($variant => {})* };
        $(
            #[test]
            fn $case() {
                let doctor = Doctor { is_subject: |remedy| matches!(remedy, $variant), was_followed: Cell::new(false) };
                cases::$case(&doctor);
                assert!(doctor.was_followed.get(), "the case never followed its remedy");
            }
        )*
    };
}

every_remedy! {
    Remedy::StartCluster => a_cluster_is_started,
    Remedy::AddFirstDisk => a_cluster_gets_its_first_disk,
    Remedy::AddDisk(_) => a_full_disk_gets_a_neighbour,
    Remedy::AddDiskAgain(..) => a_disk_that_an_older_node_folder_lacks_is_added_again,
    Remedy::ReplaceDisk(_) => a_machines_only_disk_leaves_its_device,
    Remedy::ReplaceDeadDisk(_) => a_dead_disk_is_replaced,
    Remedy::AddMachine => machines_are_added,
    Remedy::RemoveNode(_) => a_lost_node_is_removed,
    Remedy::RemoveCoordinator(_) => a_lost_coordinator_is_removed,
    Remedy::Recover => the_last_coordinator_recovers,
    Remedy::ListLostObjects => lost_objects_are_named,
    Remedy::GiveBitRate => a_film_of_an_unknown_kind_is_given_a_rate,
    Remedy::BackUp => the_catalogue_is_backed_up,
    Remedy::Wait => repairs_are_awaited,
    Remedy::RenewCredentials(_) => ageing_credentials_are_renewed,
    Remedy::CreateCredentials => expired_credentials_are_replaced,
    Remedy::RestrictFile(_) => an_open_cluster_file_is_closed,
}

struct Doctor {
    is_subject: fn(Remedy) -> bool,
    was_followed: Cell<bool>,
}

impl Doctor {
    /// Waits until the doctor advises `remedy`, and returns the `N` commands in all that it says of that finding, with
    /// their blanks filled in. `options` are single words.
    #[track_caller]
    fn advises<const N: usize>(
        &self,
        (sandbox, options): (&Sandbox, &[&str]),
        remedy: Remedy,
        blanks: &[(&str, &str)],
    ) -> [String; N] {
        assert!((self.is_subject)(remedy), "this is not the case for {remedy:?}");
        self.was_followed.set(true);
        let text = wait_for(&format!("the doctor advises {remedy:?}"), || {
            remedies(sandbox, options).into_iter().find(|text| text.contains(&remedy.to_string()))
        });
        let fill = |word: &str| blanks.iter().find(|blank| blank.0 == word).map_or(word, |blank| blank.1).to_owned();
        let commands = text.split('`').skip(1).step_by(2);
        let commands: Vec<_> = commands.map(|it| it.split(' ').map(fill).collect::<Vec<_>>().join(" ")).collect();
        commands.try_into().unwrap_or_else(|commands| panic!("the case should run all of {commands:?}"))
    }

    #[track_caller]
    fn no_longer_advises(&self, (sandbox, options): (&Sandbox, &[&str]), remedy: Remedy) {
        let is_gone = || !remedies(sandbox, options).iter().any(|text| text.contains(&remedy.to_string()));
        wait_until(&format!("the doctor no longer advises {remedy:?}"), is_gone);
    }
}

fn remedies(sandbox: &Sandbox, options: &[&str]) -> Vec<String> {
    let command = options.iter().fold(sandbox.capstan("doctor --json"), |command, word| command.arg(word));
    let report: Value = serde_json::from_slice(&command.run().stdout).unwrap();
    items(&report["findings"]).iter().map(|finding| finding["remedy"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn no_finding_or_warning_spells_out_a_command_by_itself() {
    let mut examined = 0;
    // All of the doctor counts, and those of the coordinator's functions that deal with warnings.
    for (folder, topic) in [("client/src/admin/doctor", ""), ("coordinator/src", "warning")] {
        for entry in walkdir::WalkDir::new(format!("{CHECKOUT}/{folder}")) {
            let path = entry.unwrap().into_path();
            if !path.is_file() || path.strip_prefix(CHECKOUT).unwrap().to_str().unwrap().contains("tests") {
                continue;
            }
            let source = fs::read_to_string(&path).unwrap();
            let lines = source.lines().take_while(|line| *line != "mod tests {");
            let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            for function in code.join("\n").split("fn ").filter(|function| function.contains(topic)) {
                let line = function.lines().find(|line| line.contains('`') || line.contains("capstan "));
                assert_eq!(line, None, "{path:?} should take its command from a variant of Remedy");
                examined += 1;
            }
        }
    }
    assert!(examined > 30, "the sources have moved");
}
