//! Each FUSE request as calls on the volume.

use std::ffi::CStr;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use fuse_backend_rs::abi::fuse_abi::{
    CopyFileRangeIn, CreateIn, Opcode, OpenOptions, ReadIn, SetattrValid, WRITE_CACHE, WRITE_KILL_PRIV, WriteIn,
    stat64, statvfs64,
};
use fuse_backend_rs::api::filesystem::{Context, DirEntry, Entry, FileLock, FileSystem, GetxattrReply, ListxattrReply};
use weft_client::cached::WriteOptions;
use weft_core::proto::operation::Kind;
use weft_core::proto::{Allocate, Concatenate, Create, FileKind, IfExists, Link, Operation, Place, Rename};

use super::convert::{self, errno};
use super::directory::DOT_ENTRIES;
use super::nodes::inode_of;
use super::state::WeftFs;
use super::wire::TMPFILE;
use super::{current, xattrs};

fn place(parent: u64, name: &CStr) -> Option<Place> {
    Some(Place::new(inode_of(parent), name.to_bytes()))
}

/// For a change that may cost a file its set-id bits.
fn by_caller(kind: Kind) -> Operation {
    Operation { unprivileged_group: current::header().unprivileged_group(), ..kind.into() }
}

impl WeftFs {
    fn creation(&self, caller: &Context, parent: u64, name: &CStr, kind: FileKind, mode: u32, umask: u32) -> Create {
        Create {
            place: place(parent, name),
            kind: kind.into(),
            mode: self.ownership.new_mode(mode, umask),
            unmasked_mode: Some(mode),
            uid: caller.uid,
            gid: self.ownership.group.unwrap_or(caller.gid),
            ..Create::default()
        }
    }

    fn make(&self, kind: Kind, name: &CStr) -> io::Result<Entry> {
        self.change([kind.into()], None).map(|inode| self.entry(inode, name.to_bytes(), true))
    }

    fn read_directory(
        &self,
        directory: u64,
        handle: u64,
        offset: u64,
        add: impl FnMut(DirEntry) -> io::Result<usize>,
    ) -> io::Result<()> {
        let cursor = self.directories.cursor(handle);
        let mut cursor = cursor.try_lock().unwrap_or_else(|| (current::pass_turn(), cursor.lock()).1);
        let (page, after) = self.run(self.directories.seek(&self.volume, directory, &mut cursor, offset))?;
        let parent = if offset < DOT_ENTRIES { self.run(self.volume.committed(directory))?.parent } else { 0 };
        cursor.fill(&page, after, (directory, parent), offset, add)?;
        cursor.leave_note(&self.volume, handle);
        Ok(())
    }

    /// Not the library's `read`, which would copy the pieces into one buffer.
    pub(super) fn read_pieces(&self, inode: u64, ReadIn { fh, offset, size, .. }: ReadIn) -> io::Result<Vec<Bytes>> {
        match current::header().is_direct {
            true => self.run(self.volume.read(fh, offset, size)),
            false => self.run(self.volume.fill_pages(fh, inode, offset, size)),
        }
    }

    pub(super) fn write_bytes(&self, request: WriteIn, bytes: &[u8]) -> io::Result<()> {
        if request.fuse_flags & WRITE_CACHE != 0 {
            return self.run(self.volume.write_back(request.fh, request.offset, bytes));
        }
        let options = WriteOptions {
            // The kernel's idea of where the file ends may be out of date, so the leader places an append.
            append: request.flags as i32 & libc::O_APPEND != 0,
            // For a write that bypasses its page cache, the kernel sends this flag and no sync. O_SYNC includes it.
            sync: request.flags as i32 & libc::O_DSYNC != 0,
            unprivileged_group: (request.fuse_flags & WRITE_KILL_PRIV != 0).then_some(current::header().gid),
            ..WriteOptions::default()
        };
        self.run(self.volume.write(current::request(), request.fh, request.offset, bytes, options))
    }

