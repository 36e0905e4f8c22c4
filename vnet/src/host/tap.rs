//! A TAP interface: frames to and from the kernel.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;

use ldoms_vio::reactor::{Activity, Context};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc;
use nix::sched::{CloneFlags, setns};

use super::{sys, virtio};
use crate::frame::{HEADER_LEN, MAX_FRAME, scratch};
use crate::offload::{Adapter, Checksums, Limits};
use crate::sink::{Batch, Sink};
use crate::{Counters, DropReason, Error, Frame, InterfaceName, MacAddress, Mtu};

const LIMITS: Limits =
    Limits { max_frame: MAX_FRAME, max_large_send: MAX_FRAME, checksums: Checksums::Always };
/// The device number of `/dev/net/tun`.
const TUN_DEVICE: libc::dev_t = libc::makedev(10, 200);

#[derive(Debug)]
pub(crate) struct Tap {
    file: File,
    watched: bool,
    incoming: Vec<u8>,
    adapter: Adapter,
    pub(crate) counters: Counters,
}

impl Tap {
    /// Makes the TAP called `name`, or attaches to a persistent one, and brings it up.
    pub(crate) fn open(
        name: &InterfaceName,
        mtu: Mtu,
        address: Option<MacAddress>,
        carrier: bool,
    ) -> Result<Self, Error> {
        let open = || {
            let mut options = OpenOptions::new();
            let file = options
                .read(true)
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open("/dev/net/tun")?;
            sys::attach_tap(file.as_fd(), name.as_str())?;
            sys::set_tap_header_len(file.as_fd(), virtio::LEN)?;
            let tap = Self::new(file);
            tap.set_offloads(true, true)?;
            tap.set_carrier(carrier)?;
            if let Some(address) = address {
                where_allowed(sys::set_tap_address(tap.as_fd(), address))?;
            }
            where_allowed(tap.set_mtu(mtu.get()).and_then(|()| tap.bring_up()))?;
            Ok(tap)
        };
        open().map_err(|source| Error::tap(name, source))
    }

