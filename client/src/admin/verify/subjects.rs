//! Lists what a verification checks: objects, old versions, open uploads, and the parts of unfinished multipart uploads.

use std::time::Duration;

use capstan_proto::{
    limits::MAX_LIST_OBJECTS,
    v1::{
        self, catalogue_client::CatalogueClient, maintenance_client::MaintenanceClient,
        multiparts_client::MultipartsClient,
    },
};
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};

use crate::{
    Error, Result, VersionId,
    admin::connection::{Admin, call},
    versions,
};

/// Something that has blocks on the disks: an object, or an upload that has not become one yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Subject {
    /// Its bucket.
    pub bucket: String,
    /// Its key, or the key that it will have.
    pub key: String,
    /// Its length in bytes, so far.
    pub size: u64,
    /// `None` for an object. Otherwise it says in words what this is, such as "an open upload".
    pub unfinished: Option<String>,
    /// The id of a version in the trash, or `None` for anything else.
    pub old_version: Option<VersionId>,
    pub(super) version: u64,
    pub(super) blocks: u32,
    pub(super) copies: f64,
    pub(super) duration: Option<Duration>,
}

impl Subject {
    fn new(object: v1::Object, unfinished: Option<String>) -> Self {
        let v1::Object { bucket, key, version_id: version, size, block_count: blocks, copies, rate, .. } = object;
        let duration = rate.map(|rate| Duration::from_millis(rate.duration_ms)).filter(|time| !time.is_zero());
        Self { bucket, key, version, size, blocks, copies, duration, unfinished, old_version: None }
    }
}

type Listing<T> = BoxStream<'static, Result<T>>;

/// The uploads that are being written, in all buckets.
pub(super) fn open_uploads(admin: Admin) -> Listing<Subject> {
    pages(admin, 0, |admin, after_id| async move {
        let uploads = call!(admin, MaintenanceClient.list_uploads(v1::ListUploadsRequest { after_id })).await?.uploads;
        let next = uploads.last().map(|upload| upload.version_id);
        Ok((uploads.into_iter().map(|upload| Subject::new(upload, Some("an open upload".into()))).collect(), next))
    })
}

/// The objects from `first` on.
pub(super) fn objects(admin: Admin, first: v1::ListObjectsRequest) -> Listing<Subject> {
    pages(admin, first, |admin, request| async move {
        let reply = call!(admin, CatalogueClient.list_objects(request.clone())).await?;
        let last = reply.objects.last().filter(|_| reply.truncated);
        let next = last.map(|last| v1::ListObjectsRequest { start_after: last.key.clone(), ..request });
        Ok((reply.objects.into_iter().map(|object| Subject::new(object, None)).collect(), next))
    })
}

/// The old versions in a bucket and under a prefix.
pub(super) fn old_versions(admin: &Admin, scope: &v1::ListObjectsRequest) -> Listing<Subject> {
    let subject = |version: v1::ObjectVersion| {
        let object = version.object.unwrap_or_default();
        Subject { old_version: Some(VersionId(object.serial)), ..Subject::new(object, None) }
    };
    versions::old_versions(&admin.coordinators, &scope.bucket, &scope.prefix).map_ok(subject).boxed()
}

/// The stored parts of the multipart uploads from `first` on.
pub(super) fn parts(admin: Admin, first: v1::ListObjectsRequest) -> Listing<Subject> {
    let names = pages(admin.clone(), (first, None), |admin, (page, after_id)| async move {
        let request = v1::ListMultipartsRequest { page: Some(page.clone()), after_id };
        let reply = call!(admin, MultipartsClient.list_multiparts(request)).await?;
        let names: Vec<_> = reply.uploads.into_iter().filter_map(|upload| upload.name).collect();
        let last = names.last().filter(|_| reply.truncated);
        let next = last.map(|last| (v1::ListObjectsRequest { start_after: last.key.clone(), ..page }, Some(last.id)));
        Ok((names, next))
    });
    names.map_ok(move |name| parts_of(admin.clone(), name)).try_flatten().boxed()
}

fn parts_of(admin: Admin, name: v1::MultipartName) -> Listing<Subject> {
    pages(admin, (name, 0), |admin, (name, after)| async move {
        let request = v1::ListPartsRequest { name: Some(name.clone()), after, limit: MAX_LIST_OBJECTS };
        let reply = match call!(admin, MultipartsClient.list_parts(request)).await {
            // The upload has been completed or aborted since it was listed.
            Err(Error::NoSuchUpload(_)) => v1::ListPartsResponse::default(),
            outcome => outcome?,
        };
        let next = reply.parts.last().filter(|_| reply.truncated).map(|part| (name.clone(), part.number));
        let subject = |v1::StoredPart { number, content }| {
            let object =
                v1::Object { bucket: name.bucket.clone(), key: name.key.clone(), ..content.unwrap_or_default() };
            Subject::new(object, Some(format!("part {number} of a multipart upload")))
        };
        Ok((reply.parts.into_iter().map(subject).collect(), next))
    })
}

/// Joins the pages of a listing. `fetch` returns the page at a cursor, and the cursor of the next page if there is one.
fn pages<C, T, F>(admin: Admin, first: C, fetch: fn(Admin, C) -> F) -> Listing<T>
where
    C: Send + 'static,
    T: Send + 'static,
    F: Future<Output = Result<(Vec<T>, Option<C>)>> + Send + 'static,
{
    let pages = stream::try_unfold(Some(first), move |cursor| {
        let page = cursor.map(|cursor| fetch(admin.clone(), cursor));
        async move {
            let Some(page) = page else { return Ok(None) };
            page.await.map(|(items, next)| Some((stream::iter(items).map(Ok), next)))
        }
    });
    pages.try_flatten().boxed()
}
