//! Heartbeats, and the decision whether a disk belongs to this file system.

use std::time::Duration;

use tonic::Request;
use weft_core::Code;
use weft_core::proto::command::{Kind, Register};
use weft_core::proto::heartbeat_reply::Verdict;
use weft_core::proto::registry_server::Registry;
use weft_core::proto::{DataServer, HeartbeatReply, HeartbeatRequest, foreign_disk_message};

use super::{Answer, Service, answer};
use crate::error::{Error, Result};
use crate::meta::leader::Presence;
use crate::meta::state::{View, keys, query};

/// How long the call is held, and so the time between heartbeats.
const HOLD: Duration = Duration::from_secs(1);

fn refusal(reason: String) -> HeartbeatReply {
    HeartbeatReply { reason, ..HeartbeatReply::default() }
}

/// The reply, and what must be recorded before it is given. Both rest on facts that never revert, or that the
/// state machine checks again, so a stale view does no harm.
fn judge(view: &impl View, presence: &Presence, beat: &HeartbeatRequest) -> Result<(HeartbeatReply, Option<Kind>)> {
    let (file_system, servers) = (view.require(&keys::cluster())?.file_system, view.values(&keys::servers())?);
    let retired = view.get(&keys::retired().with(beat.server))?;
    if retired.is_some_and(|retired| !retired.keep_disk) {
        return Ok((HeartbeatReply { verdict: Verdict::Erase.into(), ..HeartbeatReply::default() }, None));
    }
    // A process that outlived its pod behind a partition must not take the name from its successor.
    let is_rival = |server: &DataServer| server.name == beat.name && server.id != beat.server && !server.displaced;
    if servers.iter().any(|server| is_rival(server) && presence.is_heard(server.id)) {
        return Ok((refusal(format!("another server is running as {}", beat.name)), None));
    }
    let is_foreign = (!beat.file_system.is_empty() && beat.file_system != file_system)
        || servers.iter().any(|server| server.id == beat.server && server.pool != beat.pool);
    if is_foreign || retired.is_some() {
        let is_news = view.get(&keys::foreign_disks().named(&beat.name))?.is_none();
        return Ok((refusal(foreign_disk_message(&beat.name)), is_news.then(|| Kind::ForeignDisk(beat.name.clone()))));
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
        http_address: beat.http_address.clone(),
        node: beat.node.clone(),
        displaced: false,
        ..known.clone().unwrap_or_default()
    };
    let unchanged = known.as_ref() == Some(&server) && server.disk_failed == server.has_failed_disk(&beat.disk_failure);
    let register = Register { server: Some(server), disk_failure: beat.disk_failure.clone() };
    let reply = HeartbeatReply {
        verdict: Verdict::Admitted.into(),
        file_system,
        ticket_key: view.get(&keys::ticket_key())?.filter(|_| !beat.has_ticket_key).unwrap_or_default().value,
        load: query::pool(view, &beat.pool)?.config.and_then(|pool| pool.load),
        reason: String::new(),
    };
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
        // A server counts as up only once it can serve every client.
        let (server, usage, has_joined) =
            (beat.server, beat.usage, !beat.file_system.is_empty() && beat.has_ticket_key);
        let judged = leadership.clone();
        let (reply, record) = self.node.probe(move |view| judge(view, &judged.presence, &beat)).await?;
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

#[cfg(test)]
mod tests {
    use weft_core::proto::{RetiredRecord, Usage};

    use super::*;
    use crate::meta::state::Txn;
    use crate::meta::state::tests::Bench;

    fn beat(server: u64, pool: &str) -> HeartbeatRequest {
        let (name, file_system) = ("data-1".into(), "ab".into());
        HeartbeatRequest { server, name, pool: pool.into(), file_system, ..HeartbeatRequest::default() }
    }

    #[test]
    fn every_disk_that_must_be_kept_is_put_on_record_so_that_its_name_is_not_recycled() {
        let (bench, presence) = (Bench::new(), Presence::new([].into_iter()));
        let mut view = Txn::new(&bench);
        view.put(&keys::retired().with(9u64), &RetiredRecord { keep_disk: true });
        for beat in
            [beat(9, "main"), beat(2, "other"), HeartbeatRequest { file_system: "cd".into(), ..beat(8, "main") }]
        {
            let (reply, record) = judge(&view, &presence, &beat).unwrap();
            assert_eq!((reply.verdict(), record), (Verdict::Refused, Some(Kind::ForeignDisk("data-1".into()))));
        }
    }

    #[test]
    fn a_name_is_not_taken_from_a_server_that_is_heard() {
        let (bench, presence) = (Bench::new(), Presence::new([].into_iter()));
        let verdict = || judge(&bench, &presence, &beat(9, "main")).unwrap().0.verdict();
        let connection = presence.visit(1, Usage::default());
        assert_eq!(verdict(), Verdict::Refused);
        drop(connection);
        assert_eq!(verdict(), Verdict::Admitted);
    }
}