    /// Takes a TAP that a peer opened, once sure that it is one: other files can block.
    pub(crate) fn adopt(fd: OwnedFd) -> io::Result<Self> {
        let file = File::from(fd);
        let metadata = file.metadata()?;
        if !metadata.file_type().is_char_device() || metadata.rdev() != TUN_DEVICE {
            return Err(io::Error::other("the descriptor is not a TAP"));
        }
        sys::tap_name(file.as_fd())?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self::new(file))
    }

    fn new(file: File) -> Self {
        let (adapter, counters) = Default::default();
        Self { file, watched: false, incoming: Vec::new(), adapter, counters }
    }

    /// Gives `sink` a batch of the kernel's frames. It fails once the interface is deleted.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Context,
        sink: &mut impl Sink,
    ) -> io::Result<Activity> {
        if !std::mem::replace(&mut self.watched, true) {
            cx.watch(self.file.as_fd())?;
        }
        let mut batch = Batch::default();
        while !batch.is_full() && cx.is_readable(self.file.as_fd()) && sink.has_room() {
            // The spare byte shows that a frame was too long, and has been cut.
            let buffer = scratch(&mut self.incoming, virtio::LEN + MAX_FRAME + 1);
            let frame = match self.file.read(buffer) {
                Ok(len) if len >= buffer.len() => Err(DropReason::Oversize),
                Ok(len) => virtio::decode(&mut buffer[..len]),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    cx.drained(self.file.as_fd());
                    break;
                }
                Err(error) => return Err(error),
            };
            batch.deliver(frame, sink, &mut self.counters.received);
        }
        Ok(Activity::busy_if(!batch.is_empty()))
    }

    /// Whether [`receive`](Self::receive) may have more to give.
    pub(crate) fn has_input(&self, cx: &Context) -> bool {
        !self.watched || cx.is_readable(self.file.as_fd())
    }

    pub(crate) fn send(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        let outcome = self.adapter.adapt(frame, &LIMITS, |frame| {
            let mut head = [0; virtio::MAX_HEAD];
            let (head, tail) = virtio::encode(frame, &mut head).ok_or(DropReason::Malformed)?;
            sys::write_frame(self.file.as_fd(), head, tail).map_err(|error| match error {
                Errno::EINVAL => DropReason::Malformed,
                Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM => DropReason::Congested,
                _ => DropReason::LinkDown,
            })
        });
        self.counters.sent.record(outcome.map(|()| frame.len()));
        outcome
    }

    /// Says which work the kernel may leave undone. Large sends need checksums left too.
    pub(crate) fn set_offloads(&self, checksums: bool, large_sends: bool) -> io::Result<()> {
        let flags = match (checksums, large_sends) {
            (_, true) => libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6,
            (true, false) => libc::TUN_F_CSUM,
            (false, false) => 0,
        };
        sys::set_tap_offloads(self.as_fd(), flags)
    }

    pub(crate) fn set_carrier(&self, up: bool) -> io::Result<()> {
        sys::set_tap_carrier(self.as_fd(), up)
    }

    pub(crate) fn address(&self) -> io::Result<MacAddress> {
        sys::tap_address(self.as_fd())
    }

    pub(crate) fn set_mtu(&self, mtu: u16) -> io::Result<()> {
        // A TAP counts the Ethernet header against its limit of 65535.
        let mtu = mtu.min(u16::MAX - HEADER_LEN as u16).into();
        self.beside(|name| sys::set_mtu(UnixDatagram::unbound()?.as_fd(), name, mtu))
    }

    fn bring_up(&self) -> io::Result<()> {
        self.beside(|name| {
            let socket = UnixDatagram::unbound()?;
            sys::set_flags(socket.as_fd(), name, sys::flags(socket.as_fd(), name)? | libc::IFF_UP)
        })
    }

    /// Whether the interface exists, and the administrator has not set it down.
    pub(crate) fn is_up(&self) -> bool {
        let flags = self.beside(|name| sys::flags(UnixDatagram::unbound()?.as_fd(), name));
        flags.is_ok_and(|flags| flags & libc::IFF_UP != 0)
    }

    /// The multicast groups that the kernel has joined on the interface.
    pub(crate) fn groups(&self) -> io::Result<Vec<MacAddress>> {
        self.beside(|name| {
            let table = fs::read("/proc/thread-self/net/dev_mcast")?;
            Ok(groups_in(&String::from_utf8_lossy(&table), name))
        })
    }

    /// Calls `work` with the interface's name and in its namespace: either may have changed.
    fn beside<T: Send>(&self, work: impl FnOnce(&str) -> io::Result<T> + Send) -> io::Result<T> {
        let name = sys::tap_name(self.as_fd())?;
        let Some(namespace) = self.foreign_namespace() else { return work(&name) };
        std::thread::scope(|scope| {
            let visitor = std::thread::Builder::new().spawn_scoped(scope, || {
                setns(namespace, CloneFlags::CLONE_NEWNET)?;
                work(&name)
            })?;
            visitor.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn foreign_namespace(&self) -> Option<File> {
        let theirs = File::from(sys::tap_namespace(self.as_fd()).ok()?);
        let ours = fs::metadata("/proc/thread-self/ns/net").ok()?;
        (theirs.metadata().ok()?.ino() != ours.ino()).then_some(theirs)
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// The owner of a persistent TAP may use it without the right to configure it.
pub(crate) fn where_allowed(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => Ok(()),
        _ => Err(error),
    })
}

/// Each line of `dev_mcast` has an index, a name, two counts and an address.
fn groups_in(table: &str, interface: &str) -> Vec<MacAddress> {
    let group = |line: &str| {
        let mut fields = line.split_whitespace();
        fields.nth(1).filter(|&name| name == interface)?;
        u64::from_str_radix(fields.nth(2)?, 16).ok().map(MacAddress::from_word)
    };
    table.lines().filter_map(group).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_picked_by_interface() {
        let table = "2    eth0            1     0     333300000001\n\
                     7    vnet0           1     0     01005e000001\n\
                     8    vnet01          1     0     3333ff000002\n";
        assert_eq!(groups_in(table, "vnet0"), [MacAddress::new([1, 0, 0x5e, 0, 0, 1])]);
    }

    #[test]
    fn only_a_tap_is_adopted() {
        for file in [tempfile::tempfile().unwrap(), File::open("/dev/null").unwrap()] {
            assert!(Tap::adopt(file.into()).unwrap_err().to_string().contains("not a TAP"));
        }
    }
}
