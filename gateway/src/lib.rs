//! Serves a Capstan cluster's objects over HTTP, at `/BUCKET/KEY`, and speaks S3 at the same URLs.
//!
//! A GET of an object with a bit rate is a stream: it is admitted or refused at once, and keeps its lease across seeks.
//! `docs/reference/http.md` describes what a viewer sees.
//!
//! A request arrives through `port` and `connections`, and `router` sends it to `objects` or to `s3`. `objects` gets a
//! stream's lease from `leases`, perhaps as one of the `followers`, and sends a `body` that the client library reads
//! through the `cache`. Writes go through `store`, and `backfill` indexes older titles.
//! The `console` is a separate server, on a port of its own.

mod backfill;
mod body;
mod cache;
mod conditions;
mod connections;
mod console;
mod cors;
mod followers;
#[cfg(test)]
mod fuzz;
mod gateway;
mod host;
mod https;
mod leases;
mod link;
mod meters;
mod objects;
mod playable_type;
mod port;
mod problem;
mod query;
mod range;
mod router;
mod s3;
mod shutdown;
mod socket;
#[doc(hidden)]
pub mod store;
mod target;
mod upload_memory;
mod url;

pub use console::{Console, ConsoleConfig, ConsoleError, console_link};
pub use gateway::{Gateway, GatewayConfig, GatewayError};
pub use https::{Https, HttpsError};
pub use link::{folder_link, object_link};
pub use url::object_url;
