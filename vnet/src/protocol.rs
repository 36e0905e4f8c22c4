//! The versions of the network protocol, and what each one added.

use std::fmt;
use std::str::FromStr;

use crate::InvalidValue;

/// A version of the network protocol: 1.0 to 1.6 of the VIO specification, or Linux's 1.7 and 1.8.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Protocol {
    minor: u16,
}

impl Protocol {
    /// The highest version, and the default.
    pub const LATEST: Self = Self::CHECKSUMS;

    /// The transfer mode becomes a mask, so packets can go beside a ring.
    pub(crate) const MODE_MASK: Self = Self { minor: 2 };
    /// Frames may have a VLAN tag, and DDS exists.
    pub(crate) const VLANS_AND_DDS: Self = Self { minor: 3 };
    /// The smaller of two MTUs is taken.
    pub(crate) const JUMBO: Self = Self { minor: 4 };
    pub(crate) const PHYSICAL_LINK: Self = Self { minor: 5 };
    pub(crate) const RING_OPTIONS: Self = Self { minor: 6 };
    /// Descriptors grow by eight bytes, too.
    pub(crate) const LARGE_SEND: Self = Self { minor: 7 };
    pub(crate) const CHECKSUMS: Self = Self { minor: 8 };

    /// Version 1.`minor`, if there is one.
    pub const fn new(minor: u16) -> Option<Self> {
        if minor <= Self::LATEST.minor { Some(Self { minor }) } else { None }
    }

    /// The number after the dot.
    pub const fn minor(self) -> u16 {
        self.minor
    }
}

impl Default for Protocol {
    fn default() -> Self {
        Self::LATEST
    }
}

impl FromStr for Protocol {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let minor = text.trim().strip_prefix("1.").and_then(|minor| minor.parse().ok());
        let wanted = "a network protocol version: use 1.0 to 1.8";
        minor.and_then(Self::new).ok_or_else(|| InvalidValue::new(text, wanted))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "1.{}", self.minor)
    }
}
