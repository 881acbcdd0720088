//! Connections to data servers, and what has been learned of each one's health.
//!
//! A fixed timeout would either give up on a busy server or wait too long for a frozen one. So a slow call is
//! accompanied by pings on a second connection, and fails when those go unanswered. The client then avoids that server
//! for longer than the leader takes to notice the outage, so that one outage delays one call.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;

use super::Dialer;
use super::exchange::Exchanges;
use super::hedging::Hedging;
use crate::pki::Role;
use crate::proto::data_client::DataClient;
use crate::proto::{Cells, PingRequest, ReadShardRequest, SlotAddress};
use crate::{Code, Failure, Result, sized};

const PING_AFTER: Duration = Duration::from_millis(400);
const PING_TIMEOUT: Duration = Duration::from_millis(1500);
/// Longer than the leader takes to notice an outage, so that one outage delays one call.
const AVOID_FOR: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 4096;
/// A stream keeps buffers as large as its largest reply, and a larger read gains little from one.
const MAX_STREAMED_CELLS: u32 = 8;
/// So that a client at rest costs the servers no buffers.
const CLOSE_STREAMS_EVERY: Duration = Duration::from_secs(30);

type Caller = DataClient<Channel>;

struct Connection {
    server: u64,
    address: String,
    bulk: Channel,
    /// Apart from `bulk`, so that a ping does not queue behind shards.
    control: Channel,
    reads: Exchanges<ReadShardRequest, Cells>,
    answered: tokio::sync::Mutex<Option<Instant>>,
    failed: Mutex<Option<Instant>>,
    lagged: Mutex<Option<Instant>>,
}

fn is_recent(moment: &Mutex<Option<Instant>>) -> bool {
    moment.lock().is_some_and(|moment| moment.elapsed() < AVOID_FOR)
}

fn speaks_against_server(failure: &Failure) -> bool {
    failure.is_transient() && failure.code() != Code::TicketRefused
}

/// Tries twice if the connection breaks. A call that is dropped while its channel connects leaves a half-made
/// connection behind, and the next call fails on it, however healthy the server is.
async fn send<T, F>(channel: &Channel, call: impl FnOnce(Caller) -> F + Clone) -> Result<T>
where
    F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
{
    let client = || sized!(Caller::new(channel.clone()));
    match call.clone()(client()).await {
        Err(status) if status.details().is_empty() => Ok(call(client()).await?.into_inner()),
        reply => Ok(reply?.into_inner()),
    }
}

impl Connection {
    async fn read_shard(&self, request: ReadShardRequest) -> Result<Cells> {
        if request.cell_count <= MAX_STREAMED_CELLS {
            let open = |sent| async { DataClient::new(self.bulk.clone()).read_shard_each(sent).await };
            match self.reads.ask(request.clone(), open).await {
                Ok(cells) => return Ok(cells),
                // The connection broke since the stream was last used.
                Err(status) if status.details().is_empty() => self.reads.close_idle(),
                Err(status) => return Err(status.into()),
            }
        }
        Box::pin(send(&self.bulk, |mut data| async move { data.read_shard(request).await })).await
    }

    /// Waits for `call` as long as the server answers pings and `limit` allows.
    async fn watch<T>(&self, slot: &SlotAddress, limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
        let result = tokio::select! {
            biased;
            result = call => result,
            () = self.silent(slot) => Err(Failure::unavailable("no answer")),
            () = sleep(limit) => Err(Failure::unavailable(format!("no answer in {} s", limit.as_secs()))),
        };
        if result.as_ref().is_err_and(speaks_against_server) {
            *self.failed.lock() = Some(Instant::now());
        }
        result.map_err(|failure| failure.context(&slot.name))
    }

    /// Ends when the server stops answering pings. This tells a frozen server from a busy one.
    async fn silent(&self, slot: &SlotAddress) {
        loop {
            sleep(PING_AFTER).await;
            if timeout(PING_TIMEOUT, Box::pin(self.ping(slot))).await != Ok(true) {
                return;
            }
        }
    }

