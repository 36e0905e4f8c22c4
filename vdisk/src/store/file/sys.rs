//! The system calls of a file store that have no safe wrapper, or that take a peer's memory.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;

use ldoms_hv::SharedRegion;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc::{self, c_int, iovec};
use nix::request_code_none;
use smallvec::SmallVec;

/// The I/O vector of as many segments as one system call takes.
pub(super) fn vector(segments: &[SharedRegion]) -> impl Iterator<Item = iovec> {
    let entry = |part: &SharedRegion| iovec { iov_base: part.as_ptr().cast(), iov_len: part.len() };
    segments.iter().take(libc::UIO_MAXIOV as usize).map(entry)
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Transfer {
    Read,
    /// Reads only what the page cache holds.
    ReadCached,
    Write,
}

/// One read or write, which may be short.
#[inline]
pub(super) fn transfer(
    file: &File,
    how: Transfer,
    segments: &[SharedRegion],
    offset: u64,
) -> io::Result<u64> {
    let vector: SmallVec<[iovec; 32]> = vector(segments).collect();
    let (fd, start, count) = (file.as_raw_fd(), vector.as_ptr(), vector.len() as c_int);
    let offset = offset.try_into().map_err(io::Error::other)?;
    // SAFETY: the vector describes `segments`, which outlive the call and may be changed by anyone.
    let moved = unsafe {
        match (how, &vector[..]) {
            (Transfer::Read, [one]) => libc::pread(fd, one.iov_base, one.iov_len, offset),
            (Transfer::Write, [one]) => libc::pwrite(fd, one.iov_base, one.iov_len, offset),
            (Transfer::Read, _) => libc::preadv(fd, start, count, offset),
            (Transfer::Write, _) => libc::pwritev(fd, start, count, offset),
            (Transfer::ReadCached, _) => libc::preadv2(fd, start, count, offset, libc::RWF_NOWAIT),
        }
    };
    Ok(Errno::result(moved)? as u64)
}

/// The size of a file or block device.
pub(super) fn measure(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}

/// Zeroes a range without writing to it; says whether the file system or device could.
pub(super) fn zero(file: &File, offset: u64, len: u64, deallocate: bool) -> io::Result<bool> {
    Ok((deallocate && punch_hole(file, offset, len)?)
        || change_range(file, FallocateFlags::FALLOC_FL_ZERO_RANGE, offset, len)?)
}

pub(super) fn punch_hole(file: &File, offset: u64, len: u64) -> io::Result<bool> {
    change_range(file, FallocateFlags::FALLOC_FL_PUNCH_HOLE, offset, len)
}

fn change_range(file: &File, mode: FallocateFlags, offset: u64, len: u64) -> io::Result<bool> {
    let signed = |value: u64| value.try_into().map_err(io::Error::other);
    let mode = mode | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    was_possible(fallocate(file, mode, signed(offset)?, signed(len)?))
}

fn was_possible<T>(result: nix::Result<T>) -> io::Result<bool> {
    match result {
        Ok(_) => Ok(true),
        // A device says EINVAL to a range finer than its blocks, and EBUSY if another has claimed it.
        Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL | Errno::EBUSY) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

mod ioctl {
    use super::{c_int, request_code_none};

    nix::ioctl_read_bad!(read_only, request_code_none!(0x12, 94), c_int);
    nix::ioctl_read_bad!(logical_block_size, request_code_none!(0x12, 104), c_int);
    nix::ioctl_write_ptr_bad!(discard, request_code_none!(0x12, 119), [u64; 2]);
    nix::ioctl_read_bad!(physical_block_size, request_code_none!(0x12, 123), c_int);
}

/// Discards a range of a block device; says whether it could.
pub(super) fn discard_blocks(device: &File, offset: u64, len: u64) -> io::Result<bool> {
    // SAFETY: BLKDISCARD reads two 64-bit numbers.
    was_possible(unsafe { ioctl::discard(device.as_raw_fd(), &[offset, len]) })
}

/// What a block device says about itself.
pub(super) struct DeviceLimits {
    pub(super) block_size: u32,
    pub(super) physical_block_size: u32,
    pub(super) read_only: bool,
}

pub(super) fn device_limits(device: &File) -> io::Result<DeviceLimits> {
    let (fd, mut logical, mut physical, mut read_only) = (device.as_raw_fd(), 0, 0, 0);
    // SAFETY: BLKSSZGET, BLKPBSZGET and BLKROGET each store one int.
    unsafe {
        ioctl::logical_block_size(fd, &mut logical)?;
        ioctl::physical_block_size(fd, &mut physical)?;
        ioctl::read_only(fd, &mut read_only)?;
    }
    Ok(DeviceLimits {
        block_size: logical as u32,
        physical_block_size: physical as u32,
        read_only: read_only != 0,
    })
}

/// A description of a lock on one byte. The padding of `flock` differs among architectures.
pub(super) fn byte_lock(kind: c_int, byte: u8) -> libc::flock {
    // SAFETY: the struct is made of integers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_whence) = (kind as _, libc::SEEK_SET as _);
    (lock.l_start, lock.l_len) = (byte.into(), 1);
    lock
}
