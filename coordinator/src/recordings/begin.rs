//! Lets a writer in: it waits for any dead writer of the key to be cleared away, reserves room, and begins the recording.

use std::time::{Duration, Instant};

use capstan_proto::{
    failure::Failure,
    ids::{SessionId, random_id},
    names,
    recording::{MAX_BITS_PER_SECOND, MAX_RECORDINGS},
    units::BitRate,
    v1::{
        BeginRecordingRequest, BeginRecordingResponse, Reason, WritableBlob, WriterName,
        begin_recording_request::Predecessor,
    },
};
use metrics::counter;
use tokio::time::sleep;

use super::{
    context::{Recordings, copies_of},
    gauges::{GAPS, REFUSED},
    writers::Claim,
};
use crate::{
    catalogue::{
        command::Change,
        lifecycle,
        recordings::{self, BeginRecording, Found, WriteLease},
        records::{Description, Layout, ObjectName},
        requests::{self, check_id, require},
    },
    consensus::kv::View,
    layout::Policy,
    playback::WriteDemand,
};

const CLAIM_POLL: Duration = Duration::from_millis(100);
/// After this long the caller is told why it waits, and asks again.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(10);

impl Recordings {
    /// The caller has checked the writer's right to the bucket that it names, and adds the permits to the answer. A resumed
    /// recording may have been moved, so `check_bucket` tests the one that it is in.
    pub(crate) async fn begin(
        &self,
        request: BeginRecordingRequest,
        check_bucket: impl Fn(&str) -> Result<(), Failure>,
    ) -> Result<BeginRecordingResponse, Failure> {
        let (copies, session, predecessor) = (request.copies, SessionId(request.session_id), request.predecessor);
        let resumed = if let Some(Predecessor::Resumes(name)) = predecessor { Some(name) } else { None };
        let mut command = checked(request, resumed)?;
        let (existing, displaced) = self.await_key(&mut command, resumed).await?;
        let (writer_id, bucket) = (command.writer_id, command.name.bucket.clone());
        check_bucket(&bucket)?;
        self.fleet.await_warm_up().await;

        command.layout = match &existing {
            Some(found) => unpinned(found.object.layout),
            None => {
                let bucket =
                    self.catalogue.read(move |view| Ok(lifecycle::bucket(view, &bucket)?.describe(bucket))).await?;
                unpinned(requests::layout(
                    (None, copies),
                    (bucket.layout, bucket.copies),
                    self.fleet.read().active_disks(),
                )?)
            }
        };
        let placements = self.place(&command.name, command.layout, command.blob_id)?;
        command.drains = placements.drains;
        let rate = BitRate::from_bits_per_second(command.bits_per_second);
        let demand = WriteDemand { copies: copies_of(command.layout, &self.fleet.read()), rate, session };
        // A recording that was let in is never refused, so the same rate on the same key needs no room of its own.
        let former_rate =
            displaced.or(existing.as_ref().filter(|_| resumed.is_some()).map(|it| it.recording.bits_per_second));
        self.reserve(writer_id, demand, former_rate.is_some_and(|it| it >= command.bits_per_second), predecessor)?;

        let begun = self.catalogue.change(Change::BeginRecording(command)).await.map(|reply| reply.object.recording_id);
        self.writers.lock().settle(writer_id, begun.as_ref().ok().copied(), Instant::now());
        let recording_id = begun?;
        counter!(GAPS).increment(u64::from(resumed.is_none() && existing.is_some_and(|it| it.lease.is_none())));
        let describe = move |view: &dyn View| {
            let found = recordings::find(view, recording_id)?.ok_or_else(recordings::deleted)?;
            let lease = found.lease.filter(|lease| lease.writer_id == writer_id);
            let id = lease.ok_or_else(recordings::taken_over)?.blob_id;
            Ok((found.describe_fully(view)?, WritableBlob { id, ..WritableBlob::default() }))
        };
        let (recording, blob) = self.catalogue.read(describe).await?;
        Ok(BeginRecordingResponse { recording: Some(recording), blob: Some(blob), placements: Some(placements) })
    }

