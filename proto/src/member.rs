//! The names by which people know a cluster's members. Each member takes the name of its machine.
//!
//! A name is only a label, and ids identify members. So two members may share a name, and a member may have none
//! (release 0.1.0 states none). Every message and table describes a member through [`Label`], and every command looks
//! one up with [`find`].

use std::{fmt, fs, sync::OnceLock};

use crate::{
    failure::Failure,
    names,
    v1::{DiskAddress, Member, NodeStatus, Outlet},
};

const HOST_NAME_FILE: &str = "/proc/sys/kernel/hostname";
const MAX_NAME_BYTES: usize = 64;

static OWN_NAME: OnceLock<String> = OnceLock::new();

/// A name is short and plain, so that it needs no quoting in a shell, a log or a page, and cannot pass for an address.
pub fn check_name(name: &str) -> Result<(), Failure> {
    names::check_label("a machine", name)
}

/// Sets the name that this process's roles report. The call has no effect once any role has started.
pub fn set_own_name(name: &str) {
    OWN_NAME.get_or_init(|| as_stated(name).to_owned());
}

/// The name that was chosen, or else the host name. Empty if the machine has none.
pub fn own_name() -> &'static str {
    OWN_NAME.get_or_init(|| from_host_name(&String::from_utf8_lossy(&fs::read(HOST_NAME_FILE).unwrap_or_default())))
}

/// The kernel lets a host name hold anything, so each run of other characters becomes a hyphen.
fn from_host_name(host_name: &str) -> String {
    let words = host_name.split(|c: char| check_name(c.encode_utf8(&mut [0; 4])).is_err());
    let mut name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    name.truncate(MAX_NAME_BYTES);
    name
}

/// Returns the name that a member reported if it is valid, and otherwise the empty string.
pub fn as_stated(name: &str) -> &str {
    if name.is_empty() || check_name(name).is_err() { "" } else { name }
}

/// A member as people know it. It displays as the words that follow its role: `shelf at 10.0.0.4:7420`, or
/// `at 10.0.0.4:7420` for one with no name. The address tells apart members that share a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label<'a> {
    id: u64,
    name: &'a str,
    address: &'a str,
}

impl<'a> Label<'a> {
    /// Labels a member. A gateway has no id, so pass 0 and give its URL as the address.
    pub fn new(id: u64, name: &'a str, address: &'a str) -> Self {
        Self { id, name: as_stated(name), address }
    }

    /// The member's name, or `None` if it has none.
    pub fn name(self) -> Option<&'a str> {
        Some(self.name).filter(|name| !name.is_empty())
    }

    /// The label with no leading preposition: `shelf at 10.0.0.4:7420`, or `10.0.0.4:7420`.
    pub fn noun(self) -> String {
        self.name().map_or_else(|| self.address.to_owned(), |_| self.to_string())
    }

    /// The label as a location, to follow the name of a disk or a file: `on shelf at 10.0.0.4:7420`, or `at
    /// 10.0.0.4:7420`.
    pub fn place(self) -> String {
        self.name().map_or_else(|| self.to_string(), |_| format!("on {self}"))
    }

    /// The plainest word that [`find`] takes for this member and for no other of `all`, for tables and for commands
    /// to paste: `shelf`, else `shelf@10.0.0.4:7420`, else the address, else the id.
    pub fn word(self, all: impl IntoIterator<Item = impl Into<Label<'a>>>) -> String {
        let others: Vec<Label> = all.into_iter().map(Into::into).filter(|other| *other != self).collect();
        let named = self.name().into_iter().flat_map(|name| [name.to_owned(), format!("{name}@{}", self.address)]);
        let mut words = named.chain([self.address.to_owned()]);
        let is_clear = |word: &String| !word.starts_with('-') && !others.iter().any(|other| other.answers_to(word));
        words.find(is_clear).unwrap_or_else(|| format!("{:016x}", self.id))
    }

    fn has_id(self, word: &str) -> bool {
        word.len() == 16 && self.id != 0 && word == format!("{:016x}", self.id)
    }

    /// Case does not matter in a name, as it does not in a host name.
    fn answers_to(self, word: &str) -> bool {
        let is_name = |word: &str| self.name().is_some_and(|name| name.eq_ignore_ascii_case(word));
        let qualified = word.strip_suffix(self.address).and_then(|rest| rest.strip_suffix('@'));
        self.has_id(word) || word == self.address || is_name(word) || qualified.is_some_and(is_name)
    }
}

