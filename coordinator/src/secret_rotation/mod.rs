//! The coordinators' side of a rotation of the secret. `capstan_rpc::rotation` explains the whole.
//!
//! `capstan secret rotate` drives it, and sends the new secret with every call, so a new leader needs nothing from the
//! last. The catalogue holds the stage and public keys. The secret itself only ever goes from a coordinator's memory to a
//! server that has proved who it is.

mod keys;
mod participants;
mod stages;
mod state;

pub(crate) use keys::{prove, rejoin};
pub(crate) use state::SecretRotation;
