//! Reads and checks a certificate chain and its key.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem, pem::PemObject},
};
use webpki::{EndEntityCert, KeyUsage};

const MAX_FILE_BYTES: u64 = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// Why a certificate or its key cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("cannot use {} for HTTPS: {problem}", path.display())]
pub struct HttpsError {
    path: PathBuf,
    problem: String,
}

impl HttpsError {
    pub(super) fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Files {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
}

/// What the files held at one time.
#[derive(PartialEq)]
pub(super) struct Contents {
    certificate: Vec<u8>,
    key: Vec<u8>,
}

pub(super) struct Pair {
    pub(super) config: Arc<ServerConfig>,
    pub(super) expires: UnixTime,
    leaf: CertificateDer<'static>,
}

impl Files {
    /// Reads both files. This blocks.
    pub(super) fn read(&self) -> Result<Contents, HttpsError> {
        let read = |path: &Path| read_file(path).map_err(|error| HttpsError::new(path, error));
        Ok(Contents { certificate: read(&self.certificate)?, key: read(&self.key)? })
    }

    /// Checks the pair, and makes a TLS configuration from it. The parser's own errors are never passed on, since they
    /// may quote the key.
    pub(super) fn parse(&self, contents: &Contents) -> Result<Pair, HttpsError> {
        let bad_certificate = |problem: &str| HttpsError::new(&self.certificate, problem);
        let bad_key = |problem: &str| HttpsError::new(&self.key, problem);
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&contents.certificate).collect();
        let chain = chain.map_err(|_| bad_certificate("it is cut short or damaged"))?;
        let leaf = chain.first().cloned();
        let leaf = leaf.ok_or_else(|| bad_certificate("it has no -----BEGIN CERTIFICATE----- section"))?;
        let expires = expiry(&leaf).ok_or_else(|| bad_certificate("its first certificate is not valid X.509 v3"))?;
        let is_encrypted = contents.key.windows(9).any(|word| word == b"ENCRYPTED");
        let key = PrivateKeyDer::from_pem_slice(&contents.key).map_err(|error| match error {
            _ if is_encrypted => bad_key("the key has a passphrase; give one that has none"),
            pem::Error::NoItemsFound => bad_key("it has no -----BEGIN PRIVATE KEY----- section"),
            _ => bad_key("it is cut short or damaged"),
        })?;
        let builder = ServerConfig::builder_with_provider(capstan_rpc::trust::provider());
        let builder = builder.with_safe_default_protocol_versions().expect("ring has suites for them");
        let mut config = builder.with_no_client_auth().with_single_cert(chain, key).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                bad_key(&format!("it is not the key of the first certificate in {}", self.certificate.display()))
            }
            _ => bad_key("the key is not RSA of 2,048 to 4,096 bits, ECDSA P-256 or P-384, or Ed25519"),
        })?;
        // ffmpeg closes an upload's connection with the tickets unread, so its kernel resets it and drops the body's end.
        config.send_tls13_tickets = 0;
        config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(Pair { config: Arc::new(config), expires, leaf })
    }
}

impl Pair {
    pub(super) fn has_expired(&self) -> bool {
        self.expires < UnixTime::now()
    }

    pub(super) fn covers(&self, host: &str) -> bool {
        let name = ServerName::try_from(host.trim_matches(['[', ']'])).ok();
        let leaf = EndEntityCert::try_from(&self.leaf).ok();
        leaf.zip(name).is_some_and(|(leaf, name)| leaf.verify_is_valid_for_subject_name(&name).is_ok())
    }

    /// The host that the certificate is for, if it has exactly one name without a wildcard.
    pub(super) fn only_name(&self) -> Option<String> {
        let leaf = EndEntityCert::try_from(&self.leaf).ok()?;
        let mut names = leaf.valid_dns_names().filter(|name| !name.contains('*'));
        names.next().filter(|_| names.next().is_none()).map(str::to_owned)
    }
}

fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 1 MiB"));
    }
    Ok(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes).to_vec())
}

/// Finds when a certificate expires. `webpki` reveals that only in an error, so it is asked to verify the certificate
/// at the end of time.
fn expiry(leaf: &CertificateDer<'_>) -> Option<UnixTime> {
    let (leaf, end_of_time) = (EndEntityCert::try_from(leaf).ok()?, UnixTime::since_unix_epoch(Duration::MAX));
    match leaf.verify_for_usage(&[], &[], &[], end_of_time, KeyUsage::server_auth(), None, None) {
        Err(webpki::Error::CertExpired { not_after, .. }) => Some(not_after),
        _ => None,
    }
}
