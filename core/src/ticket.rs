//! Tickets: the metadata leader's word, which a data server checks alone, that a holder may use one slot for a while.
//!
//! No wall clock has a part in that while. Each leader starts a clock of its own when it takes office, with a random
//! id, and a ticket expires at a time on that clock. Data servers read the clock in the replies to their heartbeats,
//! and count on from there on their monotonic clocks. They count from when they asked, so they can only be ahead,
//! and no ticket outlives its lifetime. Raft's term would not do as the id, because a restore starts the terms again.
//!
//! Each clock has a random key of its own, which is stored nowhere. So a key that has leaked is of no use from one
//! ticket lifetime after the next election.
//!
//! Servers of protocol version 1 know only format 1, which expires by the wall clock, covers the whole slot, and is
//! signed with the key in the metadata. A leader issues it for their slots alone, and gives that key to no others.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ops::Range;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::access::Fingerprint;
use crate::limits::{MAX_GROUP_SEGMENTS, MAX_SEGMENT_BYTES};
use crate::proto::{GroupLayout, HeartbeatReply, HeartbeatRequest, Reservation, Segment};
use crate::stripe::Stripe;
use crate::{Code, Result, now_ms};

const WALL_CLOCK_FORMAT: u8 = 1;
const FORMAT: u8 = 2;
/// Like format 2, followed by the only indexes that it is for. A server that would ignore those refuses the format.
const LISTING_FORMAT: u8 = 3;
const SIGNATURE_BYTES: usize = 32;
/// The clocks of earlier leaders are kept, so that their tickets run out as usual.
const KEPT_CLOCKS: usize = 8;
/// A client can find a new leader a moment before the data server does.
const NEW_CLOCK_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read = 1,
    Write = 2,
}

/// What a ticket allows in its slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub operation: Operation,
    indexes: Range<u32>,
    max_shard_length: u32,
    only: Option<BTreeSet<u32>>,
}

impl Grant {
    pub fn whole_slot(operation: Operation) -> Self {
        Self { operation, indexes: 0..MAX_GROUP_SEGMENTS, max_shard_length: MAX_SEGMENT_BYTES, only: None }
    }

    /// For a clone, in a group where its origin may have written more.
    pub fn reading_only(indexes: impl IntoIterator<Item = u32>) -> Self {
        Self { only: Some(indexes.into_iter().collect()), ..Self::whole_slot(Operation::Read) }
    }

    pub fn allows_read(&self, index: u32) -> bool {
        self.operation == Operation::Read && self.only.as_ref().is_none_or(|only| only.contains(&index))
    }

    /// Writing the reserved indexes, each with no more than this slot's share of a full segment.
    pub fn reserved(Reservation { group, first, count, .. }: &Reservation) -> Result<Self> {
        let full = Stripe::plan(0, 0, MAX_SEGMENT_BYTES as usize, group.as_ref().and_then(|group| group.geometry))?;
        let indexes = *first..first.saturating_add(*count);
        Ok(Self { operation: Operation::Write, indexes, max_shard_length: full.segment().shard_length, only: None })
    }

    pub fn allows_write(&self, segment: Segment) -> bool {
        self.operation == Operation::Write
            && self.indexes.contains(&segment.index)
            && segment.shard_length <= self.max_shard_length
    }
}

/// A time on one leader's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct LeaderTime {
    /// Never zero.
    clock: u64,
    ms: u64,
}

#[derive(Clone, Copy)]
enum Expiry {
    Leader(LeaderTime),
    WallClock(u64),
}

/// The signed part of a ticket. Numbers are big-endian.
fn encode(grant: &Grant, expiry: Expiry) -> Vec<u8> {
    match expiry {
        Expiry::WallClock(ms) => [&[WALL_CLOCK_FORMAT, grant.operation as u8][..], &ms.to_be_bytes()].concat(),
        Expiry::Leader(LeaderTime { clock, ms }) => {
            let mut claim = vec![if grant.only.is_some() { LISTING_FORMAT } else { FORMAT }, grant.operation as u8];
            claim.put_u64(ms);
            claim.put_u64(clock);
            claim.put_u32(grant.indexes.start);
            claim.put_u32(grant.indexes.end);
            claim.put_u32(grant.max_shard_length);
            grant.only.iter().flatten().for_each(|index| claim.put_u32(*index));
            claim
        }
    }
}

