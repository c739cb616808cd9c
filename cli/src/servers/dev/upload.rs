//! Uploads the files that are given to `capstan dev` into its public bucket.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, Result};
use capstan_client::{Client, Error, PutOptions};
use capstan_gateway::object_url;
use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    limits::MIB,
};
use capstan_rpc::cluster_file::ClusterFile;
use tokio::task::spawn_blocking;

use crate::{
    objects::{Source, Sources, Uploader},
    servers::startup::{BUCKET, create_public_bucket},
};

/// Stores the sources that are new or have changed, and prints the URL of each.
pub(super) async fn upload_changed(cluster: &ClusterFile, sources: &Sources, gateway_url: &str) -> Result<()> {
    let client = Client::connect_as(cluster, None).await?;
    create_public_bucket(&client).await?;
    let uploader = Uploader::new(&client, BUCKET, PutOptions::new(), &sources.found);
    let upload = async |source: &Source| {
        if is_stored(&client, source).await? {
            uploader.skip(source);
        } else {
            uploader.store(source).await?;
        }
        uploader.print(object_url(gateway_url, BUCKET, &source.key))
    };
    uploader.each(sources, upload).await?;
    client.close().await;
    Ok(())
}

/// Whether the bucket already has an object with this source's key, size and checksum.
async fn is_stored(client: &Client, source: &Source) -> Result<bool> {
    let stored = match client.stat(BUCKET, &source.key).await {
        Err(Error::NoSuchObject(_)) => return Ok(false),
        outcome => outcome?,
    };
    let Some(path) = source.path.clone().filter(|_| stored.key == source.key && source.size == Some(stored.size))
    else {
        return Ok(false);
    };
    let read = move || checksum(&path).with_context(|| format!("cannot read {path:?}"));
    Ok(spawn_blocking(read).await?? == stored.crc32c)
}

fn checksum(path: &Path) -> io::Result<u32> {
    let (file, mut buffer, mut checksum) = (File::open(path)?, Vec::new(), 0);
    while (&file).take((4 * MIB).into()).read_to_end(&mut buffer)? > 0 {
        checksum = crc32c_append(checksum, crc32c(&buffer), buffer.len() as u64);
        buffer.clear();
    }
    Ok(checksum)
}
