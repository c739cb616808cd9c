#!/usr/bin/env bash
# unplug.sh SPINDLE DIR: once stdin closes, unmounts the spindle at DIR and deletes its image.
# A test holds the other end of stdin, so this happens even if the test is killed.
cat >/dev/null
# The test may have left it hung.
for process in /proc/[0-9]*; do
    if [[ $process/exe -ef $2.spindle/spindle ]]; then
        kill -CONT "${process#/proc/}"
    fi
done
"$1" speed "$2" 0
for _ in $(seq 300); do
    if ! mountpoint -q "$2.spindle/fuse" || "$1" down "$2"; then
        exec rm -rf "$2.spindle"
    fi
    sleep 0.2
done
exit 1
