#!/usr/bin/env bash
# Packs a built capstan for Debian and its relatives, and prints the package's path.
set -euo pipefail
if (($# < 1 || $# > 2)) || [[ ! -f $1 || ! -x $1 ]]; then
    echo "usage: $0 BINARY [FOLDER], where BINARY is such as target/release/capstan" >&2
    exit 2
fi
binary=$(realpath "$1")
deploy=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
umask 022
chmod 755 "$root"

install -D "$binary" "$root/usr/bin/capstan"
install -D -t "$root/sbin" "$deploy/mount.fuse.capstan"
install -Dm644 -t "$root/etc/capstan" "$deploy"/settings/*.toml
install -Dm644 -t "$root/lib/systemd/system" "$deploy"/systemd/*.service
install -Dm644 "$deploy/systemd/sysusers.conf" "$root/usr/lib/sysusers.d/capstan.conf"
install -Dm644 "$deploy/systemd/tmpfiles.conf" "$root/usr/lib/tmpfiles.d/capstan.conf"
install -Dm644 -t "$root/usr/share/capstan" "$deploy"/prometheus/{prometheus,alerts}.yml "$deploy/grafana/dashboard.json"
(cd "$deploy/../docs" && find . -type f -exec install -Dm644 {} "$root/usr/share/doc/capstan/{}" \;)
install -Dm644 "$deploy/../LICENSE" "$root/usr/share/doc/capstan/copyright"
install -Dm644 "$deploy/../gateway/src/pages/vendor/LICENSE" "$root/usr/share/doc/capstan/copyright-hls-js"
for place in bash:bash-completion/completions/capstan zsh:zsh/vendor-completions/_capstan \
    fish:fish/vendor_completions.d/capstan.fish; do
    "$binary" completions "${place%:*}" | install -Dm644 /dev/stdin "$root/usr/share/${place#*:}"
done

# Debian sorts 1.0.0~rc.1 before 1.0.0.
version=$("$binary" --version | awk '{ sub("-", "~", $2); print $2; exit }')
glibc=$(grep -aoE 'GLIBC_2\.[0-9]+' "$binary" | sort -uV | tail -1 || true)
architecture=$(dpkg --print-architecture)
size_kib=$(du -sk "$root" | cut -f1)

install -D -t "$root/DEBIAN" "$deploy"/debian/{postinst,prerm,postrm}
(cd "$root" && find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles)
(cd "$root" && find lib sbin usr -type f -exec md5sum {} + >DEBIAN/md5sums)
cat >"$root/DEBIAN/control" <<EOF
Package: capstan
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Capstan} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size_kib
Depends: ${glibc:+libc6 (>= ${glibc#GLIBC_}), libgcc-s1, }systemd
Recommends: fuse3
Section: net
Priority: optional
Description: storage cluster for video and audio
 A viewer who is let in does not stall, while disks fail, nodes join and data
 moves. Installing it starts nothing: see /usr/share/doc/capstan/start/install.md.
EOF

package=${2:-.}/capstan_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip -z1 --build "$root" "$package" >/dev/null
echo "$package"
