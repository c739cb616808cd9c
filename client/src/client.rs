//! The entry point: a connection to one cluster.

use std::{fmt, ops::RangeBounds, path::Path, sync::Arc, time::Duration};

use capstan_proto::{
    ids::random_id,
    limits::MIB,
    names,
    v1::{self, catalogue_client::CatalogueClient, cluster_client::ClusterClient},
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    enrolment,
    leader::{Coordinators, Survey},
    local::LocalNode,
    rotation,
    transport::{Channel, Credentials},
};
use futures::{Stream, TryStreamExt, future::try_join_all, stream};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Access, BucketInfo, Error, Object, ObjectInfo, PlayOptions, Player, Reader, Result, crowd::Crowds,
    gateway::KeyCache, info::quoted_name, map::MapCache, meters, nodes::Nodes, permits::Permits, read::Cache,
    router::Router, session::Session,
};

/// Long enough for an election, and short enough to report a cluster with no quorum promptly.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// What all of a client's readers may borrow to read further ahead than their own small allowance.
const SPARE_BUFFER_BYTES: u32 = 256 * MIB;

/// A connection to a cluster. Clones are cheap and share it; most programs need one.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
}

pub(crate) struct Shared {
    pub(crate) coordinators: Coordinators,
    pub(crate) session: Arc<Session>,
    pub(crate) nodes: Nodes,
    pub(crate) router: Router,
    pub(crate) maps: MapCache,
    pub(crate) permits: Permits,
    /// Only a gateway has these.
    pub(crate) cache: Option<Arc<Cache>>,
    pub(crate) crowds: Option<Arc<Crowds>>,
    pub(crate) keys: KeyCache,
    pub(crate) spare_buffer: Arc<Semaphore>,
    _renewal: AbortOnDropHandle<()>,
    _rotation: AbortOnDropHandle<((), ())>,
}

impl Client {
    /// Connects to the cluster that a cluster file describes.
    pub async fn connect(cluster_file: impl AsRef<Path>) -> Result<Self> {
        let path = cluster_file.as_ref().to_owned();
        let file = blocking(move || ClusterFile::load(&path)).await;
        Self::connect_as(&file.map_err(|error| Error::ClusterFile(error.to_string()))?, None).await
    }

    /// Connects as the `capstan` command does: by the file that `CAPSTAN_CLUSTER` names, else the first there is of those
    /// in the user's config folder, of `capstan up`, of `capstan dev` and of the system's service.
    pub async fn connect_default() -> Result<Self> {
        let missing = || Error::ClusterFile("there is no config folder; set CAPSTAN_CLUSTER".to_owned());
        Self::connect(cluster_file::default_path().ok_or_else(missing)?).await
    }

    /// For Capstan's own commands. The leader knows any `outlet` on return.
    #[doc(hidden)]
    pub async fn connect_as(file: &ClusterFile, outlet: Option<v1::Outlet>) -> Result<Self> {
        Self::connect_with(file, outlet, 0, Vec::new()).await
    }

