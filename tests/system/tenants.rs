//! Each role and each volume credential reaches what is its own, and no more.

use serde_json::Value;
use tonic::transport::Channel;
use weft_client::{Client, ClientConfig, Code, Failure};
use weft_core::access::{Fingerprint, Peer, RULES};
use weft_core::net::Exchange;
use weft_core::pki::{self, Role, TlsMaterial};
use weft_core::proto::data_client::DataClient;
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::operation::Kind;
use weft_core::proto::*;
use weft_core::protocol;
use weft_core::stripe::Stripe;

use crate::support::*;

fn channel(cluster: &Cluster, material: &TlsMaterial, address: &str, server: Role) -> Channel {
    cluster.channel(material, address, server, Some(protocol::VERSION)).unwrap()
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(result: Result<T, impl Into<Failure>>) -> Code {
    result.map_err(Into::into).unwrap_err().code()
}

/// A client with a volume of its own, in which `/file` has stripes.
struct Tenant<'a> {
    cluster: &'a Cluster,
    config: ClientConfig,
    client: Client,
}

impl<'a> Tenant<'a> {
    fn new(cluster: &'a Cluster, volume: &str) -> Self {
        cluster.ok(&["volume", "create", volume]);
        let config = cluster.credential(volume, &[volume]);
        cluster.expect(0, &["put", "--config", volume, "-", "/file"], &content(0, 100 * KIB));
        Self { cluster, client: cluster.block_on(Client::connect(&config)).unwrap(), config }
    }

    fn meta(&self) -> MetaClient<Channel> {
        let address = &self.config.metadata_servers[0].address;
        MetaClient::new(channel(self.cluster, &self.config.tls.read().unwrap(), address, Role::Meta))
    }

    fn data(&self, slot: &SlotAddress) -> DataClient<Channel> {
        DataClient::new(channel(self.cluster, &self.config.tls.read().unwrap(), &slot.address, Role::Data))
    }

    fn map_request(&self) -> ReadMapRequest {
        let inode = self.cluster.block_on(self.client.stat(b"/file")).unwrap().number;
        ReadMapRequest { volume: self.config.volume.clone(), inode, length: u64::MAX / 4, ..Default::default() }
    }

    /// The first extent of `/file`, its segment, and a slot of that with a ticket.
    fn stripe(&self) -> (Extent, Segment, SlotAddress) {
        let map = self.cluster.block_on(self.meta().read_map(self.map_request())).unwrap().into_inner();
        let Some(extent::Source::Stored(range)) = &map.extents[0].source else { panic!("{map:?}") };
        (map.extents[0].clone(), range.segment.unwrap(), map.groups[0].slots[0].clone())
    }

    fn read_shard(&self, slot: &SlotAddress, segment: Segment) -> Result<Cells, tonic::Status> {
        self.cluster.block_on(self.data(slot).read_shard(first_cell(slot, segment))).map(tonic::Response::into_inner)
    }

    fn read_on_stream(
        &self,
        stream: Option<ShardStream>,
        slot: &SlotAddress,
        segment: Segment,
    ) -> Result<ShardStream, tonic::Status> {
        let mut data = self.data(slot);
        let read = Exchange::ask(stream, first_cell(slot, segment), |sent| data.read_shard_each(sent));
        Ok(self.cluster.block_on(read)?.1)
    }
}

type ShardStream = Exchange<ReadShardRequest, Cells>;

fn first_cell(slot: &SlotAddress, segment: Segment) -> ReadShardRequest {
    let SlotAddress { server, slot, ticket, .. } = slot.clone();
    ReadShardRequest { server, slot, segment: segment.index, first_cell: 0, cell_count: 1, ticket }
}

#[test]
fn every_call_checks_its_caller_and_survives_an_empty_request() {
    let cluster = Cluster::start(Spec::mirror());
    let (ledger, status) = (Ledger::store(&cluster, "/file", 1, MIB), cluster.status());
    let (ca, own) = (cluster.config().tls.read().unwrap().ca, |role| cluster.material(role));
    let holder = (Peer::Holder(Fingerprint([0; 32])), pki::new_holder(&ca).unwrap().0);
    for (peer, material) in Role::ALL.map(|role| (Peer::Role(role), own(role))).into_iter().chain([holder]) {
        let [meta, data] = [("shared-meta-0", Role::Meta), ("main-data-0", Role::Data)]
            .map(|(name, role)| channel(&cluster, &material, &status.server(name).address, role));
        for rule in RULES {
            let mut grpc =
                tonic::client::Grpc::new(if rule.method.starts_with("Data/") { &data } else { &meta }.clone());
            let answer = cluster.block_on(async {
                grpc.ready().await.unwrap();
                let (path, codec) = (
                    format!("/weft.v1.{}", rule.method).parse().unwrap(),
                    tonic_prost::ProstCodec::<Empty, Empty>::default(),
                );
                grpc.server_streaming(tonic::Request::new(Empty {}), path, codec)
                    .await?
                    .into_inner()
                    .message()
                    .await
                    .map(drop)
            });
            let is_barred = answer.as_ref().is_err_and(|status| status.message().contains("may not call"));
            assert_eq!(is_barred, !rule.admits(peer), "{peer:?} calls {}: {answer:?}", rule.method);
            let is_stranger = matches!(peer, Peer::Holder(_)) && rule.method != "Admin/Identify";
            assert!(!is_stranger || answer.is_err(), "a holder that is not registered may call {}", rule.method);
        }
    }
    assert_eq!(cluster.settle().ids(), status.ids());
    assert!(status.servers.iter().all(|server| !cluster.log(&server.name).contains("panicked")));
    ledger.verify(&cluster);
}

