//! Each FUSE request as calls on the volume. The kernel has checked permissions already.

use std::ffi::CStr;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use fuse_backend_rs::abi::fuse_abi::{
    CreateIn, Opcode, OpenOptions, READ_LOCKOWNER, ReadIn, SetattrValid, WRITE_KILL_PRIV, stat64, statvfs64,
};
use fuse_backend_rs::api::filesystem::{
    Context, DirEntry, Entry, FileLock, FileSystem, GetxattrReply, ListxattrReply, ZeroCopyReader,
};
use weft_core::proto::operation::Kind;
use weft_core::proto::{Allocate, Create, FileKind, IfExists, Inode, Link, Place, Remove, Rename};

use super::convert::{self, errno};
use super::journal::Stakes;
use super::nodes::inode_of;
use super::state::WeftFs;
use super::{current, directory, xattrs};

fn place(parent: u64, name: &CStr) -> Option<Place> {
    Some(Place::new(inode_of(parent), name.to_bytes()))
}

impl WeftFs {
    fn creation(&self, caller: &Context, parent: u64, name: &CStr, kind: FileKind, mode: u32, umask: u32) -> Create {
        Create {
            place: place(parent, name),
            kind: kind.into(),
            mode: self.ownership.new_mode(mode, umask),
            uid: caller.uid,
            gid: self.ownership.new_group(caller.gid),
            ..Create::default()
        }
    }

    /// Not the library's `read`, which would copy the pieces into one buffer.
    pub(super) fn read_pieces(&self, inode: u64, request: ReadIn) -> io::Result<Vec<Bytes>> {
        let file = self.files.get(request.fh)?;
        // Only the page cache reads on nobody's behalf.
        if request.read_flags & READ_LOCKOWNER == 0 {
            self.run(self.mappings.prepare(&self.volume, inode))?;
        }
        self.run(file.handle.read(request.offset, request.size))
    }

    fn change(&self, operation: Kind) -> io::Result<Inode> {
        self.run(self.change_once(operation))
    }

    fn change_bytes(&self, handle: u64, operation: Kind) -> io::Result<Inode> {
        let file = self.files.get(handle)?;
        self.run(self.change_once_through(operation, Some(&file.handle)))
    }

    /// For an inode in the directory that the request names.
    fn entry(&self, inode: Inode, name: &CStr) -> Entry {
        let node = if inode.is_directory() { self.nodes.found(inode.number, current::node()) } else { inode.number };
        let (parent, name) = (inode_of(current::node()), name.to_bytes());
        self.contests.note_name(inode.number, parent, name);
        let loan = self.loan(&inode, Some((parent, name)));
        Entry { inode: node, ..convert::entry(&inode, loan) }
    }

    fn read_directory(
        &self,
        inode: u64,
        handle: u64,
        offset: u64,
        mut add: impl FnMut(DirEntry) -> io::Result<usize>,
    ) -> io::Result<()> {
        let cursor = self.cursors.lock().entry(handle).or_default().clone();
        let mut cursor = cursor.lock();
        self.run(cursor.seek(&self.volume, inode, handle, offset))?;
        for entry in cursor.entries(inode, offset) {
            if add(entry)? == 0 {
                break;
            }
        }
        Ok(())
    }
}

impl FileSystem for WeftFs {
    type Inode = u64;
    type Handle = u64;

    fn lookup(&self, _: &Context, parent: u64, name: &CStr) -> io::Result<Entry> {
        self.run(self.find(parent, name.to_bytes())).map(|inode| self.entry(inode, name))
    }

    fn forget(&self, _: &Context, node: u64, count: u64) {
        self.nodes.forget(node, count);
        self.contests.forget(node, count);
        self.removed.lock().pop(&inode_of(node));
    }

    fn getattr(&self, _: &Context, inode: u64, _: Option<u64>) -> io::Result<(stat64, Duration)> {
        let inode = self.run(self.attributes(inode))?;
        let loan = self.loan(&inode, None);
        Ok((convert::stat(&self.ownership.present(inode)), loan))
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
        let changed = match handle.filter(|_| valid.contains(SetattrValid::SIZE)) {
            Some(handle) => self.change_bytes(handle, change),
            None => self.change(change),
        }?;
        Ok((convert::stat(&self.ownership.present(changed)), Duration::ZERO))
    }

    fn readlink(&self, _: &Context, inode: u64) -> io::Result<Vec<u8>> {
        Ok(self.run(self.volume.committed(inode))?.symlink_target.into())
    }

