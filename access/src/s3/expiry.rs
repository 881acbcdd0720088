//! Removes multipart uploads that were abandoned.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use s3s::S3Result;
use weft_client::Inode;

use super::Gateway;
use super::bucket::Bucket;

/// The time of the last part is the leader's, and it or this gateway may have a wrong clock. So an upload must also
/// be seen idle for this long. To watch for the whole expiry would keep uploads for ever where gateways restart.
const LONGEST_WATCH: Duration = Duration::from_secs(3600);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

/// The uploads of one volume, by the number and version of their directories, and since when they have been so.
#[derive(Default)]
struct Watch(HashMap<(u64, u64), Instant>);

impl Watch {
    /// Forgets all but these.
    fn observe<'a>(&mut self, directories: impl Iterator<Item = &'a Inode>, now: Instant) {
        let since = |state| (state, self.0.get(&state).copied().unwrap_or(now));
        self.0 = directories.map(|directory| (directory.number, directory.version)).map(since).collect();
    }

    fn is_abandoned(&self, directory: &Inode, expiry: Duration, now: Instant) -> bool {
        let last_part = directory.modified.unwrap_or_default().seconds.unsigned_abs();
        let idle_since = self.0.get(&(directory.number, directory.version));
        weft_core::now_ms() / 1000 > last_part.saturating_add(expiry.as_secs())
            && idle_since.is_some_and(|since| now - *since >= expiry.min(LONGEST_WATCH))
    }

    async fn sweep(&mut self, bucket: &Bucket, expiry: Duration) -> S3Result<()> {
        bucket.tidy_uploads().await?;
        let (uploads, now) = (bucket.uploads().await?, Instant::now());
        self.observe(uploads.iter().map(|upload| &upload.directory.inode), now);
        for upload in uploads.iter().filter(|upload| self.is_abandoned(&upload.directory.inode, expiry, now)) {
            tracing::info!(volume = bucket.name, upload = upload.id, "removing an abandoned upload");
            bucket.abort_upload(upload, true).await?;
        }
        Ok(())
    }
}

pub(super) async fn run(gateway: &Gateway, expiry: Duration) {
    let mut watches = HashMap::<u64, Watch>::new();
    loop {
        match gateway.admin.volumes().await {
            Err(failure) => tracing::warn!(%failure, "cannot list the volumes"),
            Ok(volumes) => {
                let exists = |id: &u64| volumes.iter().any(|volume| volume.id == *id);
                gateway.clients.lock().retain(|id, _| exists(id));
                watches.retain(|id, _| exists(id));
                for volume in &volumes {
                    let (watch, bucket) =
                        (watches.entry(volume.id).or_default(), gateway.bucket(&volume.name, volume.id));
                    if let Err(error) = watch.sweep(&bucket, expiry).await {
                        tracing::warn!(volume = volume.name, %error, "cannot remove abandoned uploads");
                    }
                }
            }
        }
        tokio::time::sleep((expiry / 4).clamp(SHORTEST_PAUSE, LONGEST_WATCH)).await;
    }
}

#[cfg(test)]
mod tests {
    use weft_core::proto::Timestamp;

    use super::*;

    const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

    fn directory(version: u64, age: Duration) -> Inode {
        let seconds = (weft_core::now_ms() / 1000 - age.as_secs()) as i64;
        Inode { number: 7, version, modified: Some(Timestamp { seconds, ..Timestamp::default() }), ..Inode::default() }
    }

    #[test]
    fn an_upload_that_gets_parts_stays_however_old_the_clocks_make_it() {
        let (mut watch, start) = (Watch::default(), Instant::now());
        let mut is_abandoned = |hour, directory: Inode| {
            watch.observe([&directory].into_iter(), start + hour * LONGEST_WATCH);
            watch.is_abandoned(&directory, WEEK, start + hour * LONGEST_WATCH)
        };
        assert!(!is_abandoned(0, directory(1, 2 * WEEK)));
        assert!(!is_abandoned(1, directory(2, 2 * WEEK)));
        assert!(is_abandoned(2, directory(2, 2 * WEEK)));
        assert!(!is_abandoned(3, directory(3, WEEK / 2)));
        assert!(!is_abandoned(4, directory(3, WEEK / 2)), "idle for an hour is not yet expired");
    }
}
