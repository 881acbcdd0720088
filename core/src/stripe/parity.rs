//! Reed-Solomon parity with ISA-L's Cauchy matrix, which is part of the stored format.
//! With one data shard, parity shards are plain copies. Only this module knows the coding library.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use rusty_erasure::{Coder, Matrix};

use super::Stripe;
use crate::proto::Geometry;
use crate::{Code, Failure, Result};

/// At most one coder for each valid geometry.
static CODERS: LazyLock<Mutex<HashMap<Geometry, Arc<Coder>>>> = LazyLock::new(Mutex::default);

fn coder(geometry: Geometry) -> Result<Arc<Coder>> {
    let mut coders = CODERS.lock();
    if let Some(coder) = coders.get(&geometry) {
        return Ok(coder.clone());
    }
    let matrix = Matrix::cauchy(geometry.data as usize, geometry.parity as usize).map_err(Failure::internal)?;
    let coder = Arc::new(rusty_erasure::coder(matrix).map_err(Failure::internal)?);
    coders.insert(geometry, coder.clone());
    Ok(coder)
}

/// All shards of a segment: data first, then parity. Full data shards share the segment's memory.
pub fn encode(stripe: &Stripe, segment: &Bytes) -> Result<Vec<Bytes>> {
    if segment.len() != stripe.segment().length as usize {
        return Err(Failure::invalid("the bytes are not of the segment's length"));
    }
    let (geometry, unit) = (stripe.geometry(), stripe.segment().shard_length as usize);
    let data_shard = |shard: usize| {
        let part = segment.slice((shard * unit).min(segment.len())..((shard + 1) * unit).min(segment.len()));
        if part.len() == unit {
            return part;
        }
        let mut padded = BytesMut::with_capacity(unit);
        padded.extend_from_slice(&part);
        padded.resize(unit, 0);
        padded.freeze()
    };
    let mut shards: Vec<Bytes> = (0..geometry.data as usize).map(data_shard).collect();
    if geometry.data == 1 {
        shards.resize(geometry.width() as usize, shards[0].clone());
    } else if geometry.parity > 0 {
        let mut parity = vec![vec![0; unit]; geometry.parity as usize];
        let inputs: Vec<&[u8]> = shards.iter().map(AsRef::as_ref).collect();
        let mut outputs: Vec<&mut [u8]> = parity.iter_mut().map(Vec::as_mut_slice).collect();
        coder(geometry)?.encode(&inputs, &mut outputs).map_err(Failure::internal)?;
        shards.extend(parity.into_iter().map(Bytes::from));
    }
    Ok(shards)
}

/// Fills `output` with a range of the shard `wanted`, from the same range of the shards that are present.
pub fn decode(stripe: &Stripe, shards: &[Option<&[u8]>], wanted: u32, output: &mut [u8]) -> Result<()> {
    let geometry = stripe.geometry();
    if shards.iter().flatten().count() < geometry.data as usize {
        return Err(Failure::new(Code::DataLost, format!("too few shards are left of a {geometry} stripe")));
    }
    if shards.len() != geometry.width() as usize || shards.iter().flatten().any(|shard| shard.len() != output.len()) {
        return Err(Failure::invalid("the shards do not match their stripe"));
    }
    let own = shards.get(wanted as usize).copied().flatten();
    match if geometry.data == 1 { shards.iter().flatten().next().copied() } else { own } {
        Some(copy) => output.copy_from_slice(copy),
        None => coder(geometry)?.recover(shards, &[wanted as usize], &mut [output]).map_err(Failure::internal)?,
    }
    Ok(())
}
