//! Reports to the metadata leader, which decides whether this disk belongs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use weft_core::net::MetaLink;
use weft_core::proto::HeartbeatRequest;
use weft_core::proto::heartbeat_reply::Verdict;
use weft_core::proto::registry_client::RegistryClient;

use super::store::Store;
use crate::error::{Result, blocking};

const AFTER_FAILURE: Duration = Duration::from_millis(200);
const AFTER_REFUSAL: Duration = Duration::from_millis(500);

/// Returns when the server has been replaced and its disk is marked for erasure.
pub async fn run(link: &MetaLink, store: &Arc<Store>, report: HeartbeatRequest, ready: &AtomicBool) -> Result<()> {
    let mut last_problem = String::new();
    loop {
        let examined = store.clone();
        let request = HeartbeatRequest {
            server: store.id(),
            file_system: store.file_system().unwrap_or_default().into(),
            usage: blocking(move || examined.examine()).await.ok(),
            disk_failure: store.failure().unwrap_or_default().into(),
            ..report.clone()
        };
        let beat = |channel| async { RegistryClient::new(channel).heartbeat(request).await };
        let (problem, pause) = match link.attempt(beat).await {
            Err(failure) => (failure.message, AFTER_FAILURE),
            Ok(reply) => {
                ready.store(reply.verdict() == Verdict::Admitted && store.failure().is_none(), Ordering::Relaxed);
                let store = store.clone();
                match reply.verdict() {
                    Verdict::Refused => (reply.reason, AFTER_REFUSAL),
                    Verdict::Erase => {
                        tracing::warn!("this server was replaced; it erases its disk and starts as a new one");
                        return blocking(move || store.mark_for_erasure()).await;
                    }
                    Verdict::Admitted => {
                        if store.file_system().is_none() {
                            blocking(move || store.join(reply.file_system)).await?;
                        }
                        if !std::mem::take(&mut last_problem).is_empty() {
                            tracing::info!("connected to the metadata leader");
                        }
                        continue;
                    }
                }
            }
        };
        if problem != last_problem {
            tracing::warn!(problem, "not in touch with the file system");
            last_problem = problem;
        }
        tokio::time::sleep(pause).await;
    }
}
