//! Socket reads and writes that carry file descriptors (`SCM_RIGHTS`).

use super::standard_streams::{StreamsPlugged, raised};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

/// The most descriptors that one connection may carry.
pub const MAX_DESCRIPTORS: usize = 4;

/// Room for the one kind of control message that our sockets get.
#[repr(C)]
struct Rights {
    header: libc::cmsghdr,
    descriptors: [RawFd; MAX_DESCRIPTORS],
}

/// Sends `descriptors` and a prefix of `bytes`, whose length it returns. Never raises `SIGPIPE`.
pub fn send(stream: &UnixStream, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<usize> {
    if descriptors.len() > MAX_DESCRIPTORS {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    let numbers = Vec::from_iter(descriptors.iter().map(AsRawFd::as_raw_fd));
    let rights = (!numbers.is_empty()).then_some(ControlMessage::ScmRights(&numbers));
    let (socket, bytes) = (stream.as_raw_fd(), [IoSlice::new(bytes)]);
    loop {
        match sendmsg::<()>(socket, &bytes, rights.as_slice(), MsgFlags::MSG_NOSIGNAL, None) {
            Err(Errno::EINTR) => {}
            sent => return Ok(sent?),
        }
    }
}

/// As [`send`], for all of `bytes`.
pub fn send_all(stream: &UnixStream, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<()> {
    let mut sent = send(stream, bytes, descriptors)?;
    while sent < bytes.len() {
        sent += send(stream, &bytes[sent..], &[])?;
    }
    Ok(())
}

/// Appends what one read brings to `bytes` and `descriptors`. Returns 0 at the end of the stream.
pub fn receive(
    stream: &UnixStream,
    bytes: &mut Vec<u8>,
    descriptors: &mut Vec<OwnedFd>,
) -> io::Result<usize> {
    let mut chunk = [0; 16 * 1024];
    let _plugged = StreamsPlugged::now();
    let (length, arrived, is_cut_short) = receive_raw(stream, &mut chunk)?;
    descriptors.extend(arrived.into_iter().map(raised).collect::<io::Result<Vec<_>>>()?);
    if is_cut_short || descriptors.len() > MAX_DESCRIPTORS {
        return Err(io::Error::other(
            "no room for the descriptors that were sent; check ulimit -n",
        ));
    }
    bytes.extend(&chunk[..length]);
    Ok(length)
}

/// Also says whether descriptors were lost. nix's `recvmsg` would then leak those that did arrive.
fn receive_raw(stream: &UnixStream, chunk: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>, bool)> {
    let mut piece = libc::iovec { iov_base: chunk.as_mut_ptr().cast(), iov_len: chunk.len() };
    // SAFETY: both are plain integers and pointers.
    let (mut rights, mut message): (Rights, libc::msghdr) = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut piece, 1);
    (message.msg_control, message.msg_controllen) =
        ((&raw mut rights).cast(), size_of::<Rights>() as _);
    // SAFETY: the message points at buffers of the lengths that it gives.
    let length = unsafe { libc::recvmsg(stream.as_raw_fd(), &mut message, libc::MSG_CMSG_CLOEXEC) };
    let length = Errno::result(length)?.cast_unsigned();
    let has_rights =
        (rights.header.cmsg_level, rights.header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS);
    #[allow(clippy::unnecessary_cast, reason = "it is narrower in musl")]
    let filled =
        if has_rights { rights.header.cmsg_len as usize - size_of::<libc::cmsghdr>() } else { 0 };
    let numbers = &rights.descriptors[..filled / size_of::<RawFd>()];
    // SAFETY: the kernel has just opened these for us.
    let arrived = numbers.iter().map(|&number| unsafe { OwnedFd::from_raw_fd(number) });
    Ok((length, arrived.collect(), message.msg_flags & libc::MSG_CTRUNC != 0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Read;
    use std::os::fd::AsFd;

    #[test]
    fn descriptors_arrive_and_a_surplus_is_closed() {
        for count in [0, 1, MAX_DESCRIPTORS, MAX_DESCRIPTORS + 1] {
            let (sender, receiver) = UnixStream::pair().unwrap();
            let (mut watcher, passed) = UnixStream::pair().unwrap();
            let numbers = vec![passed.as_fd().as_raw_fd(); count];
            let rights = [ControlMessage::ScmRights(&numbers)];
            let data = [IoSlice::new(b"hi")];
            sendmsg::<()>(sender.as_raw_fd(), &data, &rights, MsgFlags::empty(), None).unwrap();
            drop(passed);

            let (mut bytes, mut descriptors) = (Vec::new(), Vec::new());
            let received = receive(&receiver, &mut bytes, &mut descriptors);
            assert_eq!(received.ok(), (count <= MAX_DESCRIPTORS).then_some(2));
            assert_eq!(descriptors.len(), count.min(MAX_DESCRIPTORS));
            drop(descriptors);
            watcher.set_nonblocking(true).unwrap();
            assert_eq!(watcher.read(&mut [0]).unwrap(), 0, "a copy is still open");
        }
    }
}