#[test]
fn a_credential_reaches_its_own_volume_by_no_other_way() {
    let cluster = Cluster::start(Spec::mirror());
    let (one, other) = (Tenant::new(&cluster, "one"), Tenant::new(&cluster, "other"));
    for command in [
        &["ls", "--volume=other"][..],
        &["status"],
        &["volume", "list"],
        &["volume", "credentials", "one"],
        &["events"],
    ] {
        cluster.fails(exit::DENIED, &[command, &["--config=one"]].concat());
    }
    assert_eq!(refusal(cluster.block_on(one.meta().read_map(other.map_request()))), Code::Denied);

    let ((_, own_segment, own_slot), (extent, segment, slot)) = (one.stripe(), other.stripe());
    let inode = one.map_request().inode;
    let adopt = [Kind::Write(Write { inode, extent: Some(extent), append: true, unchanged_since: None }).into()];
    assert!(cluster.block_on(one.client.mutate(&adopt)).is_err(), "a commit names another volume's segment");

    other.read_shard(&slot, segment).unwrap();
    for ticket in [Default::default(), own_slot.ticket.clone(), slot.ticket.clone()] {
        let slot = SlotAddress { ticket, ..slot.clone() };
        assert_eq!(refusal(one.read_shard(&slot, segment)), Code::TicketRefused);
        assert_eq!(refusal(one.read_on_stream(None, &slot, segment).map(drop)), Code::TicketRefused);
    }
    let (cells, geometry) = (one.read_shard(&own_slot, own_segment).ok(), Some(Geometry { data: 1, parity: 1 }));
    let segment = Some(Segment { index: 99, length: 4096, shard_length: 4096, ..own_segment });
    let SlotAddress { server, slot, ticket, .. } = own_slot.clone();
    let with_read_ticket = WriteShardRequest { server, slot, segment, geometry, cells, ticket, ..Default::default() };
    assert_eq!(refusal(cluster.block_on(one.data(&own_slot).write_shard(with_read_ticket))), Code::TicketRefused);

    let options = SessionOptions { volume: "other".into(), ..Default::default() };
    let id = cluster.block_on(other.meta().open_session(options)).unwrap().into_inner().id;
    assert_eq!(refusal(cluster.block_on(one.meta().close_session(SessionReport { id, traffic: None }))), Code::Denied);
    cluster.assert_clean();
}

#[test]
fn the_tickets_of_a_clone_do_not_reach_what_its_origin_writes_later() {
    let cluster = Cluster::start(Spec::mirror());
    let origin = Tenant::new(&cluster, "origin");
    cluster.ok(&["snapshot", "create", "origin@base"]);
    cluster.expect(0, &["put", "--config=origin", "-", "/file"], &content(1, 100 * KIB));
    assert!(
        cluster.expect(0, &["cat", "--config=origin", "--volume=origin@base", "/file"], b"").stdout
            == content(0, 100 * KIB)
    );
    cluster.ok(&["volume", "create", "clone", "--from=origin@base"]);
    let config = cluster.credential("clone", &["clone"]);
    let clone = Tenant { cluster: &cluster, client: cluster.block_on(Client::connect(&config)).unwrap(), config };

    let ((_, shared, slot), (_, later, origins_slot)) = (clone.stripe(), origin.stripe());
    assert_eq!(slot.slot, origins_slot.slot, "both are in one slot");
    clone.read_shard(&slot, shared).unwrap();
    assert_eq!(refusal(clone.read_shard(&slot, later)), Code::TicketRefused);
    let damaged = ShardName { group: shared.group, slot: slot.slot, segment: shared.index };
    cluster.block_on(clone.meta().report_damage(damaged)).unwrap();
}

#[test]
fn a_ticket_for_writing_covers_each_reserved_index_once() {
    let cluster = Cluster::start(Spec::new("raid5", 3));
    let tenant = Tenant::new(&cluster, "team");
    let request = ReserveRequest { volume: "team".into(), count: 2, ..Default::default() };
    let Reservation { group, first, count, .. } =
        cluster.block_on(tenant.meta().reserve(request)).unwrap().into_inner();
    let group = group.unwrap();
    let write = |index, length: usize, geometry| {
        let stripe = Stripe::plan(group.id, index, length, geometry).unwrap();
        let (SlotAddress { server, slot, ticket, .. }, segment) = (group.slots[0].clone(), Some(stripe.segment()));
        let cells = Some(stripe.identity(0).protect(vec![1; stripe.segment().shard_length as usize].into()));
        let request = WriteShardRequest { server, slot, segment, geometry, cells, ticket, ..Default::default() };
        cluster.block_on(tenant.data(&group.slots[0]).write_shard(request))
    };
    write(first, 4 * MIB, group.geometry).unwrap();
    assert_eq!(refusal(write(first, KIB, group.geometry)), Code::Exists);
    for unreserved in [first - 1, first + count] {
        assert_eq!(refusal(write(unreserved, KIB, group.geometry)), Code::TicketRefused);
    }
    assert_eq!(refusal(write(first + 1, 4 * MIB, Some(Geometry { data: 1, parity: 2 }))), Code::TicketRefused);
}

