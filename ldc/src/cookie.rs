//! Cookies: how one domain names its exported memory to the other.

use zerocopy::big_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// A range of exported memory, in the 16 bytes that it takes in messages and descriptors.
///
/// The address is a map table index times the page size, plus an offset; 0 is valid. The range
/// may run on through consecutive entries.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct Cookie {
    address: U64,
    size: U64,
}

const _: () = assert!(size_of::<Cookie>() == 16);

impl Cookie {
    /// The `size` bytes at `address`.
    #[inline]
    pub const fn new(address: u64, size: u64) -> Self {
        Self { address: U64::new(address), size: U64::new(size) }
    }

    /// Where the range starts.
    #[inline]
    pub const fn address(self) -> u64 {
        self.address.get()
    }

    /// Its length in bytes.
    #[inline]
    pub const fn size(self) -> u64 {
        self.size.get()
    }

    /// Up to `len` bytes from `offset`: as many as the range has.
    #[inline]
    pub fn part(self, offset: usize, len: usize) -> Self {
        let size = self.size().saturating_sub(offset as u64).min(len as u64);
        // An address that wraps is still checked against the map table.
        Self::new(self.address().wrapping_add(offset as u64), size)
    }

    /// The length of all of `cookies` together.
    #[inline]
    pub fn total_size(cookies: &[Self]) -> u64 {
        cookies.iter().fold(0, |total, cookie| total.saturating_add(cookie.size()))
    }
}

/// The parts of `cookies` that hold `len` bytes from `offset`. Empty cookies are passed over.
#[inline]
pub(crate) fn parts(
    cookies: &[Cookie],
    mut offset: usize,
    mut len: usize,
) -> impl Iterator<Item = Cookie> {
    cookies.iter().filter_map(move |cookie| {
        let part = cookie.part(offset, len);
        offset = offset.saturating_sub(cookie.size().try_into().unwrap_or(usize::MAX));
        len -= part.size() as usize;
        (part.size() > 0).then_some(part)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_cookie_is_two_big_endian_words() {
        let bytes = *b"\0\0\0\0\0\0\x20\x08\0\0\0\0\0\0\x02\0";
        assert_eq!(Cookie::new(0x2008, 512).as_bytes(), bytes);
    }

    proptest! {
        #[test]
        fn parts_name_exactly_the_bytes_asked_for(
            ranges in prop::collection::vec((any::<u64>(), 0..40u64), 0..6),
            offset in 0..100usize,
            len in 0..100usize,
        ) {
            let cookies: Vec<_> = ranges.iter().map(|&(address, size)| Cookie::new(address, size)).collect();
            let bytes = |cookie: Cookie| (0..cookie.size()).map(move |at| cookie.address().wrapping_add(at));
            let wanted = cookies.iter().copied().flat_map(bytes).skip(offset).take(len);
            prop_assert!(parts(&cookies, offset, len).flat_map(bytes).eq(wanted));
        }
    }
}
