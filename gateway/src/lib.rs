//! Serves a Capstan cluster's objects over HTTP, at `/BUCKET/KEY`.
//!
//! A GET of an object with a bit rate is a stream: it is admitted or refused at once, and keeps its
//! lease across seeks. `docs/http.md` describes what a viewer sees.

mod body;
mod conditions;
mod connections;
mod gateway;
mod leases;
mod meters;
mod objects;
mod problem;
mod query;
mod range;
mod socket;
mod url;

pub use gateway::{Gateway, GatewayConfig, GatewayError};
pub use url::object_url;
