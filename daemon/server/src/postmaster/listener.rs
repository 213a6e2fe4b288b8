//! A listening socket and its file.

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
use pagepool_engine::cluster::DataDir;

/// A non-blocking socket that only this user can open.
pub struct Listener {
    pub socket: UnixListener,
    name: &'static str,
    inode: u64,
}

impl Listener {
    /// Takes the place of any older socket, so the caller must hold the daemon's lock.
    pub fn bind(dir: &DataDir, name: &'static str) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        // The file takes the socket's mode, so it is never open to others.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        remove(dir, name)?;
        // By descriptor: the directory's path may be too long, or lead to another one by now.
        let address = format!("/proc/self/fd/{}/{name}", dir.as_fd().as_raw_fd());
        bind(socket.as_raw_fd(), &UnixAddr::new(address.as_str())?)?;
        listen(&socket, Backlog::MAXCONN)?;
        Ok(Self { socket: socket.into(), name, inode: inode(dir, name)? })
    }

    /// Whether the socket file in `dir` still leads here.
    pub fn is_reachable(&self, dir: &DataDir) -> bool {
        inode(dir, self.name) == Ok(self.inode)
    }
}

/// Removes the socket file, if there is one.
pub fn remove(dir: &DataDir, name: &str) -> nix::Result<()> {
    match unlinkat(dir.as_fd(), name, UnlinkatFlags::NoRemoveDir) {
        Err(Errno::ENOENT) => Ok(()),
        removed => removed,
    }
}

fn inode(dir: &DataDir, name: &str) -> nix::Result<u64> {
    Ok(fstatat(dir.as_fd(), name, AtFlags::AT_SYMLINK_NOFOLLOW)?.st_ino)
}
