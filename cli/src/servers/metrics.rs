//! The HTTP server behind `--metrics`, which serves Prometheus metrics and the liveness and readiness probes.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::Result;
use capstan_client::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode, body::Incoming, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{listen::listen, readiness::Readiness};

/// The histogram buckets for times, which range from an SSD's read to a stream's whole read-ahead. The bucket at 0
/// separates late reads in the metrics that measure slack.
const SECONDS_BUCKETS: [f64; 17] =
    [0.0, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];
/// How often the recorder sorts its samples into buckets. Until then they accumulate in memory.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);
const MAX_CONNECTIONS: usize = 32;
const CONNECTION_LIFE: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 16 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Records metrics from now on, serves them for the life of the process, and returns their URL.
pub(super) async fn serve(address: &str, readiness: Readiness) -> Result<String> {
    let listener = listen(address).await?;
    let url = format!("http://{}/metrics", listener.local_addr()?);
    let powers_of_four: Vec<f64> = (0..16).map(|power| 4_f64.powi(power)).collect();
    let handle = PrometheusBuilder::new()
        .set_buckets(&powers_of_four)?
        .set_buckets_for_metric(Matcher::Suffix("_seconds".to_owned()), &SECONDS_BUCKETS)?
        .install_recorder()?;
    metrics::describe_gauge!("capstan_build_info", "Always 1; the label gives the release");
    metrics::gauge!("capstan_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    metrics::describe_gauge!("capstan_ready", "1 while /readyz answers 200, else 0");
    tokio::spawn(accept(listener, handle.clone(), readiness));
    std::thread::Builder::new().name("metrics".to_owned()).spawn(move || {
        loop {
            std::thread::sleep(UPKEEP_INTERVAL);
            handle.run_upkeep();
        }
    })?;
    Ok(url)
}

async fn accept(listener: TcpListener, handle: PrometheusHandle, readiness: Readiness) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (handle, readiness) = (handle.clone(), readiness.clone());
        tokio::spawn(async move {
            let service = service_fn(move |request| answer(request, handle.clone(), readiness.check()));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(socket), service);
            let _ = timeout(CONNECTION_LIFE, connection).await;
            drop(slot);
        });
    }
}

async fn answer(
    request: Request<Incoming>,
    handle: PrometheusHandle,
    readiness: Result<(), String>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    metrics::gauge!("capstan_ready").set(u8::from(readiness.is_ok()));
    let (status, text) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match spawn_blocking(move || handle.render()).await {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        (&Method::GET | &Method::HEAD, "/healthz") => (StatusCode::OK, "alive\n".to_owned()),
        (&Method::GET | &Method::HEAD, "/readyz") => match readiness {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "there are only GET /metrics, /healthz and /readyz\n".to_owned()),
    };
    let head =
        Response::builder().status(status).header(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    Ok(head.body(text.into()).expect("the header is well formed"))
}