    /// The same for a gateway, which may have a cache, and nodes in its process.
    #[doc(hidden)]
    pub async fn connect_with(
        file: &ClusterFile,
        outlet: Option<v1::Outlet>,
        cache_bytes: u64,
        local_nodes: Vec<LocalNode>,
    ) -> Result<Self> {
        let coordinators = Coordinators::new(file).map_err(Error::from_failure)?;
        if coordinators.survey().await == Survey::NoAnswer
            && !coordinators.catch_up().await
            && !coordinators.are_announced().await
        {
            let ask = |channel| async { ClusterClient::new(channel).list_members(v1::ListMembersRequest {}).await };
            coordinators.call(CONNECT_TIMEOUT, ask).await.map_err(|failure| match Error::from_failure(failure) {
                Error::Unavailable(cause) => Error::Unavailable(format!("{cause}; is the cluster running?")),
                error => error,
            })?;
        }
        // Here too, since a command may be over before a task has run.
        enrolment::renew_if_due(&file.secret, &coordinators).await;
        meters::describe();
        let announces = outlet.is_some();
        let session = Session::start(coordinators.clone(), outlet);
        if announces {
            session.renew(TIMEOUT).await.map_err(Error::from_failure)?;
        }
        let cache = (cache_bytes > 0).then(|| Arc::new(Cache::new(cache_bytes)));
        let permits = Permits::default();
        let following = futures::future::join(
            rotation::follow(file.secret.clone(), coordinators.clone()),
            permits.clone().keep_valid(file.secret.clone(), coordinators.clone()),
        );
        let shared = Shared {
            permits,
            crowds: cache.clone().map(|cache| Crowds::new(cache, session.clone())),
            cache,
            session,
            nodes: Nodes::new(Credentials::new(file), local_nodes),
            router: Router::start(coordinators.clone()),
            maps: MapCache::default(),
            keys: KeyCache::default(),
            spare_buffer: Arc::new(Semaphore::new(SPARE_BUFFER_BYTES as usize)),
            _renewal: AbortOnDropHandle::new(tokio::spawn(enrolment::keep_fresh(
                file.secret.clone(),
                coordinators.clone(),
            ))),
            _rotation: AbortOnDropHandle::new(tokio::spawn(following)),
            coordinators,
        };
        Ok(Self { shared: Arc::new(shared) })
    }

    /// For Capstan's own commands. It shares what it learns of the coordinators with this client.
    #[doc(hidden)]
    pub fn coordinators(&self) -> Coordinators {
        self.shared.coordinators.clone()
    }

    /// Gives back the leases of this client and its clones now. A program that exits without this
    /// keeps other viewers out of their room for a few seconds.
    pub async fn close(self) {
        self.shared.session.close().await;
    }

