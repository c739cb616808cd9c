#!/usr/bin/env bash
# Fills a folder with all that the image holds: a built capstan and the libraries that it loads.
set -euo pipefail
if (($# != 2)) || [[ ! -f $1 || ! -x $1 ]]; then
    echo "usage: $0 BINARY FOLDER, where BINARY is such as target/release/capstan" >&2
    exit 2
fi
binary=$1 root=$2
umask 022

install -D "$binary" "$root/usr/bin/capstan"
for library in $(ldd "$binary" | grep -oE '(^|\s)/\S+'); do
    install -D "$library" "$root$library"
    # Before 2.34, glibc loads these to look up host names.
    for resolver in "${library%/*}"/{libnss_files.so.2,libnss_dns.so.2,libresolv.so.2}; do
        if [[ $library == */libc.so.6 && -e $resolver ]]; then
            install -D "$resolver" "$root$resolver"
        fi
    done
done
