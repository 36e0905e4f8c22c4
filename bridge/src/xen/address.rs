//! Where a disk appears in a guest.

use std::fmt;
use std::str::FromStr;

/// The major number of Linux's first 16 disks, and the flag of all later ones.
const XVD_MAJOR: u32 = 202;
const EXTENDED: u32 = 1 << 28;
/// What Linux's scsifront can address.
const TARGETS: u16 = 64;
const LUNS: u16 = 255;

/// A unit's place on its SCSI host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct UnitAddress {
    pub(super) channel: u16,
    pub(super) target: u16,
    pub(super) lun: u16,
}

impl UnitAddress {
    pub(super) fn shares_target(self, other: Self) -> bool {
        (self.channel, self.target) == (other.channel, other.target)
    }
}

/// A block device such as `xvdb`, or a SCSI unit such as `0:0:0:1` (host, channel, target, LUN).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address(Place);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Place {
    Block { disk: u32, partition: u8 },
    Unit { host: u16, unit: UnitAddress },
}

impl Address {
    /// The number of the XenBus device: the block device, or the SCSI host.
    pub(super) fn device_number(self) -> u32 {
        match self.0 {
            Place::Block { disk: disk @ 0..16, partition: partition @ 0..16 } => {
                XVD_MAJOR << 8 | disk << 4 | u32::from(partition)
            }
            Place::Block { disk, partition } => EXTENDED | disk << 8 | u32::from(partition),
            Place::Unit { host, .. } => host.into(),
        }
    }

    /// The host and the place on it, if this is a SCSI unit.
    pub(super) fn unit(self) -> Option<(u16, UnitAddress)> {
        match self.0 {
            Place::Unit { host, unit } => Some((host, unit)),
            Place::Block { .. } => None,
        }
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let place = text.strip_prefix("xvd").map_or_else(|| scsi_unit(text), block_device);
        place.map(Self).ok_or(
            "expected a disk such as xvdb, or a SCSI unit HOST:0:TARGET:LUN such as 0:0:0:1, \
             with a target below 64 and a LUN below 255",
        )
    }
}

/// Letters count as a, ..., z, aa, ab, and so on.
fn block_device(name: &str) -> Option<Place> {
    let (letters, digits) = name.split_at(name.bytes().take_while(u8::is_ascii_lowercase).count());
    let ordinal = letters.bytes().try_fold(0u32, |ordinal, letter| {
        ordinal.checked_mul(26)?.checked_add(u32::from(letter - b'a') + 1)
    })?;
    let disk = ordinal.checked_sub(1).filter(|&disk| disk < 1 << 20)?;
    Some(Place::Block { disk, partition: if digits.is_empty() { 0 } else { digits.parse().ok()? } })
}

fn scsi_unit(text: &str) -> Option<Place> {
    let numbers: Vec<u16> = text.split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let [host, channel @ 0, target @ 0..TARGETS, lun @ 0..LUNS] = numbers[..] else { return None };
    Some(Place::Unit { host, unit: UnitAddress { channel, target, lun } })
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Place::Unit { host, unit: UnitAddress { channel, target, lun } } => {
                write!(out, "{host}:{channel}:{target}:{lun}")
            }
            Place::Block { disk, partition: 0 } => write!(out, "xvd{}", letters(disk)),
            Place::Block { disk, partition } => write!(out, "xvd{}{partition}", letters(disk)),
        }
    }
}

fn letters(disk: u32) -> String {
    let front = (disk / 26).checked_sub(1).map(letters).unwrap_or_default();
    format!("{front}{}", char::from(b'a' + (disk % 26) as u8))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_have_the_numbers_that_xl_gives_them() {
        let known = [
            ("xvda", 51712),
            ("xvdb2", 51730),
            ("xvdp15", 51967),
            ("xvda16", 268_435_472),
            ("xvdq", 268_439_552),
            ("xvdtq37", 268_572_709),
            ("3:0:63:254", 3),
        ];
        for (name, number) in known {
            let address: Address = name.parse().unwrap();
            assert_eq!((address.to_string().as_str(), address.device_number()), (name, number));
        }
        let wrong =
            ["", "xvd", "xvd1", "xvda256", "xvdzzzzzzzz", "sda", "0:0:0", "0:1:0:0", "0:0:64:0"];
        assert_eq!(wrong.iter().find(|name| name.parse::<Address>().is_ok()), None);
    }
}
