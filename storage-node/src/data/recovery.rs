//! Finds the records in a slot file without the index.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::io::{Errno, pread};

use super::record::{HEADER_BYTES, Header, Location, MAGIC};
use crate::error::{Error, Result};

const SEARCH_BYTES: usize = 256 << 10;

/// Up to `length` bytes: fewer if the file ends first.
pub fn read_at_most(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let position = offset + bytes.len() as u64;
        match pread(file, spare_capacity(&mut bytes), position) {
            Ok(0) => break,
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    bytes.truncate(length);
    Ok(bytes.into())
}

/// The slot files in a directory.
pub fn slot_files(directory: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(directory).map_err(Error::at(directory))? {
        let entry = entry.map_err(Error::at(directory))?;
        files.extend(entry.file_name().to_str().and_then(|name| name.parse().ok()).map(|slot| (slot, entry.path())));
    }
    Ok(files)
}

pub struct Found {
    pub header: Header,
    pub intact: bool,
}

impl Found {
    pub fn entry(&self) -> (u32, Location) {
        (self.header.stripe.segment().index, self.header.location())
    }
}

/// Every record from `offset` on. Torn writes, holes and damage are stepped over, so they hide nothing after them.
pub fn scan(file: &File, path: &Path, slot: u64, mut offset: u64) -> Result<Vec<Found>> {
    let mut found = Vec::new();
    loop {
        let bytes = read_at_most(file, offset, HEADER_BYTES).map_err(Error::at(path))?;
        if bytes.len() < HEADER_BYTES {
            return Ok(found);
        }
        if let Some(header) = Header::decode(&bytes, slot, offset)? {
            let record = read_at_most(file, offset, (header.location().end() - offset) as usize);
            let intact = header.has_intact_cells(&record.map_err(Error::at(path))?);
            found.push(Found { header, intact });
            if intact {
                offset = header.location().end();
                continue;
            }
        }
        let ahead = read_at_most(file, offset + 1, SEARCH_BYTES).map_err(Error::at(path))?;
        let unsearched = ahead.len().saturating_sub(MAGIC.len());
        offset += 1 + memchr::memmem::find(&ahead, MAGIC).unwrap_or(unsearched) as u64;
    }
}