    pub(super) fn copy(&self, source: u64, request: CopyFileRangeIn) -> io::Result<u32> {
        let (source_start, source_end) = (request.offset_in, Some(request.offset_in.saturating_add(request.len)));
        let join = Concatenate {
            inode: request.nodeid_out,
            source,
            offset: Some(request.offset_out),
            source_start,
            source_end,
        };
        let copied = self.run(self.volume.copy(request.fh_out, join, current::header().unprivileged_group()))?;
        // The kernel then reads and writes the bytes, this once.
        copied.map(|bytes| bytes as u32).ok_or_else(|| errno(libc::EOPNOTSUPP))
    }

    pub(super) fn set_xattr(&self, inode: u64, request: &[u8]) -> io::Result<()> {
        self.change([xattrs::parse_change(inode, request)?], None).map(drop).map_err(xattrs::absent_is_no_data)
    }
}

impl FileSystem for WeftFs {
    type Inode = u64;
    type Handle = u64;

    fn lookup(&self, _: &Context, parent: u64, name: &CStr) -> io::Result<Entry> {
        if name == c"." || name == c".." {
            return self.run(self.find_by_handle(parent, name == c".."));
        }
        Ok(match self.run(self.find(parent, name.to_bytes()))? {
            Some(inode) => self.entry(inode, name.to_bytes(), false),
            // Node id zero says that there is none.
            None => Entry { entry_timeout: self.name_timeout(name.to_bytes(), None), ..Entry::default() },
        })
    }

    fn forget(&self, _: &Context, node: u64, count: u64) {
        self.nodes.forget(node, count);
        self.pipes.lock().pop(&node);
    }

    fn getattr(&self, _: &Context, inode: u64, handle: Option<u64>) -> io::Result<(stat64, Duration)> {
        // It names one before a read through the page cache.
        handle.map(|handle| self.run(self.volume.check_reader(handle))).transpose()?;
        let inode = self.run(self.attributes(inode))?;
        let timeout = self.attribute_timeout(&inode);
        Ok((convert::stat(&self.ownership.present(inode)), timeout))
    }

    fn setattr(
        &self,
        _: &Context,
        inode: u64,
        wanted: stat64,
        handle: Option<u64>,
        valid: SetattrValid,
    ) -> io::Result<(stat64, Duration)> {
        let change = Kind::SetAttributes(convert::attribute_change(inode, &wanted, valid));
        let costs_privileges = valid.intersects(SetattrValid::SIZE | SetattrValid::UID | SetattrValid::GID);
        let operation = if costs_privileges { by_caller(change) } else { change.into() };
        let through = handle.filter(|_| valid.contains(SetattrValid::SIZE));
        let changed = self.run(self.volume.set_attributes(current::request(), operation, through))?;
        // No timeout, since pages cannot be dropped now: a truncation holds back their writes.
        Ok((convert::stat(&self.ownership.present(changed)), Duration::ZERO))
    }

    fn readlink(&self, _: &Context, inode: u64) -> io::Result<Vec<u8>> {
        Ok(self.run(self.volume.committed(inode))?.symlink_target.into())
    }

    fn symlink(&self, caller: &Context, target: &CStr, parent: u64, name: &CStr) -> io::Result<Entry> {
        let symlink_target = target.to_bytes().to_vec().into();
        let create = Create { symlink_target, ..self.creation(caller, parent, name, FileKind::Symlink, 0o777, 0) };
        self.make(Kind::Create(create), name)
    }

    fn mknod(
        &self,
        caller: &Context,
        parent: u64,
        name: &CStr,
        mode: u32,
        device: u32,
        umask: u32,
    ) -> io::Result<Entry> {
        let create = self.creation(caller, parent, name, convert::kind_of(mode), mode, umask);
        self.make(Kind::Create(Create { device: device.into(), ..create }), name)
    }

    fn mkdir(&self, caller: &Context, parent: u64, name: &CStr, mode: u32, umask: u32) -> io::Result<Entry> {
        self.make(Kind::Create(self.creation(caller, parent, name, FileKind::Directory, mode, umask)), name)
    }

