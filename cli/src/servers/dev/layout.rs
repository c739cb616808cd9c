//! The list of a dev cluster's nodes and disks, which is kept in `dev.toml`. The list never shrinks, because any disk
//! may hold data.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use capstan_files::{durable::FileError, state_file};
use capstan_node::NodeError;
use capstan_rpc::cluster_file;
use serde::{Deserialize, Serialize};

use crate::{exit::Stop, output, values::Disk};

const FILE_NAME: &str = "dev.toml";
const VERSION: u32 = 1;
const DEFAULT_NODES: usize = 3;
const DEFAULT_DISKS: usize = 2;

/// One node's folders. A relative path starts at the cluster's folder, so that the cluster can be moved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct NodeLayout {
    pub(super) dir: PathBuf,
    pub(super) disks: Vec<Disk>,
}

impl NodeLayout {
    /// Whether all of the node's disks are inside the cluster's folder.
    fn is_inside(&self) -> bool {
        self.disks.iter().all(|disk| disk.path.is_relative())
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    nodes: Vec<NodeLayout>,
}

pub(super) struct Layout {
    path: PathBuf,
    nodes: Vec<NodeLayout>,
}

impl Layout {
    /// Reads the layout from a folder that the caller has locked. An unused folder is marked as a new dev cluster's.
    pub(super) fn open(dir: &Path) -> Result<Self> {
        let mut layout = Self { path: dir.join(FILE_NAME), nodes: Vec::new() };
        if let Some(stored) = read(&layout.path)? {
            layout.nodes = stored.nodes;
        } else {
            let is_taken = dir.join(cluster_file::FILE_NAME).exists();
            ensure!(!is_taken, "{dir:?} belongs to a cluster that `capstan dev` did not make; choose another --dir");
            layout.save()?;
        }
        Ok(layout)
    }

    /// The folders of the known nodes and of their disks, when the cluster's folder is `dir`.
    pub(super) fn folders(&self, dir: &Path) -> Vec<PathBuf> {
        let disks = self.nodes.iter().flat_map(|node| &node.disks).map(|disk| &disk.path);
        self.nodes.iter().map(|node| &node.dir).chain(disks).map(|path| dir.join(path)).collect()
    }

    /// The known nodes, with more nodes and disks inside the folder if the counts call for them.
    pub(super) fn grown(&self, node_count: Option<u32>, disk_count: Option<u32>) -> Vec<NodeLayout> {
        let mut nodes = self.nodes.clone();
        let inside = || self.nodes.iter().filter(|node| node.is_inside());
        let (known_nodes, known_disks) = (inside().count(), inside().map(|node| node.disks.len()).max());
        let default_nodes = if nodes.is_empty() { DEFAULT_NODES } else { known_nodes };
        let node_count = node_count.map_or(default_nodes, |count| count as usize);
        let disk_count = disk_count.map_or(known_disks.unwrap_or(DEFAULT_DISKS), |count| count as usize);
        if node_count < known_nodes || known_disks.is_some_and(|known| disk_count < known) {
            output::note("note: keeping the nodes and disks of earlier runs; for fewer, choose another --dir");
        }
        for _ in known_nodes..node_count {
            nodes.push(NodeLayout { dir: unused_dir(&nodes), disks: Vec::new() });
        }
        for node in nodes.iter_mut().filter(|node| node.is_inside()) {
            for number in node.disks.len() + 1..=disk_count {
                node.disks.push(Disk { path: node.dir.join(format!("disk-{number}")), size_bytes: None });
            }
        }
        nodes
    }

    /// The known nodes, and one more for each of `disks` that is new.
    pub(super) fn with(&self, disks: &[Disk]) -> Result<Vec<NodeLayout>> {
        let mut nodes = self.nodes.clone();
        let mut seen = Vec::new();
        for disk in disks {
            let path = resolve(&disk.path).with_context(|| format!("cannot use {:?} as a disk", disk.path))?;
            if seen.contains(&path) {
                return Err(Stop::usage(format!("{path:?} is given twice; give each disk once")));
            }
            seen.push(path.clone());
            match nodes.iter_mut().flat_map(|node| &mut node.disks).find(|known| known.path == path) {
                Some(known) => known.size_bytes = disk.size_bytes.or(known.size_bytes),
                None => nodes.push(NodeLayout { dir: unused_dir(&nodes), disks: vec![Disk { path, ..*disk }] }),
            }
        }
        Ok(nodes)
    }

    /// Saves the nodes that started, and fails if any did not. A node that failed is not saved, so that a mistyped disk
    /// is not tried at every later start.
    ///
    /// One failure is tolerated: that of a known node whose disk is outside the cluster's folder and may be unplugged.
    pub(super) fn record_outcomes(
        &mut self,
        wanted: Vec<NodeLayout>,
        outcomes: Vec<Result<(), NodeError>>,
    ) -> Result<()> {
        let (any_started, mut failure) = (outcomes.iter().any(Result::is_ok), None);
        for (node, outcome) in wanted.into_iter().zip(outcomes) {
            match (self.nodes.iter_mut().find(|known| known.dir == node.dir), outcome) {
                (Some(known), Ok(())) => *known = node,
                (None, Ok(())) => self.nodes.push(node),
                (Some(known), Err(error))
                    if any_started
                        && !matches!(error, NodeError::Platter { .. })
                        && *known == node
                        && !node.is_inside() =>
                {
                    tracing::warn!("going on without a node: {error}");
                }
                (_, Err(error)) => failure = failure.or(Some(error)),
            }
        }
        self.save()?;
        failure.map_or(Ok(()), |error| Err(error.into()))
    }

    fn save(&self) -> Result<()> {
        let text = toml::to_string(&Stored { version: VERSION, nodes: self.nodes.clone() })?;
        Ok(state_file::write(&self.path, &text)?)
    }
}

fn read(path: &Path) -> Result<Option<Stored>> {
    state_file::read(path, VERSION).map_err(|error| match error {
        FileError::Damaged(_) => anyhow!("{error}; put either back from a copy, or choose another --dir"),
        error => error.into(),
    })
}

fn unused_dir(nodes: &[NodeLayout]) -> PathBuf {
    let mut names = (1..).map(|number| PathBuf::from(format!("node-{number}")));
    names.find(|name| nodes.iter().all(|node| node.dir != *name)).expect("there are more numbers than nodes")
}

/// Returns a canonical path for a folder, which is the same before and after the folder is created.
pub(super) fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (fs::canonicalize(&path), path.parent(), path.file_name()) {
        (Err(_), Some(parent), Some(name)) => Ok(resolve(parent)?.join(name)),
        (outcome, ..) => outcome,
    }
}
