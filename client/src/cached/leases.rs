//! The client's side of leases: renewing them, and giving them up when they are recalled.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};
use weft_core::limits::LEASE_TIME;
use weft_core::proto::WatchRequest;
use weft_core::proto::meta_client::MetaClient;
use weft_core::{Failure, Result, sized};

use super::Volume;
use super::file::OpenFile;
use crate::session::Session;

/// A little under the leader's, for clocks that run at different rates.
const OWN_LEASE_TIME: Duration = Duration::from_millis(LEASE_TIME.as_millis() as u64 * 9 / 10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const TICK: Duration = Duration::from_secs(1);
const HOLDS_AT_ONCE: usize = 64;

/// A session, and until when the leader has vouched for it.
#[derive(Clone)]
pub struct Standing {
    session: Arc<Session>,
    until: Instant,
}

impl Volume {
    /// Waits until the leader has lately confirmed a session, so that nothing new is built on a dead one.
    pub(super) async fn confirmed_session(&self) -> Result<Arc<Session>> {
        let is_good = |standing: &Standing| Instant::now() < standing.until && !standing.session.has_ended();
        let (mut standings, patience) = (self.inner.standing.subscribe(), self.client().shared.patience);
        let confirmed = timeout(patience, standings.wait_for(|standing| standing.as_ref().is_some_and(is_good))).await;
        let session = confirmed.ok().and_then(|standing| Some(standing.ok()?.as_ref()?.session.clone()));
        session.ok_or_else(|| Failure::unavailable(format!("no metadata leader for {} s", patience.as_secs())))
    }

    /// The session to ask for leases under. Zero asks for none.
    pub fn session_id(&self) -> u64 {
        self.inner.standing.borrow().as_ref().map_or(0, |standing| standing.session.id)
    }

    pub(super) async fn keep_up(self) {
        let watch = async {
            loop {
                if let Ok(session) = self.client().session().await {
                    self.watch(session).await;
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        let tidy = async {
            loop {
                sleep(TICK).await;
                // A lease protects an open file only while this client answers, and a hold for its whole session.
                let _ = self
                    .hold(self.open_files().into_iter().filter(|file| file.opened.elapsed() > TICK).collect())
                    .await;
                let _ = self.resolve_doubts().await;
            }
        };
        tokio::join!(watch, tidy);
    }

    /// Returns when the session has ended.
    async fn watch(&self, session: Arc<Session>) {
        let mut request = WatchRequest { session: session.id, term: 0, acknowledged: 0 };
        while !session.has_ended() {
            let until = Instant::now() + OWN_LEASE_TIME;
            let poll = |channel| async move { sized!(MetaClient::new(channel)).watch(request).await };
            let Ok(recalls) = session.observe(self.client().shared.link.attempt(poll).await) else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            self.inner.metadata.lock().obey(&recalls, until);
            self.inner.standing.send_replace(Some(Standing { session: session.clone(), until }));
            // The change that the recall is for may be an unlink, which an open file must outlive.
            let exposed = match recalls.everything {
                true => self.open_files(),
                false => recalls.inodes.iter().filter_map(|&inode| self.open_file(inode)).collect(),
            };
            match self.hold(exposed).await {
                Ok(()) => (request.term, request.acknowledged) = (recalls.term, recalls.sequence),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn hold(&self, files: Vec<Arc<OpenFile>>) -> Result<()> {
        let mut holds = stream::iter(files)
            .map(|file| async move { file.hold_unless_gone().await })
            .buffer_unordered(HOLDS_AT_ONCE)
            .boxed();
        let mut result = Ok(());
        while let Some(held) = holds.next().await {
            result = result.and(held);
        }
        result
    }

    /// Once a later mutation has applied, the leader refuses those that were given up on.
    async fn resolve_doubts(&self) -> Result<()> {
        let doubts = self.inner.metadata.lock().doubts();
        if doubts > 0 {
            let session = self.client().session().await?;
            session.settled().await;
            self.client().mutate_in(&session, &[]).await?;
            self.inner.metadata.lock().resolve(doubts);
        }
        Ok(())
    }
}
