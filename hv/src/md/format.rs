//! The binary form: a header, then blocks of elements, names and data, with no gaps.

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(super) const VERSION: u32 = 0x0001_0000;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Header {
    pub(super) version: U32,
    /// The sizes of the three blocks, in bytes.
    pub(super) sizes: [U32; 3],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Element {
    pub(super) tag: u8,
    /// Without the NUL.
    pub(super) name_len: u8,
    pub(super) reserved: [u8; 2],
    pub(super) name_offset: U32,
    /// A number, an element's index, or a length above an offset in the data block.
    pub(super) value: U64,
}

const _: () = assert!(size_of::<Header>() == 16 && size_of::<Element>() == 16);

pub(super) mod tag {
    pub(crate) const LIST_END: u8 = 0;
    pub(crate) const NO_OP: u8 = b' ';
    pub(crate) const NODE: u8 = b'N';
    pub(crate) const NODE_END: u8 = b'E';
    pub(crate) const ARC: u8 = b'a';
    pub(crate) const INTEGER: u8 = b'v';
    pub(crate) const STRING: u8 = b's';
    pub(crate) const DATA: u8 = b'd';
}
