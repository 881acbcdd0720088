//! How a backup of the metadata is laid out in a file. See docs/formats.md.

use std::io::Read;

use prost::Message;

use crate::limits::MAX_MESSAGE_BYTES;
use crate::proto::{BackupInfo, BackupPage};
use crate::stripe::checksum::crc32c;
use crate::{Code, Failure, Result};

const MAGIC: &[u8; 8] = b"WEFTMETA";
const FORMAT: u16 = 1;
pub const HEADER_BYTES: usize = MAGIC.len() + 2;

/// The stored form of a page. The first comes with the file's header.
pub fn encode(page: &BackupPage) -> Vec<u8> {
    let header = if page.number == 0 { [&MAGIC[..], &FORMAT.to_le_bytes()].concat() } else { Vec::new() };
    let bytes = page.encode_to_vec();
    [&header[..], &(bytes.len() as u32).to_le_bytes(), &crc32c(&bytes).to_le_bytes(), &bytes].concat()
}

/// What the first page says of the backup. `None` if it says nothing, or is damaged.
pub fn read_info(mut file: impl Read) -> Option<BackupInfo> {
    let (mut header, mut length, mut checksum) = ([0; HEADER_BYTES], [0; 4], [0; 4]);
    [&mut header[..], &mut length, &mut checksum].into_iter().try_for_each(|part| file.read_exact(part)).ok()?;
    let mut page = vec![0; MAX_MESSAGE_BYTES.min(u32::from_le_bytes(length) as usize)];
    file.read_exact(&mut page).ok().and(check_header(&header).ok())?;
    decode(&page, u32::from_le_bytes(checksum)).ok()?.info
}

pub fn damaged() -> Failure {
    Failure::new(Code::DataLost, "the backup is damaged or cut short")
}

pub fn check_header(header: &[u8]) -> Result<()> {
    match header.strip_prefix(MAGIC) {
        Some(format) if format == FORMAT.to_le_bytes() => Ok(()),
        Some([_, _]) => Err(Failure::invalid("the backup is from a newer version of Weft")),
        _ => Err(Failure::invalid("this is not a backup of Weft's metadata")),
    }
}

/// The page in the bytes that follow its length and its checksum.
pub fn decode(bytes: &[u8], checksum: u32) -> Result<BackupPage> {
    BackupPage::decode(bytes).ok().filter(|_| crc32c(bytes) == checksum).ok_or_else(damaged)
}
