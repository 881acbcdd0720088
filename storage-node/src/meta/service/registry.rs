//! Heartbeats, and the decision whether a disk belongs to this file system.

use std::time::Duration;

use tonic::Request;
use weft_core::Code;
use weft_core::proto::command::{Kind, Register};
use weft_core::proto::heartbeat_reply::Verdict;
use weft_core::proto::registry_server::Registry;
use weft_core::proto::{DataServer, HeartbeatReply, HeartbeatRequest};

use super::{Answer, Service, answer};
use crate::error::{Error, Result};
use crate::meta::state::{View, keys, query};

/// How long the call is held, and so the time between heartbeats.
const HOLD: Duration = Duration::from_secs(1);

fn refusal(reason: String) -> HeartbeatReply {
    HeartbeatReply { reason, ..HeartbeatReply::default() }
}

/// The reply, and what must be recorded before it is given. Both rest on facts that never revert, or that the
/// state machine checks again, so a stale view does no harm.
fn judge(view: &impl View, beat: &HeartbeatRequest) -> Result<(HeartbeatReply, Option<Kind>)> {
    let file_system = view.require(&keys::cluster())?.file_system;
    if !beat.file_system.is_empty() && beat.file_system != file_system {
        let is_news = view.get(&keys::foreign_disks().named(&beat.name))?.is_none();
        return Ok((
            refusal(query::foreign_disk_message(&beat.name)),
            is_news.then(|| Kind::ForeignDisk(beat.name.clone())),
        ));
    }
    if view.get(&keys::retired().with(beat.server))?.is_some_and(|retired| !retired.keep_disk) {
        return Ok((HeartbeatReply { verdict: Verdict::Erase.into(), ..HeartbeatReply::default() }, None));
    }
    let known = match query::admissible(view, beat.server, &beat.name, &beat.pool) {
        Err(Error::Failure(failure)) => return Ok((refusal(failure.message), None)),
        known => known?,
    };
    let server = DataServer {
        id: beat.server,
        name: beat.name.clone(),
        pool: beat.pool.clone(),
        address: beat.address.clone(),
        node: beat.node.clone(),
        displaced: false,
        ..known.clone().unwrap_or_default()
    };
    let unchanged = known.as_ref() == Some(&server) && (server.disk_failed || beat.disk_failure.is_empty());
    let register = Register { server: Some(server), disk_failure: beat.disk_failure.clone() };
    let reply = HeartbeatReply { verdict: Verdict::Admitted.into(), file_system, reason: String::new() };
    Ok((reply, (!unchanged).then_some(Kind::Register(register))))
}

#[tonic::async_trait]
impl Registry for Service {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatReply> {
        let (beat, leadership) = (request.into_inner(), self.node.leadership()?);
        // A leader that is cut off from its quorum must let the server go and find the next one.
        if !self.node.leads(&self.node.metrics()) {
            return answer(Err(Code::NotLeader.into()));
        }
        let (server, usage, has_joined) = (beat.server, beat.usage, !beat.file_system.is_empty());
        let (reply, record) = self.node.read_local(move |view| judge(view, &beat)).await?;
        if let Some(record) = record {
            leadership.presence.expect(server);
            self.node.propose(record).await?;
        }
        if reply.verdict() == Verdict::Admitted && has_joined {
            let visit = leadership.presence.visit(server, usage.unwrap_or_default());
            tokio::time::sleep(HOLD).await;
            visit.finish();
        }
        answer(Ok(reply))
    }
}
