//! Converts the list of viewings into the JSON that the page shows, and ends a viewing.

use capstan_client::{
    Client,
    admin::reports::{Viewers, Viewing, ViewingStatus, Visit},
};
use serde_json::{Value, json};

use super::reply::Refusal;

/// A longer table would be of no use to a reader. `capstan viewers` lists the rest.
const MAX_ROWS: usize = 500;

pub(super) fn describe(viewers: Viewers) -> Value {
    let refusals = viewers.refusals.iter().map(|it| json!({ "visit": describe_visit(&it.visit), "reason": it.reason }));
    json!({
        "viewings": viewers.viewings.iter().take(MAX_ROWS).map(describe_viewing).collect::<Value>(),
        "refusals": refusals.collect::<Value>(),
        "unlisted": viewers.unlisted as usize + viewers.viewings.len().saturating_sub(MAX_ROWS),
        "orphaned": viewers.orphaned,
        "direct": viewers.direct,
        "silent_gateways": viewers.silent_gateways,
    })
}

pub(super) async fn end(client: &Client, id: &str) -> Result<(), Refusal> {
    let id = u64::from_str_radix(id, 16).map_err(|_| Refusal::invalid("id must be a viewing's id"))?;
    Ok(client.admin().end_viewings(&[id]).await?)
}

fn describe_viewing(viewing: &Viewing) -> Value {
    let state = match viewing.status() {
        ViewingStatus::Holding => "holding",
        ViewingStatus::Waiting => "waiting",
        ViewingStatus::Copying => "copying",
        ViewingStatus::Watching | ViewingStatus::Unspecified => "watching",
    };
    json!({
        "id": format!("{:016x}", viewing.id),
        "visit": describe_visit(&viewing.visit),
        "state": state,
        "bits_per_second": viewing.bits_per_second,
        "hold_ms": viewing.hold_ms,
    })
}

fn describe_visit(visit: &Option<Visit>) -> Value {
    let Visit { bucket, key, address, user_agent, gateway, gateway_name, unix_ms } = visit.clone().unwrap_or_default();
    json!({
        "bucket": bucket,
        "key": key,
        "address": address,
        "user_agent": user_agent,
        "gateway": gateway,
        "gateway_name": gateway_name,
        "unix_ms": unix_ms,
    })
}
