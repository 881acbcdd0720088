//! Tickets: the metadata leader's word, which a data server checks alone, that a holder may use one slot for a while.
//!
//! No wall clock has a part in that while. Each leader starts a clock of its own when it takes office, with a random
//! id, and a ticket expires at a time on that clock. Data servers read the clock in the replies to their heartbeats,
//! and count on from there on their monotonic clocks. They count from when they asked, so they can only be ahead,
//! and no ticket outlives its lifetime. Raft's term would not do as the id, because a restore starts the terms again.
//!
//! Servers of protocol version 1 know only format 1, which expires by the wall clock and covers the whole slot.
//! A leader issues it for their slots alone.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::access::Fingerprint;
use crate::limits::{MAX_GROUP_SEGMENTS, MAX_SEGMENT_BYTES};
use crate::proto::{GroupLayout, Reservation, Segment};
use crate::stripe::Stripe;
use crate::{Code, Result, now_ms};

const WALL_CLOCK_FORMAT: u8 = 1;
const FORMAT: u8 = 2;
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
}

impl Grant {
    pub fn whole_slot(operation: Operation) -> Self {
        Self { operation, indexes: 0..MAX_GROUP_SEGMENTS, max_shard_length: MAX_SEGMENT_BYTES }
    }

    /// Writing the reserved indexes, each with no more than this slot's share of a full segment.
    pub fn reserved(Reservation { group, first, count }: &Reservation) -> Result<Self> {
        let full = Stripe::plan(0, 0, MAX_SEGMENT_BYTES as usize, group.as_ref().and_then(|group| group.geometry))?;
        let indexes = *first..first.saturating_add(*count);
        Ok(Self { operation: Operation::Write, indexes, max_shard_length: full.segment().shard_length })
    }

    pub fn allows_write(&self, segment: Segment) -> bool {
        self.operation == Operation::Write
            && self.indexes.contains(&segment.index)
            && segment.shard_length <= self.max_shard_length
    }
}

/// A time on one leader's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaderTime {
    /// Never zero.
    pub clock: u64,
    pub ms: u64,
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
            let mut claim = vec![FORMAT, grant.operation as u8];
            claim.put_u64(ms);
            claim.put_u64(clock);
            claim.put_u32(grant.indexes.start);
            claim.put_u32(grant.indexes.end);
            claim.put_u32(grant.max_shard_length);
            claim
        }
    }
}

fn decode(mut claim: &[u8]) -> Option<(Grant, Expiry)> {
    let (format, operation, ms) = (claim.try_get_u8().ok()?, claim.try_get_u8().ok()?, claim.try_get_u64().ok()?);
    let operation = [Operation::Read, Operation::Write].into_iter().find(|known| *known as u8 == operation)?;
    match format {
        WALL_CLOCK_FORMAT => Some((Grant::whole_slot(operation), Expiry::WallClock(ms))),
        FORMAT => {
            let expiry = Expiry::Leader(LeaderTime { clock: claim.try_get_u64().ok()?, ms });
            let indexes = claim.try_get_u32().ok()?..claim.try_get_u32().ok()?;
            Some((Grant { operation, indexes, max_shard_length: claim.try_get_u32().ok()? }, expiry))
        }
        _ => None,
    }
}

/// The slot and the holder are signed and not carried, since the data server knows both.
fn signed(claim: &[u8], slot: u64, holder: Fingerprint) -> Vec<u8> {
    [claim, &slot.to_be_bytes(), &holder.0].concat()
}

/// The leader's side, for one term.
pub struct Issuer {
    key: hmac::Key,
    lifetime_ms: u64,
    clock: u64,
    started: Instant,
    /// The data servers that speak protocol version 1.
    old_servers: Mutex<HashSet<u64>>,
}

