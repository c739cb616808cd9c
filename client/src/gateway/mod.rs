//! Calls that the `capstan` command makes.

mod changes;
mod keys;
mod links;

pub use self::keys::AccessKey;
