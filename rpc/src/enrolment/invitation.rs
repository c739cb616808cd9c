//! The text that lets a machine join.

use std::{fmt, str::FromStr};

use base64_simd::URL_SAFE_NO_PAD;
use bytes::Bytes;
use capstan_proto::{
    checksum::crc32c, failure::Failure, ids::ClusterId, limits::MAX_MEMBERS, names, v1::InvitationText,
};
use prost::Message;
use ring::digest::{SHA256, digest};

use crate::trust::AuthorityKey;

const PREFIX: &str = "capstan1-";
const MAX_TEXT_BYTES: usize = 8192;

/// An invitation: where a cluster is, the key that verifies it, and a token that it accepts from a joining machine.
#[derive(Clone)]
pub struct Invitation {
    /// The cluster's id.
    pub cluster: ClusterId,
    /// Its coordinators, when the invitation was made.
    pub coordinators: Vec<String>,
    /// When the invitation expires, by the leader's clock.
    pub expires_unix_s: u64,
    pub(super) authority: AuthorityKey,
    pub(super) token: Bytes,
}

/// Hashes a token. The cluster keeps only the hash, so that a backup lets nobody in.
pub fn fingerprint(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(digest(&SHA256, bytes).as_ref())
}

/// Derives an id from a hash. The id is never 0.
pub fn id_of(fingerprint: &[u8]) -> u64 {
    fingerprint.first_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes)).max(1)
}

impl Invitation {
    /// The id by which the invitation is listed and revoked. It is not secret.
    pub fn id(&self) -> u64 {
        id_of(&fingerprint(&self.token))
    }

    /// The cluster's authority when it was made.
    pub fn authority(&self) -> AuthorityKey {
        self.authority
    }

    /// The invitation as text to paste. Anybody who has the text can join.
    pub fn expose(&self) -> String {
        let text = InvitationText {
            cluster_id: self.cluster.0,
            authority: Bytes::copy_from_slice(&self.authority.0),
            token: self.token.clone(),
            coordinator_addresses: self.coordinators.clone(),
            expires_unix_s: self.expires_unix_s,
        };
        let mut bytes = text.encode_to_vec();
        bytes.extend(crc32c(&bytes).to_be_bytes());
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode_to_string(bytes))
    }

    fn decode(encoded: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode_to_vec(encoded).ok()?;
        let (message, checksum) = bytes.split_last_chunk()?;
        let text = InvitationText::decode(message).ok().filter(|_| crc32c(message).to_be_bytes() == *checksum)?;
        let coordinators = text.coordinator_addresses;
        let are_sound = (1..=MAX_MEMBERS).contains(&coordinators.len())
            && coordinators.iter().all(|address| names::check_address(address).is_ok());
        are_sound.then_some(Self {
            cluster: ClusterId(text.cluster_id),
            coordinators,
            expires_unix_s: text.expires_unix_s,
            authority: AuthorityKey(text.authority.as_ref().try_into().ok()?),
            token: text.token,
        })
    }
}

/// Parses an invitation as people paste it: over several lines, in quotes, or with the variable's name before it.
impl FromStr for Invitation {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let unknown =
            || Failure::invalid(format!("an invitation begins with {PREFIX}; make one with `capstan invite`"));
        let (_, rest) = text.split_once(PREFIX).filter(|_| text.len() <= MAX_TEXT_BYTES).ok_or_else(unknown)?;
        let mut encoded = String::new();
        // Words are added until the checksum fits, so whatever follows, such as the rest of a command, is ignored.
        let found = rest.split(|letter: char| letter.is_whitespace() || "\"'".contains(letter)).find_map(|word| {
            encoded.push_str(word);
            Self::decode(&encoded)
        });
        found.ok_or_else(|| Failure::invalid("the invitation is cut short or mistyped; copy all of it"))
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Invitation({:016x})", self.id())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_read_as_people_paste_it_and_any_slip_is_noticed() {
        let invitation = Invitation {
            cluster: ClusterId(7),
            coordinators: vec!["[::1]:7410".into()],
            expires_unix_s: 9,
            authority: AuthorityKey([3; 32]),
            token: vec![5; 16].into(),
        };
        let text = invitation.expose();
        let (head, tail) = text.split_at(40);
        for pasted in [format!(" {head}\r\n{tail}\n"), format!("CAPSTAN_JOIN='{text}' capstan up --disk /mnt/a")] {
            assert_eq!(pasted.parse::<Invitation>().unwrap().expose(), text);
        }
        for at in 0..text.len() {
            let message = format!("{}{}", &text[..at], &text[at + 1..]).parse::<Invitation>().unwrap_err().message;
            assert!(message.contains("invitation") && !message.contains(&tail[..8]), "{message}");
        }
    }
}
