//! Writing, as programs do it, and what is left when it goes wrong.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::FileExt,
    thread,
    time::UNIX_EPOCH,
};

use rustix::{
    fs::{Mode, OFlags, openat},
    io::Errno,
};

use super::{Mounted, assert_errno};
use crate::harness::{Cluster, Data, MIB, Shape, number, shell, wait_until};

const EDITS: &str = r#"
import mmap, os, subprocess
def stored(key):
    return subprocess.run(["capstan", "get", "media/" + key, "-"], capture_output=True).stdout

with open("mnt/notes", "w") as file:
    file.write("draft")
    file.flush()
    subprocess.run(["true"], close_fds=False)
    assert stored("notes") == b"", "a child's close stored the file"
    os.fsync(file.fileno())
    assert stored("notes") == b"draft"
with open("mnt/notes", "a") as file:
    file.write(" two")
assert stored("notes") == b"draft two"
with open("mnt/notes", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
    memory[:5] = b"DRAFT"
os.truncate("mnt/notes", 7)
assert stored("notes") == b"DRAFT t"

os.mkdir("mnt/folder")
with open("mnt/folder/open", "wb", buffering=0) as file:
    file.write(b"one")
    os.rename("mnt/folder/open", "mnt/folder/renamed")
    os.rename("mnt/folder", "mnt/moved")
    file.write(b" two")
assert (stored("moved/renamed"), stored("folder/open")) == (b"one two", b"")
with open("mnt/moved/renamed", "r+b", buffering=0) as file:
    os.unlink("mnt/moved/renamed")
    file.write(b"ONE")
    assert os.pread(file.fileno(), 99, 0) == b"ONE two"
assert os.listdir("mnt/moved") == []
"#;

#[test]
fn editors_and_ffmpeg_write_in_every_way() {
    let cluster = Cluster::start(Shape::SMALL);
    let _mount = Mounted::new(&cluster, "media", "mnt", "");
    fs::write(cluster.path("edits.py"), EDITS).unwrap();
    let script = "python3 edits.py
        ffmpeg -v error -f lavfi -i testsrc2=duration=4 -c:v mpeg4 -q:v 1 plain.mp4
        for film in local.mp4 mnt/film.mp4; do ffmpeg -v error -i plain.mp4 -c copy -movflags +faststart $film; done
        capstan get media/film.mp4 - | cmp - local.mp4
        ffmpeg -v error -xerror -i mnt/film.mp4 -f null -";
    shell(&cluster, script).ok();
    assert!(number(&cluster.capstan("stat media/film.mp4").json()["bits_per_second"]) > 0);
}

#[test]
fn a_rewritten_file_keeps_its_copies_and_layout() {
    let cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let _mount = Mounted::new(&cluster, "media", "mnt", "");
    cluster.store("film", Data::new(MIB), "--copies 3 --layout striped --bitrate 3Mbps");
    let protection = || {
        let stat = cluster.capstan("stat media/film").json();
        [stat["copies"].clone(), stat["layout"].clone()]
    };
    let before = protection();
    assert!(before[0] == 3.0 && !before[1].is_null(), "{before:?}");
    let ways = ["cp new mnt/film", "rsync new mnt/film", "mv mnt/film mnt/film~; cp new mnt/film; rm mnt/film~"];
    for (number, way) in (1..).zip(ways) {
        let new = cluster.write("new", Data::new(MIB + number));
        shell(&cluster, way).ok();
        cluster.expect("film", &new);
        assert_eq!(protection(), before, "after {way}");
    }
}

#[test]
fn a_file_may_outgrow_staging_if_it_is_written_in_order() {
    let cluster = Cluster::start(Shape::SMALL);
    let mount = Mounted::new(&cluster, "media", "mnt", "--staging-limit 16MiB");
    let film = cluster.write("film", Data::new(40 * MIB + 1));
    shell(&cluster, "cp film mnt/").ok();
    cluster.expect("film", &film);

    let mut file = File::create(mount.path("film")).unwrap();
    io::copy(&mut Data::new(24 * MIB), &mut file).unwrap();
    fs::write(mount.path("small"), "fits beside it").unwrap();
    assert_errno(file.write_all_at(b"header", 0), Errno::NOSPC);
    assert_errno(file.sync_all(), Errno::NOSPC);
    drop(file);
    cluster.expect("film", &film);
    wait_until("the old file is back", || fs::metadata(mount.path("film")).unwrap().len() == film.len());
}

#[test]
fn a_long_file_follows_its_folder_when_the_old_name_is_taken_again() {
    let cluster = Cluster::start(Shape::SMALL);
    let mount = Mounted::new(&cluster, "media", "mnt", "--staging-limit 16MiB");
    fs::create_dir(mount.path("current")).unwrap();
    let (mut file, recording) = (File::create(mount.path("current/camera")).unwrap(), Data::new(20 * MIB));
    io::copy(&mut recording.clone(), &mut file).unwrap();
    fs::rename(mount.path("current"), mount.path("monday")).unwrap();
    fs::create_dir(mount.path("current")).unwrap();
    let next = cluster.write("mnt/current/camera", Data::new(10));
    file.sync_all().unwrap();
    cluster.expect("monday/camera", &recording);
    cluster.expect("current/camera", &next);
}

#[test]
fn files_are_found_while_their_folder_is_renamed() {
    let cluster = Cluster::start(Shape::SMALL);
    let mount = Mounted::new(&cluster, "media", "mnt", "");
    let data = cluster.store("0/notes", Data::new(10), "");
    let folder = File::open(mount.path("0")).unwrap();
    thread::scope(|scope| {
        let rename = |n: u32| fs::rename(mount.path(&n.to_string()), mount.path(&(n + 1).to_string())).unwrap();
        let renaming = scope.spawn(move || (0..40).for_each(rename));
        // If the file were missed, this would make an empty one and store it over the real one.
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::CLOEXEC;
        while !renaming.is_finished() {
            let file = File::from(openat(&folder, "notes", flags, Mode::RWXU).unwrap());
            assert_eq!(file.metadata().unwrap().len(), data.len());
        }
    });
    cluster.expect("40/notes", &data);
}

#[test]
fn an_idle_writer_neither_hides_nor_changes_a_version_from_elsewhere() {
    let cluster = Cluster::start(Shape::SMALL);
    let mount = Mounted::new(&cluster, "media", "mnt", "");
    cluster.store("notes", Data::new(10), "");
    let mut idle = File::options().write(true).open(mount.path("notes")).unwrap();
    let new = cluster.store("notes", Data::new(20), "");
    assert_errno(idle.set_modified(UNIX_EPOCH), Errno::STALE);
    new.expect_all(File::open(mount.path("notes")).unwrap());
    assert_errno(idle.write_all(b"late"), Errno::STALE);
    drop(idle);
    cluster.expect("notes", &new);
}

#[test]
fn a_full_cluster_is_reported_at_close() {
    let cluster = Cluster::start(Shape { disk_size: "64MiB", ..Shape::SMALL });
    let _mount = Mounted::new(&cluster, "media", "mnt", "");
    let old = cluster.store("film", Data::new(MIB), "");
    let outcome = shell(&cluster, "head -c 70M /dev/zero >zeros; LC_ALL=C cp zeros mnt/film").run();
    assert!(outcome.code == Some(1) && outcome.stderr.contains("No space left on device"), "{}", outcome.stderr);
    cluster.expect("film", &old);
}

#[test]
fn a_kill_in_mid_write_leaves_the_old_object_and_no_other_space_in_use() {
    let cluster = Cluster::start(Shape::SMALL);
    let mut mount = Mounted::new(&cluster, "media", "mnt", "--staging-limit 16MiB");
    let old = cluster.store("film", Data::new(5 * MIB), "");
    wait_until("the disks report the object", || cluster.disk_total("blocks") == 4);
    // The shell closes a duplicate of the file, and so does each command, before the writing has ended.
    let mut writer = shell(&cluster, "{ echo title; head -c 1 /dev/zero; cat; } >mnt/film").spawn();
    writer.feed(Data::new(30 * MIB));
    wait_until("the upload is under way", || cluster.disk_total("blocks") > 4);
    mount.server.kill();
    cluster.expect("film", &old);
    assert_eq!(cluster.list("staging"), [""; 0]);

    mount.server.restart();
    old.expect_all(File::open(mount.path("film")).unwrap());
    drop(writer);
    wait_until("the upload's blocks are freed", || cluster.disk_total("blocks") == 4);

    let mut unfinished = File::create(mount.path("film")).unwrap();
    unfinished.write_all(b"half").unwrap();
    mount.server.stop();
    assert!(!mount.is_mounted() && unfinished.write_all(b" more").is_err());
    cluster.expect("film", &old);
}
