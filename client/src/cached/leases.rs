//! The client's side of leases: renewing them, and giving them up when they are recalled.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use weft_core::limits::LEASE_TIME;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{Inode, Recalls, SurrenderRequest, WatchRequest};
use weft_core::{Failure, Result, sized};

use super::Volume;
use super::file::OpenFile;
use crate::session::Session;

/// A little under the leader's, for clocks that run at different rates.
const OWN_LEASE_TIME: Duration = Duration::from_millis(LEASE_TIME.as_millis() as u64 * 9 / 10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const TICK: Duration = Duration::from_secs(1);
const HOLDS_AT_ONCE: usize = 64;

/// Drops what is cached outside this process. A recall is acknowledged only after it.
pub type RecallHook = Box<dyn Fn(&Recalls) -> BoxFuture<'static, ()> + Send + Sync>;

/// A session, and until when the leader has vouched for it.
#[derive(Clone)]
pub struct Standing {
    session: Arc<Session>,
    until: Instant,
    /// The leases have not lapsed since this.
    since: Instant,
}

impl Standing {
    fn is_good(&self) -> bool {
        Instant::now() < self.until && !self.session.has_ended()
    }
}

impl Volume {
    /// Only the first hook counts.
    pub fn on_recall(&self, hook: RecallHook) {
        let _ = self.inner.recall_hook.set(hook);
    }

    /// Whether no other client can change the inode without a recall.
    pub fn is_leased(&self, inode: u64) -> bool {
        self.inner.metadata.lock().inode(inode).is_some()
    }

    /// Whether the kernel may keep these attributes, and this name in this directory, for [`super::LOAN_TIME`].
    pub fn lend(&self, seen: &Inode, name: Option<(u64, &[u8])>) -> bool {
        !self.open_file(seen.number).is_some_and(|file| file.is_dirty()) && self.inner.metadata.lock().lend(seen, name)
    }

    /// For after a rename, which moves a lent name in the kernel without ending its loan.
    pub async fn move_loans(&self, from: u64, to: u64) {
        let end = self.inner.metadata.lock().move_loans(from, to);
        if let Some(end) = end {
            sleep_until(end).await;
        }
    }

    pub(super) async fn outlast_loans(&self, recalls: &Recalls) {
        let end = self.inner.metadata.lock().call_in_loans(recalls);
        if let Some(end) = end {
            sleep_until(end).await;
        }
    }

    /// Whether the delegations of that moment have kept everybody else out until now, short of a surrender.
    pub(super) fn has_kept_delegations_since(&self, moment: Instant) -> bool {
        let standing = self.inner.standing.borrow();
        moment.elapsed() < 2 * OWN_LEASE_TIME && standing.as_ref().is_some_and(|it| it.is_good() && it.since <= moment)
    }

    pub(super) fn session_in_good_standing(&self) -> Option<Arc<Session>> {
        self.inner.standing.borrow().as_ref().filter(|it| it.is_good()).map(|it| it.session.clone())
    }

    /// Waits until the leader has lately confirmed a session, so that nothing new is built on a dead one.
    pub(super) async fn confirmed_session(&self) -> Result<Arc<Session>> {
        let (mut standings, patience) = (self.inner.standing.subscribe(), self.client().shared.patience);
        let confirmed =
            timeout(patience, standings.wait_for(|standing| standing.as_ref().is_some_and(Standing::is_good))).await;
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
        tokio::join!(watch, tidy, self.commit_backlog());
    }

    /// Returns when the session has ended.
    async fn watch(&self, session: Arc<Session>) {
        let mut request = WatchRequest { session: session.id, term: 0, acknowledged: 0 };
        let (mut surrendering, mut order) = (JoinSet::new(), (0, 0));
        while !session.has_ended() {
            let until = Instant::now() + OWN_LEASE_TIME;
            let poll = |channel| async move { sized!(MetaClient::new(channel)).watch(request).await };
            let Ok(recalls) = session.observe(self.client().shared.link.attempt(poll).await) else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            self.inner.metadata.lock().obey(&recalls, until);
            self.inner.standing.send_modify(|standing| {
                let since = standing.take().filter(Standing::is_good).map_or(Instant::now(), |last| last.since);
                *standing = Some(Standing { session: session.clone(), until, since });
            });
            if recalls.surrender != 0 {
                // Apart from this loop, since the backlog may have to wait for another client's answer to a recall.
                while surrendering.try_join_next().is_some() {}
                if std::mem::replace(&mut order, (recalls.term, recalls.surrender)) != order || surrendering.is_empty()
                {
                    surrendering.spawn(self.clone().surrender(session.id, recalls.term, recalls.surrender));
                }
            }
            if let Some(hook) = self.inner.recall_hook.get() {
                hook(&recalls).await;
            }
            self.outlast_loans(&recalls).await;
            // The change that the recall is for may be an unlink, which an open file must outlive.
            let mut exposed: Vec<_> = match recalls.everything {
                true => self.open_files(),
                false => recalls.inodes.iter().filter_map(|&inode| self.open_file(inode)).collect(),
            };
            // The backlog holds these, before it lets anybody else reach them.
            exposed.retain(|file| !self.inner.metadata.lock().is_deferred(file.inode));
            match self.hold(exposed).await {
                Ok(()) => (request.term, request.acknowledged) = (recalls.term, recalls.sequence),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// If this fails, the next renewal brings the order again.
    async fn surrender(self, session: u64, term: u64, sequence: u64) {
        self.inner.backlog.drained().await;
        let request = SurrenderRequest { session, term, sequence, abandoned: false };
        let _ = self.client().ask(request, |mut meta, request| async move { meta.surrender(request).await }).await;
    }

    pub(super) async fn hold(&self, files: Vec<Arc<OpenFile>>) -> Result<()> {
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
