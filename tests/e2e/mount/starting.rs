//! The ways to start a mount, as docs/use/mount.md gives them.

use std::fs;

use super::Mounted;
use crate::harness::{CHECKOUT, Cluster, Data, MIB, Page, Sandbox, Shape, shell};

/// Installs Capstan's program and its mount helper for the commands after it, which run in a mount namespace.
const INSTALL: &str = "
    mkdir sbin; cp $(command -v capstan) $DEPLOY/mount.fuse.capstan sbin/
    mount -t overlay -o lowerdir=$PWD/sbin:/sbin overlay /sbin; PATH=/sbin:$PATH
    as() { setpriv --reuid $1 --regid $(id -g $1) --clear-groups \"${@:2}\"; }
    await_ready() { until grep -qs ready ready; do kill -0 $!; sleep 0.1; done; rm ready; }
    chmod 755 .; mkdir mnt own
    capstan credentials create mount --bucket media --out own/mount.toml
";

/// Mounts as `$user`, kills the mount, and mounts again.
const MOUNT_TWICE: &str = "
    chown -R $user mnt own
    start() {
        setpriv --reuid $user --regid $(id -g $user) --clear-groups capstan mount media mnt --cluster own/mount.toml >ready &
        await_ready
    }
    start
    as $user cmp film mnt/film
    if as daemon ls mnt; then exit 1; fi
    kill -9 $!; wait $! || true
    start
    as $user sh -c 'cat film >mnt/copy'; capstan get media/copy - | cmp - film
    kill $!; wait $!
    if grep $PWD/mnt /proc/mounts; then exit 1; fi
";

/// Starts a cluster with a film, in a folder that other users can reach.
fn stocked_cluster() -> Cluster {
    let cluster = Cluster::start_in(Sandbox::new_in("/var/tmp"), Default::default(), Shape::SMALL);
    cluster.store("film", cluster.write("film", Data::new(MIB)), "");
    cluster
}

fn run_installed(cluster: &Cluster, script: &str) {
    fs::write(cluster.path("script.sh"), format!("{INSTALL}\n{script}")).unwrap();
    let line = "exec unshare --mount --pid --mount-proc --kill-child bash -ex script.sh";
    shell(cluster, line).env("DEPLOY", format!("{CHECKOUT}/deploy")).ok();
}

#[test]
fn a_clients_credentials_mount_and_other_users_stay_out() {
    run_installed(&stocked_cluster(), &format!("user=root {MOUNT_TWICE}"));
}

#[test]
#[ignore = "needs a machine that lets users mount: see tests/mount/run"]
fn a_user_mounts_without_root() {
    run_installed(&stocked_cluster(), &format!("user=nobody {MOUNT_TWICE}"));
}

#[test]
fn the_manuals_commands_and_its_fstab_line_work() {
    let cluster = stocked_cluster();
    let mut page = Page::section("use/mount.md", "## By hand");
    page.swap("~/media", "by-hand").swap("film.mp4", "film").swap("mpv", "cmp film");
    page.run(&cluster, "mkdir");
    let mut mount = Mounted::guard(page.serve(&cluster, "capstan mount", ""), cluster.path("by-hand"));
    page.run(&cluster, "fusermount3 -u");
    mount.server.ended().ok();

    let mut page = Page::section("use/mount.md", "## In fstab");
    page.swap("sudo ", "").swap("/etc/fstab", "fstab").swap("/srv/media", cluster.path("srv").display());
    page.swap("mount /srv", "mount --fstab fstab /srv");
    page.swap("/etc/capstan/media.toml", cluster.path("own/mount.toml").display());
    let script = "
        mount --fstab fstab --all; test $(grep -c $PWD/srv /proc/mounts) = 1
        as daemon cmp film srv/film
        if touch srv/new; then exit 1; fi
        umount srv
        if mount -t fuse.capstan -o cluster=own/mount.toml,no_such media mnt 2>said; then exit 1; fi; grep no-such said";
    run_installed(&cluster, &(page.take("fuse.capstan") + script));
}

#[test]
fn the_units_command_and_settings_work() {
    let cluster = stocked_cluster();
    let read = |path: &str| fs::read_to_string(format!("{CHECKOUT}/deploy/{path}")).unwrap();
    let settings = read("settings/mount.toml").replace("/var/lib/capstan/cluster.toml", "own/mount.toml");
    fs::write(cluster.path("mount.toml"), settings).unwrap();
    let unit = read("systemd/capstan-mount@.service").replace("/mnt/capstan/%i", "mnt").replace("%i", "media");
    let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/")).unwrap();
    let script = format!(
        "{} >ready &
        await_ready
        as daemon cmp film mnt/film
        if as daemon touch mnt/new; then exit 1; fi
        fusermount3 -u mnt; wait $!",
        command.replace("/etc/capstan/", "")
    );
    run_installed(&cluster, &script);
}

#[test]
fn a_mount_that_cannot_start_says_why() {
    let cluster = Cluster::start(Shape::SMALL);
    let mount = Mounted::new(&cluster, "media", "mnt", "");
    fs::create_dir(cluster.path("free")).unwrap();
    for (line, code, phrase) in [
        ("media mnt", 1, "mounted there already"),
        ("media absent", 1, "No such file"),
        ("other free --read-only", 3, "other"),
        ("media free --staging free", 1, "inside the folder"),
        ("media free --staging-limit 1MiB", 2, "at least 16MiB"),
        ("media/../.. free", 2, "leads out"),
    ] {
        cluster.capstan("mount").args(line).fails(code, phrase);
    }
    assert!(mount.is_mounted());
}
