//! Sends a message's largest field from where it is, which spares a copy into the encoder's buffer.
//!
//! Protobuf fields may come in any order, and a message field that comes twice is merged. So the field can follow
//! the rest of the encoded message, and the receiver sees an ordinary one.

use bytes::{Buf, BufMut, Bytes};
use futures::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyStream, StreamBody};
use prost::encoding::{WireType, encode_key, encode_varint};
use tonic::Status;
use tonic::body::Body;

use crate::proto::{Cells, WriteShardRequest};

/// Below this, a write to the socket of its own costs more than the copy.
const MIN_PAYLOAD_BYTES: usize = 64 << 10;
const CELLS_DATA: u32 = 1;
const REQUEST_CELLS: u32 = 6;

/// Travels in the extensions of a request or reply that has exactly one message.
#[derive(Clone)]
struct Payload {
    /// The keys and lengths that lead to the field.
    lead: Vec<u8>,
    bytes: Bytes,
}

impl Payload {
    /// Empties `field`, if it is large. `path` has the field numbers from the innermost message outwards.
    fn take(field: &mut Bytes, path: &[u32]) -> Option<Self> {
        if field.len() < MIN_PAYLOAD_BYTES {
            return None;
        }
        let enclose = |inner: Vec<u8>, &number: &u32| {
            let mut lead = Vec::new();
            encode_key(number, WireType::LengthDelimited, &mut lead);
            encode_varint((inner.len() + field.len()) as u64, &mut lead);
            [lead, inner].concat()
        };
        Some(Self { lead: path.iter().fold(Vec::new(), enclose), bytes: std::mem::take(field) })
    }

    /// `message` is as gRPC frames it: a flag for compression, the length, and the fields.
    fn after(self, mut message: Bytes) -> Result<[Bytes; 2], Status> {
        let (flag, length) = (message.try_get_u8(), message.try_get_u32());
        if (flag, length) != (Ok(0), Ok(message.len() as u32)) {
            return Err(Status::internal("a payload needs one whole message before it"));
        }
        let mut head = vec![0];
        head.put_u32((message.len() + self.lead.len() + self.bytes.len()) as u32);
        head.extend_from_slice(&message);
        head.extend_from_slice(&self.lead);
        Ok([head.into(), self.bytes])
    }

    fn append_to(self, body: Body) -> Body {
        let mut payload = Some(self);
        let extend = move |frame: Result<Frame<Bytes>, Status>| {
            let message = frame.as_ref().ok().and_then(Frame::data_ref).cloned();
            stream::iter(match message.and_then(|message| Some(payload.take()?.after(message))) {
                Some(Ok(parts)) => parts.map(Frame::data).map(Ok).into(),
                Some(Err(status)) => vec![Err(status)],
                None => vec![frame],
            })
        };
        Body::new(StreamBody::new(BodyStream::new(body).flat_map(extend)))
    }
}

/// For a channel that has `complete_request` in it.
pub(super) fn shard_request(mut message: WriteShardRequest) -> tonic::Request<WriteShardRequest> {
    let payload = message.cells.as_mut().and_then(|cells| Payload::take(&mut cells.data, &[CELLS_DATA, REQUEST_CELLS]));
    let mut request = tonic::Request::new(message);
    payload.map(|payload| request.extensions_mut().insert(payload));
    request
}

/// For a service under [`serve`](super::serve), which completes the reply.
pub fn cells_reply(mut cells: Cells) -> tonic::Response<Cells> {
    let payload = Payload::take(&mut cells.data, &[CELLS_DATA]);
    let mut reply = tonic::Response::new(cells);
    payload.map(|payload| reply.extensions_mut().insert(payload));
    reply
}

pub(super) fn complete_request(mut request: http::Request<Body>) -> http::Request<Body> {
    match request.extensions_mut().remove::<Payload>() {
        Some(payload) => request.map(|body| payload.append_to(body)),
        None => request,
    }
}

pub(super) fn complete_reply(mut reply: http::Response<Body>) -> http::Response<Body> {
    match reply.extensions_mut().remove::<Payload>() {
        Some(payload) => reply.map(|body| payload.append_to(body)),
        None => reply,
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, Full};
    use prost::Message;

    use super::*;

    const LENGTHS: [usize; 6] = [0, MIN_PAYLOAD_BYTES - 1, MIN_PAYLOAD_BYTES, (2 << 20) - 1, 2 << 20, 4 << 20];

    fn cells(length: usize) -> Cells {
        Cells { data: (0..length).map(|nth| (nth % 251) as u8).collect(), checksums: "sums".into() }
    }

    fn framed(message: &impl Message) -> Bytes {
        [&[0][..], &(message.encoded_len() as u32).to_be_bytes(), &message.encode_to_vec()].concat().into()
    }

    fn unframed<T: Message + Default>(mut bytes: Bytes) -> T {
        assert_eq!((bytes.get_u8(), bytes.get_u32() as usize), (0, bytes.len()));
        T::decode(bytes).unwrap()
    }

    #[tokio::test]
    async fn a_shard_arrives_as_the_request_that_it_was_taken_from() {
        for length in LENGTHS {
            let sent =
                WriteShardRequest { slot: 7, cells: Some(cells(length)), ticket: "t".into(), ..Default::default() };
            let (_, extensions, rest) = shard_request(sent.clone()).into_parts();
            assert!(rest.encoded_len() < MIN_PAYLOAD_BYTES + 64);
            let mut request = http::Request::new(Body::new(Full::new(framed(&rest))));
            *request.extensions_mut() = extensions;
            let received = complete_request(request).collect().await.unwrap().to_bytes();
            assert!(unframed::<WriteShardRequest>(received) == sent, "{length} bytes");
        }
    }

    #[tokio::test]
    async fn cells_arrive_whole_and_before_the_status() {
        for length in LENGTHS {
            let (_, rest, extensions) = cells_reply(cells(length)).into_parts();
            let frames = [Frame::data(framed(&rest)), Frame::trailers(http::HeaderMap::new())];
            let mut reply = http::Response::new(Body::new(StreamBody::new(stream::iter(frames).map(Ok::<_, Status>))));
            *reply.extensions_mut() = extensions;
            let mut frames: Vec<_> = BodyStream::new(complete_reply(reply)).map(Result::unwrap).collect().await;
            assert!(frames.pop().unwrap().is_trailers());
            let received: Bytes = frames.into_iter().flat_map(|frame| frame.into_data().unwrap()).collect();
            assert!(unframed::<Cells>(received) == cells(length), "{length} bytes");
        }
    }

    #[tokio::test]
    async fn a_payload_is_never_put_inside_a_message() {
        let whole = framed(&cells(10));
        for cut in [3, 5, whole.len() - 1] {
            let payload = Payload::take(&mut cells(MIN_PAYLOAD_BYTES).data, &[CELLS_DATA]).unwrap();
            assert!(payload.append_to(Body::new(Full::new(whole.slice(..cut)))).collect().await.is_err());
        }
    }
}
