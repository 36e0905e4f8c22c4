//! The hypervisor's status codes.

use core::fmt;

/// Why a hypercall failed. Codes that this crate does not know keep their number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u64);

macro_rules! statuses {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        impl Status {
            $($(#[$doc])* pub const $name: Self = Self($code);)*

            fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($code => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

statuses! {
    /// No such CPU.
    ENOCPU = 1,
    /// A real address outside the domain's memory.
    ENORADDR = 2,
    /// No such interrupt.
    ENOINTR = 3,
    /// A page size that is unsupported, or differs from the map table entry's.
    EBADPGSZ = 4,
    /// A bad translation storage buffer.
    EBADTSB = 5,
    /// A bad argument, or a queue that is not configured.
    EINVAL = 6,
    /// No such call, or its API group was not negotiated.
    EBADTRAP = 7,
    /// A misaligned address, offset or length.
    EBADALIGN = 8,
    /// Try again.
    EWOULDBLOCK = 9,
    /// The map table entry does not grant the access.
    ENOACCESS = 10,
    /// An I/O error.
    EIO = 11,
    /// The CPU is in its error state.
    ECPUERROR = 12,
    /// The provider lacks this call or version.
    ENOTSUPPORTED = 13,
    /// No map table, no such entry, or nothing mapped there.
    ENOMAP = 14,
    /// Every map-in slot is taken.
    ETOOMANY = 15,
    /// No such channel.
    ECHANNEL = 16,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "hypervisor status {}", self.0),
        }
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl core::error::Error for Status {}
