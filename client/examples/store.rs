//! Stores a file, lists its bucket and reads the first bytes back.
//!
//! With `capstan dev` running: `cargo run --example store -- film.mp4`

use std::{env, error::Error, path::PathBuf};

use capstan_client::{Client, PutOptions};
use futures::TryStreamExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path = PathBuf::from(env::args_os().nth(1).ok_or("usage: store FILE")?);
    let key = path.file_name().ok_or("that is not a file")?.to_string_lossy();

    let client = Client::connect_default().await?;
    let stored = client.put_file("media", &key, &path, PutOptions::new()).await?;
    println!("stored {} bytes in {} copies", stored.size, stored.copies);

    let mut objects = client.list("media", "");
    while let Some(object) = objects.try_next().await? {
        let rate = object.bit_rate.map_or_else(|| "not media".to_owned(), |rate| rate.to_string());
        println!("{:>14}  {rate:>10}  {}", object.size, object.key);
    }

    let opening = client.read("media", &key, ..16).await?.bytes().await?;
    println!("it begins with {opening:?}");
    Ok(())
}
