//! The two orders that a mount answers with `Refreshed`, apart from its recalls.
//!
//! After a file's bytes have changed, the mounts that have it open drop their kernels' pages of it. The writer's answer
//! waits for that, so a mapping shows what a finished call wrote.
//!
//! Before a snapshot, the volume's mounts commit all that they have accepted. That order does not lapse with a lease,
//! since a mount that is cut off still has its writes until its session ends.

use tokio::time::{Instant, timeout_at};
use weft_core::ids::{InodeId, SessionId, VolumeId};
use weft_core::proto::RefreshedRequest;

use super::{ANY_INODE, Holder, Leases};

/// The numbers of the orders to refresh one file, or to flush.
#[derive(Default)]
pub(super) struct Orders {
    pub last: u64,
    pub obeyed: u64,
}

impl Leases {
    /// Gives the orders at once. What it returns ends when each has been obeyed, or its holder's lease has run out.
    pub fn refresh(&self, files: &[(SessionId, InodeId)]) -> impl Future<Output = ()> {
        let mut table = self.table.lock();
        let order = |&(session, inode): &(SessionId, InodeId)| {
            let holder = table.holders.get_mut(&session)?;
            let order = holder.order();
            holder.to_refresh.entry(inode).or_default().last = order.sequence;
            Some((session, inode, order))
        };
        let orders = Vec::from_iter(files.iter().filter_map(order));
        async move {
            for (session, inode, order) in orders {
                loop {
                    let answered = self.acknowledged.notified();
                    let is_open = (self.table.lock().holders.get(&session)).is_some_and(|holder| {
                        holder.to_refresh.get(&inode).is_some_and(|orders| orders.obeyed < order.sequence)
                    });
                    if !is_open || order.moot_at <= Instant::now() || timeout_at(order.moot_at, answered).await.is_err()
                    {
                        break;
                    }
                }
            }
        }
    }

    pub fn refreshed(&self, request: &RefreshedRequest) {
        let mut table = self.table.lock();
        let Some(holder) = table.holders.get_mut(&SessionId(request.session)).filter(|_| request.term == self.term)
        else {
            return;
        };
        if request.inodes.contains(&ANY_INODE.0) {
            holder.to_flush.obeyed = holder.to_flush.obeyed.max(request.sequence.min(holder.to_flush.last));
        }
        for inode in request.inodes.iter().copied().map(InodeId) {
            match holder.to_refresh.get_mut(&inode) {
                Some(orders) if orders.last > request.sequence => orders.obeyed = orders.obeyed.max(request.sequence),
                _ => drop(holder.to_refresh.remove(&inode)),
            }
        }
        self.acknowledged.notify_waiters();
    }

    /// Gives the orders at once. What it returns ends when each has been obeyed, or its session has been forgotten.
    pub fn flush(&self, volume: VolumeId, mounts: &[SessionId]) -> impl Future<Output = ()> {
        let mut table = self.table.lock();
        let order = |&session: &SessionId| {
            let holder = table.holders.entry(session).or_insert_with(|| Holder::new(volume, Instant::now()));
            holder.to_flush.last = holder.order().sequence;
            (session, holder.to_flush.last)
        };
        let orders = Vec::from_iter(mounts.iter().map(order));
        async move {
            for (session, sequence) in orders {
                loop {
                    let answered = self.acknowledged.notified();
                    if self.table.lock().holders.get(&session).is_none_or(|holder| holder.to_flush.obeyed >= sequence) {
                        break;
                    }
                    answered.await;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use weft_core::limits::LEASE_TIME;

    use super::super::tests::{TERM, VOLUME, poll, with_holder};
    use super::*;

    #[tokio::test]
    async fn a_writer_waits_for_the_refresh_of_its_own_change_and_of_no_later_one() {
        let (leases, file) = (with_holder().await, [(SessionId(1), InodeId(5))]);
        let mut first = Box::pin(leases.refresh(&file));
        let told = poll(&leases, 1, TERM, 0).await;
        let mut second = Box::pin(leases.refresh(&file));
        let answer =
            |term, sequence| leases.refreshed(&RefreshedRequest { session: 1, term, sequence, inodes: vec![5] });
        answer(TERM - 1, told.sequence);
        assert!(told.refresh == [5] && (&mut first).now_or_never().is_none());
        answer(TERM, told.sequence);
        assert!(first.now_or_never().is_some() && (&mut second).now_or_never().is_none());
        answer(TERM, poll(&leases, 1, TERM, told.sequence).await.sequence);
        assert!(second.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_snapshot_waits_for_an_answer_to_its_own_order_or_for_the_end_of_the_session() {
        let leases = with_holder().await;
        let answer =
            |sequence| leases.refreshed(&RefreshedRequest { session: 1, term: TERM, sequence, inodes: vec![0] });
        let mut first = Box::pin(leases.flush(VOLUME, &[SessionId(1)]));
        let told = poll(&leases, 1, TERM, 0).await;
        let mut second = Box::pin(leases.flush(VOLUME, &[SessionId(1), SessionId(2)]));
        assert!(told.flush && (&mut first).now_or_never().is_none());
        answer(told.sequence);
        assert!(first.now_or_never().is_some() && (&mut second).now_or_never().is_none());
        answer(poll(&leases, 1, TERM, told.sequence).await.sequence);
        tokio::time::advance(2 * LEASE_TIME).await;
        assert!((&mut second).now_or_never().is_none(), "the second mount has never been heard from");
        leases.forget_expired(|session| session == SessionId(1));
        assert!(second.now_or_never().is_some());
    }
}
