//! Records standard input as a live feed, and plays it while it grows.
//!
//! `ffmpeg -re -i film.mp4 -c copy -f mpegts - | cargo run --example record -- BUCKET KEY 4Mbps`

use std::{env, error::Error};

use capstan_client::{Client, LiveOptions, RecordOptions};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = env::args().skip(1).collect();
    let [bucket, key, rate] = &args[..] else { return Err("usage: record BUCKET KEY RATE".into()) };
    let client = Client::connect_default().await?;

    // This is the only moment at which the recording can be refused for lack of disk time.
    let mut recorder = client.record(bucket, key, RecordOptions::new(rate.parse()?)).await?;
    let mut player = client.play_live(bucket, key, LiveOptions::new()).await?;
    let record = async {
        tokio::io::copy(&mut tokio::io::stdin(), &mut recorder).await?;
        Ok::<_, Box<dyn Error>>(recorder.finish().await?)
    };
    let watch = async { Ok(tokio::io::copy(&mut player, &mut tokio::io::sink()).await?) };
    let (object, played) = tokio::try_join!(record, watch)?;
    println!("recorded {} bytes, and played {played} of them live", object.size);
    Ok(())
}
