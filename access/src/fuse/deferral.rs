//! Deferred creations and unlinks, which are journalled so that a successor can commit them.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;
use weft_core::proto::{Create, Inode, Operation, Place};

use super::current;
use super::journal::{PIECE_BYTES, Record};
use super::state::WeftFs;

#[derive(Clone, PartialEq, Message)]
pub struct Deferred {
    #[prost(uint64, tag = "1")]
    pub session: u64,
    /// The request that was answered with it, unless the process ended first.
    #[prost(uint64, tag = "2")]
    pub unique: u64,
    #[prost(uint64, tag = "3")]
    pub inode: u64,
    #[prost(message, repeated, tag = "4")]
    pub operations: Vec<Operation>,
}

impl Deferred {
    fn pieces(&self, position: u64) -> Vec<Record> {
        let mut bytes = self.encode_length_delimited_to_vec();
        bytes.resize(bytes.len().next_multiple_of(PIECE_BYTES), 0);
        bytes.as_chunks().0.iter().zip(0..).map(|(&bytes, nth)| Record::Piece { position, nth, bytes }).collect()
    }

    /// The changes of which every piece is there, by position. Any other was not yet accepted, or is committed.
    pub fn gather(records: impl Iterator<Item = Record>) -> BTreeMap<u64, Self> {
        let mut changes = BTreeMap::<u64, BTreeMap<u16, _>>::new();
        for record in records {
            if let Record::Piece { position, nth, bytes } = record {
                changes.entry(position).or_default().insert(nth, bytes);
            }
        }
        let decode = |(position, pieces): (u64, BTreeMap<u16, [u8; PIECE_BYTES]>)| {
            let unbroken = pieces.into_iter().zip(0..).take_while(|((nth, _), expected)| nth == expected);
            let bytes = Vec::from_iter(unbroken.flat_map(|((_, bytes), _)| bytes));
            Some((position, Self::decode_length_delimited(&bytes[..]).ok()?))
        };
        changes.into_iter().filter_map(decode).collect()
    }
}

impl WeftFs {
    pub async fn create_soon(&self, create: &Create) -> Option<Inode> {
        self.is_first_try().then_some(())?;
        self.volume.create_soon(create, &|session, position, inode, all| self.note(session, position, inode, all)).await
    }

    pub async fn unlink_soon(&self, place: &Place) -> Option<Inode> {
        self.is_first_try().then_some(())?;
        self.volume.unlink_soon(place, &|session, position, inode, all| self.note(session, position, inode, all)).await
    }

    fn is_first_try(&self) -> bool {
        !self.fates.lock().contains_key(&current::unique())
    }

    fn note(&self, session: u64, position: u64, inode: u64, operations: &[Operation]) -> Box<dyn Any + Send + Sync> {
        if !self.journal.is_kept() {
            return Box::new(());
        }
        let deferred = Deferred { session, unique: current::unique(), inode, operations: operations.into() };
        let write = |piece| {
            let slot = self.journal.slot();
            slot.write(piece);
            slot
        };
        // Until the answer too, or a request that is sent again would find its work done and no record of that.
        let slots = Arc::new(Vec::from_iter(deferred.pieces(position).into_iter().map(write)));
        current::keep_until_answered(slots.clone());
        Box::new(slots)
    }
}

#[cfg(test)]
mod tests {
    use weft_core::proto::Remove;
    use weft_core::proto::operation::Kind;

    use super::*;

    #[test]
    fn a_change_is_gathered_whole_or_not_at_all() {
        let remove = Kind::Remove(Remove { place: Some(Place::new(1, &[b'x'; 255])), directory: false });
        let change = Deferred { session: 2, unique: 3, inode: 4, operations: vec![remove.into()] };
        let pieces = change.pieces(9);
        assert_eq!(Deferred::gather(pieces.iter().rev().copied()), BTreeMap::from([(9, change)]));
        for missing in &pieces {
            assert!(Deferred::gather(pieces.iter().copied().filter(|piece| piece != missing)).is_empty());
        }
    }
}
