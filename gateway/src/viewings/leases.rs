//! Asks the leader for a viewing's lease.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_client::{
    Error, Lease,
    internal::{self, Admission, Applicant, LeaseRequest, Session},
};
use capstan_proto::{
    timing::GATEWAY_SILENCE,
    v1::{self, ViewerKeys},
};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::viewing::{State, Status, Title, Viewing};
use crate::followers::Followers;

const ADOPTION_POLL: Duration = Duration::from_millis(150);
/// How long a returning viewer stands in line before it asks anew, and how long it waits after a failure.
const LINE_WAIT: Duration = Duration::from_secs(600);
pub(super) const LINE_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Leases {
    pub(super) session: Arc<Session>,
    /// Set if the gateway has a cache.
    pub(super) followers: Option<Arc<Followers>>,
}

/// A request for a lease.
pub(super) struct Application<'a> {
    pub(super) viewing: &'a Viewing,
    pub(super) title: &'a Title,
    pub(super) arrival: v1::Arrival,
    /// How long to stand in line.
    pub(super) wait: Duration,
    /// The limit on each call, if the viewer has another way to be served.
    pub(super) time_limit: Option<Duration>,
}

pub(super) struct Granted {
    pub(super) lease: Lease,
    /// The viewing at another gateway that it was taken from.
    pub(super) adopted_id: Option<u64>,
}

pub(super) struct Denied {
    pub(super) error: Error,
    /// Gateways that have room, if only this one has none.
    pub(super) gateway_urls: Vec<String>,
}

impl<'a> Application<'a> {
    /// For a viewer at `offset`, who takes over no viewing at another gateway and does not wait.
    pub(super) fn new(viewing: &'a Viewing, title: &'a Title, offset: u64) -> Self {
        let arrival = v1::Arrival {
            title: viewing.title,
            viewer: Some(ViewerKeys { source: viewing.viewer.source(), ..Default::default() }),
            position: offset,
            is_newcomer: true,
            is_returning: false,
            playlist: title.presentation.as_ref().map(|presentation| presentation.describe()),
        };
        Self { viewing, title, arrival, wait: Duration::ZERO, time_limit: None }
    }
}

impl Leases {
    /// Asks for a lease. If the viewer may have come from a gateway that has only just died, it goes on asking until the
    /// leader would know.
    pub(super) async fn apply(&self, application: &Application<'_>) -> Result<Granted, Denied> {
        let deadline = Instant::now() + GATEWAY_SILENCE + ADOPTION_POLL;
        loop {
            let applicant = Applicant { arrival: application.arrival.clone(), answer: Default::default() };
            let outcome = match application.time_limit {
                None => self.ask(application, &applicant).await,
                Some(limit) => timeout(limit, self.ask(application, &applicant))
                    .await
                    .unwrap_or_else(|_| Err(Error::Unavailable("the leader did not answer in time".to_owned()))),
            };
            let v1::AdmitViewerResponse { adopted_id, gateway_urls, may_adopt, .. } = applicant.answer.into_inner();
            match outcome {
                Ok(lease) => return Ok(Granted { lease, adopted_id: Some(adopted_id).filter(|&id| id != 0) }),
                Err(_) if may_adopt && Instant::now() < deadline => sleep(ADOPTION_POLL).await,
                Err(error) => return Err(Denied { error, gateway_urls }),
            }
        }
    }

    pub(super) async fn ask(&self, application: &Application<'_>, applicant: &Applicant) -> Result<Lease, Error> {
        let &Application { viewing, title: Title { object, presentation, .. }, wait, .. } = application;
        let (version_id, rate) = (object.info().version, viewing.rate);
        let request = LeaseRequest { version_id, rate, follows: false, wait, applicant: Some(applicant) };
        let admission = match (presentation, &self.followers) {
            (Some(presentation), Some(_)) if presentation.is_live() => {
                presentation.live_audience.admit(&self.session, request).await?
            }
            // Followers keep their distance in a title whose size is known.
            (None, Some(followers)) if !object.info().is_recording => {
                followers.admit(object, request, applicant.arrival.position).await?
            }
            _ => self.session.admit(request).await.map(|(guard, terms)| Admission::own(Arc::new(guard), terms))?,
        };
        internal::lease(object, rate, admission).await
    }

    /// Puts a viewing that has lost its lease first in line. It must have its title.
    pub(super) fn wait_in_line(&self, viewing: &Arc<Viewing>, state: &mut State) {
        let (leases, viewing) = (self.clone(), viewing.clone());
        let title = state.title.clone().expect("a viewing that is being served has its title");
        let offset = state.tracks[0].position.map_or(0, |position| position.offset);
        // The task and the viewing hold each other until the status changes, which the sweep sees to.
        let task = tokio::spawn(async move {
            let mut application = Application { wait: LINE_WAIT, ..Application::new(&viewing, &title, offset) };
            application.arrival.is_returning = true;
            let granted = loop {
                match leases.apply(&application).await {
                    Ok(granted) => break granted,
                    Err(_) => sleep(LINE_PAUSE).await,
                }
            };
            let mut state = viewing.state.lock();
            if matches!(state.status, Status::Waiting(_)) {
                state.set_status(Status::Admitted(granted.lease));
            }
        });
        state.set_status(Status::Waiting(AbortOnDropHandle::new(task)));
    }
}
