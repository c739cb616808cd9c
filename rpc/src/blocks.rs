//! The caller's side of `ReadBlock` and `WriteBlock`. The gRPC framing is done here because tonic copies every message,
//! and these two calls carry all the media.
//!
//! The node's side does copy, so that a reply which a stalled client has not taken cannot pin a read's whole buffer.

use std::{convert::Infallible, mem};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use capstan_proto::{
    limits::{CHUNK_BYTES, MAX_MESSAGE_BYTES, PIECE_BYTES},
    v1::{
        ReadBlockRequest, ReadBlockResponse, WriteBlockRequest, WriteBlockResponse, WriteFinish, WriteHeader,
        write_block_request::Part,
    },
};
use http::{
    Request, Version,
    header::{CONTENT_TYPE, TE},
};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use prost::Message;
use tonic::{Code, Status, body::Body};
use tower::ServiceExt;

use crate::transport::{Channel, PREFIX_BYTES};

/// The protobuf key of `WriteBlockRequest.data`: field 2, with a length.
const DATA_KEY: u8 = 2 << 3 | 2;

/// Calls `Blocks.ReadBlock`.
pub async fn read(channel: Channel, request: &ReadBlockRequest) -> Result<ReadReplies, Status> {
    let mut frame = BytesMut::new();
    append(&mut frame, request);
    call(channel, "/capstan.v1.Blocks/ReadBlock", vec![frame.freeze()]).await.map(ReadReplies)
}

/// Calls `Blocks.WriteBlock`, and returns when the block is durable.
pub async fn write(channel: Channel, header: WriteHeader, data: &Bytes, checksum: u32) -> Result<(), Status> {
    let mut replies = call(channel, "/capstan.v1.Blocks/WriteBlock", write_frames(header, data, checksum)).await?;
    match (replies.next::<WriteBlockResponse>().await?, replies.next::<WriteBlockResponse>().await?) {
        (Some(_), None) => Ok(()),
        _ => Err(Status::internal("a write must have one reply")),
    }
}

/// What a node sends for a read.
pub struct ReadReplies(Replies);

impl ReadReplies {
    /// Returns the next reply, or `None` at the call's end. Its data is a slice of the connection's own buffer.
    pub async fn message(&mut self) -> Result<Option<ReadBlockResponse>, Status> {
        self.0.next().await
    }
}

fn append_prefix(frame: &mut BytesMut, message_bytes: usize) {
    frame.put_u8(0);
    frame.put_u32(message_bytes as u32);
}

fn append(frame: &mut BytesMut, message: &impl Message) {
    append_prefix(frame, message.encoded_len());
    message.encode(frame).expect("the frame grows");
}

/// Encodes a write as HTTP frames. A long piece of data is a frame of its own, uncopied; a short piece is cheaper to
/// copy.
fn write_frames(header: WriteHeader, data: &Bytes, checksum: u32) -> Vec<Bytes> {
    let (mut frames, mut frame) = (Vec::new(), BytesMut::new());
    let request = |part| WriteBlockRequest { part: Some(part) };
    append(&mut frame, &request(Part::Header(header)));
    for piece in data.chunks(PIECE_BYTES as usize).map(|piece| data.slice_ref(piece)) {
        let message = request(Part::Data(piece.clone()));
        if piece.len() < CHUNK_BYTES as usize {
            append(&mut frame, &message);
            continue;
        }
        append_prefix(&mut frame, message.encoded_len());
        frame.put_u8(DATA_KEY);
        prost::encode_length_delimiter(piece.len(), &mut frame).expect("the frame grows");
        frames.extend([frame.split().freeze(), piece]);
    }
    append(&mut frame, &request(Part::Finish(WriteFinish { checksum })));
    frames.push(frame.freeze());
    frames
}

async fn call(channel: Channel, path: &'static str, frames: Vec<Bytes>) -> Result<Replies, Status> {
    let frames = futures::stream::iter(frames.into_iter().map(|data| Ok::<_, Infallible>(Frame::data(data))));
    let head = Request::post(path).version(Version::HTTP_2).header(TE, "trailers");
    let request = head.header(CONTENT_TYPE, "application/grpc").body(Body::new(StreamBody::new(frames)));
    let response = channel.oneshot(request.expect("the head is constant")).await;
    let (head, body) = response.map_err(|error| Status::from_error(error.into()))?.into_parts();
    match Status::from_header_map(&head.headers) {
        Some(status) if status.code() != Code::Ok => Err(status),
        _ if !head.status.is_success() => Err(Status::unavailable(format!("the server answered {}", head.status))),
        _ => Ok(Replies::new(Body::new(body))),
    }
}

struct Replies {
    body: Body,
    /// The unread part of the last HTTP frame.
    frame: Bytes,
    /// The beginning of a message that is cut across frames.
    gathered: BytesMut,
}

impl Replies {
    fn new(body: Body) -> Self {
        Self { body, frame: Bytes::new(), gathered: BytesMut::new() }
    }

