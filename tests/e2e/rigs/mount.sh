#!/usr/bin/env bash
# mount.sh KIND DIR: mounts a small, new file system at DIR, says so, and unmounts it once stdin closes.
# A test holds the other end of stdin, so that happens even if the test is killed.
set -euo pipefail
kind=$1 dir=$2 mounted=()

detach() {
    for point in "${mounted[@]}"; do umount --lazy "$point"; done
    rm -f "$dir.image"
}
trap detach EXIT

attach() {
    mkdir -p "${!#}"
    "$@"
    mounted=("${!#}" "${mounted[@]}")
}

on_loop_device() {
    truncate --size "$2" "$dir.image"
    "mkfs.$1" -q "$dir.image" >/dev/null
    attach mount -t "$1" -o loop "$dir.image" "$3"
}

case $kind in
ext2 | ext3 | ext4) on_loop_device "$kind" 128M "$dir" ;;
btrfs) on_loop_device btrfs 256M "$dir" ;;
xfs)
    # It cannot be made smaller, so a part is taken to keep the test short.
    on_loop_device xfs 300M "$dir"
    fallocate --length 100M "$dir/filler"
    ;;
tmpfs) attach mount -t tmpfs -o size=96M tmpfs "$dir" ;;
overlay)
    on_loop_device ext4 128M "$dir.under"
    mkdir "$dir.under"/{lower,upper,work}
    attach mount -t overlay -o "lowerdir=$dir.under/lower,upperdir=$dir.under/upper,workdir=$dir.under/work" overlay "$dir"
    ;;
fuse)
    # It has neither FIEMAP nor fallocate.
    on_loop_device ext4 128M "$dir.under"
    attach bindfs "$dir.under" "$dir"
    ;;
esac
echo mounted
cat >/dev/null
