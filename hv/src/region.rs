//! Memory that a peer can change at any moment.
//!
//! No `&[u8]` into such memory may exist, so this module copies through raw pointers.
#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering, compiler_fence};
use core::{fmt, ptr};

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// An access that falls outside a [`Region`], or an atomic access that is misaligned.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{len} bytes at offset {offset} are misaligned or outside a region of {size} bytes")]
pub struct OutOfBounds {
    offset: usize,
    len: usize,
    size: usize,
}

/// Bytes that a peer, a device or the kernel may rewrite while we look.
///
/// Like `[u8]`, it is used behind a reference. Its content is reached only by copying, so a
/// value that has been checked cannot change afterwards.
///
/// ```
/// use ldoms_hv::Region;
///
/// let mut bytes = [0; 8];
/// let region = Region::from_mut(&mut bytes);
/// region.write(2, b"hi")?;
/// assert_eq!(region.slice(2, 4)?.get::<[u8; 2]>(0)?, *b"hi");
/// assert!(region.write(7, b"hi").is_err());
/// # Ok::<(), ldoms_hv::OutOfBounds>(())
/// ```
#[repr(transparent)]
pub struct Region([UnsafeCell<u8>]);

// SAFETY: every access is atomic or copies plain bytes, for which any value is valid. Another
// thread can do nothing to a region that a peer process cannot.
unsafe impl Sync for Region {}

impl Region {
    /// Views private bytes as a region, so that one code path serves both.
    #[inline]
    pub fn from_mut(bytes: &mut [u8]) -> &Self {
        // SAFETY: the bytes are borrowed exclusively for as long as the result lives.
        unsafe { Self::from_raw(bytes.as_mut_ptr(), bytes.len()) }
    }

    /// Views `len` bytes at `start` as a region.
    ///
    /// # Safety
    /// The bytes must stay readable and writable for `'a`, with no other kind of reference to them.
    #[inline]
    pub unsafe fn from_raw<'a>(start: *mut u8, len: usize) -> &'a Self {
        // SAFETY: `Region` has the layout of `[u8]`, and the caller vouches for the bytes.
        unsafe { &*(ptr::slice_from_raw_parts_mut(start, len) as *const Self) }
    }

    /// The size in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the size is zero.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The address, for a system call. Keep the region alive until the kernel is done with it.
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        UnsafeCell::raw_get(self.0.as_ptr())
    }

    /// The `len` bytes at `offset`.
    #[inline]
    pub fn slice(&self, offset: usize, len: usize) -> Result<&Self, OutOfBounds> {
        let cells = self.0.get(offset..).and_then(|rest| rest.get(..len));
        let cells = cells.ok_or(self.out_of_bounds(offset, len))?;
        // SAFETY: `Region` is a transparent wrapper of the slice.
        Ok(unsafe { &*(ptr::from_ref(cells) as *const Self) })
    }

    /// Where `part` starts, if it lies wholly inside this region.
    #[inline]
    pub fn offset_of(&self, part: &Self) -> Option<usize> {
        let offset = part.as_ptr().addr().checked_sub(self.as_ptr().addr())?;
        self.slice(offset, part.len()).ok().map(|_| offset)
    }

    /// Fills `into` with the bytes at `offset`.
    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) -> Result<(), OutOfBounds> {
        let source = self.slice(offset, into.len())?;
        // SAFETY: both are `into.len()` long, and an exclusive borrow overlaps nothing.
        unsafe { ptr::copy_nonoverlapping(source.as_ptr(), into.as_mut_ptr(), into.len()) };
        // Keeps the compiler from dropping the copy and reading the source again later.
        compiler_fence(Ordering::SeqCst);
        Ok(())
    }

    /// Stores `bytes` at `offset`.
    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Result<(), OutOfBounds> {
        let target = self.slice(offset, bytes.len())?;
        // SAFETY: both are `bytes.len()` long, and no `&[u8]` points into a region.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target.as_ptr(), bytes.len()) };
        Ok(())
    }

    /// Copies all of `source` to `offset`.
    #[inline]
    pub fn copy_from(&self, offset: usize, source: &Self) -> Result<(), OutOfBounds> {
        let target = self.slice(offset, source.len())?;
        // SAFETY: both are `source.len()` long; `copy` allows them to overlap.
        unsafe { ptr::copy(source.as_ptr(), target.as_ptr(), source.len()) };
        Ok(())
    }

    /// Sets every byte.
    #[inline]
    pub fn fill(&self, byte: u8) {
        // SAFETY: the range is exactly this region.
        unsafe { ptr::write_bytes(self.as_ptr(), byte, self.len()) };
    }

    /// Copies out the value at `offset`, which may have any alignment.
    #[inline]
    pub fn get<T: FromBytes + IntoBytes>(&self, offset: usize) -> Result<T, OutOfBounds> {
        let mut value = T::new_zeroed();
        self.read(offset, value.as_mut_bytes())?;
        Ok(value)
    }

    /// Copies `value` to `offset`, which may have any alignment.
    #[inline]
    pub fn put<T: IntoBytes + Immutable>(
        &self,
        offset: usize,
        value: &T,
    ) -> Result<(), OutOfBounds> {
        self.write(offset, value.as_bytes())
    }

    /// Loads an aligned word atomically, in native byte order, with acquire ordering.
    #[inline]
    pub fn load<T: Word>(&self, offset: usize) -> Result<T, OutOfBounds> {
        let word = self.word::<T>(offset)?;
        // SAFETY: `word` checked the bounds and the alignment.
        Ok(unsafe { T::load(word) })
    }

    /// Stores an aligned word atomically, in native byte order, with release ordering.
    #[inline]
    pub fn store<T: Word>(&self, offset: usize, value: T) -> Result<(), OutOfBounds> {
        let word = self.word::<T>(offset)?;
        // SAFETY: `word` checked the bounds and the alignment.
        unsafe { T::store(word, value) };
        Ok(())
    }

    /// Starts to fetch the cache line at `offset`. An offset outside the region does no harm.
    #[inline]
    pub fn prefetch(&self, offset: usize) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch changes nothing and never faults.
        unsafe {
            core::arch::asm!("prefetcht0 [{}]", in(reg) self.as_ptr().addr().wrapping_add(offset), options(nomem, nostack, preserves_flags))
        };
        let _ = offset;
    }

    /// As [`prefetch`](Self::prefetch), and takes the line from other processors, for a store.
    #[inline]
    pub fn prefetch_for_write(&self, offset: usize) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: as in `prefetch`.
        unsafe {
            core::arch::asm!("prefetchw [{}]", in(reg) self.as_ptr().addr().wrapping_add(offset), options(nomem, nostack, preserves_flags))
        };
        let _ = offset;
    }

    #[inline]
    fn word<T>(&self, offset: usize) -> Result<*mut T, OutOfBounds> {
        let start = self.slice(offset, size_of::<T>())?.as_ptr();
        if !start.addr().is_multiple_of(size_of::<T>()) {
            return Err(self.out_of_bounds(offset, size_of::<T>()));
        }
        Ok(start.cast())
    }

    #[inline]
    fn out_of_bounds(&self, offset: usize, len: usize) -> OutOfBounds {
        OutOfBounds { offset, len, size: self.len() }
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Region({} bytes)", self.len())
    }
}

