//! Ethernet addresses.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;

use crate::InvalidValue;

const GROUP_BIT: u64 = 1 << 40;
const LOCAL_BIT: u64 = 1 << 41;
const ALL_BITS: u64 = (1 << 48) - 1;

/// An Ethernet address.
///
/// ```
/// use ldoms_vnet::MacAddress;
///
/// let solaris: MacAddress = "0:14:4f:f9:8a:c2".parse()?;
/// assert_eq!(solaris, "00-14-4F-F9-8A-C2".parse()?);
/// assert_eq!(solaris.to_string(), "00:14:4f:f9:8a:c2");
/// # Ok::<(), ldoms_vnet::InvalidValue>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddress(u64);

impl MacAddress {
    /// The address of every station.
    pub const BROADCAST: Self = Self(ALL_BITS);

    /// The address with these octets, in wire order.
    #[inline]
    pub const fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    /// A locally administered station address.
    pub fn random() -> Self {
        Self(RandomState::new().hash_one(()) & ALL_BITS & !GROUP_BIT | LOCAL_BIT)
    }

    /// The octets, in wire order.
    #[inline]
    pub const fn octets(self) -> [u8; 6] {
        let [_, _, octets @ ..] = self.0.to_be_bytes();
        octets
    }

    /// Whether it names a multicast group, or is the broadcast address.
    #[inline]
    pub const fn is_group(self) -> bool {
        self.0 & GROUP_BIT != 0
    }

    /// Whether a station may have it: it is neither a group nor all zeros.
    #[inline]
    pub const fn is_station(self) -> bool {
        !self.is_group() && self.0 != 0
    }

    /// Reads an address that a station may have.
    pub fn parse_station(text: &str) -> Result<Self, InvalidValue> {
        let address: Self = text.parse()?;
        let wanted =
            "a station's MAC address: it must not be zero, and its first octet must be even";
        if address.is_station() { Ok(address) } else { Err(InvalidValue::new(text, wanted)) }
    }

    /// From the low 48 bits of a word, as VIO messages carry it.
    #[inline]
    pub(crate) const fn from_word(word: u64) -> Self {
        Self(word & ALL_BITS)
    }

    #[inline]
    pub(crate) const fn word(self) -> u64 {
        self.0
    }
}

impl FromStr for MacAddress {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let separator = if text.contains(':') { ':' } else { '-' };
        let octet = |digits: &str| {
            let plain = digits.len() <= 2 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
            u8::from_str_radix(digits, 16).ok().filter(|_| plain)
        };
        let octets: Option<Vec<u8>> = text.trim().split(separator).map(octet).collect();
        octets.and_then(|octets| octets.try_into().ok()).map(Self::new).ok_or_else(|| {
            InvalidValue::new(text, "a MAC address: write six octets, such as 00:14:4f:f9:8a:c2")
        })
    }
}

impl fmt::Display for MacAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for MacAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_read() {
        for text in
            ["00:14:4f:f9:8a:02", "00-14-4F-F9-8A-02", "0:14:4f:f9:8a:2", " 0-14-4f-F9-8a-2 "]
        {
            assert_eq!(text.parse(), Ok(MacAddress::new([0, 0x14, 0x4f, 0xf9, 0x8a, 2])), "{text}");
        }
    }

    #[test]
    fn near_misses_are_refused_by_name() {
        let bad = ["", "0:1:2:3:4", "0:1:2:3:4:5:6", "0:1:2:3:4:", "0:1:2-3:4:5", "0:1:2:3:4:+5"];
        for text in bad.into_iter().chain(["0:1:2:3:4:005", "0:1:2:3:4:g", "0:1:2:3:4:é"]) {
            let error = text.parse::<MacAddress>().unwrap_err().to_string();
            assert!(error.starts_with(&format!("'{text}' is not a MAC address")), "{error}");
        }
        for text in ["0:0:0:0:0:0", "1:0:5e:0:0:1", "ff:ff:ff:ff:ff:ff"] {
            assert!(MacAddress::parse_station(text).is_err(), "{text}");
        }
    }

    #[test]
    fn random_addresses_are_local_stations_and_differ() {
        let (one, other) = (MacAddress::random(), MacAddress::random());
        assert_eq!(one.octets()[0] & 3, 2);
        assert_ne!(one, other);
    }
}
