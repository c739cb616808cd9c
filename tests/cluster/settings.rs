//! Servers set up from a file and the environment, their logs, and completions.

use std::{
    fs,
    io::{BufRead, BufReader},
};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::Sandbox;

#[test]
fn a_server_takes_its_settings_from_all_three_places_and_logs_json() {
    let sandbox = Sandbox::new();
    let text = "\u{feff}# As Notepad saves it\r\ndir = 'state'\r\ninit = true\r\nlisten = 'nowhere.invalid:1'\r\n\
                metrics = 'nowhere.invalid:2'\r\nlog_format = 'json'\r\n";
    fs::create_dir(sandbox.path("etc")).unwrap();
    fs::write(sandbox.path("etc/s.toml"), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let own = format!("{}:0", sandbox.ip);
    let command = || {
        let command = sandbox.capstan(&format!("coordinator --listen {own}")).env("CAPSTAN_CONFIG", "etc/s.toml");
        command.env("CAPSTAN_LISTEN", "bad").env("CAPSTAN_METRICS", &own).env("CAPSTAN_DIR", "")
    };
    let mut server = command().env("CAPSTAN_HEADROM", "none").spawn();
    let ready = BufReader::new(&mut server).lines().next().unwrap().unwrap();
    assert_eq!(ready.matches(&sandbox.ip.to_string()).count(), 2, "{ready}");
    assert!(sandbox.path("etc/state/cluster.toml").exists());

    let second = command().run();
    let last_word: Value = serde_json::from_str(second.stderr.lines().last().unwrap()).unwrap();
    assert_eq!((second.code, &last_word["level"]), (Some(1), &"ERROR".into()));
    assert!(last_word["message"].as_str().unwrap().contains("in use"), "{last_word}");

    server.signal(Signal::TERM);
    let outcome = server.finish();
    outcome.ok();
    let records: Vec<Value> = outcome.stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(records.iter().all(|it| ["timestamp", "level", "message"].iter().all(|field| it[field].is_string())));
    assert!(records[0]["message"].as_str().unwrap().ends_with("did you mean CAPSTAN_HEADROOM?"), "{records:?}");
}

#[test]
fn mistakes_are_named_and_invitations_never_are() {
    let sandbox = Sandbox::new();
    let with = |text: &str, line: &str| {
        fs::write(sandbox.path("s.toml"), text).unwrap();
        sandbox.capstan(line).args("--config s.toml")
    };
    with("dir = 'n'\ndsik = 'd'", "node").fails(2, "line 2: \"dsik\" is not a setting of node; did you mean \"disk\"?");
    with("nodes = 2\ndisk = 'd'", "dev").fails(2, "--nodes is set by \"s.toml\" line 1");
    with("dir = 'n'", "node").fails(2, "--disk");
    sandbox.capstan("node --config absent.toml").fails(2, "there is no settings file");
    sandbox.capstan("node --config .").fails(2, "cannot read");
    sandbox.capstan("node --config /dev/zero").fails(2, "larger than 1 MiB");

    let secret = "s3cr3t_-".repeat(12);
    let invitation = format!("capstan1-{secret}");
    for command in [
        with(&format!("join = {invitation}"), "up").run(),
        with(&format!("jion = '{invitation}'"), "up").run(),
        with(&format!("{invitation} = true"), "up").run(),
        with(&format!("join = ['{invitation}']"), "up").run(),
        with(&format!("port = '{invitation}'"), "up").run(),
        with("", "up").arg(&invitation).run(),
        with("", "up").env("CAPSTAN_METRICS", &invitation).run(),
    ] {
        command.fails(2, "");
        assert!(!command.stderr.contains("s3cr3t"), "{}", command.stderr);
    }
    let help = sandbox.capstan("up --help").env("CAPSTAN_JOIN", &invitation).ok();
    assert!(help.contains("--config") && !help.contains("s3cr3t"), "{help}");
}

#[test]
fn completions_cover_commands_and_options() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        let script = sandbox.capstan("completions").arg(shell).ok();
        assert!(["doctor", "disk-speed", "log-format"].iter().all(|word| script.contains(word)), "{shell}");
    }
    sandbox.capstan("completions csh").fails(2, "bash");
}
