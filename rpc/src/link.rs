//! The speed of the network link behind an address.
//!
//! Only hardware is believed. A virtual interface states a speed that means nothing: a tun device 10 Mb/s or 10 Gb/s, by
//! the kernel's release, and a veth always 10 Gb/s. So bridges, bonds and VLANs are followed down to their ports, and
//! a tunnel is taken to go by the slowest link that the machine has.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use capstan_proto::units::BitRate;

/// The speed assumed for a link that states none, as in most virtual machines and containers.
const DEFAULT_MEGABITS: u64 = 1000;
const DEFAULT_WIRELESS_MEGABITS: u64 = 100;
/// The most interfaces that may be stacked. A bridge on a VLAN on a bond makes three.
const MAX_LAYERS: u32 = 8;

/// The network bandwidth that admission may count on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// The link's speed, before any allowance for overhead.
    pub bits_per_second: u64,
    /// Whether the speed is a default, because neither the hardware nor the operator stated it.
    pub is_assumed: bool,
}

impl Link {
    /// The link of a server that listens on `listening`, and that others know as `advertised`: `HOST:PORT` or a URL.
    /// A speed that the operator has `given` counts first. `None` on loopback, which has no limit.
    pub fn find(given: Option<BitRate>, listening: IpAddr, advertised: &str) -> Option<Self> {
        if let Some(speed) = given {
            return Some(Self { bits_per_second: speed.bits_per_second(), is_assumed: false });
        }
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let advertised = advertised.rsplit('/').next().and_then(|it| it.parse::<SocketAddr>().ok()).map(|it| it.ip());
        let is_own = |ip: &IpAddr| ip.is_loopback() || interfaces.iter().any(|interface| interface.ip() == *ip);
        let ip = advertised.filter(|ip| listening.is_unspecified() && is_own(ip)).unwrap_or(listening).to_canonical();
        // A link-local address is often that of a server's management controller, which no viewer is behind.
        let usable = interfaces.iter().filter(|it| !it.is_loopback() && (it.ip() == ip || !it.is_link_local()));
        let folder = |interface: &if_addrs::Interface| {
            // An alias is called eth0:1.
            let folder = Path::new("/sys/class/net").join(interface.name.split(':').next().unwrap_or_default());
            // A process that has entered a network namespace may still see the sysfs of another.
            let is_same = interface.index.is_none_or(|index| number(&folder, "ifindex") == Some(index.into()));
            is_same.then(|| (interface.ip(), folder))
        };
        (!ip.is_loopback()).then(|| behind(ip, &usable.filter_map(folder).collect::<Vec<_>>()))
    }

    fn of(megabits: u64, is_assumed: bool) -> Self {
        Self { bits_per_second: megabits * 1_000_000, is_assumed }
    }
}

/// Finds the link that carries `ip`. `interfaces` are the machine's addresses, each with its interface's folder in
/// sysfs.
fn behind(ip: IpAddr, interfaces: &[(IpAddr, PathBuf)]) -> Link {
    let hardware = |(_, folder): &(IpAddr, PathBuf)| hardware_under(folder, MAX_LAYERS);
    let own = interfaces.iter().filter(|(address, _)| *address == ip).find_map(hardware);
    own.or_else(|| interfaces.iter().filter_map(hardware).min()).unwrap_or(Link::of(DEFAULT_MEGABITS, true))
}

