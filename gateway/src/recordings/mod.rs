//! Serves recordings while they grow. `docs/reference/live.md` describes what a player sees.
//!
//! A plain request gets a response that can `follow` the recording. For live HLS, one of the `windows` has its latest
//! segments, from which `packaging` writes the playlist. In both cases `viewings` admits the viewer and sends the bytes.

mod follow;
mod windows;

pub(crate) use self::{
    follow::{answer, forbid_caching, named_prefix},
    windows::{Listing, Windows},
};
