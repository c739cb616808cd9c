//! Finds the cluster file that a command is to use, and connects with it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use capstan_client::{Client, admin::Admin};
use capstan_rpc::cluster_file::{self, ClusterFile};

use crate::exit::Stop;

const HOW_TO_FIND: &str =
    "start one with `capstan up` or `capstan dev`, or name its cluster file with --cluster or CAPSTAN_CLUSTER";

/// Finds the cluster file: the one given with `--cluster`, or else the first of the default places.
pub(crate) struct Locator {
    given: Option<PathBuf>,
}

impl Locator {
    pub(crate) fn new(given: Option<PathBuf>) -> Self {
        Self { given }
    }

    pub(crate) fn given(&self) -> Option<&Path> {
        self.given.as_deref()
    }

    pub(crate) fn path(&self) -> Option<PathBuf> {
        self.given.clone().or_else(cluster_file::default_path)
    }

    /// The file's path, or an error with advice if there is no file there.
    pub(crate) fn existing_path(&self) -> Result<PathBuf> {
        let path = self.path().ok_or_else(|| Stop::Unavailable(format!("found no cluster; {HOW_TO_FIND}")))?;
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Err(Stop::Unavailable(format!("found no cluster, as there is no {path:?}; {HOW_TO_FIND}")).into());
        }
        if path.is_dir() {
            return Err(Stop::usage(format!("{path:?} is a folder; name the {} in it", cluster_file::FILE_NAME)));
        }
        Ok(path)
    }

    pub(crate) fn load(&self) -> Result<ClusterFile> {
        Ok(ClusterFile::load(&self.existing_path()?)?)
    }

    /// Loads a file that must hold the cluster's secret. `action` says what needs it, for the error.
    pub(crate) fn load_with_secret(&self, action: &str) -> Result<ClusterFile> {
        let file = self.load()?;
        let role = file.secret.holder().role.name();
        ensure!(
            file.secret.root().is_some(),
            "{action} takes the administrator's cluster file, and this is a {role}'s"
        );
        Ok(file)
    }

    pub(crate) async fn client(&self) -> Result<Client> {
        Ok(Client::connect(self.existing_path()?).await?)
    }

    pub(crate) async fn admin(&self) -> Result<Admin> {
        Ok(Admin::open(self.existing_path()?).await?)
    }
}
