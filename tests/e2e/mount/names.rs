//! Folders, names, times and permission bits, as a second mount and the command see them.

use std::{
    fs::{self, File},
    os::unix::fs::{MetadataExt, symlink},
};

use rustix::io::Errno;

use super::{Mounted, assert_errno};
use crate::harness::{CHECKOUT, Cluster, Data, MIB, Shape, number, shell, wait_until};

#[test]
fn rsync_then_diff_agree_through_another_mount() {
    let cluster = Cluster::start(Shape::SMALL);
    let (_here, _there) = (Mounted::new(&cluster, "media/a", "here", ""), Mounted::new(&cluster, "media", "there", ""));
    cluster.write("tree/Amélie (2001)/film.mp4", Data::new(9 * MIB));
    let script = format!(
        "cp -r {CHECKOUT}/docs/start tree/; mkdir -m 700 tree/empty; : >tree/nothing; chmod 444 tree/nothing
        touch -d '1969-07-20 20:17:40.5' tree/nothing tree/*/ tree
        rsync -a tree/ here/; diff -r tree there/a
        rsync -a --checksum --modify-window=-1 --itemize-changes --dry-run tree/ there/a/"
    );
    assert_eq!(shell(&cluster, &script).ok(), "", "times or permission bits differ");
    assert_eq!(cluster.capstan("stat").arg("media/a/Amélie (2001)/film.mp4").json()["content_type"], "video/mp4");

    shell(&cluster, "mv here/start here/empty/moved; diff -r tree/start there/a/empty/moved; rm -r here/*").ok();
    assert_eq!(cluster.list("there/a"), [""; 0]);
}

#[test]
fn folders_outlive_their_files_and_mistakes_have_their_errno() {
    let cluster = Cluster::start(Shape::SMALL);
    for key in ["implied/only", "both", "both/inner", "odd//name", "full/file"] {
        cluster.store(key, Data::new(10), "");
    }
    let mount = Mounted::new(&cluster, "media", "mnt", "");
    assert_eq!(cluster.list("mnt"), ["both", "full", "implied", "odd"]);
    assert_eq!(cluster.list("mnt/both"), ["inner"]);
    fs::remove_file(mount.path("implied/only")).unwrap();
    assert!(cluster.capstan("ls media").ok().contains("implied/\n"));

    assert_errno(fs::remove_dir(mount.path("full")), Errno::NOTEMPTY);
    assert_errno(fs::rename(mount.path("implied"), mount.path("full")), Errno::NOTEMPTY);
    assert_errno(fs::create_dir(mount.path("full")), Errno::EXIST);
    assert_errno(File::open(mount.path("full/absent")), Errno::NOENT);
    assert_errno(File::create(mount.path("line\nbreak")), Errno::INVAL);
    assert_errno(File::create(mount.path(&"n".repeat(256))), Errno::NAMETOOLONG);
    assert_errno(symlink("full", mount.path("link")), Errno::PERM);
    let unclosed = File::create(mount.path("implied/new")).unwrap();
    assert_eq!(cluster.list("mnt/implied"), ["new"]);
    assert_errno(fs::remove_dir(mount.path("implied")), Errno::NOTEMPTY);
    drop(unclosed);

    // Media servers skip a folder whose time has not moved.
    let time = || fs::metadata(mount.path("full")).map(|it| (it.mtime(), it.mtime_nsec())).unwrap();
    let before = time();
    cluster.store("full/season/episode", Data::new(10), "");
    wait_until("the folder's time moves", || time() > before);

    cluster.capstan("credentials create reader --bucket media --read-only --out reader.toml").ok();
    let reader = Mounted::new(&cluster, "media", "reader", "--cluster reader.toml");
    assert_errno(File::create(reader.path("new")), Errno::ROFS);
    let space = rustix::fs::statvfs(&reader.folder).unwrap();
    assert_eq!(space.f_blocks, cluster.disk_total("capacity_bytes") / 2 / space.f_frsize);
    assert!(space.f_bavail > 0 && space.f_bavail < space.f_blocks);
    assert_eq!(number(&cluster.status()["streams"]["active"]), 0);
}

#[test]
fn what_is_removed_or_rewritten_goes_to_the_trash() {
    let cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket set media --trash 1d").ok();
    let _here = Mounted::new(&cluster, "media", "here", "");
    shell(&cluster, "cd here; echo 1 >a; echo 2 >a; echo 3 >b; echo 4 >c; mv c b; echo 5 >d; rm d").ok();
    cluster.capstan("undelete --recursive media --overwritten").ok();
    let contents = ["a", "b", "d"].map(|key| cluster.capstan(&format!("get media/{key} -")).ok());
    assert_eq!(contents, ["1\n", "3\n", "5\n"]);
}
