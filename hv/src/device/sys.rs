//! The requests of the `ldcdev` module, as `linux/uapi.h` declares them. An ioctl cannot be made in
//! safe code.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use crate::{RealMemory, SharedRegion};

const VERSION: u64 = 1;

mod raw {
    #![allow(unreachable_pub)]

    #[repr(C)]
    pub struct Setup {
        pub version: u64,
        pub size: u64,
        pub base: u64,
        pub channel: u64,
    }

    #[repr(C)]
    pub struct Call {
        /// The status, on return.
        pub function: u64,
        pub registers: [u64; 5],
    }

    #[repr(C)]
    pub struct Range {
        pub first: u64,
        pub count: u64,
    }

    const KIND: u8 = 0xdc;
    nix::ioctl_readwrite!(setup, KIND, 0, Setup);
    nix::ioctl_readwrite!(call, KIND, 1, Call);
    nix::ioctl_write_ptr!(export, KIND, 2, Range);
    nix::ioctl_write_int_bad!(arm, nix::request_code_none!(KIND, 3));
    nix::ioctl_none!(acknowledge, KIND, 4);
}

/// Gives the channel's id, and `size` bytes of new memory.
pub(super) fn setup(device: BorrowedFd<'_>, size: usize) -> io::Result<(u64, RealMemory)> {
    let mut setup = raw::Setup { version: VERSION, size: size as u64, base: 0, channel: 0 };
    // SAFETY: the request's number holds the size of `setup`, which is all that it touches.
    let memory = unsafe { raw::setup(device.as_raw_fd(), &mut setup) }?;
    if setup.base == 0 {
        // Another driver, which accepts any request: its answer is no descriptor.
        return Err(nix::Error::ENOTTY.into());
    }
    // SAFETY: the module has just made this descriptor, for us alone.
    let memory = unsafe { OwnedFd::from_raw_fd(memory) };
    // SAFETY: the module maps every page at once, and keeps them for as long as the mapping.
    let region = unsafe { SharedRegion::map(memory.as_fd(), 0, size) }?;
    Ok((setup.channel, RealMemory::new(setup.base, region)))
}

/// Gives the status and the result registers.
pub(super) fn call(
    device: BorrowedFd<'_>,
    function: u64,
    registers: [u64; 5],
) -> nix::Result<(u64, [u64; 5])> {
    let mut call = raw::Call { function, registers };
    // SAFETY: it touches `call`, and the channel's memory, which is only reached as a region.
    unsafe { raw::call(device.as_raw_fd(), &mut call) }?;
    Ok((call.function, call.registers))
}

pub(super) fn export(device: BorrowedFd<'_>, entries: Range<u64>) -> nix::Result<()> {
    let count = entries.end.saturating_sub(entries.start);
    // SAFETY: it only reads the range.
    unsafe { raw::export(device.as_raw_fd(), &raw::Range { first: entries.start, count }) }
        .map(drop)
}

/// Says whether the awaited event has come already.
pub(super) fn arm(device: BorrowedFd<'_>, packets: bool) -> nix::Result<bool> {
    // SAFETY: the argument is no pointer.
    unsafe { raw::arm(device.as_raw_fd(), packets.into()) }.map(|news| news != 0)
}

pub(super) fn acknowledge(device: BorrowedFd<'_>) -> nix::Result<()> {
    // SAFETY: there is no argument.
    unsafe { raw::acknowledge(device.as_raw_fd()) }.map(drop)
}