fn decode(mut claim: &[u8]) -> Option<(Grant, Expiry)> {
    let (format, operation, ms) = (claim.try_get_u8().ok()?, claim.try_get_u8().ok()?, claim.try_get_u64().ok()?);
    let operation = [Operation::Read, Operation::Write].into_iter().find(|known| *known as u8 == operation)?;
    match format {
        WALL_CLOCK_FORMAT => Some((Grant::whole_slot(operation), Expiry::WallClock(ms))),
        FORMAT | LISTING_FORMAT => {
            let expiry = Expiry::Leader(LeaderTime { clock: claim.try_get_u64().ok()?, ms });
            let indexes = claim.try_get_u32().ok()?..claim.try_get_u32().ok()?;
            let max_shard_length = claim.try_get_u32().ok()?;
            let only = (format == LISTING_FORMAT).then(|| std::iter::from_fn(|| claim.try_get_u32().ok()).collect());
            Some((Grant { operation, indexes, max_shard_length, only }, expiry))
        }
        _ => None,
    }
}

/// The slot and the holder are signed and not carried, since the data server knows both.
fn signed(claim: &[u8], slot: u64, holder: Fingerprint) -> Vec<u8> {
    [claim, &slot.to_be_bytes(), &holder.0].concat()
}

fn key(secret: &[u8]) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret)
}

/// The leader's side, for one term.
pub struct Issuer {
    /// With the secret that each is made of.
    own_key: (hmac::Key, Bytes),
    stored_key: (hmac::Key, Bytes),
    lifetime_ms: u64,
    clock: u64,
    started: Instant,
    /// The data servers that speak protocol version 1.
    old_servers: Mutex<HashSet<u64>>,
}

impl Issuer {
    pub fn new(stored_secret: Bytes, lifetime_seconds: u64, (clock, secret): (u64, [u8; 32])) -> Self {
        Self {
            own_key: (key(&secret), secret.to_vec().into()),
            stored_key: (key(&stored_secret), stored_secret),
            lifetime_ms: lifetime_seconds.saturating_mul(1000),
            clock: clock.max(1),
            started: Instant::now(),
            old_servers: Mutex::default(),
        }
    }

    fn now(&self) -> LeaderTime {
        LeaderTime { clock: self.clock, ms: self.started.elapsed().as_millis() as u64 }
    }

    /// What an admitted server needs to check tickets.
    pub fn answer(&self, beat: &HeartbeatRequest) -> HeartbeatReply {
        let (_, secret) = if beat.ticket_clock.is_some() { &self.own_key } else { &self.stored_key };
        HeartbeatReply {
            ticket_key: secret.clone(),
            ticket_clock: self.clock,
            ticket_clock_ms: self.now().ms,
            ticket_lifetime_ms: self.lifetime_ms,
            ..HeartbeatReply::default()
        }
    }

    /// Takes note of the clock that a server follows, which one of version 1 does not say.
    /// Says whether the server can check the tickets that it will be shown.
    pub fn note_clock(&self, beat: &HeartbeatRequest) -> bool {
        let mut old_servers = self.old_servers.lock();
        match beat.ticket_clock {
            Some(_) => old_servers.remove(&beat.server),
            None => old_servers.insert(beat.server),
        };
        beat.ticket_clock.map_or(beat.has_ticket_key, |clock| clock == self.clock)
    }

