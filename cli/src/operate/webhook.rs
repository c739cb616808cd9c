//! `capstan webhook`.

use anyhow::Result;
use capstan_client::admin::{
    WebhookOptions,
    reports::{self, EventRule},
};
use capstan_rpc::events::arn;
use clap::{Subcommand, value_parser};
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    event_filter::{EventArgs, short_name},
    output::{self, Format},
    values,
};

/// Set, list and remove the URLs to which a bucket's events are posted
#[derive(Subcommand)]
pub(crate) enum Webhook {
    /// Make or change a webhook, and show the secret that signs its messages
    #[command(after_help = "A webhook that exists keeps its secret and the events that wait for it.\n\n\
                            Example:\n  capstan webhook set media transcoder http://10.0.0.9:8000/new --event created")]
    Set {
        /// The bucket
        #[arg(value_parser = values::bucket)]
        bucket: String,
        /// What to call it: up to 64 letters, digits and any of -_.@
        name: String,
        /// Where to post, by HTTP or HTTPS. Every coordinator must be able to reach it
        url: String,
        #[command(flatten)]
        events: EventArgs,
        /// The most events that may wait; beyond that the oldest are dropped [default: 100000]
        #[arg(long, value_name = "EVENTS", value_parser = value_parser!(u64).range(1..))]
        queue: Option<u64>,
        #[command(flatten)]
        format: Format,
    },
    /// List the webhooks, with their queues and their troubles
    Ls(Format),
    /// Remove a webhook, and discard the events that wait for it
    Rm {
        /// The bucket
        #[arg(value_parser = values::bucket)]
        bucket: String,
        /// The webhook's name
        name: String,
    },
}

impl Webhook {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        match self {
            Self::Set { bucket, name, url, events, queue, format } => {
                let options = WebhookOptions::new().filter(events.filter()).capacity(queue.unwrap_or_default());
                let (secret, arn) = (admin.set_webhook(&bucket, &name, &url, options).await?, arn(&name));
                let text = [
                    format!("set the webhook {name} of {bucket}, which S3 calls {arn}"),
                    format!("WEBHOOK_SECRET={secret}"),
                ];
                format.print(json!({ "bucket": bucket, "name": name, "url": url, "arn": arn, "secret": secret }), text)
            }
            Self::Ls(format) => {
                let webhooks = admin.webhooks().await?;
                let headings = ["BUCKET", "NAME", "URL", "EVENTS", "WAITING", "DROPPED", "TROUBLE"];
                format.print(
                    webhooks.iter().map(to_json).collect(),
                    output::headed_table(headings, webhooks.iter().map(row)),
                )
            }
            Self::Rm { bucket, name } => Ok(admin.delete_webhook(&bucket, &name).await?),
        }
    }
}

fn trouble(webhook: &reports::Webhook) -> Option<&String> {
    Some(&webhook.trouble).filter(|trouble| !trouble.is_empty())
}

fn row(webhook: &reports::Webhook) -> [String; 7] {
    let describe = |rule: &EventRule| {
        let events: Vec<_> = rule.events.iter().map(|name| short_name(name)).collect();
        format!("{} of {}*{}", events.join(","), rule.prefix, rule.suffix)
    };
    let rules: Vec<_> = webhook.rules.iter().map(describe).collect();
    [
        webhook.bucket.clone(),
        webhook.name.clone(),
        webhook.url.clone(),
        output::or_absent((!rules.is_empty()).then(|| rules.join("; "))),
        webhook.queued.to_string(),
        webhook.dropped.to_string(),
        output::or_absent(trouble(webhook)),
    ]
}

fn to_json(webhook: &reports::Webhook) -> Value {
    let rule = |it: &EventRule| json!({ "id": it.id, "events": it.events, "prefix": it.prefix, "suffix": it.suffix });
    json!({
        "bucket": webhook.bucket,
        "name": webhook.name,
        "url": webhook.url,
        "arn": arn(&webhook.name),
        "rules": webhook.rules.iter().map(rule).collect::<Value>(),
        "capacity": webhook.capacity,
        "queued": webhook.queued,
        "dropped": webhook.dropped,
        "trouble": trouble(webhook),
    })
}
