//! The speed of the network link behind an address.

use std::{fs, net::IpAddr};

use crate::units::BitRate;

/// The speed of the interface that has `ip`, or of the slowest if `ip` stands for all of them.
/// `None` for loopback and for interfaces that do not state one.
pub fn speed(ip: IpAddr) -> Option<BitRate> {
    let interfaces = if_addrs::get_if_addrs().ok()?;
    interfaces
        .iter()
        .filter(|interface| !interface.is_loopback() && (ip.is_unspecified() || interface.ip() == ip))
        .filter_map(|interface| fs::read_to_string(format!("/sys/class/net/{}/speed", interface.name)).ok())
        .filter_map(|megabits| megabits.trim().parse::<u32>().ok())
        .filter(|&megabits| megabits > 0)
        .map(|megabits| BitRate::from_bits_per_second(u64::from(megabits) * 1_000_000))
        .min()
}
