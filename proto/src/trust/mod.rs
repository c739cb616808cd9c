//! Who a caller is, and what it may do.
//!
//! The cluster's secret is the root: its certificate authority is derived from it. Everybody else has a certificate
//! that names their rights, and shares no secret with anyone, so revoking it takes everything away.

mod authority;
mod holder;
mod permit;
mod revocations;
pub(crate) mod rights;
mod secret;
pub(crate) mod tls;

pub(crate) use authority::AuthorityKey;
pub use holder::{Holder, LONGEST_LIFE_S, unix_s};
pub use permit::Access;
pub use revocations::Revocations;
pub(crate) use secret::Identity;
pub use secret::{Pem, Secret};
pub use tls::provider;
