//! When it registers a plugin, the kubelet sends the socket's path as HTTP/2's `:authority`, which the server
//! refuses. This replaces it. The kubelet's CSI calls have had a valid one since 1.26, but registration has not.
//!
//! The new value is never longer, so the server's table of headers keeps at least what the client's does, and the
//! client's references to it stay valid.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::net::UnixStream;

const PREFACE_BYTES: usize = 24;
const HEADERS_FRAME: u8 = 1;
const PADDED_OR_PRIORITY: u8 = 0x28;
const AUTHORITY_INDEX: usize = 1;
/// A string of one byte.
const REPLACEMENT: &[u8] = b"\x01x";

pub fn mend(socket: UnixStream) -> DuplexStream {
    let (outer, inner) = tokio::io::duplex(64 << 10);
    tokio::spawn(async move {
        let ((from_client, mut to_client), (mut from_server, to_server)) =
            (socket.into_split(), tokio::io::split(inner));
        tokio::select! {
            _ = forward_frames(from_client, to_server) => {}
            _ = tokio::io::copy(&mut from_server, &mut to_client) => {}
        }
    });
    outer
}

async fn forward_frames(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let (mut preface, mut header) = ([0; PREFACE_BYTES], [0; 9]);
    from.read_exact(&mut preface).await?;
    to.write_all(&preface).await?;
    loop {
        from.read_exact(&mut header).await?;
        let mut payload = vec![0; u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize];
        from.read_exact(&mut payload).await?;
        if header[3] == HEADERS_FRAME && header[4] & PADDED_OR_PRIORITY == 0 {
            payload = with_plain_authority(&payload).unwrap_or(payload);
            header[..3].copy_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
        }
        to.write_all(&[&header[..], &payload].concat()).await?;
    }
}

/// `None` if the block does not spell out an authority.
fn with_plain_authority(block: &[u8]) -> Option<Vec<u8>> {
    let mut rest = block;
    loop {
        let (prefix_bits, has_value) = match rest.first()? {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let index = take_integer(&mut rest, prefix_bits)?;
        if has_value {
            if index == 0 {
                skip_string(&mut rest)?;
            }
            let before = &block[..block.len() - rest.len()];
            if skip_string(&mut rest)? > 0 && index == AUTHORITY_INDEX {
                return Some([before, REPLACEMENT, rest].concat());
            }
        }
    }
}

fn take_integer(rest: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let full = (1 << prefix_bits) - 1;
    let mut value = usize::from(*rest.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// Returns its length.
fn skip_string(rest: &mut &[u8]) -> Option<usize> {
    let length = take_integer(rest, 7)?;
    rest.split_off(..length).map(<[u8]>::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_authority_changes() {
        let (before, after) = (&b"\x83\x86\x44\x02/a\x40\x01n\x01\x41"[..], &b"\x5f\x03abc\xbe"[..]);
        let long_path = [&b"\x41\x7f\x49"[..], &[b'/'; 200]].concat();
        assert_eq!(
            with_plain_authority(&[before, &long_path, after].concat()),
            Some([before, b"\x41\x01x", after].concat())
        );
        assert_eq!(with_plain_authority(&[before, after].concat()), None);
        assert_eq!(with_plain_authority(&long_path[..50]), None);
    }
}
