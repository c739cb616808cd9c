//! What proves that a process belongs: the cluster's secret itself, or a certificate and its key.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use capstan_proto::{failure::Failure, v1::Reason};
use parking_lot::RwLock;
use tokio::sync::watch;

use super::{
    AuthorityKey, Holder, Identity, Keys,
    authority::Authority,
    keyring::{Keyring, RootHistory},
};

/// A process's credentials. Clones share renewals and rotations. Nothing secret appears in `Debug` output.
#[derive(Clone)]
pub struct Secret(Arc<Shared>);

struct Shared {
    roots: Option<RootHistory>,
    keyring: watch::Sender<Keyring>,
    /// The file in which to store renewals.
    origin: OnceLock<PathBuf>,
    /// When the certificate in that file expires. It is set only while the file lacks a renewal or a rotation.
    stale_expiry_unix_s: RwLock<Option<u64>>,
}

/// Credentials as other TLS libraries take them.
pub struct Pem {
    /// The authority's certificate.
    pub authority: String,
    /// The holder's certificate.
    pub certificate: String,
    /// The holder's private key.
    pub key: String,
}

impl Secret {
    pub(crate) fn from_root(secret: String) -> Self {
        Self::new(Arc::new(Keys::from_root(secret)))
    }

    pub(crate) fn issued(authority: AuthorityKey, identity: Identity) -> Self {
        Self::new(Arc::new(Keys::issued(authority, identity)))
    }

    fn new(current: Arc<Keys>) -> Self {
        let roots = current.root().map(RootHistory::new);
        let keyring = watch::Sender::new(Keyring { current, next: None, previous: None, former: Vec::new() });
        Self(Arc::new(Shared { roots, keyring, origin: OnceLock::new(), stale_expiry_unix_s: None.into() }))
    }

    /// A secret that was typed or sent, if it has a secret's form.
    pub fn parse_root(secret: String) -> Result<Self, &'static str> {
        let is_sound = (16..=256).contains(&secret.len()) && secret.bytes().all(|byte| byte.is_ascii_graphic());
        is_sound.then(|| Self::from_root(secret)).ok_or("secret must be 16 to 256 ASCII characters, with no spaces")
    }

    /// The cluster's secret, or `None` if these are issued credentials.
    pub fn root(&self) -> Option<&str> {
        self.0.roots.as_ref().map(RootHistory::latest)
    }

    /// Whose credentials these are.
    pub fn holder(&self) -> Holder {
        Holder::clone(&self.identity().holder)
    }

    /// The authority that this process goes by.
    pub fn authority(&self) -> AuthorityKey {
        self.0.keyring.borrow().current.authority
    }

    pub(crate) fn current(&self) -> Arc<Keys> {
        self.0.keyring.borrow().current.clone()
    }

    pub(crate) fn newest(&self) -> Arc<Keys> {
        let keyring = self.0.keyring.borrow();
        keyring.next.as_ref().unwrap_or(&keyring.current).clone()
    }

    /// Returns the first of the accepted keys for which `is_wanted` holds.
    pub(crate) fn find(&self, is_wanted: impl Fn(&Keys) -> bool) -> Option<Arc<Keys>> {
        self.0.keyring.borrow().accepted().find(|keys| is_wanted(keys)).cloned()
    }

    pub(crate) fn identity(&self) -> Arc<Identity> {
        self.0.keyring.borrow().current.identity.clone()
    }

    /// Installs a renewed certificate. One that expires sooner than the present one is refused, since an expired
    /// certificate cannot be renewed again.
    pub(crate) fn renew(&self, authority: AuthorityKey, identity: Identity) -> Result<(), Failure> {
        let mut outcome = Ok(());
        // Returning false spares the connections that watch the keyring, to which a renewal makes no difference.
        self.0.keyring.send_if_modified(|keyring| {
            if keyring.current.authority != authority {
                outcome = Err(Failure::unavailable("the secret was rotated meanwhile"));
            } else if identity.holder.expires_unix_s < keyring.current.identity.holder.expires_unix_s {
                let complaint = "the new certificate would end before the old one; check the leader's clock";
                outcome = Err(Failure::invalid(complaint));
            } else {
                self.note_unsaved(&keyring.current);
                keyring.current = Arc::new(Keys::issued(authority, identity));
            }
            false
        });
        outcome
    }

    fn note_unsaved(&self, stored: &Keys) {
        if self.origin().is_some() {
            self.0.stale_expiry_unix_s.write().get_or_insert(stored.identity.holder.expires_unix_s);
        }
    }

    /// Whether the file lacks a renewal or a rotation.
    pub(crate) fn is_unsaved(&self) -> bool {
        self.0.stale_expiry_unix_s.read().is_some()
    }

    /// Notes what the file now holds. Returns whether these credentials are a later form, and so should replace it.
    pub(crate) fn note_stored(&self, stored: &Keys) -> bool {
        let keyring = self.0.keyring.borrow();
        let (own, found) = (&keyring.current.identity.holder, &stored.identity.holder);
        let is_renewed = keyring.current.authority == stored.authority
            && (own.expires_unix_s, own.key_recorded) > (found.expires_unix_s, found.key_recorded);
        let is_behind = own.id == found.id && (is_renewed || keyring.former.contains(&stored.authority));
        *self.0.stale_expiry_unix_s.write() = is_behind.then_some(found.expires_unix_s);
        is_behind
    }

    /// When the certificate that a restart would find ends.
    pub(crate) fn stored_expiry_unix_s(&self) -> u64 {
        let expires_unix_s = self.identity().holder.expires_unix_s;
        self.0.stale_expiry_unix_s.read().unwrap_or(expires_unix_s)
    }

    /// The cluster file that these credentials were loaded from, if any.
    pub fn origin(&self) -> Option<&Path> {
        self.0.origin.get().map(PathBuf::as_path)
    }

    pub(crate) fn came_from(&self, path: PathBuf) {
        self.0.origin.get_or_init(|| path);
    }

    /// The credentials in use now, for a caller that must not see them change.
    pub fn frozen(&self) -> Self {
        Self::new(self.current())
    }

    /// Whether an `Authorization` header carries the cluster's secret. Its time tells nothing of that.
    pub fn authorizes(&self, header: &[u8]) -> bool {
        self.authority_of_bearer(header).is_some()
    }

    /// The accepted authority whose secret an `Authorization` header carries.
    pub(crate) fn authority_of_bearer(&self, header: &[u8]) -> Option<AuthorityKey> {
        let (scheme, token) = header.split_at_checked("Bearer ".len())?;
        let keys = self.find(|keys| scheme.eq_ignore_ascii_case(b"Bearer ") && keys.is_secret(token))?;
        Some(keys.authority)
    }

    /// A certificate for a P-256 key.
    pub fn certify(&self, holder: &Holder, public_key: &[u8]) -> Result<Bytes, Failure> {
        Ok(signer(&self.current())?.certify(holder, public_key)?.to_vec().into())
    }

    /// Signs a statement as the authority. Returns `None` without the cluster's secret.
    pub fn vouch(&self, statement: &[u8]) -> Option<Vec<u8>> {
        self.current().vouch(statement)
    }

    /// Whether an accepted authority signed the statement. Any credentials can check this.
    pub fn is_vouched_for(&self, statement: &[u8], signature: &[u8]) -> bool {
        self.signer_of(statement, signature).is_some()
    }

    /// The accepted authority that made a signature.
    pub fn signer_of(&self, statement: &[u8], signature: &[u8]) -> Option<AuthorityKey> {
        self.find(|keys| keys.authority.has_vouched(statement, signature)).map(|keys| keys.authority)
    }

    /// Credentials that this secret has issued, for other TLS libraries.
    pub fn export(&self, issued: &Self) -> Result<Pem, Failure> {
        let identity = issued.identity();
        Ok(Pem {
            authority: pem("CERTIFICATE", &signer(&self.current())?.certificate()),
            certificate: pem("CERTIFICATE", identity.certificate()),
            key: pem("PRIVATE KEY", identity.key.serialized_der()),
        })
    }
}

