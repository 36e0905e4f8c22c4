//! Map table entries: how a domain says which of its pages the peer may use.

/// The size of the pages that every known guest exports. A cookie for such a page is the
/// entry's index times this, plus the offset in the page.
pub const PAGE_SIZE: usize = 8192;

/// The size of a map table entry: a big-endian [`MapEntry`], then a word that is the hypervisor's.
pub const MAP_ENTRY_SIZE: usize = 16;

const ADDRESS_MASK: u64 = 0x00ff_ffff_ffff_e000;
const RIGHTS_SHIFT: u32 = 4;

bitflags::bitflags! {
    /// What the peer may do with a page. Copying and mapping are granted separately.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Rights: u8 {
        /// Map it in and read it.
        const MAP_READ = 0x01;
        /// Map it in and write it.
        const MAP_WRITE = 0x02;
        /// Map it in and run it.
        const MAP_EXECUTE = 0x04;
        /// Let a device read it.
        const IO_READ = 0x08;
        /// Let a device write it.
        const IO_WRITE = 0x10;
        /// Copy from it.
        const COPY_READ = 0x20;
        /// Copy to it.
        const COPY_WRITE = 0x40;
    }
}

impl Rights {
    /// Read it, by either means.
    pub const READ: Self = Self::MAP_READ.union(Self::COPY_READ);
    /// Write it, by either means.
    pub const WRITE: Self = Self::MAP_WRITE.union(Self::COPY_WRITE);
    /// Read and write it, by either means.
    pub const READ_WRITE: Self = Self::READ.union(Self::WRITE);
}

/// The first word of a map table entry. Zero grants nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MapEntry(pub u64);

impl MapEntry {
    /// Grants `rights` on the 8 KiB page at real address `page`.
    pub const fn new(page: u64, rights: Rights) -> Self {
        Self(page & ADDRESS_MASK | (rights.bits() as u64) << RIGHTS_SHIFT)
    }

    /// The page's real address.
    #[inline]
    pub const fn page(self) -> u64 {
        self.0 & ADDRESS_MASK
    }

    /// What the peer may do.
    #[inline]
    pub const fn rights(self) -> Rights {
        Rights::from_bits_truncate((self.0 >> RIGHTS_SHIFT) as u8)
    }

    /// The page is 8 KiB times 8 to this power.
    #[inline]
    pub const fn size_code(self) -> u64 {
        self.0 & 0xf
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_have_the_hypervisors_layout() {
        let copy_only = Rights::COPY_READ | Rights::COPY_WRITE;
        assert_eq!(MapEntry::new(0x8040_0000, copy_only).0, 0x8040_0600);
        // OpenBoot sets bit 56; bits 11 and 12 mean nothing.
        let entry = MapEntry(0x0100_0000_8040_1831);
        assert_eq!((entry.page(), entry.size_code()), (0x8040_0000, 1));
        assert_eq!(entry.rights(), Rights::MAP_READ | Rights::MAP_WRITE);
    }
}
