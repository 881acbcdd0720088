//! Extended attributes, and the one that stands for a file's pool.

use std::io;

use weft_client::cached::Volume;
use weft_core::proto::operation::Kind;
use weft_core::proto::{ACCESS_ACL, DEFAULT_ACL, Operation, SetAttributes, SetXattr};
use weft_core::{Code, Result};

use super::convert::errno;
use super::wire::{UNKNOWN_CALLER, u32_at};

/// It is not listed, so that copying a tree does not copy the choice of pool.
const POOL: &[u8] = b"user.weft.pool";

/// In a request to set an ACL: the caller may not keep the set-gid bit.
const KILLS_SET_GID: u32 = 1;

/// Any other attribute of the system's would be stored, and have no effect.
pub fn check_supported(name: &[u8]) -> io::Result<()> {
    let is_acl = name == ACCESS_ACL.as_bytes() || name == DEFAULT_ACL.as_bytes();
    if name.starts_with(b"system.") && !is_acl { Err(errno(libc::EOPNOTSUPP)) } else { Ok(()) }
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

/// The library knows only an older form of this request: the value's size, two sets of flags, padding, name and value.
pub fn parse_change(inode: u64, request: &[u8]) -> io::Result<Operation> {
    let [size, flags, more_flags, padding] = [0, 4, 8, 12].map(|offset| u32_at(request, offset));
    let mut parts = request.get(16..).unwrap_or_default().splitn(2, |&byte| byte == 0);
    let parts = parts.next().zip(parts.next()).filter(|(_, value)| value.len() == size as usize && padding == 0);
    let (name, value) = parts.ok_or_else(|| errno(libc::EINVAL))?;
    let unprivileged_group =
        (more_flags & KILLS_SET_GID != 0 && name == ACCESS_ACL.as_bytes()).then_some(UNKNOWN_CALLER);
    Ok(Operation { unprivileged_group, ..change(inode, name, Some(value), flags as i32)?.into() })
}

/// Without a value, the attribute is removed.
pub fn change(inode: u64, name: &[u8], value: Option<&[u8]>, flags: i32) -> io::Result<Kind> {
    check_supported(name)?;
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