    /// Returns the next message. No data is lost if the future is cancelled.
    async fn next<T: Message + Default>(&mut self) -> Result<Option<T>, Status> {
        loop {
            if let Some(mut message) = self.take_message()? {
                message.advance(PREFIX_BYTES);
                return T::decode(message).map(Some).map_err(|error| Status::internal(error.to_string()));
            }
            match self.body.frame().await.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => self.frame = data,
                end => {
                    let status = end.and_then(|end| Status::from_header_map(end.err()?.trailers_ref()?));
                    return match status {
                        Some(status) if status.code() != Code::Ok => Err(status),
                        Some(_) if self.gathered.is_empty() => Ok(None),
                        _ => Err(Status::unavailable("the reply broke off")),
                    };
                }
            }
        }
    }

    /// Takes one whole message, with its gRPC prefix, or returns `None` if another frame is needed.
    fn take_message(&mut self) -> Result<Option<Bytes>, Status> {
        if self.gathered.is_empty()
            && let Some(length) = length_of(&self.frame)?.filter(|&length| length <= self.frame.len())
        {
            return Ok(Some(self.frame.split_to(length)));
        }
        while !self.frame.is_empty() {
            let missing = length_of(&self.gathered)?.unwrap_or(PREFIX_BYTES) - self.gathered.len();
            self.gathered.reserve(missing);
            self.gathered.put(self.frame.split_to(missing.min(self.frame.len())));
            if length_of(&self.gathered)? == Some(self.gathered.len()) {
                return Ok(Some(mem::take(&mut self.gathered).freeze()));
            }
        }
        // Even an empty slice would keep the frame's buffer alive.
        self.frame = Bytes::new();
        Ok(None)
    }
}

/// The length of the message that `bytes` begins with, including its prefix, or `None` if the prefix is incomplete.
fn length_of(bytes: &[u8]) -> Result<Option<usize>, Status> {
    let Some(&[is_compressed, ref length @ ..]) = bytes.first_chunk::<PREFIX_BYTES>() else { return Ok(None) };
    match u32::from_be_bytes(*length) as usize {
        length if is_compressed == 0 && length <= MAX_MESSAGE_BYTES => Ok(Some(PREFIX_BYTES + length)),
        _ => Err(Status::internal("a reply is compressed, or longer than a message may be")),
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;

    use super::*;

    fn replies(frames: impl IntoIterator<Item = Bytes>, status: Option<Status>) -> Replies {
        let trailers = status.map(|status| {
            let mut trailers = HeaderMap::new();
            status.add_header(&mut trailers).unwrap();
            Frame::trailers(trailers)
        });
        let frames: Vec<_> = frames.into_iter().map(Frame::data).chain(trailers).map(Ok::<_, Infallible>).collect();
        Replies::new(Body::new(StreamBody::new(futures::stream::iter(frames))))
    }

    fn framed(messages: &[impl Message]) -> Bytes {
        let mut all = BytesMut::new();
        messages.iter().for_each(|message| append(&mut all, message));
        all.freeze()
    }

    fn reply(length: usize) -> ReadBlockResponse {
        ReadBlockResponse { data: vec![vec![7; length].into()], ..Default::default() }
    }

    #[tokio::test]
    async fn messages_come_whole_however_they_are_cut_and_uncut_ones_are_not_copied() {
        let messages = [reply(3), ReadBlockResponse::default(), reply(300), reply(1)];
        let all = framed(&messages);
        for step in 1..=all.len() {
            let mut replies = replies(all.chunks(step).map(|frame| all.slice_ref(frame)), Some(Status::ok("")));
            for message in &messages {
                let found: ReadBlockResponse = replies.next().await.unwrap().unwrap();
                assert_eq!(&found, message);
                assert!(step < all.len() || found.data.iter().all(|it| all.as_ptr_range().contains(&it.as_ptr())));
            }
            assert_eq!(replies.next::<ReadBlockResponse>().await.unwrap(), None);
        }
    }

    #[tokio::test]
    async fn only_a_good_status_after_whole_messages_is_a_good_end() {
        let error = async |frame: &[u8], status| {
            let mut replies = replies([Bytes::copy_from_slice(frame)], status);
            replies.next::<ReadBlockResponse>().await.unwrap_err().message().to_owned()
        };
        assert_eq!(error(b"", None).await, "the reply broke off");
        assert_eq!(error(&framed(&[reply(9)])[..8], Some(Status::ok(""))).await, "the reply broke off");
        assert_eq!(error(b"\0\0", Some(Status::data_loss("damaged"))).await, "damaged");
        for prefix in [b"\x01\0\0\0\0", b"\0\xff\0\0\0"] {
            assert!(error(prefix, Some(Status::ok(""))).await.contains("compressed, or longer"));
        }
    }

    #[test]
    fn a_write_is_what_protobuf_would_make_of_it() {
        let (header, piece) = (WriteHeader { disk_id: 3, ..Default::default() }, PIECE_BYTES as usize);
        for (length, frame_count) in [(1, 1), (CHUNK_BYTES as usize, 3), (piece + 1, 3), (2 * piece, 5)] {
            let data: Bytes = (0..length).map(|at| (at % 251) as u8).collect();
            let mut parts = vec![Part::Header(header.clone())];
            parts.extend(data.chunks(piece).map(|piece| Part::Data(data.slice_ref(piece))));
            parts.push(Part::Finish(WriteFinish { checksum: 9 }));
            let requests: Vec<_> = parts.into_iter().map(|part| WriteBlockRequest { part: Some(part) }).collect();
            let frames = write_frames(header.clone(), &data, 9);
            assert_eq!(frames.len(), frame_count);
            assert!(frames.concat() == framed(&requests));
        }
    }
}
