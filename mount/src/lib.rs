//! A FUSE file system that shows a bucket, or a folder in one, as a local folder. `docs/reference/mount.md` says how it
//! behaves.
//!
//! `session` mounts it, and `fuse` turns each of the kernel's requests into a call on the shared `file_system`. Every
//! request is a task of its own, so a slow one holds up no other.
//!
//! | Module | Its job |
//! |---|---|
//! | `inodes`, `folder_time`, `names` | What the kernel has been told of files and folders, with no I/O. |
//! | `lookup`, `listing` | Find names in the cluster. |
//! | `open_files`, `storing` | Open, read, write and close files, and store what was written. |
//! | `namespace`, `set_attributes` | Make, remove and rename names, and change times and modes. |
//! | `read` | Reads one version ahead of its reader, and takes a lease once that reader is watching. |
//! | `write` | Stages a file's changes on the local disk, and uploads the result. |

mod config;
mod errno;
mod error;
mod file_system;
mod folder_time;
mod fuse;
mod inodes;
mod listing;
mod lookup;
mod mount_point;
mod names;
mod namespace;
mod open_files;
mod read;
mod session;
mod set_attributes;
mod storing;
mod write;

pub use config::MountConfig;
pub use error::MountError;
pub use session::Mount;
