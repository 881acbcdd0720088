//! The administration client.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::time::timeout;
use tonic::transport::Channel;
use weft_core::config::{AccessKey, ClientConfig, Endpoint};
use weft_core::net::{DataServers, Dialer, MetaLink};
use weft_core::pki::{self, Role, TlsMaterial};
use weft_core::proto::admin_client::AdminClient;
use weft_core::proto::diagnostics_client::DiagnosticsClient;
use weft_core::proto::hot_slots::Entry;
use weft_core::proto::{
    Action, BootstrapRequest, ChangePage, ChangesRequest, CheckReport, ClusterStatus, Credential, CredentialId,
    CredentialsRequest, DataServer, DiffRequest, Difference, Empty, EventPage, EventsRequest, HotSlotsRequest,
    Identity, Member, MemberStatus, Note, Period, ProcessDescription, SlotAddress, SlotDetail, SlotsRequest,
    SnapshotStatus, SnapshotsRequest, StatusRequest, VolumeStatus, action,
};
use weft_core::{Code, Failure, Result, hex, now_ms, sized};

use crate::client::{Client, ConnectError, configured_timeout, dialer};

/// For calls that a control loop makes: it would rather come back later than wait.
pub(crate) const BRIEF: Duration = Duration::from_secs(5);
const ASKED_AT_ONCE: usize = 32;

/// For work that would have to start again.
const FILES_TIMEOUT: Duration = Duration::from_secs(60);

/// Clones share their connections.
#[derive(Clone)]
pub struct Admin {
    pub(crate) link: Arc<MetaLink>,
    pub(crate) servers: Arc<DataServers>,
    pub(crate) timeout: Duration,
}

pub(crate) fn admin(channel: Channel) -> AdminClient<Channel> {
    sized!(AdminClient::new(channel))
}

async fn briefly<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(BRIEF, call).await.map_err(|_| Failure::unavailable("the metadata servers do not answer"))?
}

pub struct Described {
    pub process: ProcessDescription,
    /// How far its clock is ahead of this machine's. It can be off by half of the call's time, which is at most 2.5 s.
    pub clock_ahead_ms: i64,
}

#[derive(Debug, thiserror::Error)]
pub enum DescribeError {
    #[error("it runs a release before 0.2.0")]
    OldRelease,
    #[error(transparent)]
    Failed(#[from] Failure),
}

async fn describe(channel: Result<Channel, Failure>) -> Result<Described, DescribeError> {
    let (mut client, sent_ms) = (sized!(DiagnosticsClient::new(channel?)), now_ms());
    let process = match timeout(BRIEF, client.describe(Empty {})).await {
        Ok(Ok(reply)) => reply.into_inner(),
        Ok(Err(status)) if status.code() == tonic::Code::Unimplemented => return Err(DescribeError::OldRelease),
        Ok(Err(status)) => return Err(Failure::from(status).into()),
        Err(_) => return Err(Failure::unavailable("no answer").into()),
    };
    let clock_ahead_ms = process.time_ms.wrapping_sub(sent_ms.midpoint(now_ms())).cast_signed();
    Ok(Described { process, clock_ahead_ms })
}

impl Admin {
    /// For a control loop: no call waits longer than a few seconds. Needs a Tokio runtime.
    pub fn new(endpoints: &[Endpoint], tls: &TlsMaterial) -> Result<Self, ConnectError> {
        Self::over(Dialer::new(tls)?, endpoints, BRIEF)
    }

    pub async fn connect(config: &ClientConfig) -> Result<Self, ConnectError> {
        Self::over(dialer(config).await?, &config.metadata_servers, configured_timeout(config))
    }

    /// Like [`Admin::new`], with a certificate that may be renewed.
    pub fn with_dialer(dialer: Dialer, endpoints: &[Endpoint]) -> Result<Self, ConnectError> {
        Self::over(dialer, endpoints, BRIEF)
    }

    fn over(dialer: Dialer, endpoints: &[Endpoint], timeout: Duration) -> Result<Self, ConnectError> {
        let link = Arc::new(MetaLink::new(dialer.clone(), endpoints)?);
        Ok(Self { link, servers: Arc::new(DataServers::new(dialer)), timeout })
    }

    /// The metadata servers that answer, by name.
    pub async fn identify_all(&self) -> BTreeMap<String, Identity> {
        let answers: Vec<_> = self.link.identify().collect().await;
        answers.into_iter().filter_map(|(name, _, identity)| Some((name, identity.ok()?))).collect()
    }

    /// Founds the Raft group through the first member.
    pub async fn bootstrap(&self, members: &[Member]) -> Result<()> {
        let founder = members.first().and_then(|member| self.link.members().remove(&member.name));
        let mut founder = admin(founder.ok_or_else(|| Failure::invalid("the first member has no known address"))?);
        let request = BootstrapRequest { members: members.to_vec() };
        briefly(async { Ok(founder.bootstrap(request).await.map(drop)?) }).await
    }

