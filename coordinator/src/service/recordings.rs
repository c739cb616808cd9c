//! The Recordings service. It checks the caller's rights and adds the permits, and `crate::recordings` does the rest.

use capstan_proto::{
    failure::Failure,
    ids::SessionId,
    limits::MAX_LIST_OBJECTS,
    names,
    v1::{recordings_server::Recordings, report_outcome::Outcome, *},
};
use capstan_rpc::trust::{
    Access::{Read, Write},
    Holder,
};
use tonic::Request;

use super::{
    call::{Answer, Services, answer, authorize, with_permit},
    playback::scoped_id,
};
use crate::{
    catalogue::{
        recordings::{self, Found},
        records,
    },
    consensus::kv::View,
};

/// Finds a recording that the caller may read.
fn readable(view: &dyn View, caller: &Holder, id: u64) -> Result<Found, Failure> {
    let found = recordings::find(view, id)?.ok_or_else(recordings::deleted)?;
    caller.check_bucket(&found.recording.name.bucket, Read).map(|()| found)
}

#[tonic::async_trait]
impl Recordings for Services {
    async fn begin_recording(&self, request: Request<BeginRecordingRequest>) -> Answer<BeginRecordingResponse> {
        let ((caller, request), term) = (authorize(request, Write, |it| &it.bucket)?, self.leader.term().await?);
        // A node of 0.1.0 keeps no tails, and a gateway of that release would cache a growing object as whole.
        term.releases.check_all_upgraded("recording").await?;
        let session_id = scoped_id(&caller, request.session_id);
        let check_bucket = |bucket: &str| caller.check_bucket(bucket, Write);
        let mut begun = term.recordings.begin(BeginRecordingRequest { session_id, ..request }, check_bucket).await?;
        begun.blob.iter_mut().for_each(|blob| blob.permit = self.secret.permit(&caller, blob.id, Write));
        answer(begun)
    }

    async fn report_recordings(&self, request: Request<ReportRecordingsRequest>) -> Answer<ReportRecordingsResponse> {
        // A writer's id is its proof, so it may go on after its recording has been moved to another bucket.
        let (caller, ReportRecordingsRequest { session_id, reports }) = (Holder::of(&request), request.into_inner());
        caller.check_bucket(caller.buckets.first().map_or("", String::as_str), Write)?;
        let (term, session) = (self.leader.term().await?, SessionId(scoped_id(&caller, session_id)));
        let mut outcomes = term.recordings.report(session, reports, &term.index_queue).await?;
        for outcome in &mut outcomes {
            if let Outcome::Receipt(Receipt { next_blob: Some(blob), .. }) = outcome {
                blob.permit = self.secret.permit(&caller, blob.id, Write);
            }
        }
        answer(ReportRecordingsResponse {
            outcomes: outcomes.into_iter().map(|it| ReportOutcome { outcome: Some(it) }).collect(),
        })
    }

    async fn get_recording(&self, request: Request<GetRecordingRequest>) -> Answer<GetRecordingResponse> {
        let (caller, GetRecordingRequest { id, bucket, key }) = (Holder::of(&request), request.into_inner());
        if id == 0 {
            caller.check_bucket(&bucket, Read)?;
            names::check_bucket(&bucket).and_then(|()| names::check_key(&key))?;
        }
        let reader = caller.clone();
        let read = move |view: &dyn View| {
            let name = records::ObjectName { bucket, key };
            let found = if id == 0 { recordings::named(view, &name)? } else { readable(view, &reader, id)? };
            Ok((found.recording.writer_id, found.object.version_id, found.describe_fully(view)?))
        };
        let (writer_id, version_id, mut status) = self.catalogue.query(read).await?;
        let term = self.hold(version_id).await?;
        status.object = status.object.map(|object| with_permit(&self.secret, &caller, object));
        let mut open_blocks = term.recordings.add_progress(&mut status, writer_id);
        // The writer names the open blocks, so a permit is given only for a blob that is the recording's own.
        let blob_of =
            |block: &OpenBlock| block.place.as_ref().and_then(|place| place.block).unwrap_or_default().blob_id;
        let id = status.id;
        let lease =
            self.catalogue.read(move |view| Ok(recordings::find(view, id)?.and_then(|found| found.lease))).await?;
        open_blocks
            .retain(|block| lease.is_some_and(|lease| [lease.blob_id, lease.next_blob_id].contains(&blob_of(block))));
        open_blocks.iter_mut().for_each(|block| block.permit = self.secret.permit(&caller, blob_of(block), Read));
        let disks = term.recordings.addresses_for(&open_blocks);
        answer(GetRecordingResponse { recording: Some(status), open_blocks, disks })
    }

    async fn list_recordings(&self, request: Request<ListRecordingsRequest>) -> Answer<ListRecordingsResponse> {
        let after_id = request.get_ref().after_id;
        let read = move |view: &dyn View| {
            let leases = after_id.checked_add(1).into_iter().flat_map(|start| recordings::leases(view, start));
            let found = leases
                .take(MAX_LIST_OBJECTS as usize)
                .filter_map(|row| row.and_then(|(id, _)| recordings::find(view, id)).transpose());
            Ok(found.collect::<Result<Vec<_>, _>>()?)
        };
        let (found, term) = (self.catalogue.query(read).await?, self.leader.term().await?);
        let describe = |found: Found| {
            let (writer_id, mut status) = (found.recording.writer_id, found.describe());
            term.recordings.add_progress(&mut status, writer_id);
            status
        };
        answer(ListRecordingsResponse { recordings: found.into_iter().map(describe).collect() })
    }
}