/// Follows an interface down to its hardware. Returns `None` if no hardware under it is connected.
fn hardware_under(interface: &Path, layers: u32) -> Option<Link> {
    if layers == 0 || number(interface, "carrier") != Some(1) {
        return None;
    }
    if interface.join("device").exists() {
        // The kernel says -1 for an unknown speed, which some drivers turn into the largest of 16 or 32 bits.
        let stated = number(interface, "speed").filter(|&it| it > 0 && it != 0xffff && it < u64::from(u32::MAX));
        let default = if interface.join("phy80211").exists() { DEFAULT_WIRELESS_MEGABITS } else { DEFAULT_MEGABITS };
        return Some(Link::of(stated.unwrap_or(default), stated.is_none()));
    }
    let entries = fs::read_dir(interface).ok()?.flatten();
    let ports = entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"lower_"));
    let links = ports.filter_map(|port| hardware_under(&port.path(), layers - 1));
    let mode = fs::read_to_string(interface.join("bonding/mode")).unwrap_or_default();
    if mode.starts_with("balance-") || mode.starts_with("802.3ad") {
        // Such a bond spreads its connections over its ports. Any other interface may send all by the slowest.
        links.reduce(|sum, port| Link {
            bits_per_second: sum.bits_per_second + port.bits_per_second,
            is_assumed: sum.is_assumed || port.is_assumed,
        })
    } else {
        links.min()
    }
}

fn number(interface: &Path, attribute: &str) -> Option<u64> {
    fs::read_to_string(interface.join(attribute)).ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// Each interface's name, the speed that it states, and its other files.
    const INTERFACES: [(&str, i32, &str); 14] = [
        ("eth0", 2500, "device"),
        ("eth1", 10_000, "device"),
        ("eth2", 10_000, "device"),
        ("unplugged", 100, "device"),
        ("virtio", -1, "device"),
        ("wlan", -1, "device phy80211"),
        ("tun", 10, ""),
        ("veth", 10_000, ""),
        ("bridge", 10_000, "lower_veth lower_tun lower_eth0 lower_unplugged"),
        ("docker", 10_000, "lower_veth"),
        ("lacp", 20_000, "lower_eth1 lower_eth2"),
        ("backup", 10_000, "lower_eth0 lower_eth1"),
        ("vlan", 20_000, "lower_lacp"),
        ("cycle", 10, "lower_cycle"),
    ];

    #[test]
    fn only_connected_hardware_gives_a_speed() {
        let sys = tempfile::tempdir().unwrap();
        let write = |name: &str, file: &str, text: &str| {
            let path = sys.path().join(name).join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        };
        for (name, speed, files) in INTERFACES {
            write(name, "speed", &speed.to_string());
            write(name, "carrier", if name == "unplugged" { "0" } else { "1" });
            for file in files.split_whitespace() {
                match file.strip_prefix("lower_") {
                    Some(port) => symlink(sys.path().join(port), sys.path().join(name).join(file)).unwrap(),
                    None => write(name, file, ""),
                }
            }
        }
        write("lacp", "bonding/mode", "802.3ad 4");
        write("backup", "bonding/mode", "active-backup 1");

        // The server listens on the first of the interfaces that have addresses.
        for (addressed, megabits, is_assumed) in [
            ("eth1 eth0", 10_000, false),
            ("bridge eth1", 2500, false),
            ("vlan", 20_000, false),
            ("backup", 2500, false),
            ("tun eth1 docker bridge", 2500, false),
            ("docker eth1", 10_000, false),
            ("tun wlan", 100, true),
            ("virtio eth1", 1000, true),
            ("veth", 1000, true),
            ("cycle", 1000, true),
        ] {
            let ip = |host: u8| IpAddr::from([10, 0, 0, host]);
            let interfaces: Vec<_> = (1..).map(ip).zip(addressed.split(' ').map(|it| sys.path().join(it))).collect();
            assert_eq!(behind(ip(1), &interfaces), Link::of(megabits, is_assumed), "{addressed}");
        }
    }

    #[test]
    fn loopback_has_no_limit_unless_one_is_given() {
        let (any, given) = (IpAddr::from([0; 4]), BitRate::from_bits_per_second(5_000_000));
        assert_eq!(Link::find(None, [127, 0, 0, 9].into(), "10.0.0.1:7420"), None);
        assert_eq!(Link::find(None, any, "http://127.0.0.1:7400"), None);
        assert_eq!(Link::find(Some(given), any, "127.0.0.1:7400"), Some(Link::of(5, false)));
    }
}
