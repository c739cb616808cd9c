//! The Debian package and its units, installed under a folder of their own as docs/start/install.md says.

use std::{fs, os::unix::fs::MetadataExt};

use crate::harness::{CHECKOUT, Data, MIB, Page, Sandbox, Server, http, shell};

/// systemd's tools and dpkg change the sandbox's `root/`, which has none of the package's dependencies.
const DPKG: &str = "dpkg --root \"$PWD/root\" --force-script-chrootless --force-depends --log /dev/null";
const ROLES: [&str; 3] = ["coordinator", "node", "gateway"];

fn read(sandbox: &Sandbox, path: &str) -> String {
    String::from_utf8(sandbox.read(&format!("root{path}"))).unwrap()
}

/// The command that a unit runs, with its paths under `root/`.
fn command(sandbox: &Sandbox, unit: &str, role: &str) -> String {
    let unit = read(sandbox, &format!("/lib/systemd/system/{unit}.service"));
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/capstan ")).unwrap();
    line.replace("%i", role).replace(" /etc", " root/etc")
}

/// Takes the `#` off these keys in a file of settings, and fits its examples to the sandbox.
fn edit(sandbox: &Sandbox, name: &str, keys: &[&str]) {
    let path = format!("/etc/capstan/{name}.toml");
    let uncomment = |text: String, key: &&str| text.replace(&format!("#{key} = "), &format!("{key} = "));
    let text = keys.iter().fold(read(sandbox, &path), uncomment).replace("/mnt/a", &format!("../../{name}-disk:64MiB"));
    let text = text.replace("\"/var/", "\"../../var/");
    let text = ["10.0.0.1", "127.0.0.1"].iter().fold(text, |text, host| text.replace(host, &sandbox.ip.to_string()));
    fs::write(sandbox.path(format!("root{path}")), text).unwrap();
}

#[test]
fn the_package_installs_runs_and_leaves_the_data_when_it_is_purged() {
    let mut sandbox = Sandbox::new_in("/var/tmp");
    shell(&sandbox, "mkdir -p root/etc root/var/lib/dpkg").ok();
    let mut page = Page::section("start/install.md", "## Debian");
    page.swap("target/release/capstan", env!("CARGO_BIN_EXE_capstan")).swap("sudo dpkg", DPKG);
    page.swap("deploy/", format!("{CHECKOUT}/deploy/"));
    page.run(&sandbox, "build.sh");

    let state = sandbox.path("root/var/lib/capstan");
    let (owner, mode) = fs::metadata(&state).map(|it| (it.uid(), it.mode() & 0o777)).unwrap();
    assert!(mode == 0o700 && read(&sandbox, "/etc/passwd").contains(&format!("capstan:x:{owner}:")));
    assert!(!sandbox.path("root/etc/systemd").exists() && fs::read_dir(&state).unwrap().next().is_none());
    assert!(read(&sandbox, "/usr/share/bash-completion/completions/capstan").contains("--advertise"));

    // The units are checked against the system's own, so their program must be where it can be found.
    let installed = sandbox.path("root/usr/bin/capstan").display().to_string();
    for (unit, instance) in [("capstan", "capstan"), ("capstan@", "capstan@node")] {
        let text = read(&sandbox, &format!("/lib/systemd/system/{unit}.service"));
        let file = format!("./{instance}.service");
        fs::write(sandbox.path(&file), text.replace("/usr/bin/capstan", &installed)).unwrap();
        let verdict = sandbox.program("systemd-analyze").arg("verify").arg(&file).run();
        assert!(verdict.ok().is_empty() && !verdict.stderr.contains("capstan"), "{}", verdict.stderr);
        sandbox.program("systemd-analyze").args("security --offline=true --threshold=20").arg(&file).ok();
    }

    // The mount's unit has no sandbox to score, and tests/e2e/mount runs the helper.
    let text = read(&sandbox, "/lib/systemd/system/capstan-mount@.service").replace("/usr/bin/capstan", &installed);
    fs::write(sandbox.path("capstan-mount@media.service"), text).unwrap();
    let verdict = sandbox.program("systemd-analyze").args("verify ./capstan-mount@media.service").run();
    assert!(verdict.ok().is_empty() && !verdict.stderr.contains("capstan"), "{}", verdict.stderr);
    assert!(sandbox.path("root/sbin/mount.fuse.capstan").exists());

    // The harness names the built program after its launcher, and this one drops that word.
    fs::write(sandbox.path("launch.sh"), format!("shift; exec {installed} \"$@\"")).unwrap();
    sandbox.launcher = "sh launch.sh".to_owned();
    let film = sandbox.write("film", Data::new(MIB));
    let mut dev = Server::start(&sandbox, "dev film --port 0");
    film.expect_all(http::get(&dev.printed[0], &[]));
    dev.stop();

    let up = format!("{} --listen {}", command(&sandbox, "capstan", ""), sandbox.ip);
    edit(&sandbox, "capstan", &["disk"]);
    sandbox.capstan(&up).fails(2, "invitation");
    shell(&sandbox, "sed -i /^join/d root/etc/capstan/capstan.toml").ok();
    page.swap("sudo systemctl", "systemctl --root root").swap(" --now", "");
    page.swap("sudo chown capstan: /mnt/a", format!("test $(stat -c %u root/var/lib/capstan) = {owner}"));
    page.run(&sandbox, "enable");
    let mut up = Server::start(&sandbox, &up);
    assert!(!up.printed.concat().contains("capstan1-"), "the journal would keep an invitation");
    page.swap("sudo -u capstan capstan", format!("{installed} --cluster root/var/lib/capstan/cluster.toml"));
    page.run(&sandbox, "invite");
    up.stop();

    edit(&sandbox, "coordinator", &["listen", "init"]);
    edit(&sandbox, "node", &["listen", "disk"]);
    edit(&sandbox, "gateway", &["listen"]);
    let admin = "--cluster root/var/lib/capstan/roles/coordinator/cluster.toml";
    let roles = ROLES.map(|role| {
        if role != "coordinator" {
            let out = format!("--out root/var/lib/capstan/{role}-credentials.toml");
            sandbox.capstan(&format!("credentials create {role} --role {role} {out} {admin}")).ok();
        }
        Server::start(&sandbox, &command(&sandbox, "capstan@", role))
    });
    sandbox.capstan("bucket create own --public").args(admin).ok();
    sandbox.capstan("put film own").args(admin).ok();
    film.expect_all(http::get(&format!("{}/own/film", roles[2].address), &[]));
    drop(roles);

    let (settings, kept) = (read(&sandbox, "/etc/capstan/capstan.toml"), sandbox.list("root/var/lib/capstan"));
    shell(&sandbox, &format!("{DPKG} --install capstan_*.deb")).ok();
    assert_eq!(read(&sandbox, "/etc/capstan/capstan.toml"), settings, "an upgrade keeps the settings");
    shell(&sandbox, &format!("{DPKG} --purge capstan")).ok();
    assert!(!sandbox.path("root/etc/capstan").exists() && !sandbox.path("root/usr/bin/capstan").exists());
    assert_eq!(sandbox.list("root/etc/systemd/system/multi-user.target.wants"), [""; 0]);
    assert_eq!(sandbox.list("root/var/lib/capstan"), kept);
    assert!(sandbox.path("root/capstan-disk/disk.toml").exists());
}
