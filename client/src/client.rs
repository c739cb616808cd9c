//! The entry point, [`Client`], with its calls on buckets and objects. Storing is in `put`, and listing in `listing`.

use std::{fmt, ops::RangeBounds, path::Path, sync::Arc, time::Duration};

use capstan_proto::{
    ids::random_id,
    names,
    v1::{self, catalogue_client::CatalogueClient},
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    leader::Coordinators,
    transport::Channel,
};
use futures::future::try_join_all;

use crate::{
    Access, BucketInfo, Error, Object, ObjectInfo, PlayOptions, Player, Reader, Result,
    connection::{Connection, Settings},
    info::quoted_name,
    leader::TIMEOUT,
    tasks::blocking,
};

/// A connection to a cluster. Clones are cheap and share it; most programs need one.
#[derive(Clone)]
pub struct Client {
    pub(crate) connection: Arc<Connection>,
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

    /// Connects with a cluster file that is already loaded, for Capstan's own commands. It is not stable.
    #[doc(hidden)]
    pub async fn connect_as(file: &ClusterFile, outlet: Option<v1::Outlet>) -> Result<Self> {
        Ok(Self { connection: Connection::open(file, Settings { outlet, ..Settings::default() }).await? })
    }

    /// The coordinators as this client knows them, for Capstan's own tests. It is not stable.
    #[doc(hidden)]
    pub fn coordinators(&self) -> Coordinators {
        self.connection.coordinators.clone()
    }

    /// Gives back the leases of this client and its clones now. A program that exits without this
    /// keeps other viewers out of their room for a few seconds.
    pub async fn close(self) {
        self.connection.session.close().await;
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

    /// Removes a bucket that has no objects, and nothing in its trash.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        names::check_bucket(name).map_err(Error::from_failure)?;
        let request = &v1::DeleteBucketRequest { request_id: random_id(), name: name.to_owned() };
        self.catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_bucket(request.clone()).await }).await?;
        Ok(())
    }

    /// Changes who may read a bucket through a gateway.
    pub async fn set_access(&self, name: &str, access: Access) -> Result<()> {
        let (name, public) = (name.to_owned(), Some(access == Access::Public));
        let request = &v1::UpdateBucketRequest { request_id: random_id(), name, public, ..Default::default() };
        self.catalogue(TIMEOUT, |mut rpc| async move { rpc.update_bucket(request.clone()).await }).await.map(drop)
    }

    /// Describes a bucket.
    pub async fn bucket(&self, name: &str) -> Result<BucketInfo> {
        let request = &v1::StatBucketRequest { name: name.to_owned() };
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.stat_bucket(request.clone()).await }).await?;
        Ok(BucketInfo::new(reply.bucket.unwrap_or_default()))
    }

    /// All buckets, by name.
    pub async fn buckets(&self) -> Result<Vec<BucketInfo>> {
        let reply = self.catalogue(TIMEOUT, |mut rpc| async move { rpc.list_buckets(v1::ListBucketsRequest {}).await });
        Ok(reply.await?.buckets.into_iter().map(BucketInfo::new).collect())
    }

    /// Describes an object.
    ///
    /// If no object has exactly this key, one whose accents are encoded the other way (Unicode's NFC or NFD) is found
    /// instead, and [`ObjectInfo::key`] is its own. That holds for all reading, and never for storing or deleting.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<ObjectInfo> {
        self.look_up(bucket, key).await?.1.ok_or_else(|| no_such_object(bucket, key))
    }

    /// Removes an object at once, to the trash if its bucket has one. Those who have it open can still read it.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<()> {
        check_name(bucket, key)?;
        let request = &v1::DeleteObjectRequest { request_id: random_id(), bucket: bucket.into(), key: key.into() };
        self.catalogue(TIMEOUT, |mut rpc| async move { rpc.delete_object(request.clone()).await }).await?;
        Ok(())
    }

    /// Opens an object's current version, and keeps it readable until the last user is dropped.
    pub async fn open(&self, bucket: &str, key: &str) -> Result<Object> {
        Object::hold(&self.connection, self.stat(bucket, key).await?)
    }

    /// Reads a range of an object; `..` is all of it. See [`Object::read`].
    pub async fn read(&self, bucket: &str, key: &str, range: impl RangeBounds<u64>) -> Result<Reader> {
        self.open(bucket, key).await?.read(range).await
    }

    /// Plays an object. See [`Object::play`].
    pub async fn play(&self, bucket: &str, key: &str, options: PlayOptions) -> Result<Player> {
        self.open(bucket, key).await?.play(options).await
    }

    pub(crate) async fn look_up(&self, bucket: &str, key: &str) -> Result<(BucketInfo, Option<ObjectInfo>)> {
        let exact = self.look_up_exactly(bucket, key).await?;
        if exact.1.is_some() {
            return Ok(exact);
        }
        let other_forms = names::other_spellings(key);
        let others = try_join_all(other_forms.iter().map(|key| self.look_up_exactly(bucket, key))).await?;
        Ok(others.into_iter().find(|(_, object)| object.is_some()).unwrap_or(exact))
    }

    pub(crate) async fn look_up_exactly(&self, bucket: &str, key: &str) -> Result<(BucketInfo, Option<ObjectInfo>)> {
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
        self.connection.catalogue(time_limit, call).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

/// Fails unless both names are valid.
pub fn check_name(bucket: &str, key: &str) -> Result<()> {
    names::check_bucket(bucket).and_then(|()| names::check_key(key)).map_err(Error::from_failure)
}

/// The error for a key that has no object.
pub fn no_such_object(bucket: &str, key: &str) -> Error {
    Error::NoSuchObject(format!("there is no object {}", quoted_name(bucket, key)))
}