    /// The leader's view, in one try.
    pub async fn leader_status(&self) -> Result<ClusterStatus> {
        let ask = |channel| async { admin(channel).status(StatusRequest::default()).await };
        briefly(self.link.attempt(ask)).await
    }

    /// The leader's view. If there is no leader after a few seconds, the health is `Unavailable`, and the rest is
    /// what any member remembers.
    pub async fn status(&self) -> ClusterStatus {
        let request = StatusRequest { allow_stale: false, fresh: true };
        let ask = |channel| async move { admin(channel).status(request).await };
        let failure = match self.link.call(BRIEF.min(self.timeout), ask).await {
            Ok(status) => return status,
            Err(failure) => failure,
        };
        let (members, answering) = (self.link.members(), self.identify_all().await);
        let mut status = None;
        for (_, channel) in members.iter().filter(|(name, _)| answering.contains_key(*name)) {
            let stale =
                async { Ok(admin(channel.clone()).status(StatusRequest { allow_stale: true, ..request }).await?) };
            if let Ok(reply) = briefly(stale).await {
                status = Some(reply.into_inner());
                break;
            }
        }
        let mut status = status.unwrap_or_else(|| {
            let member = |name: String| MemberStatus {
                up: answering.contains_key(&name),
                member: Some(Member { name, ..Member::default() }),
                ..MemberStatus::default()
            };
            ClusterStatus { members: members.into_keys().map(member).collect(), ..ClusterStatus::default() }
        });
        let reason = if failure.code() == Code::Denied { "Denied" } else { "NoLeader" };
        let note = Note { pool: String::new(), reason: reason.into(), message: failure.message };
        status.notes.insert(0, note);
        status
    }

    /// Asks for an action, across elections.
    pub async fn act(&self, action: action::Kind) -> Result<()> {
        let action = Action::from(action);
        let ask = |channel| async { admin(channel).act(action.clone()).await };
        self.link.call(self.timeout, ask).await.map(drop)
    }

    /// Asks for an action once. A planner uses this, so that nothing lands long after the state that it was for.
    pub async fn try_act(&self, action: action::Kind) -> Result<()> {
        let ask = |channel| async { admin(channel).act(Action::from(action)).await };
        briefly(self.link.attempt(ask)).await.map(drop)
    }

    pub async fn volumes(&self) -> Result<Vec<VolumeStatus>> {
        let ask = |channel| async { admin(channel).list_volumes(Empty {}).await };
        Ok(self.link.call(self.timeout, ask).await?.volumes)
    }

    /// Oldest first. To `measure` what deleting each would free takes longer.
    pub async fn snapshots(&self, volume: &str, measure: bool) -> Result<Vec<SnapshotStatus>> {
        self.list_snapshots(SnapshotsRequest { volume: volume.into(), measure, name: String::new() }).await
    }

    /// In all volumes.
    pub async fn snapshots_named(&self, name: &str) -> Result<Vec<SnapshotStatus>> {
        self.list_snapshots(SnapshotsRequest { name: name.into(), ..SnapshotsRequest::default() }).await
    }

    async fn list_snapshots(&self, request: SnapshotsRequest) -> Result<Vec<SnapshotStatus>> {
        let ask = |channel| async { admin(channel).list_snapshots(request.clone()).await };
        Ok(self.link.call(self.timeout, ask).await?.snapshots)
    }

    /// Takes a snapshot with all that the volume's mounts have accepted.
    pub async fn create_snapshot(&self, volume: &str, name: &str, period: Period) -> Result<()> {
        let create = action::CreateSnapshot {
            volume: volume.into(),
            name: name.into(),
            request: rand::random(),
            period: period.into(),
        };
        self.act(action::Kind::CreateSnapshot(create)).await
    }

    /// Begins a rollback to VOLUME@NAME. It has ended when [`Admin::volumes`] no longer shows it.
    pub async fn roll_back(&self, snapshot: &str, keep_as: &str) -> Result<()> {
        let order = action::RollBack { snapshot: snapshot.into(), keep_as: keep_as.into(), request: rand::random() };
        self.act(action::Kind::RollBack(order)).await
    }

    /// The paths that differ between two snapshots of a volume, in no order.
    pub async fn diff(&self, old: &str, new: &str) -> Result<Vec<Difference>> {
        let (mut request, mut all) =
            (DiffRequest { old: old.into(), new: new.into(), ..Default::default() }, Vec::new());
        loop {
            let ask = |channel| async { admin(channel).diff_snapshots(request.clone()).await };
            let page = self.link.call(self.timeout, ask).await?;
            all.extend(page.differences);
            let Some(next) = page.next else { return Ok(all) };
            request.cursor = next;
        }
    }

    /// A page of the rows of a snapshot that differ from those of `base`, or of all if that is empty.
    pub async fn changes(&self, snapshot: &str, base: &str, cursor: Bytes) -> Result<ChangePage> {
        let request = ChangesRequest { snapshot: snapshot.into(), base: base.into(), cursor };
        let ask = |channel| async { admin(channel).read_changes(request.clone()).await };
        self.link.call(self.timeout.max(FILES_TIMEOUT), ask).await
    }

