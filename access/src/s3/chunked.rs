//! Decodes an `aws-chunked` body as it arrives.
//!
//! The library holds each chunk until it has checked its signature, and some SDKs send a whole body as one chunk. Here
//! bytes pass on at once, and the stream fails after them if the signature is wrong. That is safe because they go to a
//! file that gets its name only once the stream has ended well.

use aws_lc_rs::digest::{self, SHA256};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderName};
use hyper::body::Frame;
use s3s::{S3Error, S3Result, s3_error};
use weft_core::hex;

use super::query::header;
use super::signature::{SigningKey, authorization_field};

const MAX_LINE_BYTES: usize = 1024;
const MAX_TRAILER_LINES: usize = 16;

pub fn is_chunked(headers: &HeaderMap) -> bool {
    header(headers, "x-amz-content-sha256").is_some_and(|kind| kind.starts_with("STREAMING-"))
}

fn malformed() -> S3Error {
    s3_error!(IncompleteBody, "the aws-chunked body is malformed or cut short")
}

/// Each signature signs the one before it, starting from the request's own.
struct Chain {
    key: SigningKey,
    date_and_scope: String,
    previous: String,
    /// Of the bytes since the previous signature.
    digest: digest::Context,
}

impl Chain {
    fn of(headers: &HeaderMap, secret: &str) -> Option<Self> {
        let scope = authorization_field(headers, "Credential")?.split_once('/')?.1;
        Some(Self {
            key: SigningKey::new(secret, scope),
            date_and_scope: format!("{}\n{scope}", header(headers, "x-amz-date")?),
            previous: authorization_field(headers, "Signature")?.to_owned(),
            digest: digest::Context::new(&SHA256),
        })
    }

    fn verify(&mut self, is_trailer: bool, signature: String) -> S3Result<()> {
        let hash = hex(std::mem::replace(&mut self.digest, digest::Context::new(&SHA256)).finish().as_ref());
        let (context, empty) = (format!("{}\n{}", self.date_and_scope, self.previous), digest::digest(&SHA256, b""));
        let text = match is_trailer {
            true => format!("AWS4-HMAC-SHA256-TRAILER\n{context}\n{hash}"),
            false => format!("AWS4-HMAC-SHA256-PAYLOAD\n{context}\n{}\n{hash}", hex(empty.as_ref())),
        };
        self.previous = signature;
        self.key.verify(&text, &self.previous)
    }
}

enum State {
    BetweenChunks,
    InChunk { left: u64, signature: String },
    Done,
}

struct Decoder {
    source: BoxStream<'static, S3Result<Bytes>>,
    unread: Bytes,
    chain: Option<Chain>,
    state: State,
}

/// The library has checked the signature in `headers`.
pub fn decode(
    source: BoxStream<'static, S3Result<Bytes>>,
    headers: &HeaderMap,
    secret: &str,
) -> S3Result<BoxStream<'static, S3Result<Frame<Bytes>>>> {
    let chain = match header(headers, "x-amz-content-sha256") {
        Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => None,
        _ => Some(Chain::of(headers, secret).ok_or_else(|| s3_error!(InvalidRequest, "signed chunks need a seed"))?),
    };
    let decoder = Decoder { source: source.fuse().boxed(), unread: Bytes::new(), chain, state: State::BetweenChunks };
    let step = |mut decoder: Decoder| async { Ok(decoder.next().await?.map(|frame| (frame, decoder))) };
    Ok(futures::stream::try_unfold(decoder, step).boxed())
}

impl Decoder {
    async fn next(&mut self) -> S3Result<Option<Frame<Bytes>>> {
        loop {
            match std::mem::replace(&mut self.state, State::Done) {
                State::Done => return Ok(None),
                State::BetweenChunks => {
                    let line = self.line().await?.ok_or_else(malformed)?;
                    let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((&line, ""));
                    let (left, signature) = (u64::from_str_radix(size, 16).map_err(|_| malformed())?, signature.into());
                    if left == 0 {
                        self.verify(false, signature)?;
                        return Ok(Some(Frame::trailers(self.trailers().await?)));
                    }
                    self.state = State::InChunk { left, signature };
                }
                State::InChunk { left: 0, signature } => {
                    self.line().await?.filter(String::is_empty).ok_or_else(malformed)?;
                    self.verify(false, signature)?;
                    self.state = State::BetweenChunks;
                }
                State::InChunk { left, signature } => {
                    if !self.fill().await? {
                        return Err(malformed());
                    }
                    let bytes = self.unread.split_to(left.min(self.unread.len() as u64) as usize);
                    self.hash(&bytes);
                    self.state = State::InChunk { left: left - bytes.len() as u64, signature };
                    return Ok(Some(Frame::data(bytes)));
                }
            }
        }
    }

