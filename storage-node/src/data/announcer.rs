//! Tells the metadata members of this server while they have no leader, so that `weft recover` can find its backups.

use std::time::{Duration, Instant};

use weft_core::net::MetaLink;
use weft_core::proto::recovery_client::RecoveryClient;
use weft_core::proto::{Announcement, HeartbeatRequest};

const EVERY: Duration = Duration::from_millis(500);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Announcer {
    last: Option<Instant>,
}

impl Announcer {
    /// For each heartbeat that fails. It does not wait, so the search for a leader goes on.
    pub fn announce(&mut self, link: &MetaLink, beat: &HeartbeatRequest) {
        if beat.file_system.is_empty() || self.last.is_some_and(|last| last.elapsed() < EVERY) {
            return;
        }
        self.last = Some(Instant::now());
        let HeartbeatRequest { server, name, address, file_system, .. } = beat.clone();
        let announcement = Announcement { server, name, address, file_system };
        for channel in link.members().into_values() {
            let announcement = announcement.clone();
            let call = async move { RecoveryClient::new(channel).announce(announcement).await };
            tokio::spawn(tokio::time::timeout(CALL_TIMEOUT, call));
        }
    }
}
