//! The URLs at which gateways serve objects: plain ones for public objects, and signed links that expire.

use std::time::SystemTime;

use capstan_proto::v1::{
    CheckLinkRequest, CheckLinkResponse, RevokeLinksRequest, catalogue_client::CatalogueClient,
    revoke_links_request::Which, secrets_client::SecretsClient,
};
use capstan_rpc::signed_url::{LinkSigner, WriteRights, object_url, read_link};
use tonic::{Code, Response, Status};

use super::connection::{Admin, TIMEOUT, call};
use crate::{Error, Result, leader::unless_too_old};

/// The URL of a public object at the gateway whose base URL is `gateway`, such as `http://10.0.0.1:7400`.
///
/// A key that is empty or ends with a slash gives a folder's URL, to which the names in the folder can be appended.
pub fn public_url(gateway: &str, bucket: &str, key: &str) -> String {
    match key.strip_suffix('/') {
        Some(folder) => object_url(gateway, bucket, folder).trim_end_matches('/').to_owned() + "/",
        None => object_url(gateway, bucket, key),
    }
}

/// How long a link lasts and what it opens. By default it opens one object.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct LinkOptions {
    expires: SystemTime,
    whole_folder: bool,
    write: bool,
    replace: bool,
    max_size: Option<u64>,
}

impl LinkOptions {
    /// A link that works until this time, by the gateways' clocks.
    pub fn until(expires: SystemTime) -> Self {
        Self { expires, whole_folder: false, write: false, replace: false, max_size: None }
    }

    /// Lets the link open everything in the key's folder too, as a playlist needs. The folder is the key up to its last
    /// slash, so for a key with no slash it is the whole bucket.
    pub fn whole_folder(self, whole_folder: bool) -> Self {
        Self { whole_folder, ..self }
    }

    /// Makes a write link, under which anyone may store objects in a folder by PUT. It can replace and delete those that
    /// it has stored, and cannot read or list any. The key must be a folder, unless [`whole_folder`](Self::whole_folder)
    /// is set: either empty, or ending with a slash.
    pub fn write(self, write: bool) -> Self {
        Self { write, ..self }
    }

    /// Lets a write link replace and delete every object in its folder, whoever stored it.
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// Limits each object that a write link stores to this many bytes.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: Some(bytes), ..self }
    }

    fn write_rights(&self, name: &str) -> Result<Option<WriteRights>> {
        let complaint = match self.write {
            true if self.whole_folder || name.is_empty() => {
                return Ok(Some(WriteRights { max_bytes: self.max_size, replaces_any: self.replace }));
            }
            true => "a write link is for a folder, so its key must end with a slash",
            false if self.replace || self.max_size.is_some() => "only a write link can replace or have a size limit",
            false => return Ok(None),
        };
        Err(Error::Invalid(complaint.to_owned()))
    }
}

impl Admin {
    /// Makes a URL at which anyone can read an object, even a private one. The object need not exist yet.
    /// With [`LinkOptions::write`], anyone can store objects under the URL instead.
    ///
    /// `gateway` is a gateway's base URL; [`status`](Self::status) lists them. The link's path works at all of them.
    pub async fn create_link(&self, gateway: &str, bucket: &str, key: &str, options: LinkOptions) -> Result<String> {
        let secret = self.secret("signing a link")?;
        let (folder, name) = key.split_at(key.rfind('/').map_or(0, |slash| slash + 1));
        let rights = options.write_rights(name)?;
        // The serial comes from the leader, so that no earlier revocation covers the link, whatever this clock says.
        let reply = call!(self, CatalogueClient.check_link(CheckLinkRequest::default()), TIMEOUT, or_first_serial);
        let signer = LinkSigner { secret, serial: reply.await?.next_serial, expires: options.expires };
        Ok(match rights {
            Some(rights) => signer.writable_folder(gateway, bucket, folder, name, rights),
            None if options.whole_folder => signer.folder(gateway, bucket, folder, name),
            None => signer.object(gateway, bucket, key),
        })
    }

    /// Revokes a link at every gateway, given its URL.
    pub async fn revoke_link(&self, link: &str) -> Result<()> {
        // The error does not quote the text, which may open something.
        let complaint = "that is not a whole link of this cluster under its present secret, so it opens nothing";
        let link = read_link(self.secret("revoking links")?, link).ok_or_else(|| Error::Invalid(complaint.into()))?;
        self.revoke_links(Which::Link(link)).await
    }

    /// Revokes every link that has been made so far.
    pub async fn revoke_all_links(&self) -> Result<()> {
        self.secret("revoking links")?;
        self.revoke_links(Which::All(true)).await
    }

    async fn revoke_links(&self, which: Which) -> Result<()> {
        let request = RevokeLinksRequest { which: Some(which) };
        call!(self, SecretsClient.revoke_links(request), TIMEOUT, unless_too_old).await.map(drop)
    }
}

/// A coordinator of release 0.1.0 lacks the call. Nothing can be revoked while one runs, so any serial will do.
fn or_first_serial(
    outcome: Result<Response<CheckLinkResponse>, Status>,
) -> Result<Response<CheckLinkResponse>, Status> {
    match outcome {
        Err(status) if status.code() == Code::Unimplemented => Ok(Response::new(CheckLinkResponse::default())),
        outcome => outcome,
    }
}
