//! Links that sign in: an expiry, signed with the cluster's secret.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64_simd::URL_SAFE_NO_PAD;
use capstan_rpc::{cluster_file::Secret, trust::AuthorityKey};

use super::{ConsoleError, origin, reply::Refusal};

/// A link that signs in to the console at `address` until `expires`.
///
/// The ticket is in the fragment, which browsers send to no server, so no proxy logs it.
pub fn console_link(address: &str, secret: &Secret, expires: SystemTime) -> Result<String, ConsoleError> {
    Ok(format!("{}/#ticket={}", origin(address)?, issue(secret, unix_seconds(expires))))
}

/// Returns the authority that signed it.
pub(super) fn check(secret: &Secret, ticket: &str, now: SystemTime) -> Result<AuthorityKey, Refusal> {
    let genuine_expiry = || {
        let (expires, signature) = ticket.split_once('.')?;
        let signer = secret.signer_of(&statement(expires), &URL_SAFE_NO_PAD.decode_to_vec(signature).ok()?);
        expires.parse::<u64>().ok().zip(signer)
    };
    match genuine_expiry() {
        None => Err(Refusal::signed_out("this link is incomplete, or is for another cluster or a former secret")),
        Some((expires, _)) if expires <= unix_seconds(now) => Err(Refusal::signed_out("this link has expired")),
        Some((_, signer)) => Ok(signer),
    }
}

fn issue(secret: &Secret, expires: u64) -> String {
    let signature = secret.vouch(&statement(&expires.to_string())).unwrap_or_default();
    format!("{expires}.{}", URL_SAFE_NO_PAD.encode_to_string(signature))
}

fn statement(expires: &str) -> Vec<u8> {
    format!("console sign-in 1\n{expires}").into_bytes()
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO).as_secs()
}

#[cfg(test)]
mod tests {
    use capstan_rpc::cluster_file::ClusterFile;

    use super::*;

    #[test]
    fn a_ticket_is_good_for_one_cluster_until_it_expires() {
        let [own, other] = [(); 2].map(|()| ClusterFile::generate(Vec::new()).secret);
        let (ticket, at) = (issue(&own, 1000), |seconds| UNIX_EPOCH + Duration::from_secs(seconds));
        assert!(check(&own, &ticket, at(999)).is_ok());
        assert!(check(&own, &ticket, at(1000)).unwrap_err().message.contains("expired"));
        assert!(check(&other, &ticket, at(999)).is_err());
        for altered in [ticket.replacen("1000", "2000", 1), format!("+{ticket}"), "1000.".to_owned(), String::new()] {
            assert!(check(&own, &altered, at(999)).is_err(), "{altered}");
        }
    }
}
