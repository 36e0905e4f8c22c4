//! What each end offers, and what the two offers come to (the VIO specification, 1.1.6.1).
//!
//! Both ends apply the same rule to the same two offers, so they agree even with Linux, which
//! ignores what an ACK says.

use std::fmt;

use zerocopy::FromZeros;

use crate::frame::{HEADER_LEN, TAG_LEN};
use crate::offload::{Checksums, Limits};
use crate::wire::{Attributes, physical_link, ring_option, transfer_mode};
use crate::{MacAddress, Mode, Mtu, Protocol};

const ETHERNET: u8 = 1;
const UNTAGGED_FRAME: usize = Mtu::STANDARD.max_frame() - TAG_LEN;
/// Linux turns large sends off under this limit.
const MIN_LARGE_SEND: u16 = 2048;

/// Which end of what kind of channel this is. Peers' device classes do not tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Switch,
    Client,
}

/// The most that this end will do.
#[derive(Debug, Clone)]
pub(crate) struct Offer {
    pub(crate) role: Role,
    pub(crate) protocol: Protocol,
    pub(crate) address: MacAddress,
    pub(crate) mtu: Mtu,
    /// An end that offers a ring follows its peer to any simpler mode.
    pub(crate) mode: Mode,
    pub(crate) large_send: bool,
    /// A client asks for the physical link's state; a switch grants it.
    pub(crate) physical_link: bool,
    pub(crate) priority_ethertypes: Vec<u16>,
}

/// What the two ends of a channel have agreed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Agreement {
    /// The version in use.
    pub protocol: Protocol,
    /// How frames cross.
    pub mode: Mode,
    /// The address that the peer announced.
    pub peer: MacAddress,
    /// The longest frame, with its header and tag.
    pub max_frame: usize,
    /// The longest large-send frame, if there may be any.
    pub large_send: Option<u16>,
    /// Whether the switch reports the physical link's state.
    pub physical_link: bool,
    /// Whether priority frames go as packets, beside the ring.
    pub priority_packets: bool,
    /// Linux offers the largest MTU there is, whatever its interface has.
    pub(crate) peer_may_be_linux: bool,
}

/// Why the peer's attributes are refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Mismatch {
    #[error("address type {0} is not Ethernet")]
    AddressType(u8),
    #[error("{0} is not a station's address")]
    Address(MacAddress),
    #[error("{0} is not an address that this channel's peer may have; give the peer another")]
    AddressTaken(MacAddress),
    #[error("transfer mode {0:#x} does not exist in protocol {1}")]
    TransferMode(u8, Protocol),
    #[error("ring options {0:#x} hold no mode that this end has")]
    RingOptions(u8),
    #[error("frames of {0} bytes do not fit protocol {1}")]
    Mtu(u64, Protocol),
}

impl Offer {
    /// The body of our ATTR_INFO.
    pub(super) fn attributes(&self, protocol: Protocol, can_map: bool) -> Attributes {
        let mut ours = Attributes::new_zeroed();
        ours.transfer_mode = self.transfer_mode(protocol);
        ours.address_type = ETHERNET;
        ours.address.set(self.address.word());
        ours.mtu.set(self.max_frame(protocol) as u64);
        if protocol >= Protocol::PHYSICAL_LINK && self.role == Role::Client && self.physical_link {
            ours.physical_link = physical_link::WANTED;
        }
        if protocol >= Protocol::RING_OPTIONS {
            ours.ring_options = self.ring_options(can_map);
        }
        if protocol >= Protocol::LARGE_SEND && self.large_send {
            ours.set_large_send(Some(u16::MAX));
        }
        ours
    }

    fn transfer_mode(&self, protocol: Protocol) -> u8 {
        match self.mode {
            Mode::Pkt => transfer_mode::PACKET,
            Mode::Desc => transfer_mode::IN_BAND,
            _ if protocol < Protocol::MODE_MASK => transfer_mode::OLD_RING,
            _ if self.priority_ethertypes.is_empty() => transfer_mode::RING,
            _ => transfer_mode::RING | transfer_mode::PACKET,
        }
    }

