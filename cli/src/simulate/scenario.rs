//! The options that describe a simulated cluster, its library and its viewers.

use anyhow::Result;
use capstan_coordinator::{
    Headroom,
    model::{DEFAULT_CUSHION_SLOTS, Shape, Storage},
};
use capstan_planner::simulate::cluster::{Audience, Hardware, Library, Platter};
use capstan_proto::{
    units::BitRate,
    v1::{PlatterScheme, Scheduler},
};
use capstan_scheduler::platter::{Arrangement, Openings};
use clap::{Args, value_parser};

use crate::{
    cluster::Locator,
    layout::LayoutArgs,
    plan::{
        drives::{DRIVE_HELP, DriveSource},
        values::{count, fraction, moment, seconds},
    },
    values,
};

#[derive(Args)]
#[command(next_help_heading = "Nodes")]
pub(super) struct HardwareArgs {
    /// How many nodes
    #[arg(long, value_name = "N", default_value = "3", value_parser = count)]
    nodes: u32,
    /// The disks in each
    #[arg(long, value_name = "N", default_value = "2", value_parser = count)]
    disks: u32,
    #[arg(long, help = DRIVE_HELP, default_value = "hdd")]
    drive: DriveSource,
    /// The order in which a disk serves its reads
    #[arg(long, default_value = "deadline-scan", value_parser = values::scheduler())]
    scheduler: Scheduler,
    /// How blocks are placed on a disk and served: plain, slowest-zone, fixb, varb, zigzag, unidirectional, sequential
    /// or constrained
    #[arg(long, value_name = "SCHEME", default_value = "plain")]
    platter: PlatterScheme,
    /// For fixb and varb, as for `capstan node`
    #[arg(long, value_name = "ARRANGEMENT")]
    zones: Option<Arrangement>,
    /// For the schemes with regions [default: 4]
    #[arg(long, value_name = "R", value_parser = count)]
    regions: Option<u32>,
    /// Keep start-up replicas of every title: memory or spread[:M]
    #[arg(long, value_name = "PLACE")]
    openings: Option<Openings>,
    /// The speed of each node's network link [default: no limit]
    #[arg(long, value_name = "RATE")]
    link: Option<BitRate>,
    /// Whether admission leaves room to lose a node
    #[arg(long, default_value = "node", value_parser = ["node", "none"])]
    headroom: String,
    /// Reads that each disk keeps free in every period for chunked titles
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CUSHION_SLOTS, value_parser = value_parser!(u32).range(..=64))]
    cushion_slots: u32,
}

impl HardwareArgs {
    pub(super) async fn load(self, cluster: &Locator) -> Result<Hardware> {
        Ok(Hardware {
            nodes: self.nodes,
            disks: self.disks,
            drive: self.drive.load(cluster).await?,
            scheduler: self.scheduler,
            platter: Platter {
                scheme: self.platter,
                zones: self.zones,
                regions: self.regions,
                openings: self.openings,
            },
            link: self.link,
            headroom: if self.headroom == "none" { Headroom::None } else { Headroom::Node },
            cushion_slots: self.cushion_slots,
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Titles")]
pub(super) struct LibraryArgs {
    /// How many titles
    #[arg(long, value_name = "N", default_value = "100", value_parser = count)]
    titles: u32,
    /// How long each plays
    #[arg(long, value_name = "TIME", default_value = "90m", value_parser = seconds)]
    length: f64,
    /// Peak rates, which the titles take in turn
    #[arg(long, value_name = "RATE,...", default_value = "8Mbps", value_delimiter = ',')]
    bitrate: Vec<BitRate>,
    /// Each read plays slower than the peak by a random fraction, up to this
    #[arg(long, value_name = "FRACTION", default_value = "0", value_parser = fraction)]
    variation: f64,
    #[command(flatten)]
    layout: LayoutArgs,
    /// The size of a block, or of a stripe
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = values::block_bytes)]
    block_size: u32,
    /// The fraction of the titles, from the most popular, that have one more copy
    #[arg(long, value_name = "FRACTION", default_value = "0", value_parser = fraction)]
    popular: f64,
    /// How full the disks are; the titles lie among others that nobody watches
    #[arg(long, value_name = "FRACTION", default_value = "90%", value_parser = fraction)]
    fill: f64,
}

impl LibraryArgs {
    pub(super) fn library(self) -> Result<Library> {
        let (layout, copies) =
            (self.layout.layout()?.map(capstan_client::Layout::to_wire), self.layout.copies.unwrap_or(0.0));
        let shape = layout.map_or(Ok(Shape::RANDOM), Shape::try_from)?;
        if shape.group().is_some() {
            return Err(crate::exit::Stop::usage("the simulator plays only copies; `capstan plan` weighs parity"));
        }
        Ok(Library {
            titles: self.titles,
            title_seconds: self.length,
            rates: self.bitrate,
            variation: self.variation,
            storage: Storage { shape, copies, block_bytes: self.block_size },
            boosted: self.popular,
            fill: self.fill,
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Viewers")]
pub(super) struct AudienceArgs {
    /// How many want to watch; with several numbers, there is a run for each
    #[arg(long, value_name = "N,...", default_value = "500", value_delimiter = ',', value_parser = count)]
    viewers: Vec<u32>,
    /// The time over which they arrive [default: a tenth of the run]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    ramp: Option<f64>,
    /// How many arrive at one moment
    #[arg(long, value_name = "N", default_value = "1", value_parser = count)]
    batch: u32,
    /// The title of rank r is chosen in proportion to 1 / r to this power; 0 for all alike
    #[arg(long, value_name = "EXPONENT", default_value_t = 0.8)]
    zipf: f64,
    /// Have the first crowd begin at the start of its titles too, and not anywhere in them
    #[arg(long)]
    from_start: bool,
    /// The mean time until a viewer leaves, to come back for another title; those who are refused then try again
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    watch: Option<f64>,
    /// The mean time between a viewer's seeks
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    seek_every: Option<f64>,
    /// The media that a player takes before it is due
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = moment)]
    buffer: f64,
}

impl AudienceArgs {
    pub(super) fn audiences(&self, run_seconds: f64) -> impl Iterator<Item = Audience> {
        self.viewers.iter().map(move |&viewers| Audience {
            viewers,
            ramp_seconds: self.ramp.unwrap_or(run_seconds / 10.0),
            batch: self.batch,
            zipf: self.zipf,
            from_start: self.from_start,
            watch_seconds: self.watch,
            seek_seconds: self.seek_every,
            buffer_seconds: self.buffer,
        })
    }
}
