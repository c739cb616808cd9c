//! The private key of a server that runs with the cluster's secret, and so has no certificate of its own.

use std::path::{Path, PathBuf};

use base64_simd::STANDARD;
use capstan_files::{durable::FileError, state_file};
use capstan_proto::{ids::random_id, v1::ServerKind};
use rcgen::KeyPair;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde::{Deserialize, Serialize};

use crate::trust::{Identity, Secret};

const FILE_NAME: &str = "rotation.toml";
const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Stored {
    pub(super) version: u32,
    /// The member or node whose key it is. A folder that is given a new id gets a new key.
    pub(super) id: String,
    pub(super) key: String,
    /// Whether the cluster has recorded the key. Its token is then never sent again.
    pub(super) recorded: bool,
    /// A coordinator's new secret, during a rotation. Its cluster file has it only from the second stage on.
    pub(super) secret: Option<String>,
}

/// The key by which the cluster recognises a server, and so knows that it may be given a new secret.
pub struct ServerKey {
    pub(super) id: u64,
    pub(super) kind: ServerKind,
    pub(super) name: String,
    pub(super) key: KeyPair,
    pub(super) stored: Stored,
    /// The key's file. A gateway has no folder, so its key lasts only while it runs.
    pub(super) path: Option<PathBuf>,
}

impl ServerKey {
    /// Removes the key in a folder that no longer holds a member, and any secret with it.
    pub fn erase(dir: &Path) -> Result<(), FileError> {
        state_file::remove(&dir.join(FILE_NAME))
    }

    /// Makes a key for the gateway at `url`.
    pub fn of_gateway(url: &str) -> Self {
        Self { name: url.to_owned(), ..Self::generate(ServerKind::Gateway, random_id(), None) }
    }

    /// The key in a coordinator's or a node's folder, which is made if there is none. It blocks.
    ///
    /// A server whose key is lost can do all but follow a rotation, so that is no reason to refuse to start.
    pub fn in_folder(dir: &Path, kind: ServerKind, id: u64) -> Self {
        let new = Self::generate(kind, id, Some(dir.join(FILE_NAME)));
        let found = state_file::read::<Stored>(&dir.join(FILE_NAME), VERSION);
        let parse = |stored: Stored| {
            let der = PrivatePkcs8KeyDer::from(STANDARD.decode_to_vec(&stored.key).ok()?);
            Some((KeyPair::try_from(&der).ok()?, stored))
        };
        match found.map(|found| found.filter(|stored| stored.id == new.stored.id).and_then(parse)) {
            Ok(Some((key, stored))) => return Self { key, stored, ..new },
            Ok(None) => {}
            Err(error @ FileError::Damaged(_)) => tracing::warn!("{error}; a new key is made"),
            // The file may be sound although it cannot be read now, so it is not overwritten.
            Err(error) => {
                tracing::warn!("{error}; this server cannot follow a rotation of the secret");
                return Self { path: None, stored: Stored { recorded: true, ..new.stored.clone() }, ..new };
            }
        }
        state_file::write_toml(&dir.join(FILE_NAME), &new.stored).unwrap_or_else(|error| tracing::warn!("{error}"));
        new
    }

    fn generate(kind: ServerKind, id: u64, path: Option<PathBuf>) -> Self {
        let key = Identity::new_key();
        let encoded = STANDARD.encode_to_string(key.serialized_der());
        let stored = Stored { version: VERSION, id: format!("{id:016x}"), key: encoded, recorded: false, secret: None };
        Self { id, kind, name: String::new(), key, stored, path }
    }

    /// The secret that was announced to this server before it last stopped.
    pub(super) fn announced(&self) -> Option<Secret> {
        Secret::parse_root(self.stored.secret.clone()?).ok()
    }
}
