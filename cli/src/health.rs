//! `capstan health`, for containers that have no other HTTP client.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use capstan_client::Bytes;
use capstan_proto::{names::excerpt, units::parse_duration};
use clap::Args;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Request, Response, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpStream,
    time::{Instant, sleep, timeout},
};

use crate::{exit::Stop, output, values};

const TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_BODY_BYTES: usize = 64 << 10;

/// Ask a server whether it is ready; exits with 0 if so, else with 1 and the reason
#[derive(Args)]
#[command(after_help = "Example:\n  capstan health 127.0.0.1:7430 --wait 1m")]
pub(crate) struct Health {
    /// What the server was given as --metrics [default: $CAPSTAN_METRICS]
    #[arg(value_name = "ADDR")]
    address: Option<String>,
    /// Ask only whether it is alive
    #[arg(long)]
    live: bool,
    /// Keep asking for this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wait: Option<Duration>,
}

impl Health {
    pub(crate) async fn run(self) -> Result<()> {
        let given = self.address.or_else(|| std::env::var("CAPSTAN_METRICS").ok().filter(|text| !text.is_empty()));
        let given = given.ok_or_else(|| Stop::usage("give the server's --metrics address, or set CAPSTAN_METRICS"))?;
        let address = given.trim().trim_start_matches("http://").split('/').next().unwrap_or_default();
        let address = values::address(address).map_err(|error| Stop::usage(error.to_string()))?;
        let address = match address.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => address,
        };
        let began = Instant::now();
        loop {
            match ask(&address, if self.live { "/healthz" } else { "/readyz" }).await {
                Ok(answer) => return output::line(answer),
                Err(error) if began.elapsed() >= self.wait.unwrap_or_default() => return Err(error),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}

async fn ask(address: &str, path: &str) -> Result<String> {
    let response = get(address, path).await.with_context(|| format!("cannot ask {address}"))?;
    let (status, text) = (response.status(), String::from_utf8_lossy(response.body()));
    let text = text.trim();
    ensure!(!text.starts_with("not ready: "), "{address} is {}", &text[..text.floor_char_boundary(500)]);
    let is_ours = status.is_success() && ["ready", "alive"].contains(&text);
    ensure!(is_ours, "{address} answers {status} and {}; give the server's --metrics address", excerpt(text));
    Ok(text.to_owned())
}

/// One plain HTTP request, bounded in time and size.
pub(crate) async fn get(address: &str, path: &str) -> Result<Response<Bytes>> {
    let exchange = async {
        let (mut sender, connection) = http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
        tokio::spawn(timeout(TIMEOUT, connection));
        let request = Request::get(path).header(header::HOST, address).body(Empty::<Bytes>::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(|error| anyhow!("{error}"))?;
        anyhow::Ok(Response::from_parts(head, body.to_bytes()))
    };
    timeout(TIMEOUT, exchange).await.map_err(|_| anyhow!("no answer within {TIMEOUT:?}"))?
}
