//! The files that the kernel has pages of.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use weft_client::cached::Volume;
use weft_core::Result;
use weft_core::proto::Recalls;

/// A file that others change without pause may never be leased.
const LEASE_PATIENCE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// Each with its version when the pages were last known to be current.
#[derive(Default)]
pub struct Mappings(Mutex<HashMap<u64, u64>>);

impl Mappings {
    /// For before the kernel fills pages, which it has locked. Under a lease, a recall comes before any change.
    pub async fn prepare(&self, volume: &Volume, inode: u64) -> Result<()> {
        let deadline = Instant::now() + LEASE_PATIENCE;
        loop {
            let version = volume.stat(inode).await?.version;
            self.0.lock().entry(inode).or_insert(version);
            if volume.is_leased(inode) || Instant::now() >= deadline {
                return Ok(());
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// For a file that the kernel may have pages of, from a version that is not known.
    pub fn doubt(&self, inode: u64) {
        self.0.lock().insert(inode, 0);
    }

    pub fn among(&self, recalls: &Recalls) -> Vec<u64> {
        let mapped = self.0.lock();
        match recalls.everything {
            true => mapped.keys().copied().collect(),
            false => recalls.inodes.iter().copied().filter(|inode| mapped.contains_key(inode)).collect(),
        }
    }

    /// The files that have changed since the kernel filled pages from them. This catches what no recall tells of:
    /// this mount's own changes, and those made while it had no lease.
    pub async fn changed(&self, volume: &Volume, open: impl FnOnce() -> HashSet<u64>) -> Vec<u64> {
        let inodes: Vec<_> = {
            // The kernel drops the pages of a closed file when it is next opened.
            let (mut mapped, open) = (self.0.lock(), open());
            mapped.retain(|inode, _| open.contains(inode));
            mapped.keys().copied().collect()
        };
        let mut changed = Vec::new();
        for number in inodes {
            if let Ok(inode) = volume.committed(number).await
                && self.0.lock().insert(number, inode.version) != Some(inode.version)
            {
                changed.push(number);
            }
        }
        changed
    }
}
