//! Mappings, and the handle that keeps one alive. Mapping memory cannot be done in safe code.
#![allow(unsafe_code)]

use std::any::Any;
use std::ffi::c_void;
use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::{fmt, io};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use crate::{OutOfBounds, Region};

const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

/// An owned [`Region`]: the memory stays mapped until the last clone or part of it is dropped.
///
/// I/O in flight holds one, so a channel can be reset under it.
#[derive(Clone)]
pub struct SharedRegion {
    start: *mut u8,
    len: usize,
    owner: Arc<dyn Any + Send + Sync>,
}

// SAFETY: this is a `&Region`, which is `Send` and `Sync`, beside an owner that is both.
unsafe impl Send for SharedRegion {}
// SAFETY: as for `Send`.
unsafe impl Sync for SharedRegion {}

impl SharedRegion {
    /// Zeroed, page-aligned memory of this process. A page costs nothing until it is touched.
    pub fn anonymous(len: usize) -> io::Result<Self> {
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: the kernel picks an address that nothing else uses.
        let start = unsafe { mmap_anonymous(None, mapping_size(len)?, READ_WRITE, flags) }?;
        Ok(Mapping { start, len }.into_region())
    }

    /// Zeroed memory, with the sealed memfd that shares it with another process.
    pub fn sealed(len: usize) -> io::Result<(Self, OwnedFd)> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"ldc", flags)?);
        file.set_len(len as u64)?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok((Self::map_sealed(file.as_fd(), len)?, file.into()))
    }

    /// Maps the first `len` bytes of a memfd that anyone may have made.
    ///
    /// It must be sealed against shrinking and use no huge pages: otherwise its maker could take
    /// a page away, and our next access would end the process.
    pub fn map_sealed(memfd: BorrowedFd<'_>, len: usize) -> io::Result<Self> {
        let refuse = |why: &str| Err(io::Error::new(io::ErrorKind::InvalidData, why));
        let seals = SealFlag::from_bits_truncate(fcntl(memfd, FcntlArg::F_GET_SEALS).unwrap_or(0));
        if !seals.contains(SealFlag::F_SEAL_SHRINK) {
            return refuse("the memory is not a memfd sealed with F_SEAL_SHRINK");
        }
        if fstatfs(memfd)?.filesystem_type() != TMPFS_MAGIC {
            return refuse("the memory uses huge pages; make the memfd without MFD_HUGETLB");
        }
        if u64::try_from(fstat(memfd)?.st_size).unwrap_or(0) < len as u64 {
            return refuse("the memfd is smaller than the size stated for it");
        }
        // SAFETY: the checks above show that these bytes exist and always will.
        unsafe { Self::map(memfd, 0, len) }
    }

    /// Maps `len` bytes of a device or file, shared and writable.
    ///
    /// # Safety
    /// No access to the range may fault while the mapping lives.
    pub unsafe fn map(file: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        let (size, offset) = (mapping_size(len)?, offset.try_into().map_err(io::Error::other)?);
        // SAFETY: the kernel picks an address that nothing else uses.
        let start = unsafe { mmap(None, size, READ_WRITE, MapFlags::MAP_SHARED, file, offset) }?;
        Ok(Mapping { start, len }.into_region())
    }

    /// Wraps memory that something else mapped.
    ///
    /// # Safety
    /// The bytes must meet the conditions of [`Region::from_raw`] until `owner` is dropped.
    pub unsafe fn from_raw(start: *mut u8, len: usize, owner: Arc<dyn Any + Send + Sync>) -> Self {
        Self { start, len, owner }
    }

    /// The `len` bytes at `offset`, as a handle of their own.
    #[inline]
    pub fn part(&self, offset: usize, len: usize) -> Result<Self, OutOfBounds> {
        let start = self.slice(offset, len)?.as_ptr();
        Ok(Self { start, len, owner: Arc::clone(&self.owner) })
    }
}

impl Deref for SharedRegion {
    type Target = Region;

    #[inline]
    fn deref(&self) -> &Region {
        // SAFETY: `owner` keeps the bytes mapped for as long as `self` lives.
        unsafe { Region::from_raw(self.start, self.len) }
    }
}

impl fmt::Debug for SharedRegion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

fn mapping_size(len: usize) -> io::Result<NonZeroUsize> {
    NonZeroUsize::new(len)
        .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "empty memory"))
}

struct Mapping {
    start: NonNull<c_void>,
    len: usize,
}

// SAFETY: the pointer is only ever given to `munmap`, which any thread may call.
unsafe impl Send for Mapping {}
// SAFETY: a shared reference offers no operation.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn into_region(self) -> SharedRegion {
        SharedRegion { start: self.start.as_ptr().cast(), len: self.len, owner: Arc::new(self) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` gave, and its last region is gone.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_outlives_the_whole_and_sees_the_other_mapping() {
        let (ours, memfd) = SharedRegion::sealed(16384).unwrap();
        let theirs = SharedRegion::map_sealed(memfd.as_fd(), 16384).unwrap().part(9000, 2).unwrap();
        ours.write(9000, b"ok").unwrap();
        drop((ours, memfd));
        assert_eq!(theirs.get::<[u8; 2]>(0), Ok(*b"ok"));
    }

    #[test]
    fn memory_that_could_vanish_is_refused() {
        let unsealed = File::from(memfd_create(c"test", MFdFlags::MFD_ALLOW_SEALING).unwrap());
        let plain = tempfile::tempfile().unwrap();
        for file in [unsealed, plain] {
            file.set_len(8192).unwrap();
            let error = SharedRegion::map_sealed(file.as_fd(), 8192).unwrap_err();
            assert!(error.to_string().contains("F_SEAL_SHRINK"), "{error}");
        }
        let (_, short) = SharedRegion::sealed(8192).unwrap();
        assert!(SharedRegion::map_sealed(short.as_fd(), 16384).is_err());
    }
}
