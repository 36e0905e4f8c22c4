//! 802.1Q: which VLAN a frame is in, and how it leaves a port.

use std::fmt;
use std::str::FromStr;

use crate::frame::ethertype;
use crate::{DropReason, Frame, InvalidValue};

/// The bits of a tag that hold the VLAN id. The rest hold the priority.
const ID_BITS: u16 = 0x0fff;

/// A VLAN's number: 1 to 4094.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VlanId(u16);

impl VlanId {
    /// The VLAN of ports that name none, unless the switch says otherwise.
    pub const DEFAULT: Self = Self(1);
    const WANTED: &str = "a VLAN id: use 1 to 4094";

    /// Checks the range.
    pub fn new(id: u16) -> Result<Self, InvalidValue> {
        if (1..ID_BITS).contains(&id) {
            Ok(Self(id))
        } else {
            Err(InvalidValue::new(id, Self::WANTED))
        }
    }

    /// The number.
    pub const fn get(self) -> u16 {
        self.0
    }
}

impl FromStr for VlanId {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Self::new(text.trim().parse().map_err(|_| InvalidValue::new(text, Self::WANTED))?)
    }
}

impl fmt::Display for VlanId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// The VLANs that a port is in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Vlans {
    /// The one whose frames carry no tag. `None` is the default VLAN.
    pub pvid: Option<VlanId>,
    /// Those whose frames carry a tag.
    pub vids: Vec<VlanId>,
}

/// [`Vlans`] in the form that the data path asks.
#[derive(Debug, Clone)]
pub(crate) struct Membership {
    untagged: VlanId,
    /// One bit for each id.
    tagged: Box<[u64; 64]>,
}

impl Membership {
    pub(crate) fn new(vlans: &Vlans, default: VlanId) -> Self {
        Self::of(vlans.pvid.unwrap_or(default), vlans.vids.iter().copied())
    }

    /// In every VLAN.
    pub(crate) fn trunk(untagged: VlanId) -> Self {
        Self::of(untagged, (1..ID_BITS).map(VlanId))
    }

    fn of(untagged: VlanId, vids: impl Iterator<Item = VlanId>) -> Self {
        let mut tagged = Box::new([0; 64]);
        vids.for_each(|VlanId(id)| tagged[usize::from(id / 64)] |= 1 << (id % 64));
        Self { untagged, tagged }
    }

    #[inline]
    pub(crate) fn contains(&self, vlan: VlanId) -> bool {
        vlan == self.untagged || self.tagged[usize::from(vlan.0 / 64)] >> (vlan.0 % 64) & 1 == 1
    }

    /// The VLAN of a frame that comes in through this port.
    ///
    /// Solaris tags frames with its own pvid, so such a tag is as good as none.
    #[inline]
    pub(crate) fn admit(&self, frame: &Frame<'_>) -> Result<VlanId, DropReason> {
        match frame.tag.map_or(0, |tag| tag & ID_BITS) {
            0 => Ok(self.untagged),
            id if self.contains(VlanId(id)) => Ok(VlanId(id)),
            _ => Err(DropReason::Vlan),
        }
    }

    /// A frame of `vlan` as it goes out through this port.
    #[inline]
    pub(crate) fn emit<'a>(
        &self,
        frame: &Frame<'a>,
        vlan: VlanId,
    ) -> Result<Frame<'a>, DropReason> {
        let mut frame = frame.with_payload(frame.payload, frame.offload);
        if vlan == self.untagged {
            // The receiver would take an inner tag for the frame's VLAN.
            if matches!(frame.ethertype(), ethertype::VLAN | ethertype::SERVICE_VLAN) {
                return Err(DropReason::Vlan);
            }
            frame.tag = None;
        } else if self.contains(vlan) {
            frame.tag = Some(frame.tag.unwrap_or(0) & !ID_BITS | vlan.0);
        } else {
            return Err(DropReason::Vlan);
        }
        Ok(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn port(pvid: u16, vids: &[u16]) -> Membership {
        Membership::of(VlanId(pvid), vids.iter().copied().map(VlanId))
    }

    /// What follows the addresses when a frame with `words` there crosses from port to port.
    fn cross(from: &Membership, to: &Membership, words: &[u16]) -> Option<Vec<u16>> {
        let mut bytes = vec![2; 12];
        bytes.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        let (frame, mut out) = (Frame::new(&mut bytes).unwrap(), Vec::new());
        to.emit(&frame, from.admit(&frame).ok()?).ok()?.copy_to(&mut out);
        Some(out[12..].as_chunks().0.iter().copied().map(u16::from_be_bytes).collect())
    }

    #[test]
    fn tags_are_added_and_removed_and_keep_their_priority() {
        let (access, trunk) = (port(20, &[]), port(1, &[20, 4094]));
        assert_eq!(cross(&access, &trunk, &[0x0800]).unwrap(), [0x8100, 20, 0x0800]);
        assert_eq!(cross(&trunk, &access, &[0x8100, 20, 0x0800]).unwrap(), [0x0800]);
        assert_eq!(cross(&access, &access, &[0x8100, 20, 0x0800]).unwrap(), [0x0800]);
        assert_eq!(cross(&access, &trunk, &[0x8100, 0xa000, 6]).unwrap(), [0x8100, 0xa014, 6]);
    }

    #[test]
    fn membership_is_checked_on_the_way_in_and_out() {
        let (access, trunk) = (port(20, &[]), Membership::trunk(VlanId::DEFAULT));
        assert_eq!(cross(&access, &trunk, &[0x8100, 30, 0x0800]), None);
        assert_eq!(cross(&trunk, &access, &[0x8100, 30, 0x0800]), None);
        assert_eq!(cross(&trunk, &access, &[0x0800]), None);
        assert_eq!(cross(&trunk, &trunk, &[0x8100, 4095, 0x0800]), None);
    }

    #[test]
    fn a_second_tag_never_becomes_the_first() {
        let (guest, victim) = (port(1, &[]), port(1, &[30]));
        for outer in [[0x8100, 1], [0x8100, 0], [0x88a8, 0]] {
            assert_eq!(cross(&guest, &victim, &[outer[0], outer[1], 0x8100, 30, 0x0800]), None);
        }
        let nested = [0x8100, 30, 0x8100, 7, 0x0800];
        assert_eq!(cross(&victim, &victim, &nested).unwrap(), nested);
    }

    #[test]
    fn ids_have_bounds() {
        assert_eq!("4094".parse(), Ok(VlanId(4094)));
        assert!(
            ["0", "4095", "70000", "-1", "ten", ""].iter().all(|id| id.parse::<VlanId>().is_err())
        );
    }
}