impl Issuer {
    pub fn new(secret: &[u8], lifetime_seconds: u64, random: u64) -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, secret),
            lifetime_ms: lifetime_seconds.saturating_mul(1000),
            clock: random.max(1),
            started: Instant::now(),
            old_servers: Mutex::default(),
        }
    }

    pub fn now(&self) -> LeaderTime {
        LeaderTime { clock: self.clock, ms: self.started.elapsed().as_millis() as u64 }
    }

    /// Takes note of the clock that a server's heartbeat says it follows: `None` from a server of version 1.
    /// Says whether the server can check the tickets that it will be shown.
    pub fn note_clock(&self, server: u64, followed: Option<u64>) -> bool {
        let mut old_servers = self.old_servers.lock();
        match followed {
            Some(_) => old_servers.remove(&server),
            None => old_servers.insert(server),
        };
        followed.is_none_or(|clock| clock == self.clock)
    }

    /// Gives each slot of the group its ticket.
    pub fn issue(&self, group: &mut GroupLayout, grant: &Grant, holder: Fingerprint) {
        let now = self.now();
        for slot in &mut group.slots {
            let expiry = match self.old_servers.lock().contains(&slot.server) {
                true => Expiry::WallClock(now_ms().saturating_add(self.lifetime_ms)),
                false => Expiry::Leader(LeaderTime { ms: now.ms.saturating_add(self.lifetime_ms), ..now }),
            };
            let claim = encode(grant, expiry);
            let signature = hmac::sign(&self.key, &signed(&claim, slot.slot, holder));
            slot.ticket = Bytes::from([&claim[..], signature.as_ref()].concat());
        }
    }
}

/// The data server's side.
#[derive(Default)]
pub struct Verifier {
    key: OnceLock<hmac::Key>,
    /// The last reading of each clock and when it was asked for, the latest first.
    readings: watch::Sender<VecDeque<(LeaderTime, Instant)>>,
}

impl Verifier {
    pub fn has_key(&self) -> bool {
        self.key.get().is_some()
    }

    pub fn set_key(&self, secret: &[u8]) {
        self.key.get_or_init(|| hmac::Key::new(hmac::HMAC_SHA256, secret));
    }

    /// The id of the clock that was read last, or zero.
    pub fn followed_clock(&self) -> u64 {
        self.readings.borrow().front().map_or(0, |(reading, _)| reading.clock)
    }

    /// `asked` must be from before the leader read its clock.
    pub fn follow(&self, reading: LeaderTime, asked: Instant) {
        self.readings.send_modify(|readings| {
            readings.retain(|(earlier, _)| earlier.clock != reading.clock);
            readings.push_front((reading, asked));
            readings.truncate(KEPT_CLOCKS);
        });
    }

    /// What the ticket allows.
    pub async fn check(&self, ticket: &[u8], slot: u64, holder: Fingerprint) -> Result<Grant> {
        let (grant, expiry) = self.open(ticket, slot, holder).ok_or(Code::TicketRefused)?;
        let is_current = match expiry {
            Expiry::WallClock(ms) => now_ms() <= ms,
            Expiry::Leader(LeaderTime { clock, ms }) => self.now_on(clock).await.is_some_and(|now| now <= ms),
        };
        if is_current { Ok(grant) } else { Err(Code::TicketRefused.into()) }
    }

    fn open(&self, ticket: &[u8], slot: u64, holder: Fingerprint) -> Option<(Grant, Expiry)> {
        let (claim, signature) = ticket.split_last_chunk::<SIGNATURE_BYTES>()?;
        hmac::verify(self.key.get()?, &signed(claim, slot, holder), signature).ok()?;
        decode(claim)
    }

    /// `None` for a clock that this server has not read.
    async fn now_on(&self, clock: u64) -> Option<u64> {
        let now = |readings: &VecDeque<(LeaderTime, Instant)>| {
            let (reading, asked) = readings.iter().find(|(reading, _)| reading.clock == clock)?;
            Some(reading.ms.saturating_add(asked.elapsed().as_millis() as u64))
        };
        if let Some(now) = now(&self.readings.borrow()) {
            return Some(now);
        }
        let mut readings = self.readings.subscribe();
        let known = tokio::time::timeout(NEW_CLOCK_WAIT, readings.wait_for(|readings| now(readings).is_some()));
        now(&*known.await.ok()?.ok()?)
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
        Issuer::new(b"key", LIFETIME_MS / 1000, clock)
    }

