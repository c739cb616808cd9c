//! The options that choose a layout, and how one is reported.

use anyhow::{Context, Result};
use capstan_client::{
    Layout, ObjectInfo,
    admin::{
        Admin, LayoutOptions,
        reports::{NodeStatus, Tolerance},
    },
};
use capstan_parity::GroupShape;
use capstan_proto::{limits::MAX_COPIES, names::excerpt};
use clap::{Args, ValueEnum, value_parser};
use serde_json::{Value, json};

use crate::{exit::Stop, output};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    /// Each block's copies on disks chosen at random, in different nodes
    Random,
    /// Each block split over a cluster of disks, and the next over the next cluster
    Striped,
    /// Overlapping runs of blocks, round the disks in turn
    Chunked,
}

#[derive(Args)]
pub(crate) struct LayoutArgs {
    /// How blocks are spread over the disks
    #[arg(long, value_enum)]
    layout: Option<Kind>,
    /// Copies of each block, from 1 to 8; with 1.25, a quarter of the blocks have two
    #[arg(long, value_name = "N", value_parser = copies)]
    pub(crate) copies: Option<f64>,
    /// If striped: the disks in a cluster [default: 2]
    #[arg(long, value_name = "DISKS", value_parser = value_parser!(u32).range(1..))]
    width: Option<u32>,
    /// If chunked: the blocks in a run [default: the fewest that make the copies]
    #[arg(long, value_name = "BLOCKS", value_parser = value_parser!(u32).range(1..), requires = "overlap")]
    chunk: Option<u32>,
    /// If chunked: the blocks that a run shares with the one before
    #[arg(long, value_name = "BLOCKS", requires = "chunk")]
    overlap: Option<u32>,
    /// Groups of K blocks with M parity blocks, in place of copies; 4+2 survives two failures in 1.5 times the room
    #[arg(long, value_name = "K+M", value_parser = parity, conflicts_with_all = ["layout", "width", "chunk"])]
    parity: Option<Layout>,
}

impl LayoutArgs {
    /// The layout that was chosen, if any. An option that only one layout has, such as `--width`, chooses that layout.
    pub(crate) fn layout(&self) -> Result<Option<Layout>> {
        let implied = self.width.map(|_| Kind::Striped).or(self.chunk.map(|_| Kind::Chunked));
        let Some(kind) = self.layout.or(implied) else { return Ok(self.parity) };
        if self.width.is_some() && kind != Kind::Striped {
            return Err(Stop::usage("--width is only for --layout striped"));
        }
        if self.chunk.is_some() && kind != Kind::Chunked {
            return Err(Stop::usage("--chunk and --overlap are only for --layout chunked"));
        }
        Ok(Some(match kind {
            Kind::Random => Layout::Random,
            Kind::Striped => Layout::Striped { width: self.width.unwrap_or(0) },
            Kind::Chunked => Layout::Chunked { chunk: self.chunk.unwrap_or(0), overlap: self.overlap.unwrap_or(0) },
        }))
    }

    pub(crate) fn options(&self) -> Result<LayoutOptions> {
        let options = self.layout()?.into_iter().fold(LayoutOptions::new(), LayoutOptions::layout);
        Ok(self.copies.into_iter().fold(options, LayoutOptions::copies))
    }
}

fn copies(text: &str) -> Result<f64> {
    let copies = text.parse().ok().filter(|copies| (1.0..=f64::from(MAX_COPIES)).contains(copies));
    copies.with_context(|| format!("{} is not a number of copies from 1 to {MAX_COPIES}", excerpt(text)))
}

pub(crate) fn parity(text: &str) -> Result<Layout> {
    let numbers = text.split_once('+').and_then(|(data, parity)| Some((data.parse().ok()?, parity.parse().ok()?)));
    let (data, parity) = numbers.with_context(|| format!("{} is not a parity such as 4+2", excerpt(text)))?;
    GroupShape::new(data, parity)?;
    Ok(Layout::Parity { data, parity })
}

/// Warns if a parity would not survive the loss of a node, as two copies would in this cluster.
pub(crate) async fn warn_if_crowded(admin: &Admin, layout: Option<Layout>) {
    let Some(Layout::Parity { data, parity }) = layout else { return };
    // Whoever may not see the status cannot change the cluster either.
    let Ok(status) = admin.status().await else { return };
    let disks = |node: &NodeStatus| status.disks.iter().filter(|disk| disk.node_id == node.id).count() as u32;
    let disks: Vec<_> = status.nodes.iter().map(disks).filter(|&disks| disks > 0).collect();
    let spread: u32 = disks.iter().map(|&disks| disks.min(parity)).sum();
    if disks.len() > 1 && (spread + 1..=disks.iter().sum()).contains(&(data + parity)) {
        output::note(format_args!(
            "warning: parity {data}+{parity} will not survive the loss of a node here, since some node must hold more than \
             {parity} of a group's blocks; add nodes, or choose a smaller group"
        ));
    }
}

/// The room that an object takes once the cluster has converted it, as a multiple of its size.
pub(crate) fn room(object: &ObjectInfo) -> f64 {
    match object.layout {
        Layout::Parity { data, parity } if object.blocks > 1 => {
            let parity_bytes = f64::from(object.blocks.div_ceil(data) * parity) * f64::from(object.block_bytes);
            (1.0 + parity_bytes / object.size as f64).min(object.copies)
        }
        _ => object.copies,
    }
}

/// How an object or a bucket is protected, such as "2 copies" or "parity 4+2".
pub(crate) fn protection(layout: Layout, copies: f64) -> String {
    if matches!(layout, Layout::Parity { .. }) { layout.to_string() } else { copies_in_words(copies) }
}

pub(crate) fn to_json(layout: Layout) -> Value {
    match layout {
        Layout::Striped { width } => json!({ "name": "striped", "width": width }),
        Layout::Chunked { chunk, overlap } => json!({ "name": "chunked", "chunk": chunk, "overlap": overlap }),
        Layout::Parity { data, parity } => json!({ "name": "parity", "data": data, "parity": parity }),
        other => json!({ "name": other.to_string() }),
    }
}

pub(crate) fn tolerance_to_json(Tolerance { disks, nodes, domains }: Tolerance) -> Value {
    json!({ "disks": disks, "nodes": nodes, "domains": domains })
}

pub(crate) fn round_copies(copies: f64) -> f64 {
    (copies * 1000.0).round() / 1000.0
}

pub(crate) fn copies_in_words(copies: f64) -> String {
    if copies == 1.0 { "1 copy".to_owned() } else { format!("{} copies", round_copies(copies)) }
}
