//! What `verify` checks: objects, open uploads, and the parts of unfinished multipart uploads.

use anyhow::Result;
use capstan_client::ObjectInfo;
use capstan_proto::{
    failure::Failure,
    limits::MAX_LIST_OBJECTS,
    v1::{self, GetStatusResponse, Reason, multiparts_client::MultipartsClient},
};
use capstan_rpc::transport::Channel;
use futures::{Stream, TryStreamExt, stream};

use crate::{cluster::Operator, values::Place};

/// Leaders list their open uploads from this protocol on.
const LISTING_PROTOCOL: u32 = 2;

/// Something that has blocks in the map.
pub(super) struct Subject {
    pub(super) bucket: String,
    pub(super) key: String,
    pub(super) version: u64,
    pub(super) size: u64,
    pub(super) blocks: u32,
    pub(super) copies: f64,
    /// What it is, unless it is an object.
    pub(super) unfinished: Option<String>,
}

impl From<ObjectInfo> for Subject {
    fn from(ObjectInfo { bucket, key, version, size, blocks, copies, .. }: ObjectInfo) -> Self {
        Self { bucket, key, version, size, blocks, copies, unfinished: None }
    }
}

impl Subject {
    fn unfinished(object: v1::Object, what: String) -> Self {
        let v1::Object { bucket, key, version_id: version, size, block_count: blocks, copies, .. } = object;
        Self { bucket, key, version, size, blocks, copies, unfinished: Some(what) }
    }
}

/// The uploads that are being written, everywhere or in one place.
pub(super) fn open_uploads<'a>(
    operator: &'a Operator,
    status: &GetStatusResponse,
    place: Option<&'a Place>,
) -> impl Stream<Item = Result<Subject>> + use<'a> {
    let mut leaders = status.members.iter().filter(|member| member.leader).filter_map(|member| member.version.as_ref());
    let first = leaders.any(|version| version.protocol >= LISTING_PROTOCOL).then_some(0);
    pages(first, async move |after_id| {
        let request = v1::ListUploadsRequest { after_id };
        let uploads = operator.maintain(|mut rpc| async move { rpc.list_uploads(request).await }).await?.uploads;
        let next = uploads.last().map(|upload| upload.version_id);
        let is_wanted =
            |it: &v1::Object| place.is_none_or(|place| place.bucket == it.bucket && it.key.starts_with(&place.key));
        let wanted = uploads
            .into_iter()
            .filter(is_wanted)
            .map(|upload| Subject::unfinished(upload, "an open upload".to_owned()));
        Ok((wanted.collect(), next))
    })
}

/// The stored parts of the multipart uploads in a place.
pub(super) fn parts<'a>(operator: &'a Operator, place: &'a Place) -> impl Stream<Item = Result<Subject>> {
    let names = pages(Some((String::new(), None)), async move |(start_after, after_id)| {
        let (bucket, prefix) = (place.bucket.clone(), place.key.clone());
        let page = Some(v1::ListObjectsRequest { bucket, prefix, start_after, ..Default::default() });
        let request = &v1::ListMultipartsRequest { page, after_id };
        let list = |mut rpc: MultipartsClient<Channel>| async move { rpc.list_multiparts(request.clone()).await };
        let reply = operator.call_patiently(MultipartsClient::new, list).await?;
        let names: Vec<_> = reply.uploads.into_iter().filter_map(|upload| upload.name).collect();
        let next = names.last().filter(|_| reply.truncated).map(|name| (name.key.clone(), Some(name.id)));
        Ok((names, next))
    });
    names.map_ok(move |name| parts_of(operator, name)).try_flatten()
}

fn parts_of(operator: &Operator, name: v1::MultipartName) -> impl Stream<Item = Result<Subject>> {
    pages(Some(0), async move |after| {
        let request = &v1::ListPartsRequest { name: Some(name.clone()), after, limit: MAX_LIST_OBJECTS };
        let list = |mut rpc: MultipartsClient<Channel>| async move { rpc.list_parts(request.clone()).await };
        let reply = match operator.call_patiently(MultipartsClient::new, list).await {
            // It has been completed or aborted since it was listed.
            Err(error) if matches!(error.downcast_ref(), Some(Failure { reason: Reason::NoSuchMultipart, .. })) => {
                v1::ListPartsResponse::default()
            }
            outcome => outcome?,
        };
        let next = reply.parts.last().filter(|_| reply.truncated).map(|part| part.number);
        let subject = |v1::StoredPart { number, content }| {
            let object =
                v1::Object { bucket: name.bucket.clone(), key: name.key.clone(), ..content.unwrap_or_default() };
            Subject::unfinished(object, format!("part {number} of a multipart upload"))
        };
        Ok((reply.parts.into_iter().map(subject).collect(), next))
    })
}

/// The items of a listing. `fetch` gives a page, and where the next begins if there is one.
fn pages<C, T>(
    first: Option<C>,
    fetch: impl AsyncFn(C) -> Result<(Vec<T>, Option<C>)>,
) -> impl Stream<Item = Result<T>> {
    let pages = stream::try_unfold((first, fetch), |(cursor, fetch)| async move {
        let Some(cursor) = cursor else { return anyhow::Ok(None) };
        let (items, next) = fetch(cursor).await?;
        Ok(Some((stream::iter(items.into_iter().map(Ok)), (next, fetch))))
    });
    pages.try_flatten()
}