    /// Gives each slot of the group its ticket.
    pub fn issue(&self, group: &mut GroupLayout, grant: &Grant, holder: Fingerprint) {
        let now = self.now();
        for slot in &mut group.slots {
            let (expiry, (key, _)) = match grant.only.is_none() && self.old_servers.lock().contains(&slot.server) {
                true => (Expiry::WallClock(now_ms().saturating_add(self.lifetime_ms)), &self.stored_key),
                false => {
                    (Expiry::Leader(LeaderTime { ms: now.ms.saturating_add(self.lifetime_ms), ..now }), &self.own_key)
                }
            };
            let claim = encode(grant, expiry);
            let signature = hmac::sign(key, &signed(&claim, slot.slot, holder));
            slot.ticket = Bytes::from([&claim[..], signature.as_ref()].concat());
        }
    }
}

/// The last reading of a leader's clock.
struct Reading {
    time: LeaderTime,
    asked: Instant,
    key: hmac::Key,
    lifetime: Duration,
}

/// The data server's side.
#[derive(Default)]
pub struct Verifier {
    /// Only from a leader of version 1.
    stored_key: OnceLock<hmac::Key>,
    /// The latest first.
    readings: watch::Sender<VecDeque<Reading>>,
}

impl Verifier {
    pub fn has_stored_key(&self) -> bool {
        self.stored_key.get().is_some()
    }

    /// The id of the clock that was read last, or zero.
    pub fn followed_clock(&self) -> u64 {
        self.readings.borrow().front().map_or(0, |reading| reading.time.clock)
    }

    /// `asked` must be from before the leader read its clock.
    pub fn follow(&self, reply: &HeartbeatReply, asked: Instant) {
        if reply.ticket_key.is_empty() {
            return;
        }
        let (time, key) = (LeaderTime { clock: reply.ticket_clock, ms: reply.ticket_clock_ms }, key(&reply.ticket_key));
        if time.clock == 0 {
            self.stored_key.get_or_init(|| key);
            return;
        }
        self.readings.send_modify(|readings| {
            readings.retain(|earlier| earlier.time.clock != time.clock && earlier.asked.elapsed() <= earlier.lifetime);
            readings.push_front(Reading {
                time,
                asked,
                key,
                lifetime: Duration::from_millis(reply.ticket_lifetime_ms),
            });
            readings.truncate(KEPT_CLOCKS);
        });
    }

    /// What the ticket allows.
    pub async fn check(&self, ticket: &[u8], slot: u64, holder: Fingerprint) -> Result<Grant> {
        let (claim, signature) = ticket.split_last_chunk::<SIGNATURE_BYTES>().ok_or(Code::TicketRefused)?;
        let (grant, expiry) = decode(claim).ok_or(Code::TicketRefused)?;
        let is_signed_with = |key: &hmac::Key| hmac::verify(key, &signed(claim, slot, holder), signature).is_ok();
        let is_good = match expiry {
            Expiry::WallClock(ms) => now_ms() <= ms && self.stored_key.get().is_some_and(is_signed_with),
            Expiry::Leader(LeaderTime { clock, ms }) => {
                let judge = |Reading { time, asked, key, .. }: &Reading| {
                    time.ms.saturating_add(asked.elapsed().as_millis() as u64) <= ms && is_signed_with(key)
                };
                self.passes_on(clock, judge).await
            }
        };
        if is_good { Ok(grant) } else { Err(Code::TicketRefused.into()) }
    }

