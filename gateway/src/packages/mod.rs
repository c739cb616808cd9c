//! What a gateway keeps in memory in order to package titles: each one's `plan`, an MP4's sample tables, and `cues`.
//!
//! A plan comes from the title's stored index, so a playlist needs no disk. A title that has no full index yet is read
//! through when it is first asked for, ahead of its turn in `backfill`. Each kind of thing has a `cache` that all viewers
//! share.

mod cache;
mod cues;
mod plan;

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_client::{
    Client, Object,
    internal::{self, blocking},
};
use capstan_media::{needs_index, package::Tables, subtitles::Cue};
use capstan_proto::limits::{MIB, PROBE_BYTES};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::{sync::Semaphore, time::timeout};

pub(crate) use self::plan::Plan;
use self::{cache::Cache, cues::CueKey};
use crate::{backfill, problem::Problem};

const PLAN_BYTES: usize = 256 << 20;
const TABLE_BYTES: usize = 512 << 20;
const CUE_BYTES: usize = 128 << 20;
/// What a plan is counted as while it is loaded.
const EXPECTED_PLAN_BYTES: usize = 256 << 10;
/// The most titles that are read through at once.
const MAX_SCANS: usize = 4;
/// How long a request waits for that, unless it has asked to wait longer.
const SCAN_PATIENCE: Duration = Duration::from_secs(20);
/// How long a list of tracks waits, before it goes by this much of the title's start.
const GLANCE_PATIENCE: Duration = Duration::from_secs(1);
const GLANCE_BYTES: u64 = 8 * MIB as u64;
const READS_AT_ONCE: usize = 4;

/// Where a plan came from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Index,
    Scan,
    Glance,
}

pub(crate) struct Packages {
    client: Client,
    plans: Cache<(u64, Origin), Plan>,
    tables: Cache<u64, Tables>,
    cues: Cache<CueKey, Vec<Cue>>,
    scans: Arc<Semaphore>,
}

impl Packages {
    pub(crate) fn new(client: Client) -> Self {
        let (plans, tables, cues) = (Cache::new(PLAN_BYTES), Cache::new(TABLE_BYTES), Cache::new(CUE_BYTES));
        Self { client, plans, tables, cues, scans: Arc::new(Semaphore::new(MAX_SCANS)) }
    }

    /// The object's plan. If it must be indexed first, that is waited for, for up to `wait` if that is longer than usual.
    pub(crate) async fn plan(&self, object: &Object, wait: Duration) -> Result<Arc<Plan>, Problem> {
        match self.stored_plan(object).await? {
            Some(plan) => Ok(plan),
            None => within(wait.max(SCAN_PATIENCE), self.scan(object)).await,
        }
    }

    /// A plan that is good for listing the tracks, and is not waited for long.
    pub(crate) async fn outline(&self, object: &Object) -> Result<Arc<Plan>, Problem> {
        if let Some(plan) = self.stored_plan(object).await? {
            return Ok(plan);
        }
        if let Ok(scanned) = timeout(GLANCE_PATIENCE, self.scan(object)).await {
            return scanned;
        }
        let (key, start) = ((object.info().version, Origin::Glance), object.clone());
        let glance = self.plans.get(key, EXPECTED_PLAN_BYTES, async move {
            let index = backfill::read_index(&start, GLANCE_BYTES, None).await?;
            let plan = Plan::new(index.as_ref(), start.info()).filter(|plan| plan.package().is_ok());
            plan.map(Plan::sized).ok_or(Problem::Indexing)
        });
        match within(SCAN_PATIENCE, glance).await {
            Ok(plan) => Ok(plan),
            Err(_) => within(SCAN_PATIENCE, self.scan(object)).await,
        }
    }

