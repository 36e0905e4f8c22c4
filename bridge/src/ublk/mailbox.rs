//! How other processes reach a device's server: one line each way, on an abstract Unix socket.
//!
//! The socket has no file to go stale. Anyone may take or call any such name, so each side asks
//! the kernel who the other is.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::geteuid;

use super::abi::DeviceInfo;

const LONGEST_LINE: u64 = 8192;
/// How long a caller has to say what it wants.
const CALLER_PATIENCE: Duration = Duration::from_secs(5);

/// Answered with the name of the store.
pub(super) const STORE: &str = "store";
/// Answered with the new size.
pub(super) const RESIZE: &str = "resize";
pub(super) const QUIESCE: &str = "quiesce";

fn address(id: u32, pid: i64) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("vio-bridge/1/ublkb{id}/{pid}"))
}

fn read_line(stream: &UnixStream, patience: Duration) -> io::Result<String> {
    stream.set_read_timeout(Some(patience.max(Duration::from_millis(1))))?;
    let mut line = String::new();
    BufReader::new(stream.take(LONGEST_LINE)).read_line(&mut line)?;
    line.strip_suffix('\n').map(String::from).ok_or(io::ErrorKind::UnexpectedEof.into())
}

#[derive(Debug)]
pub(super) struct Mailbox(UnixListener);

/// A caller who waits for the answer to `word`.
pub(super) struct Letter {
    pub(super) word: String,
    stream: UnixStream,
}

impl Mailbox {
    pub(super) fn open(id: u32) -> io::Result<Self> {
        let listener = UnixListener::bind_addr(&address(id, std::process::id().into())?)?;
        listener.set_nonblocking(true)?;
        Ok(Self(listener))
    }

    /// Takes one call, and gives its letter if it is from root or our own user.
    pub(super) fn take(&self) -> io::Result<Option<Letter>> {
        let (stream, _) = self.0.accept()?;
        let caller = getsockopt(&stream, PeerCredentials)?.uid();
        if caller != 0 && caller != geteuid().as_raw() {
            return Ok(None);
        }
        Ok(read_line(&stream, CALLER_PATIENCE).ok().map(|word| Letter { word, stream }))
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Letter {
    pub(super) fn answer(mut self, outcome: io::Result<String>) {
        let line = outcome.map_or_else(|error| format!("-{error}"), |text| format!("+{text}"));
        // A caller who has gone needs no answer.
        let _ = self.stream.write_all((line.replace('\n', "\\n") + "\n").as_bytes());
    }
}

/// Sends `word` to the device's server, and gives the answer.
pub(super) fn ask(device: &DeviceInfo, word: &str, patience: Duration) -> io::Result<String> {
    let line = exchange(device, word, patience).map_err(|error| {
        let doing = format!("cannot reach the server of ublk device {}", device.id);
        super::explain(&doing, &error, "it must be a running vio-bridge in this network namespace")
    })?;
    match line.split_at_checked(1) {
        Some(("+", text)) => Ok(text.into()),
        Some(("-", why)) => Err(io::Error::other(why.to_owned())),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

fn exchange(device: &DeviceInfo, word: &str, patience: Duration) -> io::Result<String> {
    let mut stream = UnixStream::connect_addr(&address(device.id, device.server_pid.into())?)?;
    if getsockopt(&stream, PeerCredentials)?.pid() != device.server_pid {
        return Err(io::Error::other("another process has taken its socket"));
    }
    stream.write_all(format!("{word}\n").as_bytes())?;
    read_line(&stream, patience)
}
