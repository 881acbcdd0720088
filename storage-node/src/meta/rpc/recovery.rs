//! What `weft recover` asks. Until a backup is loaded there is no leader, so any member answers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status};
use weft_core::proto::recovery_server::Recovery;
use weft_core::proto::{
    Announcement, BackupPage, CheckReport, Empty, ReadBackupRequest, RestoreReport, ServerRequest, Sources,
};
use weft_core::{Code, Failure};

use super::{Answer, answer};
use crate::error::blocking;
use crate::meta::maintenance::{fsck, recovery};
use crate::meta::raft::backup::Backup;
use crate::meta::raft::survivor;
use crate::meta::serving::Server;

const REMEMBERED_FOR: Duration = Duration::from_secs(10);
const MAX_ANNOUNCED: usize = 4096;
/// With `MAX_ANNOUNCED`, so that all fit one message.
const MAX_ANNOUNCEMENT_BYTES: usize = 1024;

pub struct RecoveryService {
    server: Arc<Server>,
    /// By the data server's id.
    announced: Mutex<HashMap<u64, (Instant, Announcement)>>,
}

impl RecoveryService {
    pub fn new(server: Arc<Server>) -> Self {
        Self { server, announced: Mutex::default() }
    }

    fn check_addressee(&self, member: u64) -> Result<(), Failure> {
        if member == self.server.node.database.id { Ok(()) } else { Err(Code::WrongServer.into()) }
    }
}

#[tonic::async_trait]
impl Recovery for RecoveryService {
    type ReadSetAsideStream = ReceiverStream<Result<BackupPage, Status>>;
    type ListLostFilesStream = ReceiverStream<Result<CheckReport, Status>>;

    async fn announce(&self, request: Request<Announcement>) -> Answer<Empty> {
        let (announcement, mut announced) = (request.into_inner(), self.announced.lock());
        if announcement.file_system.is_empty() || prost::Message::encoded_len(&announcement) > MAX_ANNOUNCEMENT_BYTES {
            return answer(Err(Failure::invalid("the announcement names no file system, or is too long")));
        }
        if !announced.contains_key(&announcement.server) {
            announced.retain(|_, (at, _)| at.elapsed() < REMEMBERED_FOR);
            if announced.len() >= MAX_ANNOUNCED {
                return answer(Err(Failure::unavailable("too many data servers have announced themselves")));
            }
        }
        announced.insert(announcement.server, (Instant::now(), announcement));
        answer(Ok(Empty {}))
    }

    async fn list_sources(&self, _: Request<Empty>) -> Answer<Sources> {
        let (node, database) = (&self.server.node, self.server.node.database.clone());
        let set_aside = blocking(move || database.set_aside.list()).await?;
        let (last_term, last_index) = node.end_of_log().await?;
        let has_quorum = survivor::has_quorum(node).await;
        let announced = self.announced.lock();
        let data_servers = announced.values().filter(|(at, _)| at.elapsed() < REMEMBERED_FOR).map(|(_, it)| it.clone());
        answer(Ok(Sources { data_servers: data_servers.collect(), set_aside, has_quorum, last_term, last_index }))
    }

    async fn set_aside(&self, request: Request<ServerRequest>) -> Answer<Empty> {
        self.check_addressee(request.get_ref().server)?;
        answer(survivor::set_aside(&self.server.node).await.map(|()| Empty {}))
    }

    async fn read_set_aside(&self, request: Request<ReadBackupRequest>) -> Answer<Self::ReadSetAsideStream> {
        let ReadBackupRequest { server, name } = request.into_inner();
        self.check_addressee(server)?;
        answer(survivor::read_set_aside(&self.server.node, name).await.map(Backup::stream))
    }

    async fn describe_restore(&self, _: Request<Empty>) -> Answer<RestoreReport> {
        answer(recovery::describe(&self.server.leader()?.maintenance).await)
    }

    async fn list_lost_files(&self, _: Request<Empty>) -> Answer<Self::ListLostFilesStream> {
        let context = self.server.leader()?.maintenance.clone();
        let (reports, stream) = mpsc::channel(16);
        tokio::spawn(async move {
            if let Err(failure) = fsck::name_lost_files(&context, &reports).await {
                // Nobody is listening if this fails.
                let _ = reports.send(Err(failure.into())).await;
            }
        });
        answer(Ok(ReceiverStream::new(stream)))
    }
}