    fn symlink(&self, caller: &Context, target: &CStr, parent: u64, name: &CStr) -> io::Result<Entry> {
        let symlink_target = target.to_bytes().to_vec().into();
        let create = Create { symlink_target, ..self.creation(caller, parent, name, FileKind::Symlink, 0o777, 0) };
        self.change(Kind::Create(create)).map(|inode| self.entry(inode, name))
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
        let create = Create {
            device: device.into(),
            ..self.creation(caller, parent, name, convert::kind_of(mode), mode, umask)
        };
        self.change(Kind::Create(create)).map(|inode| self.entry(inode, name))
    }

    fn mkdir(&self, caller: &Context, parent: u64, name: &CStr, mode: u32, umask: u32) -> io::Result<Entry> {
        self.change(Kind::Create(self.creation(caller, parent, name, FileKind::Directory, mode, umask)))
            .map(|inode| self.entry(inode, name))
    }

    fn unlink(&self, _: &Context, parent: u64, name: &CStr) -> io::Result<()> {
        self.run(async {
            match self.unlink_soon(&Place::new(parent, name.to_bytes())).await {
                Some(_) => Ok(()),
                None => self.remove(Remove { place: place(parent, name), directory: false }).await,
            }
        })
    }

    fn rmdir(&self, _: &Context, parent: u64, name: &CStr) -> io::Result<()> {
        self.run(self.remove(Remove { place: place(parent, name), directory: true }))
    }

    fn rename(&self, _: &Context, from: u64, old: &CStr, to: u64, new: &CStr, flags: u32) -> io::Result<()> {
        let (if_exists, exchange) = match flags {
            0 => (IfExists::Replace, false),
            libc::RENAME_NOREPLACE => (IfExists::Fail, false),
            libc::RENAME_EXCHANGE => (IfExists::Fail, true),
            _ => return Err(errno(libc::EINVAL)),
        };
        let rename = Rename { from: place(from, old), to: place(to, new), if_exists: if_exists.into(), exchange };
        let other = if exchange { Some(self.run(self.volume.lookup(inode_of(to), new.to_bytes()))?) } else { None };
        let moved = self.change(Kind::Rename(rename))?.number;
        self.nodes.moved(moved, current::node(), to);
        self.contests.note_name(moved, inode_of(to), new.to_bytes());
        if let Some(other) = other {
            self.nodes.moved(other.number, to, current::node());
            self.contests.note_name(other.number, from, old.to_bytes());
        }
        self.runtime.block_on(async {
            self.volume.move_loans(from, inode_of(to)).await;
            if exchange {
                self.volume.move_loans(inode_of(to), from).await;
            }
        });
        Ok(())
    }

    fn link(&self, _: &Context, inode: u64, parent: u64, name: &CStr) -> io::Result<Entry> {
        self.change(Kind::Link(Link { inode, place: place(parent, name), ..Link::default() }))
            // The request is about the new parent, and it is the file that may have gone.
            .inspect_err(|error| {
                if error.raw_os_error() == Some(libc::ESTALE) {
                    self.contests.note_loss(inode);
                }
            })
            .map(|inode| self.entry(inode, name))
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
        let create = self.creation(caller, parent, name, FileKind::Regular, request.mode, request.umask);
        let (inode, (handle, options)) = self
            .run(async {
                let inode = self.create_file(create, request.flags as i32).await?;
                self.open_file(inode.number, request.flags).await.map(|opened| (inode, opened))
            })
            .inspect_err(|error| {
                if error.raw_os_error() == Some(libc::ESTALE) {
                    self.contests.contest(parent, name.to_bytes());
                }
            })?;
        Ok((self.entry(inode, name), handle, options, None))
    }

    fn write(
        &self,
        _: &Context,
        inode: u64,
        handle: u64,
        input: &mut dyn ZeroCopyReader,
        size: u32,
        offset: u64,
        _: Option<u64>,
        from_mapping: bool,
        open_flags: u32,
        flags: u32,
    ) -> io::Result<usize> {
        let file = self.files.get(handle)?;
        if flags & WRITE_KILL_PRIV != 0 {
            self.run(self.drop_privileges(inode))?;
        }
        // The kernel's idea of where the file ends may be out of date, so the leader places an append.
        let appends = open_flags as i32 & libc::O_APPEND != 0 && !from_mapping;
        file.enter_risk(Stakes { writes: true, locks: false });
        self.run(file.handle.write((!appends).then_some(offset), size, input))?;
        // For a write that bypasses its page cache, the kernel sends this flag and no sync. O_SYNC includes it.
        if open_flags as i32 & libc::O_DSYNC != 0 && !from_mapping {
            if appends {
                // It must not be sent again: neither by a program after EINTR, nor by the kernel to a successor.
                self.run_until(file.handle.sync_write(), std::future::pending())?;
            } else {
                self.run(file.handle.sync_write())?;
                file.leave_risk_after_success();
            }
        }
        Ok(size as usize)
    }