    /// For the files of any volume, over the same connections.
    pub fn client(&self, volume: &str) -> Client {
        Client::over(self.link.clone(), self.servers.clone(), volume, self.timeout.max(FILES_TIMEOUT), 0)
    }

    async fn status_with_retries(&self) -> Result<ClusterStatus> {
        self.link.call(self.timeout, |channel| async { admin(channel).status(StatusRequest::default()).await }).await
    }

    /// Its id.
    pub async fn file_system(&self) -> Result<String> {
        Ok(self.status_with_retries().await?.file_system)
    }

    /// NAMESPACE/NAME, which tells a file system from a copy of its disks. Empty if its certificates do not say.
    pub fn scope(&self) -> String {
        self.link.dialer().0.scope().map(|scope| scope.to_string()).unwrap_or_default()
    }

    pub async fn pools(&self) -> Result<Vec<String>> {
        Ok(self.status_with_retries().await?.pools.into_iter().filter_map(|pool| Some(pool.config?.name)).collect())
    }

    /// Registers a new client of one volume, and returns its configuration, which nobody else has the key of.
    pub async fn new_credential(&self, volume: &str, read_only: bool, servers: Vec<Endpoint>) -> Result<ClientConfig> {
        let (material, fingerprint) = pki::new_holder(&self.link.dialer().0.authority()).map_err(Failure::internal)?;
        let (id, secret) = (fingerprint.credential_id(), hex(&rand::random::<[u8; 20]>()));
        let s3 = Some(AccessKey { access_key_id: id.clone(), secret_access_key: secret.clone() });
        let fingerprint = fingerprint.0.to_vec().into();
        let credential =
            Credential { id, volume: volume.into(), read_only, fingerprint, secret, ..Credential::default() };
        self.act(action::Kind::AddCredential(credential)).await?;
        Ok(ClientConfig { volume: volume.into(), s3, ..ClientConfig::new(servers, (&material).into()) })
    }

    pub async fn credentials(&self, volume: &str) -> Result<Vec<Credential>> {
        let ask =
            |channel| async { admin(channel).list_credentials(CredentialsRequest { volume: volume.into() }).await };
        Ok(self.link.call(self.timeout, ask).await?.credentials)
    }

    /// With its secret. Only the S3 gateway may ask.
    pub async fn find_credential(&self, id: &str) -> Result<Credential> {
        let ask = |channel| async { admin(channel).find_credential(CredentialId { id: id.into() }).await };
        self.link.call(self.timeout, ask).await
    }

    /// The given slots of a server that can move, or with none given its largest.
    pub async fn slots(&self, server: u64, slots: Vec<u64>) -> Result<Vec<SlotDetail>> {
        let request = SlotsRequest { server, slots };
        let ask = |channel| async { admin(channel).list_slots(request.clone()).await };
        Ok(self.link.call(self.timeout, ask).await?.slots)
    }

    /// Asks the data server itself.
    pub async fn hot_slots(&self, server: &DataServer) -> Result<Vec<Entry>> {
        let DataServer { id, name, address, .. } = server.clone();
        let address = SlotAddress { server: id, name, address, ..SlotAddress::default() };
        let request = HotSlotsRequest { server: id, limit: u32::MAX };
        Ok(self
            .servers
            .call(&address, BRIEF, |mut data| async move { data.list_hot_slots(request).await })
            .await?
            .slots)
    }

    /// A page of the events whose sequence numbers are above `after`, oldest first.
    pub async fn events(&self, after: u64) -> Result<EventPage> {
        let ask = |channel| async move { admin(channel).events(EventsRequest { after }).await };
        self.link.call(self.timeout, ask).await
    }

    /// Checks all metadata and every shard. The check is complete only if the stream ends without an error.
    pub async fn check(&self) -> Result<impl Stream<Item = Result<CheckReport>> + use<>> {
        let ask = |channel| async { admin(channel).check(Empty {}).await };
        Ok(self.link.call(self.timeout, ask).await?.map_err(Failure::from))
    }

    /// Asks each metadata server, and each data server that `status` has, once. The result is by name.
    pub async fn describe_servers(&self, status: &ClusterStatus) -> BTreeMap<String, Result<Described, DescribeError>> {
        let members = self.link.members().into_iter().map(|(name, channel)| (name, Ok(channel)));
        let servers = status.servers.iter().filter_map(|state| state.server.as_ref()).filter(|it| !it.displaced);
        let servers = servers.map(|it| (it.name.clone(), self.link.dialer().channel(Role::Data, &it.address)));
        let calls = members.chain(servers).map(|(name, channel)| async { (name, describe(channel).await) });
        stream::iter(calls).buffer_unordered(ASKED_AT_ONCE).collect().await
    }
}