/// An integer that a [`Region`] can load and store atomically: `u8`, `u16`, `u32` or `u64`.
pub trait Word: sealed::Atomic {}

mod sealed {
    pub trait Atomic: Copy {
        /// # Safety
        /// `word` must point into a live region, aligned to the size of `Self`.
        unsafe fn load(word: *mut Self) -> Self;
        /// # Safety
        /// As for `load`.
        unsafe fn store(word: *mut Self, value: Self);
    }
}

macro_rules! words {
    ($($int:ty => $atomic:ty),*) => {$(
        impl Word for $int {}

        impl sealed::Atomic for $int {
            #[inline]
            unsafe fn load(word: *mut Self) -> Self {
                // SAFETY: the caller vouches for the pointer.
                unsafe { <$atomic>::from_ptr(word) }.load(Ordering::Acquire)
            }

            #[inline]
            unsafe fn store(word: *mut Self, value: Self) {
                // SAFETY: the caller vouches for the pointer.
                unsafe { <$atomic>::from_ptr(word) }.store(value, Ordering::Release);
            }
        }
    )*};
}

words!(u8 => AtomicU8, u16 => AtomicU16, u32 => AtomicU32, u64 => AtomicU64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_that_overflow_are_refused() {
        let mut bytes = [0; 16];
        let region = Region::from_mut(&mut bytes);
        assert!(region.slice(16, 0).is_ok());
        for (offset, len) in [(17, 0), (16, 1), (usize::MAX, 2), (2, usize::MAX)] {
            assert!(region.slice(offset, len).is_err());
        }
    }

    #[test]
    fn atomics_need_alignment() {
        let mut words = [0u32; 2];
        let region = Region::from_mut(words.as_mut_bytes());
        region.store(4, 0x0102_0304u32.to_be()).unwrap();
        assert_eq!(region.get::<[u8; 4]>(4), Ok([1, 2, 3, 4]));
        assert!(region.load::<u32>(2).is_err());
        assert!(region.load::<u32>(8).is_err());
    }

    #[test]
    fn a_part_is_found_only_when_wholly_inside() {
        let mut bytes = [0; 16];
        let whole = Region::from_mut(&mut bytes);
        let middle = whole.slice(4, 8).unwrap();
        assert_eq!(middle.offset_of(whole.slice(6, 6).unwrap()), Some(2));
        assert_eq!(middle.offset_of(whole.slice(6, 7).unwrap()), None);
        assert_eq!(middle.offset_of(whole.slice(3, 2).unwrap()), None);
    }
}
