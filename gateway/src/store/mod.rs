//! The calls to the cluster that S3 and the console need, and that the public client library does not offer.
//!
//! They are built on `capstan_client::internal`, and know nothing of HTTP. The module is public only so that the
//! whole-cluster tests can use it.

mod changes;
mod completion;
mod credentials;
mod details;
mod estimate;
mod listing;
mod multipart;
mod object;
mod properties;

pub(crate) use self::estimate::push as push_to_indexer;
pub use self::{
    changes::*, completion::*, credentials::*, details::*, listing::*, multipart::*, object::*, properties::*,
};