    /// Makes a bucket. A name has up to 63 lowercase letters, digits, hyphens and dots.
    pub async fn create_bucket(&self, name: &str, access: Access) -> Result<BucketInfo> {
        names::check_bucket(name).map_err(Error::from_failure)?;
        let public = access == Access::Public;
        let request =
            &v1::CreateBucketRequest { request_id: random_id(), name: name.to_owned(), public, ..Default::default() };
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.create_bucket(request.clone()).await }).await?;
        Ok(BucketInfo::new(reply.bucket.unwrap_or_default()))
    }

    /// Removes an empty bucket.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        names::check_bucket(name).map_err(Error::from_failure)?;
        let request = &v1::DeleteBucketRequest { request_id: random_id(), name: name.to_owned() };
        self.catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_bucket(request.clone()).await }).await?;
        Ok(())
    }

    /// All buckets, by name.
    pub async fn buckets(&self) -> Result<Vec<BucketInfo>> {
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.list_buckets(v1::ListBucketsRequest {}).await });
        Ok(reply.await?.buckets.into_iter().map(BucketInfo::new).collect())
    }

    /// The objects whose keys start with `prefix`, in byte order. Pages are fetched as needed.
    pub fn list(&self, bucket: &str, prefix: &str) -> impl Stream<Item = Result<ObjectInfo>> + Send + Unpin + use<> {
        let first = v1::ListObjectsRequest { bucket: bucket.into(), prefix: prefix.into(), ..Default::default() };
        let pages = stream::try_unfold((self.clone(), Some(first)), |(client, request)| async move {
            let Some(request) = request else { return Ok(None) };
            let asked = &request;
            let page =
                client.catalogue(TIMEOUT, |mut rpc| async move { rpc.list_objects(asked.clone()).await }).await?;
            let last = page.objects.last().filter(|_| page.truncated);
            let next = last.map(|last| v1::ListObjectsRequest { start_after: last.key.clone(), ..request });
            let objects = stream::iter(page.objects.into_iter().map(|object| Ok(ObjectInfo::new(object))));
            Ok::<_, Error>(Some((objects, (client, next))))
        });
        Box::pin(pages.try_flatten())
    }

    /// Describes an object.
    ///
    /// If no object has exactly this key, one whose accents are encoded the other way (Unicode's NFC or NFD) is found
    /// instead, and [`ObjectInfo::key`] is its own. That holds for all reading, and never for storing or deleting.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<ObjectInfo> {
        self.look_up(bucket, key).await?.1.ok_or_else(|| no_such_object(bucket, key))
    }

    /// Removes an object at once. Those who have it open can still read it.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<()> {
        check_name(bucket, key)?;
        let request = &v1::DeleteObjectRequest { request_id: random_id(), bucket: bucket.into(), key: key.into() };
        self.catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_object(request.clone()).await }).await?;
        Ok(())
    }

    /// Opens an object's current version, and keeps it readable until the last user is dropped.
    pub async fn open(&self, bucket: &str, key: &str) -> Result<Object> {
        self.open_in_bucket(bucket, key).await?.1.ok_or_else(|| no_such_object(bucket, key))
    }

    /// For gateways, which must know a bucket's access even when the key is absent.
    #[doc(hidden)]
    pub async fn open_in_bucket(&self, bucket: &str, key: &str) -> Result<(BucketInfo, Option<Object>)> {
        let (bucket, info) = self.look_up(bucket, key).await?;
        Ok((bucket, info.map(|info| Object::hold(self.clone(), info)).transpose()?))
    }

    /// Reads a range of an object; `..` is all of it. See [`Object::read`].
    pub async fn read(&self, bucket: &str, key: &str, range: impl RangeBounds<u64>) -> Result<Reader> {
        self.open(bucket, key).await?.read(range).await
    }

    /// Plays an object. See [`Object::play`].
    pub async fn play(&self, bucket: &str, key: &str, options: PlayOptions) -> Result<Player> {
        self.open(bucket, key).await?.play(options).await
    }

    async fn look_up(&self, bucket: &str, key: &str) -> Result<(BucketInfo, Option<ObjectInfo>)> {
        let exact = self.look_up_exactly(bucket, key).await?;
        if exact.1.is_some() {
            return Ok(exact);
        }
        let spellings = names::other_spellings(key);
        let others = try_join_all(spellings.iter().map(|key| self.look_up_exactly(bucket, key))).await?;
        Ok(others.into_iter().find(|(_, object)| object.is_some()).unwrap_or(exact))
    }

    /// For a gateway that is about to change this very key, and so must not find another spelling of it.
    #[doc(hidden)]
    pub async fn look_up_exactly(&self, bucket: &str, key: &str) -> Result<(BucketInfo, Option<ObjectInfo>)> {
        check_name(bucket, key)?;
        let request = &v1::StatObjectRequest { bucket: bucket.into(), key: key.into() };
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.stat_object(request.clone()).await }).await?;
        Ok((BucketInfo::new(reply.bucket.unwrap_or_default()), reply.object.map(ObjectInfo::new)))
    }

    /// Calls the leader's catalogue.
    pub(crate) async fn catalogue<T, F>(
        &self,
        time_limit: Duration,
        call: impl Fn(CatalogueClient<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.leader(time_limit, move |channel| call(CatalogueClient::new(channel))).await
    }

    /// Makes any call at the leader.
    pub(crate) async fn leader<T, F>(&self, time_limit: Duration, call: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.shared.coordinators.call(time_limit, call).await.map_err(Error::from_failure)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

pub(crate) fn check_name(bucket: &str, key: &str) -> Result<()> {
    names::check_bucket(bucket).and_then(|()| names::check_key(key)).map_err(Error::from_failure)
}

pub(crate) fn no_such_object(bucket: &str, key: &str) -> Error {
    Error::NoSuchObject(format!("there is no object {}", quoted_name(bucket, key)))
}

/// Runs file I/O or long computation off the runtime's workers.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await)
}

/// A task's result. Its panic is the caller's.
pub(crate) fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
