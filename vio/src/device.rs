//! What a kind of device brings to the handshake.

use std::fmt::Display;
use std::ops::RangeInclusive;

use ldoms_ldc::{Memory, Role};

use crate::wire::{Attributes, DeviceClass, RingRegistration, Version};

/// The settings of a [`Port`](crate::Port).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// What we are, which decides the form of the handshake. A disk client leads it, and a disk
    /// server only answers. Network devices both ask and answer; a switch waits to be asked first.
    pub class: DeviceClass,
    /// The versions that we speak, all of one major version.
    pub versions: RangeInclusive<Version>,
    /// The link's settings, with how much can be exported.
    pub link: ldoms_ldc::Config,
}

impl Config {
    /// The defaults for `class`: clients open the link, and services answer.
    pub fn new(class: DeviceClass, versions: RangeInclusive<Version>) -> Self {
        let serves = [DeviceClass::DISK_SERVER, DeviceClass::NETWORK_SWITCH].contains(&class);
        let link = ldoms_ldc::Config::new(if serves { Role::Answers } else { Role::Opens });
        Self { class, versions, link }
    }
}

/// Why a device cannot work with its peer, in words for the log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl Refusal {
    /// A refusal for this reason.
    pub fn new(reason: impl Display) -> Self {
        Self(reason.to_string())
    }
}

/// The steps of the handshake that differ between disks and networks.
///
/// The defaults are a device with no attributes and no rings. Whatever a device keeps from these
/// calls is void after [`Event::Reset`](crate::Event::Reset), which also ends all its exports.
pub trait Device {
    /// Our ATTR_INFO. A disk server is never asked.
    fn attributes(&mut self, _version: Version, _memory: &Memory) -> Attributes {
        [0; _]
    }

    /// The ACK to the peer's ATTR_INFO. A disk client is never asked.
    fn answer_attributes(
        &mut self,
        _version: Version,
        theirs: &Attributes,
        _memory: &Memory,
    ) -> Result<Attributes, Refusal> {
        Ok(*theirs)
    }

    /// The peer's ACK to ours. OpenBoot's network client sends none.
    fn attributes_acked(&mut self, _version: Version, _ack: &Attributes) -> Result<(), Refusal> {
        Ok(())
    }

    /// Makes the rings to register, once the attributes are settled. A network device that has
    /// one waits for a ring of the peer's too.
    fn export_rings(&mut self, _memory: &mut Memory) -> Result<Vec<RingRegistration>, Refusal> {
        Ok(Vec::new())
    }

    /// The peer accepted the next of our rings, and calls it `ident`.
    fn ring_registered(&mut self, _ident: u64) {}

    /// Takes a ring of the peer's, which we will call `ident`. This may come at any later time too.
    fn import_ring(
        &mut self,
        _ident: u64,
        _ring: &RingRegistration,
        _memory: &Memory,
    ) -> Result<(), Refusal> {
        Err(Refusal::new("the peer registered a ring, which this transfer mode does not use"))
    }

    /// The peer withdrew a ring that [`import_ring`](Self::import_ring) took.
    fn ring_unregistered(&mut self, _ident: u64) {}
}