    /// False for a clock that this server has not read.
    async fn passes_on(&self, clock: u64, judge: impl Fn(&Reading) -> bool) -> bool {
        let verdict = |readings: &VecDeque<Reading>| readings.iter().find(|it| it.time.clock == clock).map(&judge);
        if let Some(verdict) = verdict(&self.readings.borrow()) {
            return verdict;
        }
        let mut readings = self.readings.subscribe();
        let known = tokio::time::timeout(NEW_CLOCK_WAIT, readings.wait_for(|readings| verdict(readings).is_some()));
        matches!(known.await, Ok(Ok(readings)) if verdict(&readings) == Some(true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::{Geometry, SlotAddress};

    const HOLDER: Fingerprint = Fingerprint([7; 32]);
    const SERVER: u64 = 3;
    const SLOT: u64 = 5;
    const LIFETIME_MS: u64 = 3_600_000;

    fn leader(clock: u64) -> Issuer {
        Issuer::new("key".into(), LIFETIME_MS / 1000, (clock, [clock as u8; 32]))
    }

    fn beat(ticket_clock: Option<u64>) -> HeartbeatRequest {
        HeartbeatRequest { server: SERVER, ticket_clock, ..HeartbeatRequest::default() }
    }

    fn reply(leader: &Issuer) -> HeartbeatReply {
        leader.answer(&beat(Some(0)))
    }

    fn follower_of(leader: &Issuer) -> Verifier {
        let server = Verifier::default();
        server.follow(&reply(leader), Instant::now());
        server
    }

    fn ticket(leader: &Issuer, grant: &Grant) -> Bytes {
        let slots = vec![SlotAddress { server: SERVER, slot: SLOT, ..SlotAddress::default() }];
        let mut group = GroupLayout { slots, ..GroupLayout::default() };
        leader.issue(&mut group, grant, HOLDER);
        group.slots.remove(0).ticket
    }

    fn read_ticket(leader: &Issuer) -> Bytes {
        ticket(leader, &Grant::whole_slot(Operation::Read))
    }

    async fn passes(server: &Verifier, ticket: &[u8]) -> bool {
        server.check(ticket, SLOT, HOLDER).await.is_ok()
    }

    #[tokio::test]
    async fn a_ticket_is_for_one_key_slot_and_holder_and_no_edit_of_it_passes() {
        let (server, ticket) = (follower_of(&leader(1)), read_ticket(&leader(1)));
        assert_eq!(server.check(&ticket, SLOT, HOLDER).await, Ok(Grant::whole_slot(Operation::Read)));
        assert!(server.check(&ticket, SLOT + 1, HOLDER).await.is_err());
        assert!(server.check(&ticket, SLOT, Fingerprint([8; 32])).await.is_err());
        assert!(!passes(&server, &read_ticket(&Issuer::new("key".into(), 3600, (1, [9; 32])))).await);
        let flipped = (0..8 * ticket.len()).map(|bit| {
            let mut edited = ticket.to_vec();
            edited[bit / 8] ^= 1 << (bit % 8);
            edited
        });
        let resized = (0..2 * ticket.len()).filter(|length| *length != ticket.len()).map(|length| {
            let mut edited = ticket.to_vec();
            edited.resize(length, 0);
            edited
        });
        // At once, since one with another clock waits for that.
        let refuse = async |edited: Vec<u8>| assert!(!passes(&server, &edited).await, "{edited:?}");
        futures::future::join_all(flipped.chain(resized).map(refuse)).await;
    }

    #[tokio::test]
    async fn a_leaked_key_is_of_no_use_one_lifetime_after_the_next_election() {
        let (first, server) = (leader(1), Verifier::default());
        let forger = Issuer::new("key".into(), u64::MAX, (1, [1; 32]));
        server.follow(
            &HeartbeatReply { ticket_lifetime_ms: 1000, ..reply(&first) },
            Instant::now() - Duration::from_secs(2),
        );
        assert!(passes(&server, &read_ticket(&forger)).await);
        server.follow(&reply(&leader(2)), Instant::now());
        assert!(!passes(&server, &read_ticket(&forger)).await);
        forger.note_clock(&beat(None));
        assert!(!passes(&server, &read_ticket(&forger)).await, "the key in the metadata is good");
    }

    #[tokio::test]
    async fn a_ticket_expires_by_the_clock_of_the_leader_that_issued_it() {
        let (first, second) = (leader(1), leader(2));
        let (server, earlier, later) = (follower_of(&first), read_ticket(&first), read_ticket(&second));
        server.follow(&reply(&second), Instant::now());
        assert!(passes(&server, &earlier).await && passes(&server, &later).await);
        server.follow(
            &HeartbeatReply { ticket_clock_ms: first.now().ms + LIFETIME_MS + 1, ..reply(&first) },
            Instant::now(),
        );
        assert!(!passes(&server, &earlier).await && passes(&server, &later).await);
    }

    #[tokio::test]
    async fn a_server_counts_on_from_when_it_asked() {
        let leader = leader(1);
        let (server, ticket) = (follower_of(&leader), read_ticket(&leader));
        let before_expiry = HeartbeatReply { ticket_clock_ms: LIFETIME_MS - 1000, ..reply(&leader) };
        server.follow(&before_expiry, Instant::now() - Duration::from_secs(2) - leader.started.elapsed());
        assert!(!passes(&server, &ticket).await);
    }

    #[tokio::test]
    async fn a_ticket_of_an_unknown_clock_waits_for_it_and_does_not_pass_without() {
        let (server, next) = (follower_of(&leader(1)), leader(2));
        let ticket = read_ticket(&next);
        assert!(!next.note_clock(&beat(Some(server.followed_clock()))));
        assert!(!passes(&server, &ticket).await);
        let heartbeat = async { server.follow(&reply(&next), Instant::now()) };
        assert!(tokio::join!(biased; passes(&server, &ticket), heartbeat).0);
        assert!(next.note_clock(&beat(Some(server.followed_clock()))));
    }

    #[tokio::test]
    async fn a_ticket_for_writing_covers_the_reserved_indexes_at_their_share_of_a_segment() {
        let group = GroupLayout { geometry: Some(Geometry { data: 4, parity: 2 }), ..GroupLayout::default() };
        let reserved =
            Grant::reserved(&Reservation { group: Some(group), first: 10, count: 2, parallel_groups: 1 }).unwrap();
        let grant = follower_of(&leader(1)).check(&ticket(&leader(1), &reserved), SLOT, HOLDER).await.unwrap();
        let segment = |index, shard_length| Segment { index, shard_length, ..Segment::default() };
        assert_eq!(Vec::from_iter((0..20).filter(|index| grant.allows_write(segment(*index, 1 << 20)))), [10, 11]);
        assert!(!grant.allows_write(segment(10, (1 << 20) + 1)));
        assert!(!Grant::whole_slot(Operation::Read).allows_write(segment(10, 1)));
    }

    #[tokio::test]
    async fn a_ticket_with_a_list_reads_those_segments_alone() {
        let ticket = ticket(&leader(1), &Grant::reading_only([7, 3]));
        let grant = follower_of(&leader(1)).check(&ticket, SLOT, HOLDER).await.unwrap();
        assert_eq!(Vec::from_iter((0..20).filter(|index| grant.allows_read(*index))), [3, 7]);
        assert!(
            Grant::whole_slot(Operation::Read).allows_read(5) && !Grant::whole_slot(Operation::Write).allows_read(5)
        );
    }

    #[tokio::test]
    async fn tickets_pass_between_this_version_and_version_1() {
        let of_version_1 = |expires_ms: u64| {
            let claim = [&[1, Operation::Read as u8][..], &expires_ms.to_be_bytes()].concat();
            let message = [&claim[..], &SLOT.to_be_bytes(), &HOLDER.0].concat();
            [&claim[..], hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"key"), &message).as_ref()].concat()
        };
        let (leader, server) = (leader(1), Verifier::default());
        server.follow(&HeartbeatReply { ticket_key: "key".into(), ..HeartbeatReply::default() }, Instant::now());
        assert!(passes(&server, &of_version_1(now_ms() + LIFETIME_MS)).await);
        assert!(!passes(&server, &of_version_1(now_ms() - 1)).await);

        assert_eq!(leader.answer(&beat(None)).ticket_key, "key");
        assert!(leader.note_clock(&HeartbeatRequest { has_ticket_key: true, ..beat(None) }));
        let (earliest, ticket, latest) = (now_ms(), read_ticket(&leader), now_ms());
        assert!((earliest..=latest).any(|issued| ticket == of_version_1(issued + LIFETIME_MS)));
        leader.note_clock(&beat(Some(0)));
        assert_eq!(read_ticket(&leader)[0], FORMAT);
    }
}