impl fmt::Display for Label<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().map_or(Ok(()), |name| write!(f, "{name} "))?;
        write!(f, "at {}", self.address)
    }
}

impl<'a> From<&'a Member> for Label<'a> {
    fn from(member: &'a Member) -> Self {
        Self::new(member.id, &member.name, &member.address)
    }
}

impl<'a> From<&'a NodeStatus> for Label<'a> {
    fn from(node: &'a NodeStatus) -> Self {
        Self::new(node.id, &node.name, &node.address)
    }
}

impl<'a> From<&'a DiskAddress> for Label<'a> {
    fn from(disk: &'a DiskAddress) -> Self {
        Self::new(disk.node_id, &disk.node_name, &disk.address)
    }
}

impl<'a> From<&'a Outlet> for Label<'a> {
    fn from(gateway: &'a Outlet) -> Self {
        Self::new(0, &gateway.name, &gateway.url)
    }
}

/// Returns the members that match an id, an address, a name or `NAME@ADDRESS`. An id matches only its owner, so that a
/// member cannot impersonate another by taking that one's id as its name.
pub fn find<'a, T>(all: &'a [T], word: &str) -> Vec<&'a T>
where
    &'a T: Into<Label<'a>>,
{
    match all.iter().find(|&member| member.into().has_id(word)) {
        Some(owner) => vec![owner],
        None => all.iter().filter(|&member| member.into().answers_to(word)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(id: u64, name: &str, address: &str) -> NodeStatus {
        NodeStatus { id, name: name.into(), address: address.into(), ..NodeStatus::default() }
    }

    #[test]
    fn every_member_has_a_word_that_finds_it_alone() {
        let cases = [
            (node(1, "shelf", "a:1"), "shelf"),
            (node(2, "clone", "b:1"), "clone@b:1"),
            (node(3, "Clone", "c:1"), "Clone@c:1"),
            (node(4, "", "d:1"), "d:1"),
            (node(5, "reinstalled", "e:1"), "0000000000000005"),
            (node(6, "reinstalled", "e:1"), "0000000000000006"),
            (node(7, "0000000000000001", "f:1"), "0000000000000001@f:1"),
            (node(8, "--force", "g:1"), "g:1"),
        ];
        let all = cases.clone().map(|(node, _)| node);
        for (node, word) in &cases {
            assert_eq!((Label::from(node).word(&all).as_str(), find(&all, word)), (*word, vec![node]));
        }
        assert_eq!(find(&all, "CLONE"), [&all[1], &all[2]]);
        assert_eq!(find(&all, "0000000000000001"), [&all[0]]);
        assert!(find(&all, "").is_empty() && find(&all, "@d:1").is_empty());
    }

    #[test]
    fn a_name_that_is_not_plain_is_never_shown() {
        assert_eq!(Label::new(1, "shelf", "a:1").place(), "on shelf at a:1");
        for name in ["", "a\nb", "\u{1b}[2J", "<b>", "`rm`", "b:1", &"a".repeat(65)] {
            assert_eq!(Label::new(1, name, "a:1").place(), "at a:1");
        }
        assert_eq!(from_host_name("Zoë's <Mac>\n"), "Zo-s-Mac");
        assert_eq!(from_host_name(&"a".repeat(99)), "a".repeat(64));
    }
}
