//! An upload that is fed piece by piece, and may wait between pieces for as long as its file stays open.

use std::io;

use bytes::Bytes;
use capstan_client::{
    Client, ObjectInfo,
    internal::{Upload, connection, request_for_copy},
};
use capstan_proto::v1::BeginUploadRequest;
use fuser::Errno;
use futures::{SinkExt, StreamExt, channel::mpsc};
use tokio_util::{io::StreamReader, task::AbortOnDropHandle};

use crate::errno::{Result, errno};

/// The pieces that may wait for the upload to take them.
const QUEUED_PIECES: usize = 4;

/// The name under which a file is to be stored.
pub(crate) struct Destination<'a> {
    pub(crate) client: &'a Client,
    pub(crate) bucket: &'a str,
    pub(crate) key: String,
}

/// Dropping it frees whatever has been sent.
pub(super) struct OpenUpload {
    key: String,
    pieces: mpsc::Sender<Bytes>,
    task: AbortOnDropHandle<capstan_client::Result<Upload>>,
}

impl OpenUpload {
    /// Begins an upload with the copies, layout and block size of `model`, or else the bucket's.
    pub(super) fn begin(destination: &Destination, model: Option<ObjectInfo>) -> Self {
        let (key, connection) = (destination.key.clone(), connection(destination.client).clone());
        let mut request =
            BeginUploadRequest { bucket: destination.bucket.to_owned(), key: key.clone(), ..Default::default() };
        let (pieces, received) = mpsc::channel(QUEUED_PIECES);
        let task = tokio::spawn(async move {
            if let Some(model) = model {
                request = request_for_copy(&connection, &model, &request.bucket, &request.key).await?;
            }
            let mut upload = Upload::begin(connection, &request, None).await?;
            upload.write_all(StreamReader::new(received.map(io::Result::Ok))).await?;
            Ok(upload)
        });
        Self { key, pieces, task: AbortOnDropHandle::new(task) }
    }

    /// Adds the next bytes. An upload that has failed is used up, so it is handed back only on success.
    pub(super) async fn send(mut self, piece: Bytes) -> Result<Self> {
        match self.pieces.send(piece).await {
            Ok(()) => Ok(self),
            Err(_) => self.finish().await.and(Err(Errno::EIO)),
        }
    }

    /// Waits until all that was sent is durable. Returns the upload, to be committed, and its key.
    pub(super) async fn finish(self) -> Result<(Upload, String)> {
        drop(self.pieces);
        Ok((self.task.await.expect("an upload does not panic").map_err(errno)?, self.key))
    }
}
