//! Lists the top-level boxes of an MP4 file by seeking from each header to the next, so that the media is not read.
//!
//! With `capstan dev film.mp4` running: `cargo run --example seek -- media film.mp4`

use std::{env, error::Error, io::SeekFrom};

use capstan_client::Client;
use tokio::io::{AsyncReadExt, AsyncSeekExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (bucket, key) = env::args().nth(1).zip(env::args().nth(2)).ok_or("usage: seek BUCKET KEY")?;
    for (kind, length) in boxes(&Client::connect_default().await?, &bucket, &key).await? {
        println!("{kind:?} has {length} bytes");
    }
    Ok(())
}

pub(crate) async fn boxes(client: &Client, bucket: &str, key: &str) -> Result<Vec<(String, u64)>, Box<dyn Error>> {
    let mut reader = client.read(bucket, key, ..).await?;
    let size = reader.seek(SeekFrom::End(0)).await?;
    let (mut start, mut boxes) = (0, Vec::new());
    while start < size {
        reader.seek(SeekFrom::Start(start)).await?;
        let (length, kind) = (reader.read_u32().await?, reader.read_u32().await?);
        let length = match length {
            0 => size - start,
            1 => reader.read_u64().await?,
            length => length.into(),
        };
        if !(8..=size - start).contains(&length) {
            return Err("that is not an MP4 file".into());
        }
        boxes.push((String::from_utf8_lossy(&kind.to_be_bytes()).into_owned(), length));
        start += length;
    }
    Ok(boxes)
}
