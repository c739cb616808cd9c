//! Shows the disks, waits for maintenance to finish, verifies every object, and makes a link to each for an hour.
//!
//! With `capstan dev film.mp4` running: `cargo run --example admin`

use std::{
    error::Error,
    time::{Duration, SystemTime},
};

use capstan_client::{
    Client,
    admin::{Admin, LinkOptions, VerifyOptions},
};
use futures::TryStreamExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    for link in check_and_share(&Client::connect_default().await?.admin()).await? {
        println!("{link}");
    }
    Ok(())
}

pub(crate) async fn check_and_share(admin: &Admin) -> Result<Vec<String>, Box<dyn Error>> {
    let status = admin.status().await?;
    for disk in &status.disks {
        println!("disk {} at {} is {:?} and holds {} bytes", disk.id(), disk.path, disk.role(), disk.mapped_bytes);
    }
    admin.wait(|progress| println!("{} blocks pending", progress.status.unwrap_or_default().pending_blocks)).await?;

    let gateway = &status.gateways.first().ok_or("no gateway is running")?.url;
    let for_an_hour = LinkOptions::until(SystemTime::now() + Duration::from_secs(3600));
    let (mut checks, mut links) = (admin.verify(VerifyOptions::new().quick(true)).await?, Vec::new());
    while let Some((object, findings)) = checks.try_next().await? {
        if !findings.are_clean() {
            println!("{}/{} has trouble: {findings:?}", object.bucket, object.key);
        } else if object.unfinished.is_none() {
            links.push(admin.create_link(gateway, &object.bucket, &object.key, for_an_hour).await?);
        }
    }
    Ok(links)
}
