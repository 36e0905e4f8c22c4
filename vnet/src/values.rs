//! Settings that are checked once, when they are read.

use std::fmt;
use std::str::FromStr;

use crate::frame::{HEADER_LEN, TAG_LEN};

/// Text or a number that is not what a setting needs.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("'{value}' is not {wanted}")]
pub struct InvalidValue {
    value: String,
    wanted: &'static str,
}

impl InvalidValue {
    pub(crate) fn new(value: impl fmt::Display, wanted: &'static str) -> Self {
        Self { value: value.to_string(), wanted }
    }
}

/// The largest payload of a frame: 1500 to 65535 bytes. Solaris goes no higher than 16000.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mtu(u16);

impl Mtu {
    /// Ethernet's own, and the default.
    pub const STANDARD: Self = Self(1500);
    /// What Linux offers.
    pub const MAX: Self = Self(u16::MAX);
    const WANTED: &str = "an MTU: use 1500 to 65535";

    /// Checks the range.
    pub fn new(bytes: u16) -> Result<Self, InvalidValue> {
        if bytes < Self::STANDARD.0 {
            return Err(InvalidValue::new(bytes, Self::WANTED));
        }
        Ok(Self(bytes))
    }

    /// The payload in bytes.
    pub const fn get(self) -> u16 {
        self.0
    }

    /// The length of a tagged frame with this payload.
    pub(crate) const fn max_frame(self) -> usize {
        self.0 as usize + HEADER_LEN + TAG_LEN
    }
}

impl Default for Mtu {
    fn default() -> Self {
        Self::STANDARD
    }
}

impl FromStr for Mtu {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Self::new(text.trim().parse().map_err(|_| InvalidValue::new(text, Self::WANTED))?)
    }
}

impl fmt::Display for Mtu {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A rate of at least 10 Mbit/s, written as `ldm` takes it: `100` or `100M`, `2G`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bandwidth {
    megabits: u32,
}

impl Bandwidth {
    /// The rate in bits per second.
    pub fn bits_per_second(self) -> u64 {
        u64::from(self.megabits) * 1_000_000
    }
}

impl FromStr for Bandwidth {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let trimmed = text.trim();
        let (digits, scale) = match trimmed.strip_suffix(['G', 'g']) {
            Some(digits) => (digits, 1000),
            None => (trimmed.strip_suffix(['M', 'm']).unwrap_or(trimmed), 1),
        };
        match digits.trim_end().parse().ok().and_then(|number: u32| number.checked_mul(scale)) {
            Some(megabits @ 10..) => Ok(Self { megabits }),
            _ => Err(InvalidValue::new(text, "a bandwidth: use 10M or more, such as 100M or 2G")),
        }
    }
}

/// How frames cross a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Mode {
    /// TX_DRING: the sender exports a ring and its buffers.
    #[default]
    Dring,
    /// RX_DRING_DATA, from protocol 1.6: the receiver exports a ring and its buffers.
    RxDringData,
    /// In-band descriptors: a message points at each frame.
    Desc,
    /// Packet mode: a message holds each frame.
    Pkt,
}

impl Mode {
    /// Every mode.
    pub const ALL: &[Self] = &[Self::Dring, Self::RxDringData, Self::Desc, Self::Pkt];

    fn name(self) -> &'static str {
        match self {
            Self::Dring => "dring",
            Self::RxDringData => "rx-dring-data",
            Self::Desc => "desc",
            Self::Pkt => "pkt",
        }
    }
}

impl FromStr for Mode {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let mode = Self::ALL.iter().find(|mode| mode.name().eq_ignore_ascii_case(text.trim()));
        let wanted = "a transfer mode: use dring, rx-dring-data, desc or pkt";
        mode.copied().ok_or_else(|| InvalidValue::new(text, wanted))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

/// The name of a network interface, as Linux allows it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InterfaceName(String);

impl InterfaceName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"/:%".contains(&byte));
        if plain && (1..=15).contains(&text.len()) && text != "." && text != ".." {
            return Ok(Self(text.into()));
        }
        let wanted = "an interface name: use 1 to 15 ASCII characters, without spaces, /, : or %";
        Err(InvalidValue::new(text, wanted))
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refuses<T: FromStr<Err = InvalidValue> + fmt::Debug>(texts: &[&str]) {
        for text in texts {
            let error = text.parse::<T>().unwrap_err().to_string();
            assert!(error.starts_with(&format!("'{text}' is not")), "{error}");
        }
    }

    #[test]
    fn an_mtu_has_bounds() {
        assert_eq!("16000".parse().map(Mtu::max_frame), Ok(16018));
        assert_eq!("65535".parse().map(Mtu::max_frame), Ok(65553));
        refuses::<Mtu>(&["1499", "65536", "-1", "9k", ""]);
    }

    #[test]
    fn bandwidth_is_in_megabits_unless_it_says_otherwise() {
        for (text, megabits) in [("10", 10), ("100M", 100), ("100 m", 100), ("2G", 2000)] {
            assert_eq!(text.parse().map(Bandwidth::bits_per_second), Ok(megabits * 1_000_000));
        }
        refuses::<Bandwidth>(&["9M", "0", "1.5G", "100K", "100MB", "9999999G", ""]);
    }

    #[test]
    fn modes_and_interface_names() {
        assert_eq!("rx-dring-data".parse(), Ok(Mode::RxDringData));
        refuses::<Mode>(&["ring", ""]);
        assert!("fifteen-letters".parse::<InterfaceName>().is_ok());
        refuses::<InterfaceName>(&["", "sixteen--letters", "a b", "a/b", "tap%d", ".."]);
    }
}