    fn max_frame(&self, protocol: Protocol) -> usize {
        match protocol {
            _ if protocol >= Protocol::JUMBO => self.mtu.max_frame(),
            Protocol::VLANS_AND_DDS => Mtu::STANDARD.max_frame(),
            _ => UNTAGGED_FRAME,
        }
    }

    fn ring_options(&self, can_map: bool) -> u8 {
        let receive_ring = can_map && self.mode == Mode::RxDringData;
        ring_option::TX_DRING | if receive_ring { ring_option::RX_DRING_DATA } else { 0 }
    }

    /// Judges the peer's ATTR_INFO. Fields of later versions are not read: Solaris leaves rubbish.
    pub(super) fn agree(
        &self,
        protocol: Protocol,
        can_map: bool,
        theirs: &Attributes,
    ) -> Result<Agreement, Mismatch> {
        let peer = MacAddress::from_word(theirs.address.get());
        if theirs.address_type != ETHERNET {
            return Err(Mismatch::AddressType(theirs.address_type));
        } else if self.role == Role::Switch && !peer.is_station() {
            return Err(Mismatch::Address(peer));
        }
        let (our_frame, their_frame) = (self.max_frame(protocol) as u64, theirs.mtu.get());
        let negotiable = protocol >= Protocol::JUMBO && their_frame >= UNTAGGED_FRAME as u64;
        if their_frame != our_frame && !negotiable {
            return Err(Mismatch::Mtu(their_frame, protocol));
        }
        let mode = self.common_mode(protocol, can_map, theirs)?;
        let large_send = protocol >= Protocol::LARGE_SEND && self.large_send && mode == Mode::Dring;
        let both_modes = transfer_mode::RING | transfer_mode::PACKET;
        Ok(Agreement {
            protocol,
            mode,
            peer,
            max_frame: our_frame.min(their_frame) as usize,
            large_send: theirs.large_send().filter(|&limit| large_send && limit >= MIN_LARGE_SEND),
            physical_link: self.role == Role::Switch
                && self.physical_link
                && asks_for_link(protocol, theirs),
            priority_packets: self.transfer_mode(protocol) & theirs.transfer_mode == both_modes,
            peer_may_be_linux: their_frame == Mtu::MAX.max_frame() as u64,
        })
    }

    fn common_mode(
        &self,
        protocol: Protocol,
        can_map: bool,
        theirs: &Attributes,
    ) -> Result<Mode, Mismatch> {
        use transfer_mode::{IN_BAND, OLD_RING, PACKET, RING};
        let is_mask = protocol >= Protocol::MODE_MASK;
        let their_mode = match theirs.transfer_mode {
            OLD_RING if !is_mask => Mode::Dring,
            mask if is_mask && mask & RING != 0 => Mode::Dring,
            IN_BAND | OLD_RING => Mode::Desc,
            PACKET => Mode::Pkt,
            other => return Err(Mismatch::TransferMode(other, protocol)),
        };
        match (self.mode, their_mode) {
            (Mode::Pkt, _) | (_, Mode::Pkt) => Ok(Mode::Pkt),
            (Mode::Desc, _) | (_, Mode::Desc) => Ok(Mode::Desc),
            _ if protocol < Protocol::RING_OPTIONS => Ok(Mode::Dring),
            _ => match self.ring_options(can_map) & theirs.ring_options {
                0 => Err(Mismatch::RingOptions(theirs.ring_options)),
                ring_option::TX_DRING => Ok(Mode::Dring),
                _ => Ok(Mode::RxDringData),
            },
        }
    }

    /// The body of our ACK of `theirs`.
    pub(super) fn acknowledge(&self, theirs: &Attributes, agreed: &Agreement) -> Attributes {
        let mut ack = Attributes::new_zeroed();
        ack.transfer_mode = theirs.transfer_mode;
        ack.address_type = ETHERNET;
        ack.address.set(agreed.peer.word());
        ack.mtu.set(agreed.max_frame as u64);
        ack.set_large_send(agreed.large_send);
        if self.role == Role::Switch && asks_for_link(agreed.protocol, theirs) {
            ack.physical_link =
                if agreed.physical_link { physical_link::GRANTED } else { physical_link::REFUSED };
        }
        if agreed.protocol >= Protocol::RING_OPTIONS {
            ack.ring_options = agreed.ring_option();
        }
        ack
    }

