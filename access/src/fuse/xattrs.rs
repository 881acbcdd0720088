//! Extended attributes, and the one that stands for a file's pool.

use std::io;

use weft_client::cached::Volume;
use weft_core::proto::operation::Kind;
use weft_core::proto::{SetAttributes, SetXattr};
use weft_core::{Code, Result};

use super::convert::errno;
use super::wire::UNKNOWN_CALLER;

/// It is not listed, so that copying a tree does not copy the choice of pool.
const POOL: &[u8] = b"user.weft.pool";

/// Access control lists would be stored and not enforced, which is worse than not having them.
pub fn check_supported(name: &[u8]) -> io::Result<()> {
    if name.starts_with(b"system.") { Err(errno(libc::EOPNOTSUPP)) } else { Ok(()) }
}

/// For these calls, what is not found is the attribute.
pub fn absent_is_no_data(error: io::Error) -> io::Error {
    if error.raw_os_error() == Some(libc::ENOENT) { errno(libc::ENODATA) } else { error }
}

pub async fn get(volume: &Volume, inode: u64, name: &[u8]) -> Result<Vec<u8>> {
    let value = match name {
        POOL => Some(volume.committed(inode).await?.pool.into_bytes()).filter(|pool| !pool.is_empty()),
        _ => volume.xattrs(inode).await?.iter().find(|xattr| xattr.name == name).map(|xattr| xattr.value.to_vec()),
    };
    Ok(value.ok_or(Code::NotFound)?)
}

/// The names, each ended by NUL. As on a local disk, only root sees the trusted ones. A caller whom the kernel
/// does not name may be root, whose copy of the file must not lack them.
pub async fn list(volume: &Volume, inode: u64, uid: u32) -> Result<Vec<u8>> {
    let xattrs = volume.xattrs(inode).await?;
    let visible =
        xattrs.iter().filter(|xattr| matches!(uid, 0 | UNKNOWN_CALLER) || !xattr.name.starts_with(b"trusted."));
    Ok(visible.flat_map(|xattr| xattr.name.iter().copied().chain([0])).collect())
}

/// Without a value, the attribute is removed.
pub fn change(inode: u64, name: &[u8], value: Option<&[u8]>, flags: i32) -> io::Result<Kind> {
    Ok(if name == POOL {
        let pool = str::from_utf8(value.unwrap_or_default()).map_err(|_| errno(libc::EINVAL))?;
        Kind::SetAttributes(SetAttributes { inode, pool: Some(pool.into()), ..SetAttributes::default() })
    } else {
        let exists =
            (flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) != 0).then_some(flags & libc::XATTR_REPLACE != 0);
        Kind::SetXattr(SetXattr {
            inode,
            name: name.to_vec().into(),
            value: value.map(|value| value.to_vec().into()),
            exists,
        })
    })
}

/// Fits a value to the caller's buffer. A size of zero asks how large it must be.
pub fn fit<R>(value: Vec<u8>, size: u32, count: fn(u32) -> R, bytes: fn(Vec<u8>) -> R) -> io::Result<R> {
    match size {
        0 => Ok(count(value.len() as u32)),
        _ if value.len() > size as usize => Err(errno(libc::ERANGE)),
        _ => Ok(bytes(value)),
    }
}
