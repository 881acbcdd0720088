//! Names and attributes that the kernel may answer for by itself, for a moment.
//!
//! Taking a name back from the kernel needs a lock that a blocked call may hold, so a recall waits the loan out
//! instead. A client that had to do that is sharing files, and lends nothing for a long time.

use std::time::Duration;

use tokio::time::Instant;
use weft_core::proto::{Inode, Recalls};

use super::{BUCKETS, MetadataCache, bucket};

/// How long the kernel is told to keep an answer.
pub const LOAN_TIME: Duration = Duration::from_millis(100);
/// How long it is taken to have it. Its time starts only when the calling thread runs again.
pub const LOAN_SPAN: Duration = Duration::from_millis(500);
const PAUSE_AFTER_RECALL: Duration = Duration::from_secs(300);

pub(super) struct Loans {
    /// By the bucket of the inode, or of the name's directory.
    ends: Vec<Instant>,
    paused_until: Instant,
}

impl Default for Loans {
    fn default() -> Self {
        Self { ends: vec![Instant::now(); BUCKETS], paused_until: Instant::now() }
    }
}

impl MetadataCache {
    /// Lends an inode's attributes, and its name in a directory if one is given, if they are still as the caller saw.
    pub fn lend(&mut self, seen: &Inode, name: Option<(u64, &[u8])>) -> bool {
        let (now, end) = (Instant::now(), Instant::now() + LOAN_SPAN);
        if now < self.loans.paused_until || self.valid_until.is_none_or(|until| until < end) {
            return false;
        }
        let current = match name {
            Some((directory, name)) => self.child(directory, name).flatten(),
            None => self.inode(seen.number),
        };
        if current.as_ref() != Some(seen) {
            return false;
        }
        for number in name.map(|(directory, _)| directory).into_iter().chain([seen.number]) {
            self.loans.ends[bucket(number)] = end;
        }
        true
    }

    /// For a lent name that has moved. If no recall of its new directory would come, says when the loan ends.
    pub fn move_loans(&mut self, from: u64, to: u64) -> Option<Instant> {
        let end = self.loans.ends[bucket(from)];
        if self.node(to).is_none() {
            return Some(end).filter(|end| *end > Instant::now());
        }
        self.loans.ends[bucket(to)] = end.max(self.loans.ends[bucket(to)]);
        None
    }

    /// When the kernel has stopped using what is recalled, if it may be using any now.
    pub fn call_in_loans(&mut self, recalls: &Recalls) -> Option<Instant> {
        let (now, Loans { ends, paused_until }) = (Instant::now(), &mut self.loans);
        let contested = recalls.inodes.iter().map(|&number| ends[bucket(number)]).max().filter(|end| *end > now);
        if contested.is_some() {
            *paused_until = now + PAUSE_AFTER_RECALL;
        }
        if recalls.everything { ends.iter().copied().max().filter(|end| *end > now) } else { contested }
    }
}
