//! Tickets: the metadata leader's word, which a data server checks alone, that a holder may use one slot for a while.

use aws_lc_rs::hmac;
use bytes::Bytes;

use crate::access::Fingerprint;
use crate::{Code, Result};

const FORMAT: u8 = 1;
/// The format, the operation, and the expiry in milliseconds since the epoch. The signature follows.
const CLAIM_BYTES: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read = 1,
    Write = 2,
}

pub struct TicketKey(hmac::Key);

/// The slot and the holder are signed and not carried, since the data server knows both.
fn signed(claim: &[u8], slot: u64, holder: Fingerprint) -> Vec<u8> {
    [claim, &slot.to_be_bytes(), &holder.0].concat()
}

impl TicketKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub fn issue(&self, operation: Operation, slot: u64, holder: Fingerprint, expires_ms: u64) -> Bytes {
        let claim = [&[FORMAT, operation as u8][..], &expires_ms.to_be_bytes()].concat();
        [&claim[..], hmac::sign(&self.0, &signed(&claim, slot, holder)).as_ref()].concat().into()
    }

    /// What the ticket allows.
    pub fn check(&self, ticket: &[u8], slot: u64, holder: Fingerprint, now_ms: u64) -> Result<Operation> {
        let (claim, signature) = ticket.split_first_chunk::<CLAIM_BYTES>().ok_or(Code::TicketRefused)?;
        hmac::verify(&self.0, &signed(claim, slot, holder), signature).map_err(|_| Code::TicketRefused)?;
        let [format, operation, expiry @ ..] = *claim;
        let known = [Operation::Read, Operation::Write].into_iter().find(|known| *known as u8 == operation);
        Ok(known.filter(|_| format == FORMAT && now_ms <= u64::from_be_bytes(expiry)).ok_or(Code::TicketRefused)?)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const HOLDER: Fingerprint = Fingerprint([7; 32]);

    #[test]
    fn a_ticket_is_for_one_key_slot_holder_and_time() {
        let key = TicketKey::new(b"key");
        let ticket = key.issue(Operation::Read, 5, HOLDER, 1000);
        assert_eq!(key.check(&ticket, 5, HOLDER, 1000), Ok(Operation::Read));
        assert!(key.check(&ticket, 5, HOLDER, 1001).is_err());
        assert!(key.check(&ticket, 6, HOLDER, 0).is_err());
        assert!(key.check(&ticket, 5, Fingerprint([8; 32]), 0).is_err());
        assert!(TicketKey::new(b"other").check(&ticket, 5, HOLDER, 0).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn no_edit_of_a_ticket_is_accepted(at in 0usize..42, mask in any::<u8>(), length in 0usize..60) {
            let key = TicketKey::new(b"key");
            let ticket = key.issue(Operation::Read, 5, HOLDER, 1000);
            let mut edited = ticket.to_vec();
            edited[at] ^= mask;
            prop_assert_eq!(key.check(&edited, 5, HOLDER, 0).is_ok(), edited == ticket);
            edited.resize(length, 0);
            prop_assert_eq!(key.check(&edited, 5, HOLDER, 0).is_ok(), edited == ticket);
        }
    }
}
