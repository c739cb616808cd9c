//! The Events service, for webhooks and watchers.

use capstan_proto::{
    failure::Failure,
    v1::{events_server::Events, *},
};
use capstan_rpc::trust::Access::{Read, Write};
use tonic::Request;

use super::call::{Answer, Services, answer, authorize};
use crate::{
    catalogue::{events, queries},
    consensus::kv::View,
    webhooks::{Address, shown_secret},
};

impl Services {
    async fn subscriptions(&self, bucket: String) -> Result<events::Subscriptions, Failure> {
        self.catalogue
            .query(move |view| queries::bucket(view, &bucket).and(Ok(events::subscriptions(view, &bucket)?)))
            .await
    }

    async fn read_for_watcher(&self, request: ReadEventsRequest) -> Result<Option<ReadEventsResponse>, Failure> {
        let read = move |view: &dyn View| {
            queries::bucket(view, &request.bucket)?;
            Ok(events::read_for_watcher(view, &request)?)
        };
        self.catalogue.query(read).await
    }
}

#[tonic::async_trait]
impl Events for Services {
    async fn set_webhook(&self, request: Request<SetWebhookRequest>) -> Answer<SetWebhookResponse> {
        let request = request.into_inner();
        let (bucket, name) = (request.bucket.clone(), request.name.clone());
        Address::parse(&request.url)?;
        self.leader.term().await?.releases.check_new_formats("setting a webhook").await?;
        self.catalogue.change(events::set_webhook(request, &self.secret)?).await?;
        let subscriptions = self.subscriptions(bucket).await?;
        let removed = || Failure::new(Reason::Conflict, "the webhook was removed as soon as it was set");
        let key = subscriptions.named(&name).ok_or_else(removed)?.signing_key(&self.secret)?;
        answer(SetWebhookResponse { secret: shown_secret(&key) })
    }

    async fn list_webhooks(&self, _: Request<ListWebhooksRequest>) -> Answer<ListWebhooksResponse> {
        let term = self.leader.term().await?;
        self.catalogue.query(|_| Ok(())).await?;
        answer(ListWebhooksResponse { webhooks: term.webhooks.list().await? })
    }

    async fn delete_webhook(&self, request: Request<DeleteWebhookRequest>) -> Answer<DeleteWebhookResponse> {
        self.leader.term().await?.releases.check_new_formats("removing a webhook").await?;
        self.catalogue.change(events::delete_webhook(request.into_inner())?).await?;
        answer(DeleteWebhookResponse {})
    }

    async fn get_event_rules(&self, request: Request<GetEventRulesRequest>) -> Answer<GetEventRulesResponse> {
        let (_, request) = authorize(request, Read, |it| &it.bucket)?;
        answer(GetEventRulesResponse { rules: self.subscriptions(request.bucket).await?.rules })
    }

    async fn set_event_rules(&self, request: Request<SetEventRulesRequest>) -> Answer<SetEventRulesResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        self.leader.term().await?.releases.check_new_formats("choosing events").await?;
        self.catalogue.change(events::set_rules(request)?).await?;
        answer(SetEventRulesResponse {})
    }

    async fn read_events(&self, request: Request<ReadEventsRequest>) -> Answer<ReadEventsResponse> {
        let (_, request) = authorize(request, Read, |it| &it.bucket)?;
        let term = self.leader.term().await?;
        let mut response = self.read_for_watcher(request.clone()).await?;
        term.webhooks.note_watcher(request.bucket.clone());
        if response.is_none() {
            term.releases.check_new_formats("watching a bucket").await?;
            self.catalogue.change(events::begin_watch(request.bucket.clone())).await?;
            response = self.read_for_watcher(request).await?;
        }
        answer(response.ok_or_else(|| Failure::unavailable("the bucket's events are not being kept; try again"))?)
    }
}