    async fn ping(&self, slot: &SlotAddress) -> bool {
        let mut answered = self.answered.lock().await;
        if answered.is_some_and(|moment| moment.elapsed() < PING_AFTER) {
            return true;
        }
        let ping = PingRequest { server: self.server, slot: slot.slot, ticket: slot.ticket.clone() };
        let reply = send(&self.control, |mut data| async move { data.ping(ping).await }).await;
        let alive = !reply.is_err_and(|failure| speaks_against_server(&failure));
        *answered = alive.then(Instant::now);
        alive
    }
}

async fn close_idle_streams(connection: Weak<Connection>) {
    while connection.upgrade().inspect(|connection| connection.reads.close_idle()).is_some() {
        sleep(CLOSE_STREAMS_EVERY).await;
    }
}

pub struct DataServers {
    dialer: Dialer,
    connections: Mutex<HashMap<u64, Arc<Connection>>>,
    pub(crate) hedging: Hedging,
}

impl DataServers {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, connections: Mutex::default(), hedging: Hedging::default() }
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Runs `call` on the slot's server, for as long as the server answers pings and `limit` allows.
    pub async fn call<T, F>(
        &self,
        slot: &SlotAddress,
        limit: Duration,
        call: impl FnOnce(Caller) -> F + Clone,
    ) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let connection = self.connection(slot)?;
        connection.watch(slot, limit, send(&connection.bulk, call)).await
    }

    /// Like [`DataServers::call`] of `ReadShard`, and cheaper for a few cells.
    pub async fn read_shard(&self, slot: &SlotAddress, limit: Duration, request: ReadShardRequest) -> Result<Cells> {
        let (connection, started) = (self.connection(slot)?, Instant::now());
        let read = connection.watch(slot, limit, connection.read_shard(request)).await;
        read.inspect(|_| self.hedging.note_read(started.elapsed()))
    }

    /// Servers on which a call failed lately.
    pub fn failed(&self) -> Vec<u64> {
        let connections = self.connections.lock();
        connections.values().filter(|known| is_recent(&known.failed)).map(|known| known.server).collect()
    }

    /// Counts a server as failed although it answers.
    pub fn note_refusal(&self, server: u64) {
        if let Some(connection) = self.connections.lock().get(&server) {
            *connection.failed.lock() = Some(Instant::now());
        }
    }

    /// Gives every server another chance.
    pub fn forgive(&self) {
        for connection in self.connections.lock().values() {
            *connection.failed.lock() = None;
        }
    }

    /// Whether a read had better start elsewhere.
    pub fn is_doubtful(&self, slot: &SlotAddress) -> bool {
        let doubtful = |known: &Arc<Connection>| {
            known.address == slot.address && (is_recent(&known.failed) || is_recent(&known.lagged))
        };
        !slot.up || self.connections.lock().get(&slot.server).is_some_and(doubtful)
    }

    /// Notes that a read was served by others before this server answered.
    pub fn note_lag(&self, server: u64) {
        if let Some(connection) = self.connections.lock().get(&server) {
            *connection.lagged.lock() = Some(Instant::now());
        }
    }

    fn connection(&self, slot: &SlotAddress) -> Result<Arc<Connection>> {
        if slot.address.is_empty() {
            return Err(Failure::new(Code::NotFound, format!("{}: its disk is gone", slot.name)));
        }
        let mut connections = self.connections.lock();
        if let Some(known) = connections.get(&slot.server).filter(|known| known.address == slot.address) {
            return Ok(known.clone());
        }
        if connections.len() >= MAX_CONNECTIONS {
            connections.clear();
        }
        let connection = Arc::new(Connection {
            server: slot.server,
            address: slot.address.clone(),
            bulk: self.dialer.channel(Role::Data, &slot.address)?,
            control: self.dialer.channel(Role::Data, &slot.address)?,
            reads: Exchanges::default(),
            answered: Default::default(),
            failed: Mutex::default(),
            lagged: Mutex::default(),
        });
        tokio::spawn(close_idle_streams(Arc::downgrade(&connection)));
        connections.insert(slot.server, connection.clone());
        Ok(connection)
    }
}
