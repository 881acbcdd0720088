//! How much a TLS connection moves in one system call.

use tokio::io::BufReader;
use tokio::net::TcpStream;

use crate::pki::Role;

#[derive(Clone, Copy)]
pub(super) struct Buffers {
    read_bytes: usize,
    /// Taken only while the bytes wait for the socket.
    pub write_bytes: usize,
}

impl Buffers {
    /// TLS has room of its own for one record, and a read that is larger than this buffer goes around it.
    pub const FOR_CALLS: Self = Self { read_bytes: 1 << 10, write_bytes: 64 << 10 };
    /// Without these, a shard is read 16 KiB at a time.
    pub const FOR_SHARDS: Self = Self { read_bytes: 64 << 10, write_bytes: 256 << 10 };

    pub fn towards(role: Role) -> Self {
        if role == Role::Data { Self::FOR_SHARDS } else { Self::FOR_CALLS }
    }

    pub fn reading(self, socket: TcpStream) -> BufReader<TcpStream> {
        BufReader::with_capacity(self.read_bytes, socket)
    }
}