    fn flush(&self, _: &Context, _: u64, handle: u64, owner: u64) -> io::Result<()> {
        let file = self.files.get(handle)?;
        file.keep_risk_until_answered();
        let flushed = if file.writable { self.run(file.handle.flush()) } else { Ok(()) };
        let released = self.run(file.handle.release_process_locks(owner));
        flushed.and(released).inspect(|()| file.leave_risk_after_success())
    }

    fn fsync(&self, _: &Context, _: u64, _: bool, handle: u64) -> io::Result<()> {
        let file = self.files.get(handle)?;
        file.keep_risk_until_answered();
        self.run(file.handle.sync()).inspect(|()| file.leave_risk_after_success())
    }

    fn release(&self, _: &Context, _: u64, _: u32, handle: u64, _: bool, _: bool, _: Option<u64>) -> io::Result<()> {
        self.files.remove(handle).map_or(Ok(()), |file| self.run(file.handle.release()))
    }

    fn fallocate(&self, _: &Context, inode: u64, handle: u64, mode: u32, offset: u64, length: u64) -> io::Result<()> {
        let punch_hole = match mode as i32 & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return Err(errno(libc::EOPNOTSUPP)),
        };
        let keep_size = mode as i32 & libc::FALLOC_FL_KEEP_SIZE != 0;
        self.change_bytes(handle, Kind::Allocate(Allocate { inode, offset, length, punch_hole, keep_size })).map(drop)
    }

    fn lseek(&self, _: &Context, _: u64, handle: u64, offset: u64, whence: u32) -> io::Result<u64> {
        let found = self.run(self.files.get(handle)?.handle.seek(offset, whence as i32 == libc::SEEK_DATA))?;
        found.ok_or_else(|| errno(libc::ENXIO))
    }

    fn statfs(&self, _: &Context, inode: u64) -> io::Result<statvfs64> {
        self.run(self.volume.usage(inode)).map(convert::statistics)
    }

    fn setxattr(&self, _: &Context, inode: u64, name: &CStr, value: &[u8], flags: u32) -> io::Result<()> {
        xattrs::check_supported(name.to_bytes())?;
        self.change(xattrs::change(inode, name.to_bytes(), Some(value), flags as i32)?)
            .map(drop)
            .map_err(xattrs::absent_is_no_data)
    }

    fn removexattr(&self, _: &Context, inode: u64, name: &CStr) -> io::Result<()> {
        xattrs::check_supported(name.to_bytes())?;
        self.change(xattrs::change(inode, name.to_bytes(), None, 0)?).map(drop).map_err(xattrs::absent_is_no_data)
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
        let version = if self.journal.is_kept() { self.run(self.volume.committed(inode))?.version } else { 0 };
        Ok((Some(directory::handle(current::unique(), version)), OpenOptions::empty()))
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
            let file = self.volume.peek(inode, listed.name).filter(|it| it.number == listed.ino && !it.is_directory());
            let entry = file.map(|file| convert::entry(&file, self.loan(&file, Some((inode, listed.name)))));
            let entry = entry.filter(|entry| !entry.entry_timeout.is_zero());
            if entry.is_some() {
                self.contests.note_name(listed.ino, inode, listed.name);
            }
            add(listed, entry.unwrap_or_default())
        })
    }

    fn fsyncdir(&self, _: &Context, inode: u64, _: bool, _: u64) -> io::Result<()> {
        self.run(self.volume.sync_directory(inode))
    }

    fn releasedir(&self, _: &Context, _: u64, _: u32, handle: u64) -> io::Result<()> {
        self.cursors.lock().remove(&handle);
        Ok(())
    }

    fn getlk(&self, _: &Context, _: u64, handle: u64, owner: u64, lock: FileLock, flags: u32) -> io::Result<FileLock> {
        let found = self.run(self.files.get(handle)?.handle.test_lock(convert::lock(owner, lock, flags)))?;
        Ok(convert::file_lock(found.unwrap_or_default()))
    }

    /// The library sends blocking requests here too, and never to `setlkw`.
    fn setlk(&self, _: &Context, _: u64, handle: u64, owner: u64, lock: FileLock, flags: u32) -> io::Result<()> {
        self.set_lock(handle, convert::lock(owner, lock, flags), current::opcode() == Opcode::Setlkw as u32)
    }
}
