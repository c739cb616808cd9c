//! Holds the bytes of an open file, with the changes that have not been stored yet.
//!
//! Objects cannot be changed in place. So a file's `content` is a `draft`: the stored version, overlaid with the pages that
//! have been written, which wait in `staging` on the local disk. An `upload` sends the whole as a new version, once `close`
//! finds that the writing has ended.

mod close;
mod content;
mod draft;
mod staging;
mod upload;

pub(crate) use self::{
    close::Close,
    content::{Content, Writer},
    staging::Staging,
    upload::Destination,
};
