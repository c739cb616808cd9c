//! `capstan disk replace`.

use anyhow::Result;
use capstan_client::admin::{Admin, RemoveOptions, Replacement};
use clap::Args;
use serde_json::json;

use super::{disk_output, platter, progress::Meter};
use crate::{
    output::{self, Format},
    servers::PlatterOptions,
    values,
};

#[derive(Args)]
pub(crate) struct Replace {
    /// The old disk's id, as `capstan disk ls` shows it
    #[arg(value_name = "DISK")]
    old_id: u32,
    /// A folder on the same machine, and the most that it may hold [default SIZE: nearly all of the file system]
    #[arg(value_name = "PATH[:SIZE]")]
    new: values::Disk,
    /// Even if the old disk has the only copies of some blocks and cannot give them, which are then lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    platter: PlatterOptions,
}

impl Replace {
    pub(super) async fn run(self, admin: &Admin) -> Result<()> {
        let (old_id, new, mut meter) = (self.old_id, platter::new_disk(&self.new, &self.platter)?, Meter::new());
        let Replacement { disk_id: new_id, node_id, lost_blocks, repair_error, .. } =
            admin.replace_disk(old_id, new, RemoveOptions::new().force(self.force), move |it| meter.show(it)).await?;
        if let Some(error) = repair_error {
            output::note(format_args!("warning: {error}"));
        }
        let mut lines = vec![format!("disk {old_id} is replaced by disk {new_id}, and can be unplugged")];
        lines.extend(disk_output::loss(lost_blocks));
        let json = json!({
            "id": new_id,
            "replaced": old_id,
            "node": output::hex(node_id),
            "path": self.new.path,
            "lost_blocks": lost_blocks,
        });
        self.format.print(json, lines)
    }
}