    fn unlink(&self, _: &Context, parent: u64, name: &CStr) -> io::Result<()> {
        self.run(self.volume.remove(current::request(), Place::new(parent, name.to_bytes()), false))
    }

    fn rmdir(&self, _: &Context, parent: u64, name: &CStr) -> io::Result<()> {
        self.run(self.volume.remove(current::request(), Place::new(parent, name.to_bytes()), true))
    }

    fn rename(&self, caller: &Context, from: u64, old: &CStr, to: u64, new: &CStr, flags: u32) -> io::Result<()> {
        let (exchange, whiteout) = (flags & libc::RENAME_EXCHANGE != 0, flags & libc::RENAME_WHITEOUT != 0);
        let if_exists = if flags & !libc::RENAME_WHITEOUT == 0 { IfExists::Replace } else { IfExists::Fail };
        let rename = Rename { from: place(from, old), to: place(to, new), if_exists: if_exists.into(), exchange };
        // A whiteout is a character device with the number zero.
        let whiteout =
            whiteout.then(|| Kind::Create(self.creation(caller, from, old, FileKind::CharDevice, 0, 0)).into());
        let [source, target] = [(from, old), (inode_of(to), new)]
            .map(|(directory, name)| self.volume.peek(directory, name.to_bytes()).flatten());
        let moved = self.change([Kind::Rename(rename).into()].into_iter().chain(whiteout), None)?;
        let from = current::header().node;
        self.nodes.moved(source.unwrap_or(moved).number, from, to);
        target.filter(|_| exchange).inspect(|other| self.nodes.moved(other.number, to, from));
        Ok(())
    }

    fn link(&self, _: &Context, inode: u64, parent: u64, name: &CStr) -> io::Result<Entry> {
        self.make(Kind::Link(Link { inode, place: place(parent, name), ..Link::default() }), name)
    }

    fn open(&self, _: &Context, inode: u64, flags: u32, _: u32) -> io::Result<(Option<u64>, OpenOptions, Option<u32>)> {
        let (handle, options) = self.run(self.open_file(inode, flags))?;
        Ok((handle, options, None))
    }

    fn create(
        &self,
        caller: &Context,
        parent: u64,
        name: &CStr,
        request: CreateIn,
    ) -> io::Result<(Entry, Option<u64>, OpenOptions, Option<u32>)> {
        let name = if current::header().opcode == TMPFILE { c"" } else { name };
        let create = self.creation(caller, parent, name, FileKind::Regular, request.mode, request.umask);
        let inode = self.run(self.create_file(create, request.flags as i32))?;
        let (handle, options) = self.run(self.open_file(inode.number, request.flags))?;
        Ok((self.entry(inode, name.to_bytes(), true), handle, options, None))
    }

    fn flush(&self, _: &Context, _: u64, handle: u64, owner: u64) -> io::Result<()> {
        self.run(self.volume.close_file(handle, owner))
    }

    fn fsync(&self, _: &Context, _: u64, _: bool, handle: u64) -> io::Result<()> {
        self.run(self.volume.sync(current::request(), handle))
    }

    fn release(&self, _: &Context, _: u64, _: u32, handle: u64, _: bool, _: bool, _: Option<u64>) -> io::Result<()> {
        self.volume.release(handle);
        Ok(())
    }

    fn fallocate(&self, _: &Context, inode: u64, handle: u64, mode: u32, offset: u64, length: u64) -> io::Result<()> {
        let holes: &[bool] = match mode as i32 & !libc::FALLOC_FL_KEEP_SIZE {
            0 => &[false],
            libc::FALLOC_FL_PUNCH_HOLE => &[true],
            libc::FALLOC_FL_ZERO_RANGE => &[true, false],
            _ => return Err(errno(libc::EOPNOTSUPP)),
        };
        if holes.contains(&false) {
            let (file, usage) = (self.run(self.volume.committed(inode))?, self.run(self.volume.usage(inode))?);
            if usage.pool_free_bytes.is_some_and(|free| free < length.saturating_sub(file.allocated + file.reserved)) {
                return Err(errno(libc::ENOSPC));
            }
        }
        let keep_size = mode as i32 & libc::FALLOC_FL_KEEP_SIZE != 0;
        let step = |&punch_hole| by_caller(Kind::Allocate(Allocate { inode, offset, length, punch_hole, keep_size }));
        self.change(holes.iter().map(step), Some(handle)).map(drop)
    }

