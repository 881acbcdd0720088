//! The system calls that neither the standard library nor rustix, with the features in use, offers.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io::{Error, Result};
use std::ops::Range;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libc::c_int;
pub use libc::{F_RDLCK as SHARED, F_UNLCK as UNLOCKED, F_WRLCK as EXCLUSIVE};

fn checked(result: c_int) -> Result<()> {
    if result < 0 { Err(Error::last_os_error()) } else { Ok(()) }
}

/// Unlike dropping the file, this reports a failed write.
pub fn close(file: File) -> Result<()> {
    // SAFETY: the descriptor is owned, and is not used again.
    checked(unsafe { libc::close(file.into_raw_fd()) })
}

fn lock_call(file: &File, command: c_int, kind: c_int, range: Range<i64>) -> Result<libc::flock> {
    let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
    let mut lock = libc::flock { l_type, l_whence, l_start: range.start, l_len: range.end - range.start, l_pid: 0 };
    // SAFETY: every lock command takes a pointer to one `flock`, which outlives the call.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) }).map(|()| lock)
}

pub fn try_lock_range(file: &File, kind: c_int, range: Range<i64>) -> Result<()> {
    lock_call(file, libc::F_SETLK, kind, range).map(drop)
}

/// A lock that belongs to the open file, and not to the process.
pub fn try_lock_description(file: &File) -> Result<()> {
    lock_call(file, libc::F_OFD_SETLK, EXCLUSIVE, 0..1).map(drop)
}

pub fn lock_range(file: &File, kind: c_int, range: Range<i64>) -> Result<()> {
    lock_call(file, libc::F_SETLKW, kind, range).map(drop)
}

/// The kind and range of a lock that is in the way.
pub fn conflict(file: &File, kind: c_int, range: Range<i64>) -> Option<(c_int, Range<i64>)> {
    let lock = lock_call(file, libc::F_GETLK, kind, range).unwrap();
    (c_int::from(lock.l_type) != UNLOCKED).then(|| (lock.l_type.into(), lock.l_start..lock.l_start + lock.l_len))
}

/// Maps the start of a file, stores `bytes` at `offset`, and syncs. Returns all that the mapping held before.
pub fn swap_through_mapping(file: &File, length: usize, offset: usize, bytes: &[u8]) -> Vec<u8> {
    assert!(length as u64 <= file.metadata().unwrap().len());
    let (access, anywhere) = (libc::PROT_READ | libc::PROT_WRITE, std::ptr::null_mut());
    // SAFETY: the mapping lies within the file, which nobody changes meanwhile, and the slice ends before it does.
    unsafe {
        let address = libc::mmap(anywhere, length, access, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(address, libc::MAP_FAILED, "mmap: {}", Error::last_os_error());
        let mapped = std::slice::from_raw_parts_mut(address.cast::<u8>(), length);
        let before = mapped.to_vec();
        mapped[offset..][..bytes.len()].copy_from_slice(bytes);
        checked(libc::msync(address, length, libc::MS_SYNC)).unwrap();
        checked(libc::munmap(address, length)).unwrap();
        before
    }
}

/// Stores a byte at these offsets through a mapping, and leaves their pages dirty while `test` runs.
pub fn with_dirty_pages(file: &File, offsets: &[usize], byte: u8, test: impl FnOnce()) {
    let length = file.metadata().unwrap().len() as usize;
    assert!(offsets.iter().all(|offset| *offset < length));
    // SAFETY: the bytes lie within the file, and are written while it is mapped.
    unsafe {
        let address = libc::mmap(std::ptr::null_mut(), length, libc::PROT_WRITE, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(address, libc::MAP_FAILED, "mmap: {}", Error::last_os_error());
        offsets.iter().for_each(|&offset| address.cast::<u8>().add(offset).write_volatile(byte));
        test();
        checked(libc::munmap(address, length)).unwrap();
    }
}

/// Gives `test` a way to read the first byte of a file through one lasting mapping.
pub fn with_mapping(file: &File, test: impl FnOnce(&(dyn Fn() -> u8 + Sync))) {
    assert!(file.metadata().unwrap().len() > 0);
    // SAFETY: the byte lies within the file, and is read as one that may change, while it is mapped.
    unsafe {
        let address = libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(address, libc::MAP_FAILED, "mmap: {}", Error::last_os_error());
        let number = address.expose_provenance();
        test(&|| std::ptr::with_exposed_provenance::<u8>(number).read_volatile());
        checked(libc::munmap(address, 1)).unwrap();
    }
}

/// Stops an ext4 file system at once. All that was not synced is lost, as in a power cut.
pub fn cut_power(mount_point: &Path) {
    const SHUTDOWN: libc::Ioctl = 0x8004_587d;
    const WITHOUT_FLUSHING_THE_LOG: u32 = 2;
    let directory = File::open(mount_point).unwrap();
    // SAFETY: the request reads one `u32` through the pointer, which outlives the call.
    checked(unsafe { libc::ioctl(directory.as_raw_fd(), SHUTDOWN, &WITHOUT_FLUSHING_THE_LOG) }).unwrap();
}

/// Mounts a new FUSE connection that nobody serves yet, and returns its device.
pub fn mount_fuse(point: &Path, block_device: Option<&str>) -> File {
    let device = File::options().read(true).write(true).open("/dev/fuse").unwrap();
    let options = format!("fd={},rootmode=40000,user_id=0,group_id=0,default_permissions", device.as_raw_fd());
    let (point, options) = (CString::new(point.as_os_str().as_bytes()).unwrap(), CString::new(options).unwrap());
    let (source, flags) = (CString::new(block_device.unwrap_or("weft")).unwrap(), libc::MS_NOSUID | libc::MS_NODEV);
    let kind = if block_device.is_some() { c"fuseblk.weft" } else { c"fuse.weft" };
    // SAFETY: each pointer is to a string that ends in a zero and outlives the call.
    let result = unsafe { libc::mount(source.as_ptr(), point.as_ptr(), kind.as_ptr(), flags, options.as_ptr().cast()) };
    checked(result).map(|()| device).unwrap()
}

/// Binds a mount as a container runtime does for a pod that has a user namespace.
pub fn bind_with_id_map(source: &Path, target: &Path, namespace: &File) -> Result<()> {
    use rustix::fs::CWD;
    use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

    let tree = open_tree(CWD, source, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
    let userns_fd = namespace.as_raw_fd() as u64;
    let change = libc::mount_attr { attr_set: libc::MOUNT_ATTR_IDMAP, attr_clr: 0, propagation: 0, userns_fd };
    let (call, here, size) = (libc::SYS_mount_setattr, c"".as_ptr(), size_of_val(&change));
    // SAFETY: the call reads an empty string and `size` bytes of `change`, both of which outlive it.
    let result = unsafe { libc::syscall(call, tree.as_raw_fd(), here, libc::AT_EMPTY_PATH, &raw const change, size) };
    checked(result as c_int)?;
    Ok(move_mount(&tree, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
}
