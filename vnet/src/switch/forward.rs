//! The path of a frame through the switch.
//!
//! Nothing is learnt from frames, so no port can draw another's traffic to itself, and the
//! table of addresses is bounded by the configuration.

use std::collections::BTreeMap;
use std::time::Instant;

use super::port::Port;
use super::rate::RateLimit;
use crate::host::Tap;
use crate::sink::Sink;
use crate::vlan::Membership;
use crate::{DropReason, Frame, InterfaceName, MacAddress, VlanId};

/// The uplink's place in the table, and among the loop's tasks.
pub(super) const UPLINK: usize = 0;

/// Everything that a frame can be sent to. The port that is receiving is taken out meanwhile.
#[derive(Debug, Default)]
pub(super) struct Fabric {
    /// Indexed by task number.
    pub(super) ports: Vec<Option<Box<Port>>>,
    pub(super) uplink: Option<Box<Uplink>>,
    pub(super) owners: BTreeMap<MacAddress, usize>,
    /// The ports that were given frames in this batch.
    pub(super) touched: Vec<usize>,
}

#[derive(Debug)]
pub(super) struct Uplink {
    pub(super) name: InterfaceName,
    pub(super) tap: Tap,
    pub(super) policy: Policy,
}

/// What a port may send.
#[derive(Debug)]
pub(super) struct Policy {
    pub(super) vlans: Membership,
    pub(super) anti_spoofing: bool,
    pub(super) rate: Option<RateLimit>,
    /// The address that the client announced, if it is the port's. It saves most frames a search.
    pub(super) usual_source: Option<MacAddress>,
}

impl Policy {
    pub(super) fn open(vlans: Membership) -> Self {
        Self { vlans, anti_spoofing: false, rate: None, usual_source: None }
    }

    pub(super) fn blocked_until(&self, now: Instant) -> Option<Instant> {
        self.rate.as_ref()?.blocked_until(now)
    }
}

/// Forwards the frames that port `from` receives.
pub(super) struct Forwarder<'a> {
    pub(super) fabric: &'a mut Fabric,
    pub(super) from: usize,
    pub(super) policy: &'a mut Policy,
    pub(super) now: Instant,
}

impl Sink for Forwarder<'_> {
    #[inline]
    fn has_room(&mut self) -> bool {
        self.policy.blocked_until(self.now).is_none()
    }

    #[inline]
    fn take(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        if self.policy.usual_source != Some(frame.source()) {
            self.check_source(frame.source())?;
        }
        let vlan = self.policy.vlans.admit(frame)?;
        if self.policy.rate.as_mut().is_some_and(|rate| !rate.admit(frame.len(), self.now)) {
            return Err(DropReason::RateLimit);
        }
        if frame.destination().is_group() {
            self.flood(frame, vlan);
            return Ok(());
        }
        match self.fabric.owners.get(&frame.destination()).copied().unwrap_or(UPLINK) {
            UPLINK => self.fabric.uplink.as_mut().map(|uplink| uplink.send(frame, vlan)),
            to => self.deliver(to, frame, vlan),
        }
        .ok_or(DropReason::NoDestination)
    }

    fn admits(&self, address: MacAddress) -> bool {
        self.fabric.owners.get(&address).is_none_or(|&owner| owner == self.from)
    }
}

impl Forwarder<'_> {
    fn check_source(&self, source: MacAddress) -> Result<(), DropReason> {
        let allowed = match self.fabric.owners.get(&source) {
            _ if !source.is_station() => return Err(DropReason::Malformed),
            None => !self.policy.anti_spoofing,
            Some(&owner) if owner == self.from => true,
            // A client with a hybrid share reaches the other ports from outside.
            Some(&owner) => self.from == UPLINK && self.port(owner).is_some_and(Port::is_borrowing),
        };
        if allowed { Ok(()) } else { Err(DropReason::Spoofed) }
    }

    fn port(&self, index: usize) -> Option<&Port> {
        self.fabric.ports.get(index)?.as_deref()
    }

    fn flood(&mut self, frame: &Frame<'_>, vlan: VlanId) {
        for index in 0..self.fabric.ports.len() {
            if self.port(index).is_some_and(|port| port.listens_to(frame.destination(), vlan)) {
                self.deliver(index, frame, vlan);
            }
        }
        if let Some(uplink) =
            self.fabric.uplink.as_mut().filter(|uplink| uplink.policy.vlans.contains(vlan))
        {
            uplink.send(frame, vlan);
        }
    }

    /// A frame that the port cannot take is counted against that port, not its sender.
    #[inline]
    fn deliver(&mut self, to: usize, frame: &Frame<'_>, vlan: VlanId) -> Option<()> {
        let port = self.fabric.ports.get_mut(to)?.as_mut()?;
        port.send(frame, vlan, self.now);
        if !std::mem::replace(&mut port.touched, true) {
            self.fabric.touched.push(to);
        }
        Some(())
    }
}

impl Uplink {
    fn send(&mut self, frame: &Frame<'_>, vlan: VlanId) {
        match self.policy.vlans.emit(frame, vlan) {
            Ok(frame) => _ = self.tap.send(&frame),
            Err(reason) => self.tap.counters.sent.record(Err(reason)),
        }
    }
}