/// The steps of a rotation. [`crate::rotation`] decides when to take them.
impl Secret {
    /// Whether what an authority has signed is good here.
    pub fn accepts(&self, authority: AuthorityKey) -> bool {
        self.0.keyring.borrow().accepted().any(|keys| keys.authority == authority)
    }

    /// The credentials that are held under one of the accepted authorities.
    pub fn under(&self, authority: AuthorityKey) -> Option<Self> {
        self.find(|keys| keys.authority == authority).map(Self::new)
    }

    /// Whether two authorities are accepted.
    pub fn is_rotating(&self) -> bool {
        self.0.keyring.borrow().accepted().count() > 1
    }

    /// Whether this process has used an authority, and has since switched to another.
    pub(crate) fn has_left(&self, authority: AuthorityKey) -> bool {
        self.0.keyring.borrow().former.contains(&authority)
    }

    /// Completes once this process has switched from `authority` to another.
    pub async fn switched_from(&self, authority: AuthorityKey) {
        self.0.keyring.subscribe().wait_for(|keyring| keyring.current.authority != authority).await.ok();
    }

    /// Returns once this process has switched away from an authority, or no longer accepts it.
    pub(crate) async fn left(&self, authority: AuthorityKey) {
        let is_live = |keys: &Arc<Keys>| keys.authority == authority;
        let mut changes = self.0.keyring.subscribe();
        changes.wait_for(|keyring| !is_live(&keyring.current) && !keyring.next.iter().any(is_live)).await.ok();
    }

    /// Returns once an authority is no longer accepted.
    pub(crate) async fn retired(&self, authority: AuthorityKey) {
        let mut changes = self.0.keyring.subscribe();
        changes.wait_for(|keyring| keyring.accepted().all(|keys| keys.authority != authority)).await.ok();
    }

    /// Accepts `next` too, in place of any that was announced before. An authority that was left is never taken back.
    pub fn announce(&self, next: &Self) {
        let next = next.current();
        self.0.keyring.send_if_modified(|keyring| {
            let is_known = keyring.accepted().any(|keys| keys.authority == next.authority);
            let is_news = !is_known && !keyring.former.contains(&next.authority);
            if is_news {
                keyring.next = Some(next);
            }
            is_news
        });
    }

    /// Begins to use an authority, if it is the announced one.
    pub(crate) fn switch(&self, authority: AuthorityKey) {
        self.0.keyring.send_if_modified(|keyring| {
            let Some(next) = keyring.next.take_if(|next| next.authority == authority) else { return false };
            if let Some((roots, secret)) = self.0.roots.as_ref().zip(next.root()) {
                roots.push(secret);
            }
            self.note_unsaved(&keyring.current);
            keyring.switch_to(next);
            true
        });
    }

    /// Stops accepting the authority that was used before `authority`, if that is the current one.
    pub(crate) fn retire_before(&self, authority: AuthorityKey) {
        self.0.keyring.send_if_modified(|it| it.current.authority == authority && it.previous.take().is_some());
    }
}

fn signer(keys: &Keys) -> Result<&Authority, Failure> {
    let lacking = || Failure::new(Reason::Forbidden, "this takes the administrator's cluster file");
    keys.root.as_ref().map(|(_, authority)| authority).ok_or_else(lacking)
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(&pem::Pem::new(label, der), pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
}
