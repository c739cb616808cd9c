use std::{collections::BTreeMap, fs};

use super::*;
use crate::args::command;

/// The flags that a file and variables add to a command line, with `DIR` for the file's folder; or the error.
fn added(line: &str, variables: &[(&str, &str)], file: impl AsRef<[u8]>) -> String {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("s.toml");
    fs::write(&path, file).unwrap();
    let mut variables: Variables = variables.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    variables.insert("CAPSTAN_CONFIG".into(), path.into());
    let words: Vec<OsString> = ["capstan"].into_iter().chain(line.split(' ')).map(Into::into).collect();
    let text = match gather(command(), &words, &variables) {
        Ok(additions) => {
            let flags = additions.flags.iter().map(|flag| flag.to_string_lossy().into_owned());
            flags.chain(additions.warnings).collect::<Vec<_>>().join(" ")
        }
        Err(error) => format!("error: {error}"),
    };
    text.replace(dir.path().to_str().unwrap(), "DIR")
}

#[test]
fn flags_win_then_variables_then_the_file() {
    let file = "dir = '/f'\ndomain = 'f'\ndisk_speed = '1MB/s'\ndisk = ['/f1', '/f2']\nlink = '1Gbps'";
    let variables = [("CAPSTAN_DIR", "/v"), ("CAPSTAN_DOMAIN", "v"), ("CAPSTAN_LINK", " "), ("CAPSTAN_DISK", "/v1")];
    assert_eq!(added("node --dir /t", &variables, file), "--disk=/v1 --domain=v --disk-speed=1MB/s --link=1Gbps");
    assert_eq!(added("coordinator", &[], "init = true"), "--init");
    assert_eq!(added("coordinator", &[("CAPSTAN_INIT", "No")], "init = true"), "");
    assert_eq!(added("coordinator", &[("CAPSTAN_INIT", "1")], "init = false"), "--init");
    // A choice overrides its alternatives.
    assert_eq!(added("coordinator --recover", &[], "init = true"), "");
    assert_eq!(added("dev --disk /t", &[], "nodes = 2\nport = 1_000"), "--port=1000");
    assert_eq!(added("gateway", &[], "cluster = 'c.toml'"), "--cluster=DIR/c.toml");
    assert_eq!(added("gateway", &[("CAPSTAN_CLUSTER", "/v")], "cluster = 'c.toml'"), "");
    assert_eq!(added("--cluster /t gateway", &[], "cluster = 'c.toml'"), "");
    let shared = "domain = 'all'\n[node]\ndomain = 7\n[gateway]\nmemory = '1GiB'";
    assert_eq!(added("node", &[], shared), "--domain=7");
    assert_eq!(added("gateway", &[], shared), "--domain=all --memory=1GiB");
    for untouched in ["status", "node --help"] {
        assert_eq!(added(untouched, &[("CAPSTAN_LISTEN", "bad")], "nonsense"), "");
    }
}

#[test]
fn paths_and_lists_mean_what_they_seem_to() {
    let file = "dir = 'n'\ndisk = ['a:1GiB', '/b']\nplatter = ['a=fixb', 'plain']\nopenings = 'disk:ssd'";
    let flags = "--dir=DIR/n --disk=DIR/a:1GiB --disk=/b --platter=DIR/a=fixb --platter=plain --openings=disk:DIR/ssd";
    assert_eq!(added("node", &[], file), flags);
    let home = std::env::home_dir().unwrap();
    assert_eq!(added("node", &[("CAPSTAN_DIR", "~/n")], ""), format!("--dir={}", home.join("n").display()));
    for list in ["/a b,/c:1GiB", "/a b, /c:1GiB,", "/a b /c:1GiB", "/a b\r\n/c:1GiB\n", "['/a b', \"/c:1GiB\"]"] {
        assert_eq!(added("node", &[("CAPSTAN_DISK", list)], ""), "--disk=/a b --disk=/c:1GiB", "{list}");
    }
    let zones = [("CAPSTAN_ZONES", "/a=0-3,4-7, /b=0-7")];
    assert_eq!(added("node", &zones, ""), "--zones=/a=0-3,4-7 --zones=/b=0-7");
    let invitation = "join = 'capstan1-abc'";
    assert_eq!(added("up", &[], invitation) + &added("up", &[], "join = 'i'"), "--join=capstan1-abc--join=DIR/i");
}

#[test]
fn variables_of_others_are_left_alone_and_near_misses_are_named() {
    let links = [("CAPSTAN_PORT", "tcp://10.0.0.1:7400"), ("CAPSTAN_NAME", "/web/capstan"), ("CAPSTAN_SIM_SEED", "1")];
    assert_eq!(added("up", &links, "port = 8000"), "--port=8000");
    let warning = "\"CAPSTAN_DISKS\" is not a setting, and is ignored; did you mean CAPSTAN_DISK?";
    assert_eq!(added("node", &[("CAPSTAN_DISKS", "/a")], ""), warning);
}

