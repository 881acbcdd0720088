//! Spares the followers calls that no commit waits for. It only ever delays what Raft wants to send.
//!
//! A follower whose answer came after the quorum's gets its next entries in a batch. News of a commit rides with
//! later entries, and in steps, so that followers apply in batches too.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use openraft::raft::AppendEntriesRequest;
use openraft::type_config::alias::LogIdOf;
use tokio::time::{Instant, sleep, timeout};

use super::Types;

/// The most that a commit is delayed when the quicker followers fail.
const SPARE_FOLLOWER_LAG: Duration = Duration::from_millis(25);
/// How long news of a commit waits for entries to ride with.
const LINGER: Duration = Duration::from_millis(10);
/// While entries keep coming, a follower is told of commits this often.
const COMMIT_STEP: Duration = Duration::from_millis(50);
/// A follower that was sent this many entries is catching up, and must not be slowed.
const FULL_BATCH: usize = 32;

type Request = AppendEntriesRequest<Types>;

struct Pacer<S> {
    requests: stream::Fuse<S>,
    committed: Arc<AtomicU64>,
    /// The commit that the follower was last told of, and when. `None` before the first request.
    told: Option<(Option<LogIdOf<Types>>, Instant)>,
    /// Where the last request ended, if it had a few entries.
    sent_through: Option<u64>,
}

/// For a sender that asks for the next request once the last one has been answered.
pub fn pace(
    requests: impl Stream<Item = Request> + Send + Unpin + 'static,
    committed: Arc<AtomicU64>,
) -> stream::BoxStream<'static, Request> {
    let pacer = Pacer { requests: requests.fuse(), committed, told: None, sent_through: None };
    stream::unfold(pacer, |mut pacer| async move { Some((pacer.next().await?, pacer)) }).boxed()
}

impl<S: Stream<Item = Request> + Unpin> Pacer<S> {
    async fn next(&mut self) -> Option<Request> {
        if self.sent_through.is_some_and(|index| index <= self.committed.load(Ordering::Relaxed)) {
            sleep(SPARE_FOLLOWER_LAG).await;
        }
        let mut request = self.requests.next().await?;
        // A heartbeat is a stream of one request, and goes at once.
        if self.told.is_some() && request.entries.is_empty() {
            // Whatever follows starts at the same place in the log, and so says all that this one does.
            request = timeout(LINGER, self.requests.next()).await.ok().flatten().unwrap_or(request);
        }
        match self.told {
            Some((commit, at)) if !request.entries.is_empty() && at.elapsed() < COMMIT_STEP => {
                request.leader_commit = commit
            }
            _ => self.told = Some((request.leader_commit, Instant::now())),
        }
        let last = request.entries.last().filter(|_| request.entries.len() < FULL_BATCH);
        self.sent_through = last.map(|entry| entry.log_id.index);
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::channel::mpsc;
    use openraft::EntryPayload;
    use openraft::type_config::alias::EntryOf;
    use weft_core::proto::RaftLogId;

    use super::*;
    use crate::meta::raft::convert;

    fn request(entries: std::ops::Range<u64>, commit: u64) -> Request {
        let id = |index| convert::log_id(RaftLogId { term: 1, node: 1, index });
        Request {
            vote: convert::vote(None),
            prev_log_id: Some(id(entries.start - 1)),
            entries: entries
                .map(|index| EntryOf::<Types> { log_id: id(index), payload: EntryPayload::Blank })
                .collect(),
            leader_commit: Some(id(commit)),
        }
    }

    #[tokio::test]
    async fn entries_that_a_commit_needs_go_at_once_and_the_last_commit_is_always_told() {
        let ((raft, requests), committed) = (mpsc::unbounded(), Arc::new(AtomicU64::new(0)));
        let mut paced = pace(requests, committed.clone());
        for next in [request(1..2, 0), request(2..2, 1), request(2..3, 1), request(3..3, 2)] {
            raft.unbounded_send(next).unwrap();
        }
        let mut sent_at_once = || Some(paced.next().now_or_never()??.entries.len());
        assert_eq!([sent_at_once(), sent_at_once(), sent_at_once()], [Some(1), Some(1), None]);
        assert_eq!(paced.next().await.unwrap().leader_commit.unwrap().index, 2);

        for next in [request(3..4, 2), request(4..5, 3)] {
            raft.unbounded_send(next).unwrap();
        }
        paced.next().await.unwrap();
        committed.store(3, Ordering::Relaxed);
        assert!(paced.next().now_or_never().is_none(), "the quorum did without this follower");
        assert_eq!(paced.next().await.unwrap().entries.len(), 1);
    }
}
