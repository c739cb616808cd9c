//! Answers a viewer's look-ups from its viewing while no leader does, and after its title has been renamed, so that it
//! can still seek and resume.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use capstan_client::{
    BucketInfo, Object,
    internal::{TIMEOUT, connection},
};
use capstan_proto::{
    names::other_spellings,
    v1::{self, titles_client::TitlesClient},
    version::lacks_call,
};
use tokio::time::timeout;

use super::{Viewings, viewer::Viewer, viewing::Title};
use crate::{digest::title_id, problem::Problem};

/// How long a viewer who is in waits for the leader: while that seems to be well, and once it has missed a renewal.
const PATIENCE: Duration = Duration::from_millis(500);
const LITTLE_PATIENCE: Duration = Duration::from_millis(25);

/// What a request names, and who is asking.
pub(crate) struct LookUp<'a> {
    pub(crate) bucket: &'a str,
    pub(crate) key: &'a str,
    pub(crate) viewer: &'a Viewer,
    /// The id of the link or the access key. Only one that the leader has accepted for this viewing will do.
    pub(crate) credential: &'a Option<Bytes>,
    /// Whether it asks for anything but the object's beginning.
    pub(crate) is_seek: bool,
    /// Whether it comes from a program that manages files, which must see that a name has gone.
    pub(crate) is_program: bool,
}

impl Viewings {
    pub(crate) fn patience(&self) -> Duration {
        if self.leases.session.is_in_touch() { PATIENCE } else { LITTLE_PATIENCE }
    }

    /// Returns what the leader finds, or if it is slow or absent, what the viewer has been watching.
    pub(crate) async fn look_up(
        &self,
        look_up: &LookUp<'_>,
        at_leader: impl Future<Output = Result<(BucketInfo, Option<Object>), Problem>>,
    ) -> Result<(BucketInfo, Option<Object>), Problem> {
        let mut at_leader = pin!(at_leader);
        match timeout(self.patience(), &mut at_leader).await {
            Ok(Err(Problem::RevokedLink)) => {
                self.forget_credential(look_up);
                Err(Problem::RevokedLink)
            }
            Ok(found) => Ok(self.or_renamed(look_up, found?).await),
            Err(_) => match self.recall(look_up) {
                Some(recalled) => Ok(recalled),
                None => Ok(self.or_renamed(look_up, at_leader.await?).await),
            },
        }
    }

    /// Fills in what the viewer has been watching, if its key names nothing because the title has been renamed. A player
    /// cannot learn a new URL in mid-film. A title that has been deleted stays gone.
    async fn or_renamed(
        &self,
        look_up: &LookUp<'_>,
        (bucket, found): (BucketInfo, Option<Object>),
    ) -> (BucketInfo, Option<Object>) {
        if found.is_some() || look_up.is_program {
            return (bucket, found);
        }
        let Some((_, Some(watched))) = self.recall(look_up) else { return (bucket, None) };
        let request = v1::StatVersionRequest { version_id: watched.info().version };
        let ask = |channel| async move {
            match TitlesClient::new(channel).stat_version(request).await {
                // Nothing can be renamed while a coordinator runs release 0.1.0.
                Err(status) if lacks_call(&status) => Ok(tonic::Response::new(v1::StatVersionResponse::default())),
                outcome => outcome,
            }
        };
        // If the leader is slow now, the viewer goes on as it would with no leader.
        let answer = timeout(self.patience(), connection(&self.client).leader(TIMEOUT, ask)).await;
        let is_deleted = matches!(answer, Ok(Ok(v1::StatVersionResponse { current: false })));
        (bucket, Some(watched).filter(|_| !is_deleted))
    }

    /// Keeps a link that the leader has refused from working again the next time that the leader is slow.
    fn forget_credential(&self, &LookUp { bucket, key, viewer, credential, .. }: &LookUp<'_>) {
        let presentations = self.presentations.naming(bucket, key).into_iter().map(|it| it.title_id);
        let spellings = [key.to_owned()].into_iter().chain(other_spellings(key)).map(|key| title_id(bucket, &key));
        for id in presentations.chain(spellings) {
            for candidate in self.table.lock().of_viewer(id, viewer) {
                let state = &mut *candidate.viewing.state.lock();
                // No link has an empty id, whereas `None` would match a request that shows no link.
                if let Some(title) = state.title.as_mut().filter(|title| title.credential == *credential) {
                    title.credential = Some(Bytes::new());
                }
            }
        }
    }

    pub(crate) fn recall(&self, look_up: &LookUp<'_>) -> Option<(BucketInfo, Option<Object>)> {
        let &LookUp { bucket, key, viewer, credential, is_seek, .. } = look_up;
        let title_of = |id, is_wanted: &dyn Fn(bool) -> bool| -> Option<Title> {
            let candidates = self.table.lock().of_viewer(id, viewer);
            let titles = candidates.iter().filter(|it| is_wanted(it.is_own)).filter_map(|it| {
                let state = it.viewing.state.lock();
                state.title.clone().filter(|title| !state.is_probing() && title.credential == *credential)
            });
            titles.max_by_key(|title| title.object.info().modified)
        };
        for presentation in self.presentations.naming(bucket, key) {
            if let Some((title, object)) = title_of(presentation.title_id, &|_| true).zip(presentation.recall(key)) {
                return Some((title.bucket, Some(object)));
            }
        }
        // Somebody who only looks like a viewer, and asks for the beginning, is a newcomer who must get the newest version.
        let mut spellings = [key.to_owned()].into_iter().chain(other_spellings(key));
        let title = spellings.find_map(|key| title_of(title_id(bucket, &key), &|is_own| is_own || is_seek))?;
        title.presentation.is_none().then(|| (title.bucket, Some(title.object)))
    }
}
