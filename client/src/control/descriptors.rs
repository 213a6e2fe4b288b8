//! Socket reads and writes that carry file descriptors (`SCM_RIGHTS`).

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use crate::sys::standard_streams::{StreamsPlugged, raised};

/// The most descriptors that one connection may carry.
pub const MAX_DESCRIPTORS: usize = 4;

const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));

/// Sends `descriptors` and a prefix of `bytes`, whose length it returns. Never raises `SIGPIPE`.
pub fn send(stream: &UnixStream, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    let bytes = [IoSlice::new(bytes)];
    let attempt = || sendmsg(stream, &bytes, &mut control, SendFlags::NOSIGNAL);
    Ok(retry_on_intr(attempt)?)
}

/// Appends what one read brings to `bytes` and `descriptors`. Returns 0 at the end of the stream.
pub fn receive(
    stream: &UnixStream,
    bytes: &mut Vec<u8>,
    descriptors: &mut Vec<OwnedFd>,
) -> io::Result<usize> {
    let mut chunk = [0; 16 * 1024];
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let buffers = &mut [IoSliceMut::new(&mut chunk)];
    let _plugged = StreamsPlugged::now();
    let received = recvmsg(stream, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)?;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            descriptors.extend(rights.map(raised).collect::<io::Result<Vec<_>>>()?);
        }
    }
    if received.flags.contains(ReturnFlags::CTRUNC) || descriptors.len() > MAX_DESCRIPTORS {
        return Err(io::Error::other(
            "no room for the descriptors that were sent; check ulimit -n",
        ));
    }
    bytes.extend(&chunk[..received.bytes]);
    Ok(received.bytes)
}