#[test]
fn no_group_is_promised_more_than_it_would_commit() {
    let cluster = Cluster::start(Spec::mirror());
    let mut meta = Tenant::new(&cluster, "team").meta();
    let mut promised = std::collections::BTreeMap::<u64, usize>::new();
    for _writer in 0..32 {
        let request = ReserveRequest { volume: "team".into(), count: 8, bytes: 32 << 20, ..Default::default() };
        let reservation = cluster.block_on(meta.reserve(request)).unwrap().into_inner();
        *promised.entry(reservation.group.unwrap().id).or_default() += reservation.count as usize * 4 * MIB;
    }
    assert!(promised.len() <= 3 && promised.values().all(|bytes| *bytes <= 512 * MIB), "{promised:?}");
}

#[test]
fn tickets_work_and_expire_whatever_the_wall_clocks_say() {
    let cluster = Cluster::start(Spec { file_system_extra: &["security: {ticketLifetime: 3s}"], ..Spec::mirror() });
    // By the wall clocks, a ticket would have expired on the first data server, and last an hour on the second.
    for (server, offset) in [("main-data-0", "+2h"), ("shared-meta-0", "+1h")] {
        cluster.dev("kill", server);
        let mut start = cluster.command(&["dev", "start", server]);
        start.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1").env("FAKETIME", offset);
        start.envs(["FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT", "FAKETIME_DISABLE_SHM"].map(|name| (name, "1")));
        output_of(&mut start);
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", cluster.pid(server))).unwrap();
        assert!(maps.contains("faketime"), "NOT RUN: this test needs libfaketime");
    }
    cluster.settle();
    let tenant = Tenant::new(&cluster, "team");
    let (_, segment, _) = tenant.stripe();
    let accepted = wait_for("both servers to accept their tickets", || {
        let map = cluster.block_on(tenant.meta().read_map(tenant.map_request())).unwrap().into_inner();
        let slots = map.groups[0].slots.clone();
        slots.iter().all(|slot| tenant.read_shard(slot, segment).is_ok()).then_some(slots)
    });
    for slot in &accepted {
        wait_until("the ticket to expire", || tenant.read_shard(slot, segment).is_err());
    }
}

#[test]
fn credentials_are_listed_limited_and_revoked_and_tickets_renew_unseen() {
    let cluster = Cluster::start(Spec { file_system_extra: &["security: {ticketLifetime: 2s}"], ..Spec::mirror() });
    let tenant = Tenant::new(&cluster, "team");
    let reader = cluster.credential("reader", &["team", "--read-only"]).s3.unwrap();
    let listed = cluster.ok(&["volume", "credentials", "team", "--list", "-o", "json"]);
    assert_eq!(serde_json::from_str::<Vec<Value>>(&listed).unwrap().len(), 2);
    assert!(!listed.contains(&reader.secret_access_key));
    assert_mentions(&cluster.fails(exit::DENIED, &["rm", "/file", "--config=reader"]), &["read-only"]);
    assert_eq!(cluster.ok(&["ls", "--config=reader"]), "file\n");

    let bytes = content(1, 80 * MIB);
    cluster.expect(0, &["put", "--config=team", "-", "/large"], &bytes);
    let (mut opened_early, (_, segment, slot)) =
        (cluster.block_on(tenant.client.open(b"/large")).unwrap(), tenant.stripe());
    let first = cluster.block_on(opened_early.next()).unwrap().unwrap();
    let stream =
        wait_for("a read with a fresh ticket", || tenant.read_on_stream(None, &tenant.stripe().2, segment).ok());
    wait_until("the ticket to expire", || tenant.read_shard(&slot, segment).is_err());
    assert_eq!(refusal(tenant.read_on_stream(Some(stream), &slot, segment).map(drop)), Code::TicketRefused);
    assert!([&first[..], &cluster.block_on(opened_early.read_to_end()).unwrap()].concat() == bytes);

    cluster.ok(&["volume", "credentials", "team", "--revoke", &reader.access_key_id]);
    assert_mentions(&cluster.fails(exit::DENIED, &["ls", "--config=reader"]), &["revoked"]);
    cluster.fails(exit::NOT_FOUND, &["volume", "credentials", "team", "--revoke", &reader.access_key_id]);
    cluster.ok(&["ls", "--config=team"]);

    // A new volume of the same name is another tenant's.
    cluster.ok(&["volume", "delete", "--force", "team"]);
    cluster.ok(&["volume", "create", "team"]);
    cluster.fails(exit::DENIED, &["ls", "--config=team"]);
}
