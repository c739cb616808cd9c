//! Checks the signature of a form's policy, in version 4 or version 2.
//!
//! The time of signing is not compared with the clock, since a page may be open for hours. The policy has its own expiry.

use std::sync::Arc;

use base64_simd::STANDARD as BASE64;
use capstan_client::admin::AccessKey;
use hmac::{Hmac, KeyInit, Mac};
use s3s::{S3Result, s3_error};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::fields::Fields;
use crate::{
    s3::{signature::find_key, verifier::hex},
    store::AccessKeys,
};

/// The key that signed the form's policy.
pub(super) async fn signer(fields: &Fields, keys: &AccessKeys) -> S3Result<Arc<AccessKey>> {
    if ["policy", "signature", "x-amz-signature"].iter().all(|name| fields.get(name).is_none()) {
        return Err(s3_error!(AccessDenied, "a form needs a signed policy, before its file"));
    }
    let policy = fields.require("policy")?;
    let (key, stated, expected);
    if fields.get("awsaccesskeyid").is_some() {
        stated = fields.require("signature")?;
        key = find_key(keys, fields.require("awsaccesskeyid")?).await?;
        expected = BASE64.encode_to_string(hmac::<Hmac<Sha1>>(key.secret_key.as_bytes(), policy));
    } else {
        stated = fields.require("x-amz-signature")?;
        if fields.require("x-amz-algorithm")? != "AWS4-HMAC-SHA256" {
            return Err(s3_error!(InvalidArgument, "x-amz-algorithm must be AWS4-HMAC-SHA256"));
        }
        let credential: Vec<_> = fields.require("x-amz-credential")?.split('/').collect();
        let [access_key, date, region, service @ "s3", end @ "aws4_request"] = credential[..] else {
            return Err(s3_error!(InvalidArgument, "x-amz-credential must be KEY/DATE/REGION/s3/aws4_request"));
        };
        key = find_key(keys, access_key).await?;
        let secret = format!("AWS4{}", key.secret_key).into_bytes();
        let steps = [date, region, service, end, policy];
        expected = hex(&steps.into_iter().fold(secret, |key, text| hmac::<Hmac<Sha256>>(&key, text)));
    }
    match expected.as_bytes().ct_eq(stated.as_bytes()).into() {
        true => Ok(key),
        false => Err(s3_error!(SignatureDoesNotMatch, "the signature is not that of the form's policy")),
    }
}

fn hmac<M: Mac + KeyInit>(key: &[u8], text: &str) -> Vec<u8> {
    let mac = M::new_from_slice(key).expect("an HMAC takes a key of any length");
    mac.chain_update(text).finalize().into_bytes().to_vec()
}
