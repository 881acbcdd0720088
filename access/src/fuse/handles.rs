//! The numbers by which the kernel names open files and directories.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::convert::errno;

pub struct Handles<T> {
    table: Mutex<(u64, HashMap<u64, Arc<T>>)>,
}

impl<T> Default for Handles<T> {
    fn default() -> Self {
        // From the clock, so that a handle of the device's last server is unknown here rather than another file's.
        Self { table: Mutex::new((weft_core::now_ns(), HashMap::new())) }
    }
}

impl<T> Handles<T> {
    pub fn insert(&self, value: T) -> u64 {
        let (last, open) = &mut *self.table.lock();
        *last += 1;
        open.insert(*last, Arc::new(value));
        *last
    }

    pub fn get(&self, handle: u64) -> io::Result<Arc<T>> {
        self.table.lock().1.get(&handle).cloned().ok_or_else(|| errno(libc::EIO))
    }

    pub fn remove(&self, handle: u64) -> Option<Arc<T>> {
        self.table.lock().1.remove(&handle)
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.table.lock().1.values().cloned().collect()
    }
}
