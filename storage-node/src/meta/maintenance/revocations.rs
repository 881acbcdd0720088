//! Makes revocations outlive the metadata.
//!
//! Every data server keeps the list of the credentials that are valid. A list of the revoked ones would only grow.
//! After a restore, a credential from the backup is revoked again if some list is newer than the backup and lacks it.
//! A server's list is always read before it is replaced, so that holds for a server that returns months later too.
//!
//! While a restore waits to be accepted, the lists stay as they are: one from an older backup would revoke the
//! credentials that only a newer backup has. A revocation in that time replaces them all the same, since it must last.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use weft_core::ids::ServerId;
use weft_core::proto::command::{CheckCredentials, Kind};
use weft_core::proto::{DataServer, KeepCredentialsRequest, ServerRequest, ValidCredentials};
use weft_core::{Code, Failure, Result};

use super::{Context, Duty, Next};
use crate::meta::state::query;

const CALL_LIMIT: Duration = Duration::from_secs(3);
const REVOKED_AT_ONCE: usize = 256;

/// What this leader knows of the data servers' lists.
#[derive(Default)]
pub struct Lists {
    /// How many commands of this term may have revoked something.
    revocations: u64,
    read: HashSet<ServerId>,
    /// How many of `revocations` each server's list has.
    stored: HashMap<ServerId, u64>,
}

pub type SharedLists = Mutex<Lists>;

pub struct Revocations;

impl Duty for Revocations {
    const NAME: &str = "revocations";
    const PERIOD: Duration = Duration::from_millis(500);

    async fn round(&mut self, context: &Arc<Context>) -> Result<Next> {
        // Before the servers are listed, so that none that was on its way is missed.
        let have_all_called = !context.cluster.liveness.is_new();
        let (cluster, outcomes) = (context.node.probe(|view| query::cluster(view)).await?, exchange(context).await?);
        let were_all_read = have_all_called && !outcomes.is_empty() && outcomes.iter().all(Result::is_ok);
        if cluster.credentials_unchecked && (were_all_read || !cluster.is_restored()) {
            check(context, CheckCredentials { revoked: Vec::new(), done: true }).await?;
        }
        outcomes.into_iter().collect::<Result<()>>().map(|()| Next::Later)
    }
}

/// For after a command that revokes. It fails if data servers are up and none has stored the new list.
pub async fn publish(context: &Context) -> Result<()> {
    context.lists.lock().revocations += 1;
    let outcomes = exchange(context).await?;
    match outcomes.iter().any(Result::is_ok) {
        true => Ok(()),
        false => outcomes.into_iter().collect::<Result<()>>().map_err(|failure| {
            Failure::unavailable(format!("it has taken effect, but a restore would undo the revocation: {failure}"))
        }),
    }
}

/// Whether the lists of all these servers that are up have been applied.
pub fn were_read(context: &Context, servers: &[DataServer]) -> bool {
    let (up, lists) = (context.cluster.up_among(servers), context.lists.lock());
    up.iter().all(|server| lists.read.contains(server))
}

/// Reads and replaces the list of each server that is up, as far as that is due. Says how that went for each.
async fn exchange(context: &Context) -> Result<Vec<Result<()>>> {
    let (cluster, mut servers) = context.node.probe(|view| Ok((query::cluster(view)?, query::servers(view)?))).await?;
    let revocations = {
        let (mut lists, known) = (context.lists.lock(), HashSet::<_>::from_iter(servers.iter().map(DataServer::id)));
        lists.read.retain(|server| known.contains(server));
        lists.stored.retain(|server, _| known.contains(server));
        lists.revocations
    };
    servers.retain(|server| context.cluster.liveness.is_up(server));
    let was_ever_restored = cluster.restored_at > 0;
    let reads = servers.iter().map(|server| async move {
        if was_ever_restored && !context.lists.lock().read.contains(&server.id()) {
            apply_list(context, server).await?;
            context.lists.lock().read.insert(server.id());
        }
        Ok(())
    });
    let reads: Vec<Result<()>> = join_all(reads).await;

    let is_due = |server: &DataServer| {
        (revocations > 0 || !cluster.is_restored())
            && context.lists.lock().stored.get(&server.id()).is_none_or(|stored| *stored < revocations)
    };
    if !servers.iter().any(is_due) {
        return Ok(reads);
    }
    let list = &context.node.read(query::valid_credentials).await?;
    let writes = servers.iter().zip(reads).map(|(server, read)| async move {
        read?;
        if is_due(server) {
            store_list(context, server, list).await?;
            let mut lists = context.lists.lock();
            let stored = lists.stored.entry(server.id()).or_default();
            *stored = revocations.max(*stored);
        }
        Ok(())
    });
    Ok(join_all(writes).await)
}

async fn apply_list(context: &Context, server: &DataServer) -> Result<()> {
    let (address, request) = (query::address(server, 0, true), ServerRequest { server: server.id });
    let call = context
        .node
        .data_servers
        .call(&address, CALL_LIMIT, |mut data| async move { data.read_credentials(request).await });
    let list = match call.await {
        // It is of a version that keeps no list.
        Err(failure) if failure.code() == Code::Invalid => return Ok(()),
        list => list?,
    };
    for revoked in context.node.read(move |view| query::revoked_by(view, &list)).await?.chunks(REVOKED_AT_ONCE) {
        check(context, CheckCredentials { revoked: revoked.into(), done: false }).await?;
    }
    Ok(())
}

async fn store_list(context: &Context, server: &DataServer, list: &ValidCredentials) -> Result<()> {
    let address = query::address(server, 0, true);
    let request = || KeepCredentialsRequest { server: server.id, credentials: Some(list.clone()) };
    let call = context
        .node
        .data_servers
        .call(&address, CALL_LIMIT, |mut data| async move { data.keep_credentials(request()).await });
    call.await.map(drop)
}

async fn check(context: &Context, command: CheckCredentials) -> Result<()> {
    // The member that loads a backup is alone at first, and so raises the version at once.
    if context.node.probe(|view| query::cluster(view)).await?.version < 3 {
        return Err(Failure::unavailable("not every metadata server is upgraded yet"));
    }
    context.node.propose(Kind::CheckCredentials(command)).await.map(drop)
}
