//! The fixed newstyle NBD protocol with simple replies. Names follow its specification.
#![allow(missing_docs)]

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const DEFAULT_PORT: u16 = 10809;
/// The longest read or write that a peer may count on without asking.
pub const MAX_PAYLOAD: u32 = 32 << 20;
/// The longest name of an export.
pub const MAX_NAME: usize = 4096;
/// The longest option, or reply to one, that we take.
pub const MAX_OPTION: usize = 16 << 10;
/// The zeros after the answer to EXPORT_NAME, unless both ends say NO_ZEROES.
pub const PADDING: usize = 124;

pub mod magic {
    pub const GREETING: u64 = u64::from_be_bytes(*b"NBDMAGIC");
    pub const OPTION: u64 = u64::from_be_bytes(*b"IHAVEOPT");
    pub const OLDSTYLE: u64 = 0x4202_8186_1253;
    pub const OPTION_REPLY: u64 = 0x3_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const REPLY: u32 = 0x6744_6698;
}

/// The flags of the greeting, and of the client's answer to it.
pub mod handshake {
    pub const FIXED_NEWSTYLE: u16 = 1 << 0;
    pub const NO_ZEROES: u16 = 1 << 1;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
}

/// The kinds of [`OptionReply`].
pub mod reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    /// Set in every refusal.
    pub const ERROR: u32 = 1 << 31;
    pub const ERR_UNSUP: u32 = ERROR | 1;
    pub const ERR_INVALID: u32 = ERROR | 3;
    pub const ERR_TLS_REQD: u32 = ERROR | 5;
    pub const ERR_UNKNOWN: u32 = ERROR | 6;
}

/// The first two bytes of a reply of the kind INFO.
pub mod info {
    pub const EXPORT: u16 = 0;
    pub const BLOCK_SIZE: u16 = 3;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISC: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;

    pub const FLAG_FUA: u16 = 1 << 0;
    pub const FLAG_NO_HOLE: u16 = 1 << 1;
}

/// Errors have these numbers on every machine; SPARC's own differ.
pub mod errno {
    pub const EPERM: u32 = 1;
    pub const EIO: u32 = 5;
    pub const ENOMEM: u32 = 12;
    pub const EINVAL: u32 = 22;
    pub const ENOSPC: u32 = 28;
    pub const ENOTSUP: u32 = 95;
    pub const ESHUTDOWN: u32 = 108;
}

bitflags::bitflags! {
    /// The transmission flags.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Abilities: u16 {
        const HAS_FLAGS = 1 << 0;
        const READ_ONLY = 1 << 1;
        const SEND_FLUSH = 1 << 2;
        const SEND_FUA = 1 << 3;
        const SEND_TRIM = 1 << 5;
        const SEND_WRITE_ZEROES = 1 << 6;
        const CAN_MULTI_CONN = 1 << 8;
    }
}

macro_rules! layouts {
    ($($name:ident, $size:literal { $($field:ident: $type:ty),* })*) => {$(
        #[derive(Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub struct $name {
            $(pub $field: $type),*
        }

        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

layouts! {
    Greeting, 18 { magic: U64, style: U64, flags: U16 }
    OptionHeader, 16 { magic: U64, option: U32, len: U32 }
    OptionReply, 20 { magic: U64, option: U32, kind: U32, len: U32 }
    ExportInfo, 10 { size: U64, abilities: U16 }
    BlockSizes, 12 { minimum: U32, preferred: U32, maximum: U32 }
    RequestHeader, 28 { magic: U32, flags: U16, command: U16, cookie: U64, offset: U64, len: U32 }
    Reply, 16 { magic: U32, error: U32, cookie: U64 }
}
