//! The emulation's socket, with none of its rules.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use ldoms_vio::mock::RawPeer;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::*;

pub(crate) struct Socket(OwnedFd);

impl Drop for Socket {
    /// Closing is not enough: a program that another thread is starting holds a copy for a moment.
    fn drop(&mut self) {
        self.shut_down();
    }
}

/// A guest whose link is up, and its socket.
pub(crate) fn guest(channel: &Path) -> (RawPeer, Socket) {
    let peer = RawPeer::connect(channel);
    let socket = peer.channel.memory().endpoint().descriptor().try_clone_to_owned().unwrap();
    (peer, Socket(socket))
}

pub(crate) fn hello(address: u64, size: u64) -> Vec<u8> {
    [&b"LDCE\0\x01\0\x01"[..], &address.to_be_bytes(), &size.to_be_bytes()].concat()
}

pub(crate) fn memory(size: u64, seals: SealFlag) -> File {
    let file = File::from(
        memfd_create("hostile", MFdFlags::MFD_ALLOW_SEALING | MFdFlags::MFD_CLOEXEC).unwrap(),
    );
    file.set_len(size).unwrap();
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals)).unwrap();
    file
}

impl Socket {
    fn new() -> Self {
        let socket =
            socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)
                .unwrap();
        set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_secs(120))).unwrap();
        Self(socket)
    }

    pub(crate) fn connect(path: &Path) -> Self {
        let socket = Self::new();
        connect(&socket.0, &SocketAddrUnix::new(path).unwrap()).unwrap();
        socket
    }

    pub(crate) fn listen(path: &Path) -> Self {
        let socket = Self::new();
        bind(&socket.0, &SocketAddrUnix::new(path).unwrap()).unwrap();
        listen(&socket.0, 16).unwrap();
        socket
    }

    pub(crate) fn accept(&self) -> Option<Self> {
        accept_with(&self.0, SocketFlags::CLOEXEC).ok().map(Self)
    }

    pub(crate) fn shut_down(&self) {
        let _ = shutdown(&self.0, Shutdown::Both);
    }

    /// Says whether the message left.
    pub(crate) fn send(&self, bytes: &[u8], files: &[impl AsFd]) -> bool {
        let (mut space, files) =
            ([MaybeUninit::uninit(); 1024], Vec::from_iter(files.iter().map(AsFd::as_fd)));
        let mut rights = SendAncillaryBuffer::new(&mut space);
        assert!(files.is_empty() || rights.push(SendAncillaryMessage::ScmRights(&files)));
        sendmsg(&self.0, &[IoSlice::new(bytes)], &mut rights, SendFlags::NOSIGNAL).is_ok()
    }

    /// `None` once the peer has hung up.
    pub(crate) fn receive(&self) -> Option<(Vec<u8>, Vec<File>)> {
        let (mut bytes, mut space) = ([0; 64], [MaybeUninit::uninit(); 128]);
        let mut rights = RecvAncillaryBuffer::new(&mut space);
        let len = match recvmsg(
            &self.0,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut rights,
            RecvFlags::CMSG_CLOEXEC,
        ) {
            Err(Errno::AGAIN) => panic!("the peer neither speaks nor hangs up"),
            received => received.ok()?.bytes,
        };
        let files = rights.drain().flat_map(|message| match message {
            RecvAncillaryMessage::ScmRights(files) => files.map(File::from).collect(),
            _ => Vec::new(),
        });
        (len > 0).then(|| (bytes[..len].to_vec(), files.collect()))
    }

    pub(crate) fn await_hang_up(&self) {
        while self.receive().is_some() {}
    }
}
