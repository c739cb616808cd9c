//! Plays an object to standard output, waiting in line if the cluster is full.
//!
//! With `capstan dev film.mkv` running: `cargo run --example play -- media film.mkv | ffplay -`

use std::{env, error::Error, time::Duration};

use capstan_client::{Client, PlayOptions};
use tokio::io::{self, AsyncWriteExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (bucket, key) = env::args().nth(1).zip(env::args().nth(2)).ok_or("usage: play BUCKET KEY")?;

    let client = Client::connect_default().await?;
    let mut player = client.play(&bucket, &key, PlayOptions::new().wait(Duration::from_secs(30))).await?;

    // The pipe's reader sets the pace.
    let mut output = io::stdout();
    io::copy(&mut player, &mut output).await?;
    output.flush().await?;

    let stats = player.stats();
    eprintln!("started in {:?} and stalled {} times", stats.startup.unwrap_or_default(), stats.stalls);
    client.close().await;
    Ok(())
}
