//! Bounds the bytes of the reads and writes that are being served, without leaving the device unread: an interrupt
//! can only arrive through it.

use std::io::{self, Read, Seek, Write};
use std::time::Duration;

use memmap2::MmapMut;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout, timeout_at};
use weft_core::Failure;

use super::state::WeftFs;

const MAX_BYTES_IN_SERVICE: usize = 16 << 20;
/// The bound on threads is enough for these.
const SMALL_BYTES: usize = 16 << 10;
/// With no request admitted for this long the servers are stalled, rather than slow.
const STALLED_AFTER: Duration = Duration::from_millis(500);

pub struct Admission {
    capacity: Semaphore,
    last_admitted: Mutex<Instant>,
}

impl Default for Admission {
    fn default() -> Self {
        Self { capacity: Semaphore::new(MAX_BYTES_IN_SERVICE), last_admitted: Mutex::new(Instant::now()) }
    }
}

impl Admission {
    /// Waits for room for the request in `buffer`, which has `length` bytes and carries or asks for `bytes`.
    pub fn admit(
        &self,
        filesystem: &WeftFs,
        buffer: &mut MmapMut,
        length: usize,
        bytes: usize,
    ) -> io::Result<SemaphorePermit<'_>> {
        let cost = if bytes <= SMALL_BYTES { 0 } else { bytes.min(MAX_BYTES_IN_SERVICE) as u32 };
        let stalled_at = *self.last_admitted.lock() + STALLED_AFTER;
        // While the queue moves, it is cheapest to leave the rest of it in the kernel.
        let prompt = self.capacity.try_acquire_many(cost).ok().or_else(|| {
            filesystem
                .runtime
                .block_on(async { timeout_at(stalled_at, self.capacity.acquire_many(cost)).await.ok()?.ok() })
        });
        let permit = match prompt {
            Some(permit) => permit,
            None if length <= SMALL_BYTES => self.wait(filesystem, cost)?,
            None => self.wait_on_disk(filesystem, buffer, length, cost)?,
        };
        if cost > 0 {
            *self.last_admitted.lock() = Instant::now();
        }
        Ok(permit)
    }

    fn wait_on_disk(
        &self,
        filesystem: &WeftFs,
        buffer: &mut MmapMut,
        length: usize,
        cost: u32,
    ) -> io::Result<SemaphorePermit<'_>> {
        let spill = || {
            let mut file = tempfile::tempfile()?;
            file.write_all(&buffer[..length]).and_then(|()| file.rewind())?;
            io::Result::Ok((file, MmapMut::map_anon(buffer.len())?))
        };
        let Ok((mut file, untouched)) = spill().inspect_err(|error| tracing::warn!(%error, "cannot set a write aside"))
        else {
            return self.wait(filesystem, cost);
        };
        *buffer = untouched;
        let permit = self.wait(filesystem, cost)?;
        file.read_exact(&mut buffer[..length]).map(|()| permit)
    }

    fn wait(&self, filesystem: &WeftFs, cost: u32) -> io::Result<SemaphorePermit<'_>> {
        filesystem.run(async {
            let mut capacity = std::pin::pin!(self.capacity.acquire_many(cost));
            loop {
                let before = *self.last_admitted.lock();
                match timeout(filesystem.volume.timeout(), &mut capacity).await {
                    Ok(permit) => return permit.map_err(Failure::internal),
                    Err(_) if *self.last_admitted.lock() != before => {}
                    Err(_) => return Err(Failure::unavailable("earlier reads and writes are still waiting")),
                }
            }
        })
    }
}
