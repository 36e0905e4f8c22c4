//! The settings of a client.

use std::path::PathBuf;

use crate::link::{Offer, Role};
use crate::{MacAddress, Mode, Mtu, Protocol, Vlans};

/// The settings of a client. The switch may agree to less.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientConfig {
    /// The channel to the switch.
    pub channel: PathBuf,
    /// The client's address.
    pub address: MacAddress,
    /// The highest version to offer.
    pub protocol: Protocol,
    /// The transfer mode. [`Mode::RxDringData`] becomes [`Mode::Dring`] where it cannot be had.
    pub mode: Mode,
    /// The highest MTU to offer.
    pub mtu: Mtu,
    /// Whether to offer large sends, and to leave checksums to the receiver. True by default.
    pub offload: bool,
    /// Whether to ask for the physical link's state. True by default.
    pub physical_link: bool,
    /// Whether to take a hybrid share that the switch offers. True by default.
    pub hybrid: bool,
    /// Frames of these types go as packets beside the ring, if the peer has such a list too.
    pub priority_ethertypes: Vec<u16>,
    /// Direct channels to other clients.
    pub neighbours: Vec<NeighbourConfig>,
    /// The VLANs of the client's port on the switch. Only direct channels need them.
    pub vlans: Vlans,
}

impl ClientConfig {
    /// A client with a random address, which offers a ring at the latest version.
    pub fn new(channel: impl Into<PathBuf>) -> Self {
        Self {
            channel: channel.into(),
            address: MacAddress::random(),
            protocol: Protocol::LATEST,
            mode: Mode::Dring,
            mtu: Mtu::STANDARD,
            offload: true,
            physical_link: true,
            hybrid: true,
            priority_ethertypes: Vec::new(),
            neighbours: Vec::new(),
            vlans: Vlans::default(),
        }
    }

    pub(super) fn offer(&self) -> Offer {
        Offer {
            role: Role::Client,
            protocol: self.protocol,
            address: self.address,
            mtu: self.mtu,
            mode: self.mode,
            large_send: self.offload,
            physical_link: self.physical_link,
            priority_ethertypes: self.priority_ethertypes.clone(),
        }
    }
}

/// A direct channel to another client.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NeighbourConfig {
    /// The channel.
    pub channel: PathBuf,
    /// The neighbour's address. Frames for it take the channel, and only frames from it are taken.
    pub address: MacAddress,
    /// Makes this end listen, on a socket with these permissions. The other end connects.
    pub listen: Option<u32>,
    /// The VLANs of the neighbour's port on the switch.
    pub vlans: Vlans,
}

impl NeighbourConfig {
    /// A neighbour in the default VLAN, which listens on `channel` or will.
    pub fn new(channel: impl Into<PathBuf>, address: MacAddress) -> Self {
        Self { channel: channel.into(), address, listen: None, vlans: Vlans::default() }
    }
}
