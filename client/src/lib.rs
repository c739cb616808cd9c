//! Store, read and play video and audio in a Capstan cluster, and administer the cluster.
//!
//! ```no_run
//! use capstan_client::{Client, PlayOptions, PutOptions};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect("cluster.toml").await?;
//! client.put_file("media", "film.mp4", "film.mp4", PutOptions::new()).await?;
//!
//! let mut player = client.play("media", "film.mp4", PlayOptions::new()).await?;
//! while let Some(bytes) = player.chunk().await? {
//!     // Feed a decoder.
//! }
//! println!("{} stalls", player.stats().stalls);
//! # Ok(()) }
//! ```
//!
//! A [`Client`] finds the leading coordinator and follows it through elections. Media goes straight
//! to and from the nodes, several blocks at a time. Every byte is checked against its checksum, and
//! a read that fails or runs late moves to another copy.
//!
//! | To | Use | Service |
//! |---|---|---|
//! | watch or listen | [`Client::play`], a [`Player`] | Admitted or refused at once. If admitted, on time. |
//! | fetch bytes, or seek as in a file | [`Client::read`], a [`Reader`] | Best effort, on the disk time that players leave. |
//! | do both on one version | [`Client::open`], an [`Object`] | The version stays, even if replaced or deleted. |
//! | store a file or a source | [`Client::put_file`], [`Client::put`] | Visible only once it is whole and durable. |
//! | store what you produce | [`Client::write`], a [`Writer`] | The same, when the writer is finished. |
//! | record a live feed | [`Client::record`], a [`Recorder`] | Admitted or refused at once. If admitted, visible as it grows and durable within 2 s. |
//! | watch a recording as it grows | [`Client::play_live`], a [`LivePlayer`] | As for a player, a moment behind the writer. |
//! | rename or copy | [`Client::rename`], [`Client::rename_folder`], [`Client::copy`] | A rename moves no data. A copy is as safe as its original. |
//! | hear of new objects | [`Client::watch`], a stream of [`Event`]s | In order and once each, through changes of leader. |
//! | undo a delete or an overwrite | [`Client::set_trash`], [`Client::list_deleted`], [`Client::undelete`] | No data moves, and nothing is lost. |
//! | manage disks, layouts and access | [`Client::admin`], an [`admin::Admin`] | What the `capstan` command is built on. |
//!
//! Everything needs a tokio runtime. Dropping a future, reader, player or writer cancels its work. The crate's
//! `examples` folder has a short program for each use.

pub mod admin;
mod client;
mod connection;
mod content_type;
mod copy;
mod error;
mod events;
mod file_attributes;
mod grant;
mod info;
#[doc(hidden)]
pub mod internal;
mod kept;
mod layout;
mod leader;
mod lease;
mod listing;
mod live;
mod live_cursor;
mod map;
mod meters;
mod nodes;
mod object;
mod pace;
mod permits;
mod player;
mod plural;
mod put;
mod read;
mod reader;
mod record;
mod recording_info;
mod rename;
mod reporter;
mod router;
mod session;
mod tasks;
mod trash;
mod update;
mod version;
mod version_id;
mod versions;
mod window;
mod writer;

pub use bytes::Bytes;
pub use capstan_proto::units::{BitRate, UnitError};
pub use client::Client;
pub use error::{Error, Result};
pub use events::{Event, EventFilter};
pub use info::{Access, BucketInfo, ObjectInfo, Trash};
pub use layout::{BlockInfo, GroupInfo, Layout};
pub use lease::Lease;
pub use listing::Entry;
pub use live::{LiveOptions, LivePlayer};
pub use object::Object;
pub use player::{PlayOptions, Player};
pub use put::PutOptions;
pub use read::PlayStats;
pub use reader::Reader;
pub use record::{RecordOptions, Recorder};
pub use recording_info::{Gap, RecordingInfo};
pub use rename::IfExists;
pub use trash::{Emptied, OldVersion, Undeleted};
pub use version_id::VersionId;
pub use writer::Writer;