    fn lseek(&self, _: &Context, inode: u64, _: u64, offset: u64, whence: u32) -> io::Result<u64> {
        self.run(self.volume.seek(inode, offset, whence as i32 == libc::SEEK_DATA))?.ok_or_else(|| errno(libc::ENXIO))
    }

    fn statfs(&self, _: &Context, inode: u64) -> io::Result<statvfs64> {
        self.run(self.volume.usage(inode)).map(convert::statistics)
    }

    fn removexattr(&self, _: &Context, inode: u64, name: &CStr) -> io::Result<()> {
        self.change([xattrs::change(inode, name.to_bytes(), None, 0)?.into()], None)
            .map(drop)
            .map_err(xattrs::absent_is_no_data)
    }

    fn getxattr(&self, _: &Context, inode: u64, name: &CStr, size: u32) -> io::Result<GetxattrReply> {
        xattrs::check_supported(name.to_bytes())?;
        let value = self.run(xattrs::get(&self.volume, inode, name.to_bytes())).map_err(xattrs::absent_is_no_data)?;
        xattrs::fit(value, size, GetxattrReply::Count, GetxattrReply::Value)
    }

    fn listxattr(&self, caller: &Context, inode: u64, size: u32) -> io::Result<ListxattrReply> {
        let names = self.run(xattrs::list(&self.volume, inode, caller.uid))?;
        xattrs::fit(names, size, ListxattrReply::Count, ListxattrReply::Names)
    }

    fn opendir(&self, _: &Context, inode: u64, _: u32) -> io::Result<(Option<u64>, OpenOptions)> {
        self.directories.open(current::request(), self.run(self.volume.committed(inode))?);
        Ok((Some(current::request()), OpenOptions::empty()))
    }

    fn readdir(
        &self,
        _: &Context,
        inode: u64,
        handle: u64,
        _: u32,
        offset: u64,
        add: &mut dyn FnMut(DirEntry) -> io::Result<usize>,
    ) -> io::Result<()> {
        self.read_directory(inode, handle, offset, add)
    }

    fn readdirplus(
        &self,
        _: &Context,
        inode: u64,
        handle: u64,
        _: u32,
        offset: u64,
        add: &mut dyn FnMut(DirEntry, Entry) -> io::Result<usize>,
    ) -> io::Result<()> {
        self.read_directory(inode, handle, offset, |listed| {
            // Directories are left to a lookup, which counts their ids. Node id zero tells the kernel nothing.
            let file = self.volume.peek(inode, listed.name).flatten();
            let file =
                file.filter(|it| it.number == listed.ino && !it.is_directory() && !self.volume.has_stale_pages(it));
            let entry = file.map(|file| self.entry(file, listed.name, false));
            add(listed, entry.unwrap_or_default())
        })
    }

    fn fsyncdir(&self, _: &Context, inode: u64, _: bool, _: u64) -> io::Result<()> {
        self.run(self.volume.sync_directory(current::request(), inode))
    }

    fn releasedir(&self, _: &Context, _: u64, _: u32, handle: u64) -> io::Result<()> {
        self.directories.release(handle);
        Ok(())
    }

    fn getlk(&self, _: &Context, _: u64, handle: u64, owner: u64, lock: FileLock, flags: u32) -> io::Result<FileLock> {
        let found = self.run(self.volume.test_lock(handle, convert::lock(owner, lock, flags)))?;
        Ok(convert::file_lock(found.unwrap_or_default()))
    }

    /// The library sends blocking requests here too, and never to `setlkw`.
    fn setlk(&self, _: &Context, _: u64, handle: u64, owner: u64, lock: FileLock, flags: u32) -> io::Result<()> {
        self.set_lock(handle, convert::lock(owner, lock, flags), current::header().opcode == Opcode::Setlkw as u32)
    }
}