    /// Reads to the end of the body. SDKs differ in the empty lines that they put among the trailers.
    async fn trailers(&mut self) -> S3Result<HeaderMap> {
        let (mut trailers, mut signature) = (HeaderMap::new(), String::new());
        for _ in 0..MAX_TRAILER_LINES {
            let Some(line) = self.line().await? else {
                if !trailers.is_empty() {
                    self.verify(true, signature)?;
                }
                return Ok(trailers);
            };
            if line.is_empty() {
                continue;
            }
            let (name, value) = line.split_once(':').ok_or_else(malformed)?;
            let (name, value) = (name.parse::<HeaderName>().map_err(|_| malformed())?, value.trim());
            if name == "x-amz-trailer-signature" {
                signature = value.into();
            } else {
                self.hash(format!("{name}:{value}\n").as_bytes());
                trailers.insert(name, value.parse().map_err(|_| malformed())?);
            }
        }
        Err(malformed())
    }

    fn hash(&mut self, bytes: &[u8]) {
        self.chain.iter_mut().for_each(|chain| chain.digest.update(bytes));
    }

    fn verify(&mut self, is_trailer: bool, signature: String) -> S3Result<()> {
        self.chain.as_mut().map_or(Ok(()), |chain| chain.verify(is_trailer, signature))
    }

    /// False at the end of the body.
    async fn fill(&mut self) -> S3Result<bool> {
        while self.unread.is_empty() {
            let Some(bytes) = self.source.try_next().await? else { return Ok(false) };
            self.unread = bytes;
        }
        Ok(true)
    }

    /// Without its line break. `None` at the end of the body.
    async fn line(&mut self) -> S3Result<Option<String>> {
        let mut line = Vec::new();
        while !line.ends_with(b"\n") && self.fill().await? {
            let length = self.unread.iter().position(|byte| *byte == b'\n').map_or(self.unread.len(), |end| end + 1);
            if line.len() + length > MAX_LINE_BYTES {
                return Err(malformed());
            }
            line.extend_from_slice(&self.unread.split_to(length));
        }
        let text = str::from_utf8(&line).map_err(|_| malformed())?;
        Ok((!text.is_empty()).then(|| text.trim_end_matches(['\r', '\n']).to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::query::header_map;

    async fn decoded(body: &[u8], piece: usize) -> S3Result<(Vec<u8>, HeaderMap)> {
        let pieces = Vec::from_iter(body.chunks(piece).map(|piece| Ok(Bytes::copy_from_slice(piece))));
        let headers = header_map([("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")]);
        let mut frames = decode(futures::stream::iter(pieces).boxed(), &headers, "")?;
        let (mut bytes, mut trailers) = (Vec::new(), HeaderMap::new());
        while let Some(frame) = frames.try_next().await? {
            bytes.extend(frame.data_ref().into_iter().flatten());
            trailers.extend(frame.into_trailers().unwrap_or_default());
        }
        Ok((bytes, trailers))
    }

    #[tokio::test]
    async fn a_body_decodes_however_it_is_split_and_not_if_it_is_cut() {
        let chunks = b"a\r\n0\r\n3456789\r\n1\r\nx\r\n";
        let body = [chunks, &b"0\r\nX-Sum: abc\r\n\r\n"[..]].concat();
        for piece in 1..body.len() {
            let (bytes, trailers) = decoded(&body, piece).await.unwrap();
            assert_eq!((&bytes[..], trailers), (&b"0\r\n3456789x"[..], header_map([("x-sum", "abc")])));
        }
        for length in 0..=chunks.len() {
            assert!(decoded(&body[..length], 3).await.is_err(), "{length}");
        }
        for wrong in [&b"2\r\nabc\r\n0\r\n"[..], b"z\r\n", &[b'0'; 2 * MAX_LINE_BYTES]] {
            assert!(decoded(wrong, 3).await.is_err());
        }
    }
}
