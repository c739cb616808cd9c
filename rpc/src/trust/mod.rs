//! Who a caller is, and what it may do.
//!
//! The cluster's *secret* is the root of trust: the certificate *authority* is derived from it. Every other *holder*
//! has a certificate that names its rights and shares no secret with anyone, so revoking the certificate takes all of
//! its access away. [`Secret`] holds a process's credentials of either kind.

mod authority;
mod expiring;
mod holder;
mod keyring;
mod permit;
mod revocations;
pub(crate) mod rights;
mod sealing;
mod secret;
pub(crate) mod tls;

pub use authority::AuthorityKey;
pub(crate) use expiring::Expiring;
pub use holder::{Access, Holder, LONGEST_LIFE_S, unix_s};
pub use keyring::provider;
pub(crate) use keyring::{Identity, Keys, public_key};
pub use revocations::Revocations;
pub use secret::{Pem, Secret};
