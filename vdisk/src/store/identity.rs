//! Names for media.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

/// Sixteen bytes that name a medium. Device ids and serial numbers are made from them.
///
/// It is derived from where the medium is, and never written to it. It displays as hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity(pub [u8; 16]);

impl Identity {
    /// The identity that `name`, such as a URI, has in every version of this crate.
    pub fn from_name(name: impl AsRef<[u8]>) -> Self {
        // FNV-1a with 128 bits. Its low bits mix badly, so the high half is folded into them.
        const BASIS: u128 = 0x6c62_272e_07bb_0142_62b8_2175_6295_c58d;
        const PRIME: u128 = (1 << 88) + 0x13b;
        let step = |hash: u128, byte: &u8| (hash ^ u128::from(*byte)).wrapping_mul(PRIME);
        let hash = name.as_ref().iter().fold(BASIS, step);
        Self((hash ^ (hash >> 64)).to_be_bytes())
    }

    /// A new identity, for a medium that does not outlive the process.
    pub fn random() -> Self {
        let half = || u128::from(RandomState::new().hash_one(0));
        Self((half() << 64 | half()).to_be_bytes())
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_the_same_identity_for_ever() {
        // The published FNV-1a value of "a" is d228cb696f1a8caf 78912b704e4a8964.
        assert_eq!(Identity::from_name("a").to_string(), "d228cb696f1a8cafaab9e019215005cb");
    }
}
