//! The messages on a channel's socket. No call here ever blocks.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};
use zerocopy::big_endian::{U16, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::closer::{Closer, Foreign};
use crate::{Hangup, RealMemory};

const MAGIC: [u8; 4] = *b"LDCE";
const VERSION: u16 = 1;
const HELLO: u16 = 1;
const BUSY: u16 = 2;
const RESOURCE: u16 = 3;

pub(super) const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);
const SEND_FLAGS: SendFlags = SendFlags::DONTWAIT.union(SendFlags::NOSIGNAL);
/// The most that a message can hold. The kernel would close on our thread any that did not fit.
const ANCILLARY_SIZE: usize = rustix::cmsg_space!(ScmRights(253));

/// Every message but a wake-up, which is one byte.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Message {
    magic: [u8; 4],
    version: U16,
    kind: U16,
    arguments: [U64; 2],
}

const _: () = assert!(size_of::<Message>() == 24);

pub(super) enum Received {
    Nothing,
    /// Also stands for a kind of message that a later version added.
    WakeUp,
    Hello {
        base: u64,
        size: u64,
        memory: Foreign,
        control: Foreign,
    },
    Resource {
        name: u64,
        resource: Foreign,
    },
}

pub(super) fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    Ok(net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)?)
}

#[derive(Debug)]
pub(super) struct Socket(Foreign);

impl Socket {
    pub(super) fn new(socket: Foreign) -> Self {
        Self(socket)
    }

    /// A socket that has no path, and so no earlier connections.
    pub(super) fn unnamed(socket: OwnedFd) -> Self {
        Self(Closer::default().adopt(socket))
    }

    /// The next connection of the same channel.
    pub(super) fn successor(&self, socket: OwnedFd) -> io::Result<Self> {
        self.0.closer.check_room().map(|()| Self(self.0.closer.adopt(socket)))
    }

    pub(super) fn send_hello(
        &self,
        memory: &RealMemory,
        memfd: BorrowedFd<'_>,
        control: BorrowedFd<'_>,
    ) -> io::Result<()> {
        match self.send(HELLO, [memory.base(), memory.region().len() as u64], &[memfd, control]) {
            // The peer has gone already; reading will tell why.
            Err(Errno::PIPE | Errno::CONNRESET) => Ok(()),
            result => Ok(result?),
        }
    }

    pub(super) fn send_busy(&self) {
        let _ = self.send(BUSY, [0, 0], &[]);
    }

    pub(super) fn send_resource(&self, name: u64, resource: BorrowedFd<'_>) -> io::Result<()> {
        Ok(self.send(RESOURCE, [name, 0], &[resource])?)
    }

    pub(super) fn send_wakeup(&self) {
        // A full socket holds wake-ups enough, and a closed one is noticed by reading.
        let _ = net::send(&self.0, &[0], SEND_FLAGS);
    }

    pub(super) fn shut_down(&self) {
        let _ = net::shutdown(&self.0, net::Shutdown::Both);
    }

    fn send(&self, kind: u16, arguments: [u64; 2], fds: &[BorrowedFd<'_>]) -> Result<(), Errno> {
        let (version, arguments) = (VERSION.into(), arguments.map(U64::new));
        let message = Message { magic: MAGIC, version, kind: kind.into(), arguments };
        let mut space = [MaybeUninit::uninit(); ANCILLARY_SIZE];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        if !fds.is_empty() {
            ancillary.push(SendAncillaryMessage::ScmRights(fds));
        }
        net::sendmsg(&self.0, &[IoSlice::new(message.as_bytes())], &mut ancillary, SEND_FLAGS)
            .map(drop)
    }

    pub(super) fn receive(&self) -> Result<Received, Hangup> {
        let mut message = Message::new_zeroed();
        let mut space = [MaybeUninit::uninit(); ANCILLARY_SIZE];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let len = loop {
            let buffer = &mut [IoSliceMut::new(message.as_mut_bytes())];
            match net::recvmsg(&self.0, buffer, &mut ancillary, flags) {
                Ok(received) => break received.bytes,
                Err(Errno::AGAIN) => return Ok(Received::Nothing),
                // A reset is reported once, ahead of what the peer sent before it closed.
                Err(Errno::INTR | Errno::CONNRESET) => {}
                Err(_) => return Err(Hangup::Closed),
            }
        };
        let mut fds = Vec::new();
        for item in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = item {
                fds.extend(rights.map(|fd| self.0.closer.adopt(fd)));
            }
        }
        if !fds.is_empty() {
            self.0.closer.check_room().map_err(|why| Hangup::BadSetup(why.to_string()))?;
        }
        match len {
            0 => Err(Hangup::Closed),
            1 => Ok(Received::WakeUp),
            _ => message.interpret(len, fds),
        }
    }
}

impl Drop for Socket {
    /// The peer must not wait for the closing.
    fn drop(&mut self) {
        self.shut_down();
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Message {
    fn interpret(&self, len: usize, fds: Vec<Foreign>) -> Result<Received, Hangup> {
        if len < size_of::<Self>() || self.magic != MAGIC {
            return Err(Hangup::BadSetup("the peer does not speak the LDC emulation".into()));
        }
        if self.version != VERSION {
            let why = format!("the peer speaks version {}, and we speak {VERSION}", self.version);
            return Err(Hangup::BadSetup(why));
        }
        let [first, second] = self.arguments.map(U64::get);
        let mut fds = fds.into_iter();
        match (self.kind.get(), fds.next(), fds.next()) {
            (HELLO, Some(memory), Some(control)) => {
                Ok(Received::Hello { base: first, size: second, memory, control })
            }
            (HELLO, ..) => Err(Hangup::BadSetup("the hello came without its two memfds".into())),
            (BUSY, ..) => Err(Hangup::Busy),
            (RESOURCE, Some(resource), _) => Ok(Received::Resource { name: first, resource }),
            _ => Ok(Received::WakeUp),
        }
    }
}
