//! A mount's background work: its session, the renewal of its leases, and the answers to recalls.
//!
//! One call to the leader is always open. Its answer renews the leases and brings orders, and the next call acknowledges
//! them. What may wait for another mount runs apart from that loop, or two mounts could each wait for the other's answer.

use std::time::Duration;

use futures::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use weft_core::limits::LEASE_TIME;
use weft_core::proto::watch_request::Kind;
use weft_core::proto::{RefreshedRequest, SurrenderRequest, WatchRequest};
use weft_core::{Code, Failure, Result};

use super::engine::{Engine, Obedience, Revocation, Scope};
use super::{Notice, Volume, sleep_if_before};
use crate::session::KEEP_ALIVE_EVERY;

/// A little under the leader's, for clocks that run at different rates.
const OWN_LEASE_TIME: Duration = Duration::from_millis(LEASE_TIME.as_millis() as u64 * 9 / 10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const REFUSED_PAUSE: Duration = Duration::from_secs(1);
/// Dirty pages can wait for room in the queue, and that for the mount whose change is being held up.
const WRITE_BACK_TIMEOUT: Duration = Duration::from_millis(2500);

fn ends_session(failure: &Failure) -> bool {
    matches!(failure.code(), Code::SessionExpired | Code::Denied)
}

impl Volume {
    pub(super) async fn keep_up(self) {
        let ticks = async {
            loop {
                let _ = timeout_at(self.engine(Engine::tick), self.inner.rearm.notified()).await;
            }
        };
        let sessions = async {
            loop {
                match self.engine(|engine| engine.session()) {
                    Some(session) => self.keep_session(session).await,
                    None => self.open_session().await,
                }
            }
        };
        tokio::join!(biased; ticks, sessions);
    }

    async fn open_session(&self) {
        match self.inner.servers.open_session().await {
            Ok(terms) => self.engine(|engine| engine.session_opened(terms)),
            Err(failure) => {
                let pause = if failure.is_transient() { RETRY_PAUSE } else { REFUSED_PAUSE };
                self.engine(|engine| engine.session_refused(failure));
                sleep(pause).await;
            }
        }
    }

    /// Returns when the session has ended.
    async fn keep_session(&self, session: u64) {
        let keep_alive = async {
            loop {
                // While it rests, its watch keeps the session.
                let woken = self.inner.woken.notified();
                if self.engine(|engine| engine.is_resting()) {
                    woken.await;
                }
                match self.inner.servers.keep_alive(session).await {
                    Ok(()) => sleep(KEEP_ALIVE_EVERY).await,
                    Err(failure) if ends_session(&failure) => return,
                    Err(_) => sleep(RETRY_PAUSE).await,
                }
            }
        };
        tokio::select! {
            biased;
            () = self.watch(session) => {}
            () = keep_alive => {}
        }
        self.engine(|engine| engine.session_ended(session));
    }

    async fn watch(&self, session: u64) {
        let mut request = WatchRequest { session, ..WatchRequest::default() };
        let (mut surrendering, mut order) = (JoinSet::new(), (0, 0));
        loop {
            let woken = self.inner.woken.notified();
            let kind = self.engine(|engine| match (engine.is_resting(), request.kind()) {
                (true, _) => Kind::Listen,
                (false, Kind::Listen) => Kind::Resume,
                (false, _) if engine.is_confirmed() != Ok(true) => Kind::Resume,
                (false, _) => Kind::Renew,
            });
            request.set_kind(kind);
            let lease_end = (kind != Kind::Listen).then(|| Instant::now() + OWN_LEASE_TIME);
            let watched = tokio::select! {
                biased;
                watched = self.inner.servers.watch(request.clone()) => watched,
                () = woken, if kind == Kind::Listen => continue,
            };
            let recalls = match watched {
                Ok(recalls) => recalls,
                Err(failure) if ends_session(&failure) => return,
                Err(_) => {
                    sleep(RETRY_PAUSE).await;
                    continue;
                }
            };
            let Some(Obedience { revocation, settled, pins, write_back, refresh }) =
                self.engine(|engine| engine.renewed(session, &recalls, lease_end))
            else {
                return;
            };
            // These run apart from this loop, since they may wait for another client's answer to a recall.
            let (term, sequence) = (recalls.term, recalls.sequence);
            while surrendering.try_join_next().is_some() {}
            if recalls.surrender != 0
                && (std::mem::replace(&mut order, (term, recalls.surrender)) != order || surrendering.is_empty())
            {
                surrendering.spawn(self.clone().surrender(SurrenderRequest {
                    session,
                    term,
                    sequence: recalls.surrender,
                }));
            }
            if !recalls.refresh.is_empty() {
                let (volume, done) =
                    (self.clone(), RefreshedRequest { session, term, sequence, inodes: recalls.refresh });
                tokio::spawn(async move {
                    volume.refresh_all(done.inodes.clone()).await;
                    volume.inner.servers.refreshed(done).await
                });
            }
            if recalls.flush {
                let (volume, done) = (self.clone(), RefreshedRequest { session, term, sequence, inodes: vec![0] });
                // If this fails, the snapshot is not taken, and its next try brings a new order.
                tokio::spawn(async move {
                    volume.flush(Scope::Accepted).await?;
                    volume.inner.servers.refreshed(done).await
                });
            }
            if !refresh.is_empty() {
                let volume = self.clone();
                tokio::spawn(async move { volume.refresh_all(refresh).await });
            }

            let write_back = write_back.into_iter().map(|inode| {
                let volume = self.clone();
                tokio::spawn(async move { volume.drop_pages(inode).await })
            });
            let write_back = timeout(WRITE_BACK_TIMEOUT, join_all(write_back));
            let are_pinned = |engine: &mut Engine| {
                let is_over = engine.session() != Some(session);
                Ok((is_over || pins.iter().all(|&inode| engine.is_pinned(inode) != Ok(false))).then_some(()))
            };
            if tokio::join!(biased; self.until(are_pinned), self.revoke(revocation), write_back).0.is_ok() {
                (request.term, request.acknowledged, request.settled) = (term, sequence, settled);
            }
        }
    }

    async fn revoke(&self, Revocation { attributes, installed_by, names, names_end, rest_ends }: Revocation) {
        let kernel = &self.inner.kernel;
        let notices = || Vec::from_iter(attributes.iter().copied().map(Notice::Attributes));
        // First, because the kernel forgets an inode with its name, and that looks like one that it does not know yet.
        let knew_all = attributes.is_empty() || kernel.notify(notices()).await;
        let attributes = async {
            if !knew_all {
                sleep_if_before(installed_by).await;
                kernel.notify(notices()).await;
            }
        };
        let names = async {
            if !names.is_empty() {
                let _ = timeout_at(names_end, kernel.notify(names.into_iter().map(Notice::Name).collect())).await;
            }
        };
        tokio::join!(biased; attributes, names, sleep_if_before(rest_ends));
    }

    /// If this fails, the next renewal brings the order again.
    async fn surrender(self, request: SurrenderRequest) -> Result<()> {
        self.engine(|engine| (engine.uncover_idle(), engine.flush(Scope::Deferred)));
        // The commit of a creation can add a pin.
        self.until(|engine| Ok(engine.has_flushed(Scope::Deferred, u64::MAX).then_some(()))).await?;
        self.return_grants().await?;
        self.inner.servers.surrender(request).await
    }

    pub(super) async fn return_grants(&self) -> Result<()> {
        let Some(answer) = self.engine(Engine::return_grants)? else { return Ok(()) };
        // The grant of a session that has ended is back already.
        self.answer(answer)
            .await
            .map(drop)
            .or_else(|failure| if ends_session(&failure) { Ok(()) } else { Err(failure) })
    }
}
