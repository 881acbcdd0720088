//! How a backup of the metadata is laid out in a file. See docs/formats.md.

use prost::Message;

use crate::proto::BackupPage;
use crate::stripe::checksum::crc32c;

pub const MAGIC: &[u8; 8] = b"WEFTMETA";
pub const FORMAT: u16 = 1;

/// The stored form of a page. The first comes with the file's header.
pub fn encode(page: &BackupPage) -> Vec<u8> {
    let header = if page.number == 0 { [&MAGIC[..], &FORMAT.to_le_bytes()].concat() } else { Vec::new() };
    let bytes = page.encode_to_vec();
    [&header[..], &(bytes.len() as u32).to_le_bytes(), &crc32c(&bytes).to_le_bytes(), &bytes].concat()
}
