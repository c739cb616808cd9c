//! The tokens in the links that sign an operator in. A token is an expiry time, signed with the cluster's secret.

use std::time::SystemTime;

use base64_simd::URL_SAFE_NO_PAD;
use capstan_rpc::{cluster_file::Secret, signed_url::unix_seconds, trust::AuthorityKey};

use super::reply::Refusal;

/// Checks a token, and returns the authority that signed it.
pub(super) fn check(secret: &Secret, token: &str, now: SystemTime) -> Result<AuthorityKey, Refusal> {
    let genuine_expiry = || {
        let (expires, signature) = token.split_once('.')?;
        let signer = secret.signer_of(&statement(expires), &URL_SAFE_NO_PAD.decode_to_vec(signature).ok()?);
        expires.parse::<u64>().ok().zip(signer)
    };
    match genuine_expiry() {
        None => Err(Refusal::signed_out("this link is incomplete, or is for another cluster or a former secret")),
        Some((expires, _)) if expires <= unix_seconds(now) => Err(Refusal::signed_out("this link has expired")),
        Some((_, signer)) => Ok(signer),
    }
}

pub(super) fn issue(secret: &Secret, expires: SystemTime) -> String {
    let expires = unix_seconds(expires);
    let signature = secret.vouch(&statement(&expires.to_string())).unwrap_or_default();
    format!("{expires}.{}", URL_SAFE_NO_PAD.encode_to_string(signature))
}

fn statement(expires: &str) -> Vec<u8> {
    format!("console sign-in 1\n{expires}").into_bytes()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use capstan_rpc::cluster_file::ClusterFile;

    use super::*;

    #[test]
    fn a_token_is_good_for_one_cluster_until_it_expires() {
        let [own, other] = [(); 2].map(|()| ClusterFile::generate(Vec::new()).secret);
        let at = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
        let token = issue(&own, at(1000));
        assert!(check(&own, &token, at(999)).is_ok());
        assert!(check(&own, &token, at(1000)).unwrap_err().message.contains("expired"));
        assert!(check(&other, &token, at(999)).is_err());
        for altered in [token.replacen("1000", "2000", 1), format!("+{token}"), "1000.".to_owned(), String::new()] {
            assert!(check(&own, &altered, at(999)).is_err(), "{altered}");
        }
    }
}