    /// Narrows an agreement by the peer's ACK of our own attributes.
    pub(super) fn confirm(&self, agreed: &mut Agreement, ack: &Attributes) {
        if agreed.protocol >= Protocol::JUMBO && ack.mtu.get() >= UNTAGGED_FRAME as u64 {
            agreed.max_frame = ack.mtu.get().min(agreed.max_frame as u64) as usize;
        }
        if self.role == Role::Client
            && self.physical_link
            && agreed.protocol >= Protocol::PHYSICAL_LINK
        {
            agreed.physical_link =
                ack.physical_link & physical_link::MASK == physical_link::GRANTED;
        }
        if agreed.mode == Mode::RxDringData && ack.ring_options & ring_option::RX_DRING_DATA == 0 {
            agreed.mode = Mode::Dring;
        }
    }
}

fn asks_for_link(protocol: Protocol, theirs: &Attributes) -> bool {
    protocol >= Protocol::PHYSICAL_LINK
        && theirs.physical_link & physical_link::MASK == physical_link::WANTED
}

impl Agreement {
    /// The largest payload that an interface on this channel should send.
    pub fn mtu(&self) -> Mtu {
        let payload = u16::try_from(self.max_frame - HEADER_LEN - TAG_LEN).unwrap_or(u16::MAX);
        Mtu::new(payload).unwrap_or_default()
    }

    /// Whether a sender may leave checksums to the receiver.
    pub fn checksum_offload(&self) -> bool {
        self.protocol >= Protocol::CHECKSUMS && self.mode == Mode::Dring
    }

    pub(crate) fn has_tags(&self) -> bool {
        self.protocol >= Protocol::VLANS_AND_DDS
    }

    pub(super) fn has_packets(&self) -> bool {
        self.mode == Mode::Pkt || self.priority_packets
    }

    fn ring_option(&self) -> u8 {
        if self.mode == Mode::RxDringData {
            ring_option::RX_DRING_DATA
        } else {
            ring_option::TX_DRING
        }
    }

    #[inline]
    pub(super) fn limits(&self) -> Limits {
        Limits {
            max_frame: self.max_frame,
            max_large_send: self.large_send.map_or(0, |limit| self.max_frame.max(limit.into())),
            checksums: if self.checksum_offload() {
                Checksums::PlainFrames
            } else {
                Checksums::Never
            },
        }
    }
}

impl fmt::Display for Agreement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "protocol {}, {}, MTU {}", self.protocol, self.mode, self.mtu())?;
        let extras = [
            (self.large_send.is_some(), "large send"),
            (self.checksum_offload(), "checksum offload"),
            (self.priority_packets, "priority packets"),
            (self.physical_link, "physical link state"),
        ];
        extras.iter().filter(|(on, _)| *on).try_for_each(|(_, name)| write!(out, ", {name}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receive_rings_are_declined_by_an_end_that_cannot_map() {
        let offer = Offer {
            role: Role::Switch,
            protocol: Protocol::LATEST,
            address: MacAddress::random(),
            mtu: Mtu::STANDARD,
            mode: Mode::RxDringData,
            large_send: false,
            physical_link: false,
            priority_ethertypes: Vec::new(),
        };
        let theirs = offer.attributes(Protocol::RING_OPTIONS, true);
        for (can_map, offered, chosen) in [(true, 0x5, 0x4), (false, 0x1, 0x1)] {
            let ours = offer.attributes(Protocol::RING_OPTIONS, can_map);
            let agreed = offer.agree(Protocol::RING_OPTIONS, can_map, &theirs).unwrap();
            let ack = offer.acknowledge(&theirs, &agreed);
            assert_eq!((ours.ring_options, ack.ring_options), (offered, chosen));
        }
    }
}
