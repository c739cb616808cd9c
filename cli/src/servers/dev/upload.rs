//! Uploads the files that are given to `capstan dev` into its public bucket.

use std::{fs::File, time::SystemTime};

use anyhow::{Context, Result};
use capstan_client::{Client, Error, ObjectInfo, PutOptions, admin::LinkOptions};
use capstan_gateway::object_url;
use capstan_proto::checksum::crc32c_of;
use capstan_rpc::{cluster_file::ClusterFile, signed_url::PAGE_PREFIX};
use tokio::{sync::Mutex, task::spawn_blocking};

use crate::{
    objects::{Source, Sources, Uploader},
    servers::startup::{BUCKET, create_public_bucket},
};

/// Stores the sources that are new or have changed, and prints the URL of each. If any of them is a title, it also prints
/// the URL of a page that plays them, which works until `expires` if it has to be a link.
pub(super) async fn upload_changed(
    cluster: &ClusterFile,
    sources: &Sources,
    gateway_url: &str,
    expires: SystemTime,
) -> Result<()> {
    let client = Client::connect_as(cluster, None).await?;
    create_public_bucket(&client).await?;
    let (uploader, titles) =
        (Uploader::new(&client, BUCKET, PutOptions::new(), &sources.found), Mutex::new(Vec::new()));
    let upload = async |source: &Source| {
        let stored = match find_stored(&client, source).await? {
            Some(stored) => {
                uploader.skip(source);
                stored
            }
            None => uploader.store(source).await?,
        };
        titles.lock().await.extend(stored.bit_rate.map(|_| stored.key));
        uploader.print(object_url(gateway_url, BUCKET, &source.key))
    };
    uploader.each(sources, upload).await?;
    let base = format!("{gateway_url}{PAGE_PREFIX}");
    match &titles.into_inner()[..] {
        [] => {}
        [only] => uploader.print(format!("page {}", object_url(&base, BUCKET, only)))?,
        several => {
            let options = LinkOptions::until(expires).whole_folder(true);
            let link = client.admin().create_link(&base, BUCKET, common_folder(several), options).await?;
            uploader.print(format!("page {link}"))?;
        }
    }
    client.close().await;
    Ok(())
}

/// The deepest folder that holds all the keys, of which there must be one.
fn common_folder(keys: &[String]) -> &str {
    let mut folders = keys[0].rmatch_indices('/').map(|(slash, _)| &keys[0][..=slash]);
    folders.find(|folder| keys.iter().all(|key| key.starts_with(folder))).unwrap_or_default()
}

/// The object in the bucket that has this source's key, size and checksum.
async fn find_stored(client: &Client, source: &Source) -> Result<Option<ObjectInfo>> {
    let stored = match client.stat(BUCKET, &source.key).await {
        Err(Error::NoSuchObject(_)) => return Ok(None),
        outcome => outcome?,
    };
    let Some(path) = source.path.clone().filter(|_| stored.key == source.key && source.size == Some(stored.size))
    else {
        return Ok(None);
    };
    let read = move || {
        File::open(&path).and_then(|file| crc32c_of(file, |_| {})).with_context(|| format!("cannot read {path:?}"))
    };
    Ok((spawn_blocking(read).await?? == stored.crc32c).then_some(stored))
}