    /// The plan, unless the object must be read for it.
    async fn stored_plan(&self, object: &Object) -> Result<Option<Arc<Plan>>, Problem> {
        let (version, object) = (object.info().version, object.clone());
        let known = [Origin::Index, Origin::Scan].into_iter().find_map(|origin| self.plans.loaded(&(version, origin)));
        if known.is_some() || needs_index(internal::rate_of(object.info()).1) {
            return Ok(known);
        }
        let load = async move {
            let index = internal::fetch_index(&object).await?;
            // An object that has a rate but no index, or only an estimate, was given that rate.
            let is_final = index.as_ref().map_or(object.info().bit_rate.is_none(), |index| !index.is_estimate());
            let plan = blocking(move || Plan::new(index.as_ref(), object.info())).await;
            plan.filter(|_| is_final).map(Plan::sized).ok_or(Problem::Indexing)
        };
        match self.plans.get((version, Origin::Index), EXPECTED_PLAN_BYTES, load).await {
            Err(Problem::Indexing) => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    /// Indexes the object from its bytes, and gives the leader the index if it has none.
    async fn scan(&self, object: &Object) -> Result<Arc<Plan>, Problem> {
        let (client, scans, object) = (self.client.clone(), self.scans.clone(), object.clone());
        let key = (object.info().version, Origin::Scan);
        let load = async move {
            let _turn = scans.acquire().await;
            let (index, info) = (backfill::read_index(&object, u64::MAX, None).await?, object.info().clone());
            if needs_index(internal::rate_of(&info).1) {
                let stored = backfill::store_index(client, &info, index.as_ref());
                tokio::spawn(async {
                    stored.await.inspect_err(|error| tracing::debug!(%error, "cannot store an index"))
                });
            }
            // Reading it again would give the same, so a plan that cannot be opened is remembered as a refusal.
            Ok(blocking(move || Plan::new(index.as_ref(), &info)).await.unwrap_or_else(Plan::unreadable).sized())
        };
        self.plans.get(key, EXPECTED_PLAN_BYTES, load).await
    }

    /// Fails if the title has sample tables, and the tables of those that are playing leave no room for them.
    pub(crate) fn check_room_for_tables(&self, object: &Object, plan: &Plan) -> Result<(), Problem> {
        let source = plan.package()?.tables_source();
        source.map_or(Ok(()), |source| self.tables.check_room(&object.info().version, table_bytes(&source)))
    }

    /// Starts to load the title's sample tables, if it has any. They stay in memory while they are held.
    pub(crate) fn tables(
        &self,
        object: &Object,
        plan: &Arc<Plan>,
    ) -> impl Future<Output = Result<Option<Arc<Tables>>, Problem>> + use<> {
        let (version, object, plan) = (object.info().version, object.clone(), plan.clone());
        let load = plan.description().and_then(|package| package.tables_source()).map(|source| {
            let bytes = table_bytes(&source);
            self.tables.get(version, bytes, async move {
                let moov = read(&object, source).await?;
                blocking(move || Ok((plan.description().ok_or(Problem::Unreadable)?.tables(&moov)?, bytes))).await
            })
        });
        async { futures::future::OptionFuture::from(load).await.transpose() }
    }
}

/// Tables keep their source, and add an index of it.
fn table_bytes(source: &Range<u64>) -> usize {
    (source.end - source.start) as usize / 32 * 33
}

async fn within<T>(patience: Duration, load: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    timeout(patience, load).await.unwrap_or(Err(Problem::Indexing))
}

/// Reads a range in parts that are small enough to go ahead of downloads, since a viewer is waiting for it.
async fn read(object: &Object, range: Range<u64>) -> Result<Bytes, Problem> {
    let starts = (range.start..range.end).step_by(PROBE_BYTES as usize);
    let read_part =
        |start: u64| async move { object.read(start..range.end.min(start + PROBE_BYTES)).await?.bytes().await };
    let mut parts = stream::iter(starts).map(read_part).buffered(READS_AT_ONCE);
    let mut whole = Vec::with_capacity((range.end - range.start) as usize);
    while let Some(part) = parts.try_next().await? {
        whole.extend_from_slice(&part);
    }
    Ok(whole.into())
}
