//! A member that has outlived its quorum gives way to a new group, and offers its old state as a backup.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use weft_core::proto::BackupInfo;
use weft_core::{Code, Failure, Result};

use super::Node;
use super::backup::Backup;
use crate::error::{Error, blocking};
use crate::meta::state::query;
use crate::meta::store::Database;

const TICK: Duration = Duration::from_secs(1);

/// Whether enough of the voters that it knows answer for them to elect a leader.
pub async fn has_quorum(node: &Node) -> bool {
    let members = node.identify_members().await;
    let answers = |id: &&u64| members.iter().any(|(member, identity)| member.id == **id && identity.is_some());
    let membership = node.metrics().membership_config;
    let voter_sets = membership.get_joint_config();
    !voter_sets.is_empty() && voter_sets.iter().all(|voters| 2 * voters.iter().filter(answers).count() > voters.len())
}

/// The member starts again afterwards, empty.
pub async fn set_aside(node: &Node) -> Result<()> {
    if has_quorum(node).await {
        return Err(Failure::conflict("its group has a quorum"));
    }
    let database = node.database.clone();
    let request = blocking(move || {
        let backup = database.quarantine.watch(Backup::of_disk(&database))?;
        database.set_aside.request(&backup.map_or_else(BackupInfo::default, |backup| backup.info.clone()))
    });
    Ok(request.await?)
}

/// Only damage is reported as lost data, since that makes a recovery go on with an older backup.
pub async fn read_set_aside(node: &Node, name: String) -> Result<Arc<Backup>> {
    let database = node.database.clone();
    let read = blocking(move || {
        let path = database.set_aside.path(&name)?;
        let lost = |error: Error| match error.is_corruption() || Database::is_quarantined(&path) {
            true => Failure::new(Code::DataLost, error.to_string()).into(),
            false => error,
        };
        let backup = Database::open(&path).and_then(|old| Backup::of_disk(&old)).map_err(lost)?;
        Ok(backup.ok_or_else(weft_core::backup::damaged)?)
    });
    Ok(read.await?)
}

/// Removes what was set aside, once this member has the file system again and no restore waits to be accepted.
pub async fn discard_when_accepted(node: &Node) -> Infallible {
    loop {
        let discard = node.read_local(|view| {
            let set_aside = &view.database().set_aside;
            match query::find_cluster(view)?.filter(|cluster| !cluster.is_restored()) {
                Some(cluster) => set_aside.remove_all_of(&cluster.file_system).map(|()| true),
                None => Ok(set_aside.list()?.is_empty()),
            }
        });
        match discard.await {
            // Only a start sets anything aside.
            Ok(true) => return std::future::pending().await,
            Ok(false) => {}
            Err(failure) => tracing::warn!(%failure, "cannot remove the state that was set aside"),
        }
        tokio::time::sleep(TICK).await;
    }
}
