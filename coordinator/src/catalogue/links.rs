//! Builds the commands and answers the queries for revoked links.
//!
//! Links are signed without the catalogue, which therefore knows only the links that are revoked. So that all links can
//! be revoked at once, each link has a *serial*, and the catalogue has a *cutoff* up to which serials are refused. A
//! new link gets the serial just past the cutoff, so no clocks need agree. A link that is made while no leader can be
//! reached takes the time as its serial, which is why a new cutoff is at least the time.

use capstan_proto::{
    failure::Failure,
    v1::{CheckLinkResponse, LinkInfo, RevokeLinksRequest, revoke_links_request::Which},
};

use super::{
    command::Change,
    errors::require,
    tables::{LINK_CUTOFF, REVOKED_LINKS},
};
use crate::consensus::kv::{KvError, View};

pub(super) const CUTOFF_ROW: &str = "links";
const ID_BYTES: usize = 16;

pub(crate) fn revoke(request: RevokeLinksRequest) -> Result<Change, Failure> {
    match request.which {
        Some(Which::Link(link)) => {
            require!(link.id.len() == ID_BYTES, "a link's id has {ID_BYTES} bytes");
            Ok(Change::RevokeLink(link))
        }
        Some(Which::All(true)) => Ok(Change::RevokeAllLinks(())),
        Some(Which::All(false)) | None => Err(Failure::invalid("name a link, or all")),
    }
}

pub(crate) fn check(view: &dyn View, link: &LinkInfo) -> Result<CheckLinkResponse, KvError> {
    let cutoff = LINK_CUTOFF.get(view, CUTOFF_ROW)?;
    let revoked = cutoff.is_some_and(|cutoff| link.serial <= cutoff) || REVOKED_LINKS.has(view, &link.id.to_vec())?;
    Ok(CheckLinkResponse { revoked, next_serial: cutoff.unwrap_or(0) + 1 })
}