    fn follower_of(leader: &Issuer) -> Verifier {
        let server = Verifier::default();
        server.set_key(b"key");
        server.follow(leader.now(), Instant::now());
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
        assert!(!passes(&server, &read_ticket(&Issuer::new(b"other", 3600, 1))).await);
        for bit in 0..8 * ticket.len() {
            let mut edited = ticket.to_vec();
            edited[bit / 8] ^= 1 << (bit % 8);
            assert!(!passes(&server, &edited).await, "bit {bit}");
        }
        for length in (0..2 * ticket.len()).filter(|length| *length != ticket.len()) {
            let mut edited = ticket.to_vec();
            edited.resize(length, 0);
            assert!(!passes(&server, &edited).await, "{length} bytes");
        }
    }

    #[tokio::test]
    async fn a_ticket_expires_by_the_clock_of_the_leader_that_issued_it() {
        let (first, second) = (leader(1), leader(2));
        let (server, earlier, later) = (follower_of(&first), read_ticket(&first), read_ticket(&second));
        server.follow(second.now(), Instant::now());
        assert!(passes(&server, &earlier).await && passes(&server, &later).await);
        server.follow(LeaderTime { clock: 1, ms: first.now().ms + LIFETIME_MS + 1 }, Instant::now());
        assert!(!passes(&server, &earlier).await && passes(&server, &later).await);
    }

    #[tokio::test]
    async fn a_server_counts_on_from_when_it_asked() {
        let leader = leader(1);
        let (server, ticket) = (follower_of(&leader), read_ticket(&leader));
        let before_expiry = LeaderTime { clock: 1, ms: LIFETIME_MS - 1000 };
        server.follow(before_expiry, Instant::now() - Duration::from_secs(2) - leader.started.elapsed());
        assert!(!passes(&server, &ticket).await);
    }

    #[tokio::test]
    async fn a_ticket_of_an_unknown_clock_waits_for_it_and_does_not_pass_without() {
        let (server, next) = (follower_of(&leader(1)), leader(2));
        let ticket = read_ticket(&next);
        assert!(!next.note_clock(SERVER, Some(server.followed_clock())));
        assert!(!passes(&server, &ticket).await);
        let heartbeat = async { server.follow(next.now(), Instant::now()) };
        assert!(tokio::join!(biased; passes(&server, &ticket), heartbeat).0);
        assert!(next.note_clock(SERVER, Some(server.followed_clock())));
    }

    #[tokio::test]
    async fn a_ticket_for_writing_covers_the_reserved_indexes_at_their_share_of_a_segment() {
        let group = GroupLayout { geometry: Some(Geometry { data: 4, parity: 2 }), ..GroupLayout::default() };
        let reserved = Grant::reserved(&Reservation { group: Some(group), first: 10, count: 2 }).unwrap();
        let grant = follower_of(&leader(1)).check(&ticket(&leader(1), &reserved), SLOT, HOLDER).await.unwrap();
        let segment = |index, shard_length| Segment { index, shard_length, ..Segment::default() };
        assert_eq!(Vec::from_iter((0..20).filter(|index| grant.allows_write(segment(*index, 1 << 20)))), [10, 11]);
        assert!(!grant.allows_write(segment(10, (1 << 20) + 1)));
        assert!(!Grant::whole_slot(Operation::Read).allows_write(segment(10, 1)));
    }

    #[tokio::test]
    async fn tickets_pass_between_this_version_and_version_1() {
        let of_version_1 = |expires_ms: u64| {
            let claim = [&[1, Operation::Read as u8][..], &expires_ms.to_be_bytes()].concat();
            let message = [&claim[..], &SLOT.to_be_bytes(), &HOLDER.0].concat();
            [&claim[..], hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"key"), &message).as_ref()].concat()
        };
        let (leader, server) = (leader(1), Verifier::default());
        server.set_key(b"key");
        assert!(passes(&server, &of_version_1(now_ms() + LIFETIME_MS)).await);
        assert!(!passes(&server, &of_version_1(now_ms() - 1)).await);

        assert!(leader.note_clock(SERVER, None));
        let (earliest, ticket, latest) = (now_ms(), read_ticket(&leader), now_ms());
        assert!((earliest..=latest).any(|issued| ticket == of_version_1(issued + LIFETIME_MS)));
        leader.note_clock(SERVER, Some(0));
        assert_eq!(read_ticket(&leader)[0], FORMAT);
    }
}
