//! How a member finds out that its own state is wrong.
//!
//! It compares its running hash with those of the others at the same place in the log, which finds an `apply` that
//! went another way. And it reads all of its rows against that hash, which finds one that changed on the disk. Each
//! member judges only itself, so a leader that is wrong cannot have the others replaced.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use weft_core::proto::StateHash;

use super::Node;
use crate::error::{Error, Result, blocking};

const COMPARE_EVERY: Duration = Duration::from_secs(5);
const SCAN_EVERY: Duration = Duration::from_secs(24 * 3600);
/// A scan rests this many times as long as it works, so that it takes 1% of a core.
const SCAN_REST: u32 = 99;

/// Whether two members had different states at some index.
pub fn differ(one: &[StateHash], other: &[StateHash]) -> bool {
    one.iter().any(|own| other.iter().any(|it| it.index == own.index && it.hash != own.hash))
}

/// An index at which most of the `voters` had one and the same hash, and this member another.
fn outvoted_at(own: &[StateHash], others: &[Vec<StateHash>], voters: usize) -> Option<u64> {
    let has_majority = |hash: &&StateHash| 2 * others.iter().filter(|other| other.contains(hash)).count() > voters;
    others.iter().flatten().filter(has_majority).find(|common| differ(own, &[**common])).map(|common| common.index)
}

/// Runs for as long as the member does. What it finds goes to the quarantine, which stops the member.
pub async fn keep_checking(node: &Node) -> Infallible {
    let compare = async {
        loop {
            sleep(COMPARE_EVERY).await;
            if let Err(error) = compare(node).await {
                tracing::error!(%error, "comparing the state with that of the other members");
            }
        }
    };
    let scan = async {
        loop {
            if let Err(error) = scan(node).await {
                tracing::error!(%error, "reading the state against its hash");
            }
            sleep(SCAN_EVERY).await;
        }
    };
    tokio::select! {
        never = compare => never,
        never = scan => never,
    }
}

async fn compare(node: &Node) -> Result<()> {
    let voters = Vec::from_iter(node.metrics().membership_config.voter_ids());
    let identities = node.identify_members().await.into_iter().filter_map(|(_, identity)| identity);
    let (own, others): (Vec<_>, Vec<_>) = identities.partition(|identity| identity.id == node.database.id);
    let others = Vec::from_iter(others.into_iter().filter(|it| voters.contains(&it.id)).map(|it| it.state_hashes));
    let Some(index) = own.first().and_then(|own| outvoted_at(&own.state_hashes, &others, voters.len())) else {
        return Ok(());
    };
    let (database, reason) = (node.database.clone(), format!("at log index {index} most members have another state"));
    blocking(move || database.quarantine.watch(Err(Error::Corrupt(reason)))).await
}

async fn scan(node: &Node) -> Result<()> {
    // The thread only works when it is told to, so that it ends with this task.
    let (turns, mut turn) = tokio::sync::mpsc::channel::<tokio::sync::oneshot::Sender<Duration>>(1);
    let view = node.database.freeze().uncached();
    let read = blocking(move || {
        let mut pages = view.pages();
        while let Some(done) = turn.blocking_recv() {
            let started = Instant::now();
            let Some(page) = pages.next() else { break };
            page?;
            let _ = done.send(started.elapsed());
        }
        Ok(())
    });
    let pace = async {
        loop {
            let (done, worked) = tokio::sync::oneshot::channel();
            let _ = turns.send(done).await;
            let Ok(worked) = worked.await else { return };
            sleep(worked * SCAN_REST).await;
        }
    };
    tokio::join!(read, pace).0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hashes(pairs: &[(u64, u64)]) -> Vec<StateHash> {
        pairs.iter().map(|&(index, hash)| StateHash { index, hash }).collect()
    }

    #[test]
    fn only_a_majority_that_agrees_at_one_index_outvotes_a_member() {
        let verdict = |others: &[&[(u64, u64)]], voters| {
            outvoted_at(&hashes(&[(9, 1), (8, 1)]), &Vec::from_iter(others.iter().map(|it| hashes(it))), voters)
        };
        assert_eq!(verdict(&[&[(10, 5), (8, 2)], &[(8, 2)]], 3), Some(8));
        assert_eq!(verdict(&[&[(8, 2)], &[(8, 1)]], 3), None);
        assert_eq!(verdict(&[&[(8, 2)], &[(8, 3)]], 3), None, "no two agree");
        assert_eq!(verdict(&[&[(8, 2)], &[(9, 2)]], 3), None, "not at one index");
        assert_eq!(verdict(&[&[(7, 2)], &[(7, 2)]], 3), None, "this member has no hash there");
        assert_eq!(verdict(&[&[(8, 2)], &[(8, 2)]], 5), None, "two of five");
    }
}
