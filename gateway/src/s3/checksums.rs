//! S3's checksums. They are kept as [`Fields`], under the names of their headers.

use crate::store::{Fields, PartInfo};
use base64_simd::STANDARD as BASE64;
use capstan_proto::names::excerpt;
use crc_fast::CrcAlgorithm;
use s3s::{S3Result, checksum::ChecksumHasher, crypto::Checksum, s3_error};

pub(super) const PREFIX: &str = "x-amz-checksum-";
pub(super) const ALGORITHM: &str = "x-amz-checksum-algorithm";
pub(super) const TYPE: &str = "x-amz-checksum-type";
/// The checksum type that covers the object's bytes.
pub(super) const FULL_OBJECT: &str = "FULL_OBJECT";
/// The checksum type that covers the parts' checksums.
pub(super) const COMPOSITE: &str = "COMPOSITE";

/// Collects the checksums from one of `s3s`'s structures. It is a macro because those structures have the same five
/// fields but no trait in common.
macro_rules! checksums_in {
    ($source:expr) => {{
        let it = &$source;
        let values =
            [&it.checksum_crc32, &it.checksum_crc32c, &it.checksum_crc64nvme, &it.checksum_sha1, &it.checksum_sha256];
        let pairs = $crate::s3::checksums::Algorithm::ALL.into_iter().zip(values);
        pairs
            .filter_map(|(algorithm, value)| Some((algorithm.header(), value.clone()?)))
            .collect::<$crate::store::Fields>()
    }};
}

/// One of `s3s`'s structures, with these checksums put into it.
macro_rules! with_checksums {
    ($checksums:expr, $target:expr) => {{
        let values =
            $crate::s3::checksums::Algorithm::ALL.map(|algorithm| $checksums.get(&algorithm.header()).cloned());
        let mut it = $target;
        [it.checksum_crc32, it.checksum_crc32c, it.checksum_crc64nvme, it.checksum_sha1, it.checksum_sha256] = values;
        it
    }};
}

pub(super) use {checksums_in, with_checksums};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub(super) const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    /// Accepts the algorithm's name or its header's name.
    pub(super) fn parse(text: &str) -> S3Result<Self> {
        let is_named = |it: &Self| text.eq_ignore_ascii_case(it.name()) || text.eq_ignore_ascii_case(&it.header());
        let found = Self::ALL.into_iter().find(is_named);
        found.ok_or_else(|| s3_error!(NotImplemented, "the checksum {} is not implemented", excerpt(text)))
    }

    /// The first algorithm that has a value in `checksums`.
    pub(super) fn used_in(checksums: &Fields) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| checksums.contains_key(&algorithm.header()))
    }

    pub(super) fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub(super) fn header(self) -> String {
        format!("{PREFIX}{}", self.name().to_ascii_lowercase())
    }

    pub(super) fn add_to(self, hasher: &mut ChecksumHasher) {
        match self {
            Self::Crc32 => hasher.crc32 = Some(Checksum::new()),
            Self::Crc32c => hasher.crc32c = Some(Checksum::new()),
            Self::Crc64Nvme => hasher.crc64nvme = Some(Checksum::new()),
            Self::Sha1 => hasher.sha1 = Some(Checksum::new()),
            Self::Sha256 => hasher.sha256 = Some(Checksum::new()),
        }
    }

    /// The checksum of `bytes`, as a header has it.
    pub(super) fn of(self, bytes: &[u8]) -> String {
        let mut hasher = ChecksumHasher::default();
        self.add_to(&mut hasher);
        hasher.update(bytes);
        checksums_in!(hasher.finalize()).remove(&self.header()).unwrap_or_default()
    }

    /// The type that a multipart upload's checksum is to have.
    pub(super) fn choose_type(self, asked: Option<&str>) -> S3Result<&'static str> {
        match (asked, self) {
            (None | Some(FULL_OBJECT), Self::Crc64Nvme) | (Some(FULL_OBJECT), Self::Crc32 | Self::Crc32c) => {
                Ok(FULL_OBJECT)
            }
            (None | Some(COMPOSITE), _) if self != Self::Crc64Nvme => Ok(COMPOSITE),
            _ => Err(s3_error!(InvalidRequest, "a {} checksum cannot be of that type", self.name())),
        }
    }

    /// An object's checksum from its parts', or `None` if one of them has none.
    pub(super) fn combine(self, parts: &[PartInfo], checksum_type: &str) -> Option<String> {
        let header = self.header();
        let digests = parts.iter().map(|part| BASE64.decode_to_vec(part.checksums.get(&header)?).ok());
        let digests = digests.collect::<Option<Vec<_>>>()?;
        // CRCs can be combined into the CRC of the whole. Otherwise the result is a checksum of the parts' checksums.
        let (crc, width) = match self {
            Self::Crc32 if checksum_type == FULL_OBJECT => (CrcAlgorithm::Crc32IsoHdlc, 4),
            Self::Crc32c if checksum_type == FULL_OBJECT => (CrcAlgorithm::Crc32Iscsi, 4),
            Self::Crc64Nvme => (CrcAlgorithm::Crc64Nvme, 8),
            _ => return Some(format!("{}-{}", self.of(&digests.concat()), parts.len())),
        };
        let numbers = digests.iter().map(|digest| digest.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)));
        let whole =
            numbers.zip(parts).fold(0, |whole, (next, part)| crc_fast::checksum_combine(crc, whole, next, part.size));
        Some(BASE64.encode_to_string(&whole.to_be_bytes()[8 - width..]))
    }
}