#[test]
fn the_file_is_read_however_it_was_saved() {
    let text = "# Café\ndomain = 'é'\n\nlink = '1Gbps'\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let mut forms = vec![text.into(), windows.clone().into_bytes(), text.replace('\n', "\r").into_bytes()];
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        forms.extend([utf16(&windows, order), utf16(text, order)]);
    }
    for form in forms {
        assert_eq!(added("node", &[], form), "--domain=é --link=1Gbps");
    }
    assert_eq!(added("node", &[], b"# Caf\xe9\ndomain = 'a'"), "--domain=a");
    assert!(added("node", &[], b"dir = 'caf\xe9'").contains("save the file as UTF-8"));
    assert!(added("node", &[], "#".repeat(2 << 20)).contains("larger than 1 MiB"));
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (command, file, complaint) in [
        ("node", "\r\nlsiten = 'a:1'", "line 2: \"lsiten\" is not a setting of node; did you mean \"listen\"?"),
        ("node", "memory = '1GiB'", "Or move it under [gateway]."),
        ("node", "[gateway]\nmemroy = '1GiB'", "line 2: \"memroy\" is not a setting of gateway"),
        ("node", "[nodes]", "line 1: there is no table \"nodes\""),
        ("node", "listen = 7420", "line 1: listen: \"7420\" is not an address"),
        ("node", "listen = ['a:1']", "listen: it takes text in quotes or a number, not a list"),
        ("node", "disk = ['/a', 2]", "disk: it takes a path in quotes, not a number"),
        ("node", "dir = ''", "dir: it is empty"),
        ("node", "dir = /var/lib", "line 1: dir: "),
        ("node", "dir = “/a”", "use straight quotes"),
        ("node", "scheduler = 'fast'", "scheduler: \"fast\" is not one of deadline-scan, "),
        ("node", "disk-speed = '1MB/s'\ndisk_speed = '2MB/s'", "line 2: disk-speed: it is set twice"),
        ("node", "config = 'other.toml'", "cannot name another"),
        ("node", "version = 2", "upgrade Capstan"),
        ("node", "version = 1\ncluster_id = '1'\nsecret = 's'", "is a cluster file"),
        ("dev", "nodes = 99", "nodes: 99 is not in 1..=32"),
        ("coordinator", "init = 'yes'", "init: it takes true or false"),
        ("coordinator", "recover = true", "recover: it is for one run only"),
        ("coordinator", "restore_from = ['a:1']", "restore-from: it is for one run only"),
    ] {
        let said = added(command, &[], file);
        assert!(said.starts_with("error: \"DIR/s.toml\"") && said.contains(complaint), "{file}: {said}");
    }
    for (name, value, complaint) in [
        ("CAPSTAN_INIT", "maybe", "\"maybe\" is neither true nor false"),
        ("CAPSTAN_RESTORE", "/backup", "it is for one run only"),
        ("CAPSTAN_LOG_FORMAT", "xml", "\"xml\" is not one of text, json"),
    ] {
        let said = added("coordinator", &[(name, value)], "");
        assert!(said.starts_with(&format!("error: {name}: {complaint}")), "{said}");
    }
    assert!(added("node", &[("CAPSTAN_DISK", "/a:/b")], "").contains("/a,/b"));
}

#[test]
fn the_reference_lists_each_setting_with_the_servers_that_take_it() {
    let mut root = command();
    root.build();
    let mut wanted = BTreeMap::<&str, Vec<&str>>::new();
    for server in root.get_subcommands().filter(|command| is_server(command)) {
        Key::all(server).for_each(|key| wanted.entry(key.name()).or_default().push(server.get_name()));
    }
    let mut listed = BTreeMap::<&str, Vec<&str>>::new();
    let reference =
        include_str!("../../../docs/reference/settings.md").split("\n## ").find(|it| it.starts_with("Reference"));
    for row in reference.unwrap().lines().filter_map(|line| line.strip_prefix("| `")) {
        let (name, rest) = row.split_once("` | ").unwrap();
        let servers = rest.split(" | ").next().unwrap().replace("all", "coordinator, dev, gateway, mount, node, up");
        let servers = servers.split(", ").map(|name| root.find_subcommand(name).unwrap().get_name());
        listed.entry(name).or_default().extend(servers);
    }
    wanted.values_mut().chain(listed.values_mut()).for_each(|servers| servers.sort());
    for name in wanted.keys().chain(listed.keys()) {
        assert_eq!(
            listed.get(name),
            wanted.get(name),
            "docs/reference/settings.md is wrong about which servers take {name}"
        );
    }
}
