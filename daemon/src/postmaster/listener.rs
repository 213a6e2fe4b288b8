//! The listening socket and its file.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixListener;

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::sys::socket::{
    AddressFamily, Backlog, SockFlag, SockType, UnixAddr, bind, listen, socket,
};
use nix::sys::stat::{Mode, fchmod, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use pagepool::internal::DataDir;
use pagepool::internal::control::SOCKET_FILE;

/// A non-blocking socket that only this user can open.
pub struct Listener {
    pub socket: UnixListener,
    inode: u64,
}

impl Listener {
    /// Takes the place of any older socket, so the caller must hold the daemon's lock.
    pub fn bind(dir: &DataDir) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        // The file takes the socket's mode, so it is never open to others.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        remove(dir)?;
        // By descriptor: the directory's path may be too long, or lead to another one by now.
        let address = format!("/proc/self/fd/{}/{SOCKET_FILE}", dir.as_fd().as_raw_fd());
        bind(socket.as_raw_fd(), &UnixAddr::new(address.as_str())?)?;
        listen(&socket, Backlog::MAXCONN)?;
        Ok(Self { socket: socket.into(), inode: inode(dir)? })
    }

    /// Whether the socket file in `dir` still leads here.
    pub fn is_reachable(&self, dir: &DataDir) -> bool {
        inode(dir) == Ok(self.inode)
    }
}

/// Removes the socket file, if there is one.
pub fn remove(dir: &DataDir) -> nix::Result<()> {
    match unlinkat(dir.as_fd(), SOCKET_FILE, UnlinkatFlags::NoRemoveDir) {
        Err(Errno::ENOENT) => Ok(()),
        removed => removed,
    }
}

fn inode(dir: &DataDir) -> nix::Result<u64> {
    Ok(fstatat(dir.as_fd(), SOCKET_FILE, AtFlags::AT_SYMLINK_NOFOLLOW)?.st_ino)
}
