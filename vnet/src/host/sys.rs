//! The ioctls of TAP devices and interfaces, which have no safe wrappers.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use ldoms_hv::Region;
use nix::errno::Errno;
use nix::libc::{self, Ioctl, c_int, c_short, c_uint, c_ulong};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::MacAddress;

/// `struct ifreq`: a name and a union.
#[repr(C, align(8))]
#[derive(Default)]
struct Request {
    name: [u8; libc::IFNAMSIZ],
    value: [u8; 24],
}

const _: () = assert!(size_of::<Request>() >= size_of::<libc::ifreq>());

impl Request {
    fn new(name: &str, value: impl IntoBytes + Immutable) -> Self {
        let mut request = Self::default();
        let room = request.name.iter_mut().take(libc::IFNAMSIZ - 1);
        room.zip(name.bytes()).for_each(|(slot, byte)| *slot = byte);
        request.value[..size_of_val(&value)].copy_from_slice(value.as_bytes());
        request
    }

    /// Every `code` used in this module takes an `ifreq` that holds no pointer.
    fn issue(mut self, fd: BorrowedFd<'_>, code: Ioctl) -> io::Result<Self> {
        // SAFETY: the kernel touches no more than an `ifreq`, and any bytes are valid here.
        Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), code, &raw mut self) })?;
        Ok(self)
    }

    fn value<T: FromBytes>(&self) -> T {
        T::read_from_prefix(&self.value).expect("the union holds any of its members").0
    }
}

/// Joins an open `/dev/net/tun` to the TAP called `name`, which is made if need be.
pub(super) fn attach_tap(tun: BorrowedFd<'_>, name: &str) -> io::Result<()> {
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as c_short;
    Request::new(name, flags).issue(tun, libc::TUNSETIFF).map(drop)
}

/// The present name of a TAP. It fails on any other descriptor, and once the TAP is deleted.
pub(super) fn tap_name(tap: BorrowedFd<'_>) -> io::Result<String> {
    let name = Request::default().issue(tap, libc::TUNGETIFF)?.name;
    Ok(String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or(&[])).into())
}

pub(super) fn tap_address(tap: BorrowedFd<'_>) -> io::Result<MacAddress> {
    let request = Request::default().issue(tap, libc::SIOCGIFHWADDR as Ioctl)?;
    let [_, _, octets @ ..] = request.value::<[u8; 8]>();
    Ok(MacAddress::new(octets))
}

pub(super) fn set_tap_address(tap: BorrowedFd<'_>, address: MacAddress) -> io::Result<()> {
    let mut request = Request::new("", libc::ARPHRD_ETHER);
    request.value[2..8].copy_from_slice(&address.octets());
    request.issue(tap, libc::SIOCSIFHWADDR as Ioctl).map(drop)
}

pub(super) fn set_tap_header_len(tap: BorrowedFd<'_>, len: usize) -> io::Result<()> {
    set_integer(tap, libc::TUNSETVNETHDRSZ, len as c_int)
}

pub(super) fn set_tap_carrier(tap: BorrowedFd<'_>, up: bool) -> io::Result<()> {
    set_integer(tap, libc::TUNSETCARRIER, up.into())
}

fn set_integer(fd: BorrowedFd<'_>, code: Ioctl, value: c_int) -> io::Result<()> {
    // SAFETY: both codes used with this function read one `int`.
    Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), code, &raw const value) })?;
    Ok(())
}

pub(super) fn set_tap_offloads(tap: BorrowedFd<'_>, flags: c_uint) -> io::Result<()> {
    // SAFETY: the argument is a number, not an address.
    Errno::result(unsafe {
        libc::ioctl(tap.as_raw_fd(), libc::TUNSETOFFLOAD, c_ulong::from(flags))
    })?;
    Ok(())
}

/// The network namespace that a TAP is in now.
pub(super) fn tap_namespace(tap: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // SAFETY: the request takes no argument.
    let fd = Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNGETDEVNETNS, 0) })?;
    // SAFETY: the kernel has just opened this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// The `IFF_` flags of an interface in the namespace of `socket`.
pub(super) fn flags(socket: BorrowedFd<'_>, name: &str) -> io::Result<c_int> {
    Ok(Request::new(name, ()).issue(socket, libc::SIOCGIFFLAGS as Ioctl)?.value::<u16>().into())
}

pub(super) fn set_flags(socket: BorrowedFd<'_>, name: &str, flags: c_int) -> io::Result<()> {
    Request::new(name, flags as c_short).issue(socket, libc::SIOCSIFFLAGS as Ioctl).map(drop)
}

pub(super) fn set_mtu(socket: BorrowedFd<'_>, name: &str, mtu: c_int) -> io::Result<()> {
    Request::new(name, mtu).issue(socket, libc::SIOCSIFMTU as Ioctl).map(drop)
}

/// Writes `head` and `tail` as one frame, so that the kernel copies straight from a peer's pages.
pub(super) fn write_frame(tap: BorrowedFd<'_>, head: &[u8], tail: &Region) -> Result<(), Errno> {
    let parts = [
        libc::iovec { iov_base: head.as_ptr().cast_mut().cast(), iov_len: head.len() },
        libc::iovec { iov_base: tail.as_ptr().cast(), iov_len: tail.len() },
    ];
    // SAFETY: both parts are borrowed for the length of the call, and are only read.
    Errno::result(unsafe { libc::writev(tap.as_raw_fd(), parts.as_ptr(), 2) }).map(drop)
}
