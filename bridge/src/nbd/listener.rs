//! The socket that clients connect to.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use ldoms_hv::emulation;
use ldoms_vdisk::nbd::{Address, tune_tcp};
use ldoms_vio::reactor::Context;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;

/// Where a [`Server`](super::Server) listens.
#[derive(Debug)]
pub struct Listener {
    socket: Socket,
    pub(super) address: Address,
}

#[derive(Debug)]
enum Socket {
    Unix(emulation::Listener),
    Tcp(TcpListener),
}

impl Listener {
    /// Makes a socket file with the permissions `mode`, and removes it when dropped.
    ///
    /// A socket that a dead server left is replaced. Nothing else is ever removed.
    pub fn unix(path: &Path, mode: u32) -> io::Result<Self> {
        let socket = emulation::Listener::bind_stream(path, mode).map_err(|error| match error {
            ldoms_hv::OpenError::Io { cause, .. } => io::Error::new(
                cause.kind(),
                format!("cannot listen at {path:?}: {cause}; choose another path"),
            ),
            error => io::Error::other(error),
        })?;
        Ok(Self {
            socket: Socket::Unix(socket),
            address: Address::Unix(std::path::absolute(path)?),
        })
    }

    /// Listens on TCP; with port 0, on any that is free. Whoever can connect has the disk.
    pub fn tcp(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpListener::bind(address).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrNotAvailable => "name an address of this machine",
                _ => "choose another port",
            };
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}; {remedy}"))
        })?;
        socket.set_nonblocking(true)?;
        let address = Address::Tcp(address.ip().to_string(), socket.local_addr()?.port());
        Ok(Self { socket: Socket::Tcp(socket), address })
    }

    pub(super) fn watch(&self, cx: &mut Context) -> io::Result<()> {
        cx.watch(self.descriptor())
    }

    /// The next client, if there is one, and what to call it in the log.
    pub(super) fn accept(&self, cx: &mut Context) -> io::Result<Option<(OwnedFd, String)>> {
        if !cx.is_readable(self.descriptor()) {
            return Ok(None);
        }
        match &self.socket {
            Socket::Unix(listener) => {
                if let Some(socket) = listener.accept()?.map(OwnedFd::from) {
                    let process = getsockopt(&socket, PeerCredentials).map_or(0, |peer| peer.pid());
                    return Ok(Some((socket, format!("NBD client in process {process}"))));
                }
            }
            Socket::Tcp(listener) => match listener.accept() {
                Ok((socket, peer)) => {
                    return Ok(Some((tune_tcp(socket)?, format!("NBD client {peer}"))));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            },
        }
        cx.drained(self.descriptor());
        Ok(None)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        match &self.socket {
            Socket::Unix(listener) => listener.as_fd(),
            Socket::Tcp(listener) => listener.as_fd(),
        }
    }
}
