//! `capstan viewers`.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use capstan_client::{
    BitRate,
    admin::reports::{self, Refusal, Viewing, ViewingStatus, Visit},
};
use capstan_proto::names::excerpt;
use clap::Args;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    output::{self, Format, counted},
};

/// How much of a `User-Agent` a table shows.
const PLAYER_CHARS: usize = 24;
/// How many refusals a table shows. JSON has them all.
const SHOWN_REFUSALS: usize = 10;

/// Show who watches what, and who was refused; or end viewings
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan viewers\n  capstan viewers --end 5f3a9c0e71d24b86")]
pub(crate) struct Viewers {
    /// End the viewings with these ids, and free their room
    #[arg(long, value_name = "ID", num_args = 1.., value_parser = id)]
    end: Vec<u64>,
    /// End every viewing
    #[arg(long, conflicts_with = "end")]
    end_all: bool,
    #[command(flatten)]
    format: Format,
}

impl Viewers {
    pub(crate) async fn run(mut self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        self.end.sort_unstable();
        self.end.dedup();
        let ended = if self.end_all {
            admin.end_all_viewings().await?.into()
        } else if !self.end.is_empty() {
            admin.end_viewings(&self.end).await.map(|()| self.end.len() as u64)?
        } else {
            let viewers = admin.viewers().await?;
            for url in &viewers.silent_gateways {
                output::note(format_args!("warning: the gateway {url} did not answer, so its viewers are missing"));
            }
            return self.format.print(to_json(&viewers), to_text(&viewers));
        };
        self.format.print(json!({ "ended": ended }), [format!("ended {}", counted(ended, "viewing"))])
    }
}

fn id(text: &str) -> Result<u64> {
    u64::from_str_radix(text.trim(), 16)
        .ok()
        .with_context(|| format!("{} is not an id from `capstan viewers`", excerpt(text)))
}

fn state(viewing: &Viewing) -> &'static str {
    match viewing.status() {
        ViewingStatus::Holding => "holding",
        ViewingStatus::Waiting => "waiting",
        ViewingStatus::Copying => "copying",
        _ => "watching",
    }
}

fn time(visit: &Visit) -> String {
    output::date(UNIX_EPOCH + Duration::from_millis(visit.unix_ms))
}

/// The cells that viewings and refusals share: the time, the address, the player, the gateway and the title.
fn cells(visit: &Option<Visit>) -> [String; 5] {
    let visit = visit.clone().unwrap_or_default();
    let player = Some(visit.user_agent.chars().take(PLAYER_CHARS).collect::<String>()).filter(|it| !it.is_empty());
    [time(&visit), visit.address, output::or_absent(player), visit.gateway, format!("{}/{}", visit.bucket, visit.key)]
}

fn to_text(viewers: &reports::Viewers) -> Vec<String> {
    let viewing_row = |viewing: &Viewing| {
        let [since, address, player, gateway, title] = cells(&viewing.visit);
        let state = match viewing.status() {
            ViewingStatus::Holding => format!("holding {}s", viewing.hold_ms.div_ceil(1000)),
            _ => state(viewing).to_owned(),
        };
        let rate = BitRate::from_bits_per_second(viewing.bits_per_second).to_string();
        [output::hex(viewing.id), state, since, address, player, gateway, rate, title]
    };
    let mut lines = match &viewers.viewings[..] {
        [] => vec!["nobody is watching through a gateway".to_owned()],
        all => output::headed_table(
            ["ID", "STATE", "SINCE", "ADDRESS", "PLAYER", "GATEWAY", "RATE", "TITLE"],
            all.iter().map(viewing_row),
        ),
    };
    let others = [
        (viewers.unlisted, "more viewing", "too many to list"),
        (viewers.orphaned, "place", "held for the viewers of gateways that have gone"),
        (viewers.direct, "stream", "through a mount, the library or `capstan play`"),
    ];
    let others = others.into_iter().filter(|(count, ..)| *count > 0);
    lines.extend(others.map(|(count, noun, rest)| format!("also {}, {rest}", counted(count.into(), noun))));
    if !viewers.refusals.is_empty() {
        let refusal_row = |refusal: &Refusal| {
            let [time, address, player, gateway, title] = cells(&refusal.visit);
            [time, address, player, gateway, title, refusal.reason.clone()]
        };
        let rows = viewers.refusals.iter().take(SHOWN_REFUSALS).map(refusal_row);
        lines.push(String::new());
        lines.extend(output::headed_table(["REFUSED", "ADDRESS", "PLAYER", "GATEWAY", "TITLE", "WHY"], rows));
    }
    lines
}

fn to_json(viewers: &reports::Viewers) -> Value {
    let with_visit = |visit: &Option<Visit>, time_name: &str, mut json: Value| {
        let visit = visit.clone().unwrap_or_default();
        json[time_name] = time(&visit).into();
        let Visit { bucket, key, address, user_agent, gateway, gateway_name, .. } = visit;
        let fields = [
            ("bucket", bucket),
            ("key", key),
            ("address", address),
            ("user_agent", user_agent),
            ("gateway", gateway),
            ("gateway_name", gateway_name),
        ];
        fields.into_iter().for_each(|(name, value)| json[name] = value.into());
        json
    };
    let viewing = |it: &Viewing| {
        let json = json!({
            "id": output::hex(it.id),
            "state": state(it),
            "bits_per_second": it.bits_per_second,
            "sent_bytes": it.sent_bytes,
            "hold_ms": it.hold_ms,
        });
        with_visit(&it.visit, "since", json)
    };
    let refusal = |it: &Refusal| with_visit(&it.visit, "time", json!({ "reason": it.reason }));
    json!({
        "viewings": viewers.viewings.iter().map(viewing).collect::<Value>(),
        "refusals": viewers.refusals.iter().map(refusal).collect::<Value>(),
        "unlisted": viewers.unlisted,
        "orphaned": viewers.orphaned,
        "direct": viewers.direct,
        "silent_gateways": viewers.silent_gateways,
    })
}
