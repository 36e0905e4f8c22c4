//! News of the host's interfaces.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use ldoms_vio::reactor::Context;
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};

use super::sys;
use crate::InterfaceName;
use crate::sink::BATCH;

/// Says when any interface has changed. The state is then asked for afresh, so a message that
/// was lost or overtaken does no harm.
#[derive(Debug)]
pub(crate) struct LinkMonitor {
    socket: OwnedFd,
    watched: bool,
}

impl LinkMonitor {
    pub(crate) fn new() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
        Ok(Self { socket, watched: false })
    }

    /// Whether anything may have changed since the last call.
    pub(crate) fn has_news(&mut self, cx: &mut Context) -> io::Result<bool> {
        if !std::mem::replace(&mut self.watched, true) {
            cx.watch(self.socket.as_fd())?;
        }
        if !cx.is_readable(self.socket.as_fd()) {
            return Ok(false);
        }
        let discard = || recv(self.socket.as_raw_fd(), &mut [0], MsgFlags::empty());
        if (0..BATCH).any(|_| discard() == Err(Errno::EAGAIN)) {
            cx.drained(self.socket.as_fd());
        }
        Ok(true)
    }

    /// Whether the interface is up with a carrier. It fails if there is none of that name.
    pub(crate) fn has_carrier(&self, name: &InterfaceName) -> io::Result<bool> {
        Ok(sys::flags(self.socket.as_fd(), name.as_str())? & libc::IFF_RUNNING != 0)
    }
}