    /// Waits until no other writer has the key. Returns the recording that is there, and the rate of any writer that had to
    /// give way. A resumed recording may have been renamed, so this sets the command's name.
    async fn await_key(
        &self,
        command: &mut BeginRecording,
        resumed: Option<WriterName>,
    ) -> Result<(Option<Found>, Option<u64>), Failure> {
        let (since, mut displaced) = (Instant::now(), None);
        loop {
            let (name, required) =
                (command.name.clone(), command.must_match_metadata.then(|| command.description.metadata.clone()));
            let existing = self.catalogue.query(move |view| match resumed {
                Some(resumed) => {
                    recordings::find(view, resumed.recording_id)?.ok_or_else(recordings::deleted).map(Some)
                }
                None => recordings::to_append(view, &name, required.as_ref()),
            });
            let Some(found) = existing.await? else { return Ok((None, displaced)) };
            let present = WriterName { recording_id: found.object.recording_id, writer_id: found.recording.writer_id };
            if present.writer_id != command.writer_id && resumed.is_some_and(|resumed| resumed != present) {
                return Err(recordings::taken_over());
            }
            command.name.clone_from(&found.recording.name);
            let Some(WriteLease { bits_per_second, .. }) =
                found.lease.filter(|lease| lease.writer_id != command.writer_id)
            else {
                return Ok((Some(found), displaced));
            };
            if self.writers.lock().claim(present, resumed.is_some(), since, Instant::now()) == Claim::Refused {
                return Err(recordings::being_recorded(&command.name.key));
            }
            if since.elapsed() > CLAIM_TIMEOUT {
                let message =
                    "the last recording to this key cannot be finished until its disks are back and have room";
                return Err(Failure::unavailable(format!("{message}; see `capstan status`")));
            }
            displaced = Some(bits_per_second);
            sleep(CLAIM_POLL).await;
        }
    }

    fn reserve(
        &self,
        writer_id: u64,
        demand: WriteDemand,
        has_room: bool,
        predecessor: Option<Predecessor>,
    ) -> Result<(), Failure> {
        let mut writers = self.writers.lock();
        if has_room
            || matches!(predecessor, Some(Predecessor::Follows(name)) if writers.hand_over(name, writer_id, demand))
        {
            self.streams.change_recordings(|reserved| _ = reserved.insert(writer_id, demand));
        } else if writers.len() >= MAX_RECORDINGS {
            return Err(Failure::new(
                Reason::NoRoom,
                format!("a cluster has at most {MAX_RECORDINGS} recordings at once"),
            ));
        } else {
            let admitted = self.streams.admit_recording(writer_id, demand);
            admitted.inspect_err(|failure| counter!(REFUSED).increment(u64::from(failure.reason == Reason::NoRoom)))?;
        }
        writers.expect(writer_id, demand, Instant::now());
        Ok(())
    }
}

fn checked(request: BeginRecordingRequest, resumed: Option<WriterName>) -> Result<BeginRecording, Failure> {
    let BeginRecordingRequest { writer_id, bucket, key, bits_per_second, description, must_match_metadata, .. } =
        request;
    check_id("writer", writer_id)?;
    resumed.map_or(Ok(()), |resumed| check_id("writer", resumed.writer_id))?;
    names::check_bucket(&bucket)?;
    names::check_key(&key)?;
    require!(
        (1..=MAX_BITS_PER_SECOND).contains(&bits_per_second),
        "a recording's bit rate must be from 1bps to 10Gbps"
    );
    let description = Description::checked(description.unwrap_or_default())?;
    require!(description.lock.is_none(), "a recording can be given a lock of its own only once it has begun");
    Ok(BeginRecording {
        writer_id,
        name: ObjectName { bucket, key },
        bits_per_second,
        description,
        must_match_metadata: must_match_metadata && resumed.is_none(),
        version_id: random_id(),
        blob_id: random_id(),
        former_writer_id: resumed.map_or(0, |resumed| resumed.writer_id),
        ..BeginRecording::default()
    })
}

/// A recording's blocks go wherever there is a working disk, so it cannot follow a layout that dictates the disks.
fn unpinned(layout: Layout) -> Layout {
    if layout.is_pinned() { Layout::new(Policy::random(layout.copies), layout.is_default) } else { layout }
}
