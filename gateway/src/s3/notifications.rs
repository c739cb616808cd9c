//! S3's operations on a bucket's notifications. They choose events for the webhooks that an administrator has set, and
//! can neither give nor learn an address.

use capstan_client::{
    Client,
    internal::{TIMEOUT, call_leader},
};
use capstan_proto::{
    ids::random_id,
    names::excerpt,
    v1::{self, events_client::EventsClient},
};
use capstan_rpc::events::{arn, webhook_in};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{errors::translate, routes::not_implemented};

pub(super) async fn get_bucket_notification_configuration(
    client: &Client,
    request: S3Request<GetBucketNotificationConfigurationInput>,
) -> S3Result<GetBucketNotificationConfigurationOutput> {
    let request = &v1::GetEventRulesRequest { bucket: request.input.bucket };
    let get = |channel| async move { EventsClient::new(channel).get_event_rules(request.clone()).await };
    let rules = call_leader(client, TIMEOUT, get).await.map_err(translate)?.rules;
    let queue_configurations = Some(rules.into_iter().map(configuration).collect());
    Ok(GetBucketNotificationConfigurationOutput { queue_configurations, ..Default::default() })
}

pub(super) async fn put_bucket_notification_configuration(
    client: &Client,
    request: S3Request<PutBucketNotificationConfigurationInput>,
) -> S3Result<PutBucketNotificationConfigurationOutput> {
    let PutBucketNotificationConfigurationInput { bucket, notification_configuration: given, .. } = request.input;
    let others = [
        ("TopicConfiguration", given.topic_configurations.is_some_and(|list| !list.is_empty())),
        ("LambdaFunctionConfiguration", given.lambda_function_configurations.is_some_and(|list| !list.is_empty())),
        ("EventBridgeConfiguration", given.event_bridge_configuration.is_some()),
    ];
    if let Some((name, _)) = others.iter().find(|(_, is_given)| *is_given) {
        return Err(not_implemented(&format!("a webhook is named in a QueueConfiguration; {name}")));
    }
    let rules = given.queue_configurations.into_iter().flatten().map(rule).collect::<S3Result<_>>()?;
    let request = &v1::SetEventRulesRequest { request_id: random_id(), bucket, rules };
    let set = |channel| async move { EventsClient::new(channel).set_event_rules(request.clone()).await };
    call_leader(client, TIMEOUT, set).await.map_err(translate)?;
    Ok(Default::default())
}

fn rule(QueueConfiguration { events, filter, id, queue_arn }: QueueConfiguration) -> S3Result<v1::EventRule> {
    let webhook = webhook_in(&queue_arn).ok_or_else(|| {
        let advice = "an administrator makes one with `capstan webhook set`";
        s3_error!(
            InvalidArgument,
            "{} is not the ARN of a webhook, such as {}; {advice}",
            excerpt(&queue_arn),
            arn("NAME")
        )
    })?;
    let (mut prefix, mut suffix) = (None, None);
    for FilterRule { name, value } in filter.and_then(|filter| filter.key?.filter_rules).into_iter().flatten() {
        match name.map(|name| name.as_str().to_ascii_lowercase()).as_deref() {
            Some("prefix") if prefix.is_none() => prefix = value,
            Some("suffix") if suffix.is_none() => suffix = value,
            _ => return Err(s3_error!(InvalidArgument, "a filter has at most one prefix and one suffix, and no more")),
        }
    }
    Ok(v1::EventRule {
        id: id.unwrap_or_default(),
        webhook: webhook.to_owned(),
        events: events.into_iter().map(String::from).collect(),
        prefix: prefix.unwrap_or_default(),
        suffix: suffix.unwrap_or_default(),
    })
}

fn configuration(v1::EventRule { id, webhook, events, prefix, suffix }: v1::EventRule) -> QueueConfiguration {
    let given = [("prefix", prefix), ("suffix", suffix)].into_iter().filter(|(_, value)| !value.is_empty());
    let rules: Vec<_> = given
        .map(|(name, value)| FilterRule { name: Some(FilterRuleName::from_static(name)), value: Some(value) })
        .collect();
    let key = (!rules.is_empty()).then_some(S3KeyFilter { filter_rules: Some(rules) });
    QueueConfiguration {
        events: events.into_iter().map(Event::from).collect(),
        filter: key.is_some().then_some(NotificationConfigurationFilter { key }),
        id: Some(id),
        queue_arn: arn(&webhook),
    }
}
