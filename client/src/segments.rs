//! Puts bytes on stable storage and commits them, going around servers that fail.
//!
//! A segment is whole on its servers before any file names it. So a write that fails leaves nothing to undo: it starts
//! again in another group, and the leader frees what was never committed.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout_at};
use weft_core::limits::MAX_INLINE_BYTES;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{Extent, Headroom, Inode, Reservation, ReserveRequest, Segment};
use weft_core::stripe::{WriteFailure, write_stripe};
use weft_core::{Code, Failure, Result, sized};

use crate::Client;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl Client {
    /// Stores at most a segment's worth of bytes, and has `commit` put their extent, at offset 0, in a file.
    /// `pool` is awaited only if the bytes do not go inline.
    pub(crate) async fn store_and_commit<F: Future<Output = Result<Inode>>>(
        &self,
        pool: impl Future<Output = Result<String>>,
        bytes: Bytes,
        commit: impl Fn(Extent) -> F,
    ) -> Result<Inode> {
        self.shared.traffic.count(|traffic| &mut traffic.written_bytes, bytes.len());
        if bytes.len() <= MAX_INLINE_BYTES as usize {
            match commit(Extent::inline(0, bytes.clone())).await {
                Err(failure) if failure.code() == Code::InlineFull => {}
                result => return result,
            }
        }
        let pool = &pool.await?;
        let deadline = Instant::now() + self.shared.timeout;
        loop {
            let segment = self.store(pool, &bytes, Headroom::None, deadline).await?;
            match commit(Extent::in_segment(0, segment.length, segment, 0)).await {
                Err(failure) if failure.code() == Code::Sealed => {
                    tracing::debug!(%failure, group = segment.group, bytes = bytes.len(), "a segment was not committed");
                    self.shared.reservations.drop_group(segment.group).await;
                }
                result => return result,
            }
        }
    }

    pub(crate) async fn store(
        &self,
        pool: &str,
        bytes: &Bytes,
        headroom: Headroom,
        deadline: Instant,
    ) -> Result<Segment> {
        let (mut full, mut refusing) = (Vec::new(), Vec::new());
        let mut last = Failure::unavailable("no answer");
        for attempt in 0.. {
            match timeout_at(deadline, self.try_store(pool, bytes, headroom, &full)).await {
                Ok(Ok(segment)) => {
                    self.shared.write_window.note_transfer(bytes.len(), Instant::now());
                    return Ok(segment);
                }
                Ok(Err(WriteFailure { server: Some(server), failure })) if failure.code() == Code::NoSpace => {
                    full.push(server);
                    last = failure;
                }
                Ok(Err(WriteFailure { server, failure })) if server.is_some() || failure.is_transient() => {
                    match server {
                        // The first refusal may be of an old reservation. The second is of a new one.
                        Some(server) if refusing.contains(&server) => self.shared.servers.note_refusal(server),
                        Some(server) => refusing.push(server),
                        // The pool may have refused only because of the servers that this client avoids.
                        None => {
                            self.shared.servers.forgive();
                            full.clear();
                        }
                    }
                    if server.is_none() || attempt > 2 {
                        sleep(RETRY_PAUSE).await;
                    }
                    last = failure;
                }
                Ok(Err(refused)) => return Err(refused.failure),
                Err(_) => break,
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(last.outlasted(self.shared.timeout))
    }

    async fn try_store(
        &self,
        pool: &str,
        bytes: &Bytes,
        headroom: Headroom,
        full: &[u64],
    ) -> Result<Segment, WriteFailure> {
        let reserve = move |wanted| self.ask_for_indexes(wanted, headroom, full);
        let (group, index) = self.shared.reservations.next_index(pool, bytes.len() as u64, reserve).await?;
        let written = write_stripe(&self.shared.servers, &group, index, bytes, headroom).await;
        if let Err(WriteFailure { failure, .. }) = &written {
            tracing::debug!(%failure, group = group.id, bytes = bytes.len(), "a segment was not stored");
            self.shared.reservations.drop_group(group.id).await;
        }
        written
    }

    async fn ask_for_indexes(&self, wanted: ReserveRequest, headroom: Headroom, full: &[u64]) -> Result<Reservation> {
        let request = ReserveRequest {
            volume: self.volume(),
            avoid: self.shared.servers.failed(),
            full: full.to_vec(),
            granted: headroom == Headroom::Granted,
            ..wanted
        };
        let reserve = |channel| async move { sized!(MetaClient::new(channel)).reserve(request).await };
        self.shared.write_window.timing(self.shared.link.attempt(reserve)).await
    }
}
