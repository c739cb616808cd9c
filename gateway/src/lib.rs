//! Serves a Capstan cluster's objects over HTTP, at `/BUCKET/KEY`, and speaks S3 at the same URLs.
//!
//! A GET of an object with a bit rate is part of a viewing, which is admitted or refused at its start.
//! `docs/reference/http.md` describes what a viewer sees.
//!
//! A request arrives through `port` and `connections`, and `router` sends it to `objects` or to `s3`. If it is for a
//! title, or for one of the `presentations`, `objects` hands it to `viewings`. Those get their leases, perhaps as
//! `followers`, and send a `body` that the client library reads through the `cache`. Writes go through `store`, and
//! `backfill` indexes older titles. `packaging` serves any title as HLS or DASH, from what `packages` keeps of it.
//! `dav` shows the buckets as read-only WebDAV folders, and `write_links` takes uploads under a link.
//! The `console` is a separate server, on a port of its own.

mod access_log;
mod backfill;
mod body;
mod cache;
mod cluster_url;
mod conditions;
mod connections;
mod console;
mod cors;
mod dav;
mod digest;
mod followers;
#[cfg(test)]
mod fuzz;
mod gateway;
mod host;
mod https;
mod link;
mod meters;
mod objects;
mod packages;
mod packaging;
mod pages;
mod playable_type;
mod port;
mod presentations;
mod problem;
mod proxies;
mod query;
mod range;
mod recordings;
mod redirect;
mod router;
mod s3;
mod shutdown;
mod socket;
#[doc(hidden)]
pub mod store;
mod target;
mod upload_body;
mod upload_memory;
mod url;
mod viewings;
mod write_links;

pub use cluster_url::{ClusterUrl, ClusterUrlError};
pub use console::{Console, ConsoleConfig, ConsoleError, console_link};
pub use gateway::{Gateway, GatewayConfig, GatewayError};
pub use https::{Https, HttpsError};
pub use link::{folder_link, object_link};
pub use proxies::{Network, NetworkError};
pub use url::object_url;
