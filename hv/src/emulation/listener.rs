//! Socket files: making one, reusing a dead server's, and connecting to one.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::fcntl::{Flock, FlockArg};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};

use super::Emulated;
use super::closer::{Closer, Foreign};
use super::socket::{FLAGS, Socket};
use crate::OpenError;

const BACKLOG: i32 = 16;
/// Leaves room for the terminating NUL that other programs need.
const MAX_PATH_LEN: usize = 107;

/// Connects to the service at `path`, for [`Emulated::on_socket`] and its like.
pub fn dial(path: &Path) -> Result<OwnedFd, OpenError> {
    let (socket, address) = (new_socket(path, SocketType::SEQPACKET)?, address(path)?);
    match net::connect(&socket, &address) {
        Ok(()) => Ok(socket),
        Err(Errno::CONNREFUSED)
            if !fs::metadata(path).is_ok_and(|file| file.file_type().is_socket()) =>
        {
            Err(OpenError::NotASocket(path.into()))
        }
        Err(Errno::NOENT | Errno::CONNREFUSED) => Err(OpenError::NoServer(path.into())),
        Err(Errno::PROTOTYPE) => Err(OpenError::NotAChannel(path.into())),
        Err(cause) => Err(OpenError::io(path, cause)),
    }
}

pub(crate) fn connect(path: &Path, memory_size: usize) -> Result<Emulated, OpenError> {
    let (closer, failed) = (Closer::of_channel(path), |cause| OpenError::io(path, cause));
    closer.check_room().map_err(failed)?;
    Emulated::with_new_memory(Socket::new(closer.adopt(dial(path)?)), memory_size).map_err(failed)
}

/// The service's side of a channel. Dropping it removes the socket file.
#[derive(Debug)]
pub struct Listener {
    socket: Foreign,
    path: PathBuf,
    /// Device and inode of the file that we made.
    identity: (u64, u64),
}

impl Listener {
    /// Listens at `path`, with permissions `mode`.
    ///
    /// A socket that a dead server left is replaced. Nothing else is ever removed.
    pub fn bind(path: &Path, mode: u32) -> Result<Self, OpenError> {
        Self::bind_as(SocketType::SEQPACKET, path, mode)
    }

    /// Like [`bind`](Self::bind), for another protocol on a stream socket. Take each [`Incoming`]
    /// as an [`OwnedFd`].
    pub fn bind_stream(path: &Path, mode: u32) -> Result<Self, OpenError> {
        Self::bind_as(SocketType::STREAM, path, mode)
    }

    fn bind_as(kind: SocketType, path: &Path, mode: u32) -> Result<Self, OpenError> {
        let (socket, address) = (new_socket(path, kind)?, address(path)?);
        let _turn = lock_folder(path);
        remove_if_dead(path, &address)?;
        net::bind(&socket, &address).map_err(|cause| match cause {
            Errno::NOENT => OpenError::NoFolder(path.into()),
            Errno::ADDRINUSE => OpenError::InUse(path.into()),
            _ => OpenError::io(path, cause),
        })?;
        let failed = |cause: io::Error| OpenError::io(path, cause);
        let socket = Closer::of_channel(path).adopt(socket);
        let listener =
            Self { socket, path: path.into(), identity: identity(path).map_err(failed)? };
        // Nobody can connect before `listen`, so the mode that `bind` chose never matters.
        fs::set_permissions(path, Permissions::from_mode(mode)).map_err(failed)?;
        net::listen(&listener.socket, BACKLOG).map_err(|cause| failed(cause.into()))?;
        Ok(listener)
    }

    /// The next guest that has connected, if any.
    pub fn accept(&self) -> io::Result<Option<Incoming>> {
        self.socket.closer.check_room()?;
        match net::accept_with(&self.socket, FLAGS) {
            Ok(socket) => Ok(Some(Incoming(self.socket.closer.adopt(socket)))),
            Err(Errno::AGAIN) => Ok(None),
            Err(cause) => Err(cause.into()),
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|file| file == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A guest that has connected and awaits an answer.
#[derive(Debug)]
pub struct Incoming(Foreign);

impl Incoming {
    /// Opens the channel, with `memory_size` bytes of real memory on our side.
    pub fn open(self, memory_size: usize) -> io::Result<Emulated> {
        Emulated::with_new_memory(Socket::new(self.0), memory_size)
    }

    /// Tells the guest that the channel is busy.
    pub fn refuse(self) {
        Socket::new(self.0).send_busy();
    }
}

impl From<Incoming> for OwnedFd {
    fn from(incoming: Incoming) -> Self {
        incoming.0.take_over()
    }
}

fn new_socket(path: &Path, kind: SocketType) -> Result<OwnedFd, OpenError> {
    net::socket_with(AddressFamily::UNIX, kind, FLAGS, None)
        .map_err(|cause| OpenError::io(path, cause))
}

fn address(path: &Path) -> Result<SocketAddrUnix, OpenError> {
    match path.as_os_str().len() {
        0 => Err(OpenError::io(path, io::Error::other("the path is empty"))),
        1..=MAX_PATH_LEN => SocketAddrUnix::new(path).map_err(|cause| OpenError::io(path, cause)),
        _ => Err(OpenError::PathTooLong(path.into())),
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

/// Keeps two servers that start together from each removing the other's new socket.
///
/// Anyone may lock a folder, so after a second we go on without.
fn lock_folder(path: &Path) -> Option<Flock<File>> {
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let mut folder = File::open(folder.unwrap_or(Path::new("."))).ok()?;
    for _ in 0..200 {
        match Flock::lock(folder, FlockArg::LockExclusiveNonblock) {
            Ok(lock) => return Some(lock),
            Err((file, nix::errno::Errno::EWOULDBLOCK)) => folder = file,
            Err(_) => break,
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    None
}

fn remove_if_dead(path: &Path, address: &SocketAddrUnix) -> Result<(), OpenError> {
    let Ok(file) = fs::symlink_metadata(path) else { return Ok(()) };
    if !file.file_type().is_socket() {
        return Err(OpenError::NotASocket(path.into()));
    }
    // A datagram socket cannot connect to a listener, so a live server never notices the probe.
    match net::connect(new_socket(path, SocketType::DGRAM)?, address) {
        Err(Errno::CONNREFUSED) => {
            fs::remove_file(path).map_err(|cause| OpenError::io(path, cause))
        }
        Ok(()) | Err(Errno::PROTOTYPE) => Err(OpenError::InUse(path.into())),
        Err(cause) => Err(OpenError::io(path, cause)),
    }
}
