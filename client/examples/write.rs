//! Stores a tone as a WAV file while it is being computed. The object appears only once it is whole.
//!
//! With `capstan dev` running: `cargo run --example write -- media tone.wav`

use std::{env, error::Error, f64::consts::TAU};

use capstan_client::{Client, ObjectInfo, PutOptions};
use tokio::io::AsyncWriteExt;

const SAMPLES_PER_SECOND: u32 = 8000;
const SECONDS: u32 = 10;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (bucket, key) = env::args().nth(1).zip(env::args().nth(2)).ok_or("usage: write BUCKET KEY")?;
    let stored = store_tone(&Client::connect_default().await?, &bucket, &key).await?;
    println!("stored {} bytes, which play for {:?}", stored.size, stored.duration.unwrap_or_default());
    Ok(())
}

pub(crate) async fn store_tone(client: &Client, bucket: &str, key: &str) -> Result<ObjectInfo, Box<dyn Error>> {
    let mut writer = client.write(bucket, key, PutOptions::new()).await?;

    // The header says: uncompressed, one channel, one byte for each sample.
    let (rate, samples) = (SAMPLES_PER_SECOND.to_le_bytes(), SECONDS * SAMPLES_PER_SECOND);
    writer.write_all(&[b"RIFF", &(36 + samples).to_le_bytes()[..], b"WAVEfmt \x10\0\0\0\x01\0\x01\0"].concat()).await?;
    writer.write_all(&[rate, rate, *b"\x01\0\x08\0", *b"data", samples.to_le_bytes()].concat()).await?;

    for sample in 0..samples {
        let time = f64::from(sample) / f64::from(SAMPLES_PER_SECOND);
        writer.write_u8((128.0 + 100.0 * (TAU * 440.0 * time).sin()) as u8).await?;
    }
    // If an error above had dropped the writer, nothing would have been stored.
    Ok(writer.finish().await?)
}
