//! The settings of a switch and of its ports.

use std::path::PathBuf;

use crate::{Bandwidth, Error, InterfaceName, MacAddress, Mtu, Protocol, VlanId, Vlans};

/// The settings of a switch, as `ldm add-vsw` has them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SwitchConfig {
    /// The address of the switch and of its uplink. By default, the TAP's own or a random one.
    pub address: Option<MacAddress>,
    /// The highest version that ports are offered.
    pub protocol: Protocol,
    /// The MTU of the uplink, and the most that a port may have.
    pub mtu: Mtu,
    /// The pvid of ports that name none.
    pub default_vlan: VlanId,
    /// The permissions of the ports' sockets.
    pub socket_mode: u32,
    /// The TAP that gets frames for unknown addresses, broadcasts and multicasts.
    pub uplink: Option<InterfaceName>,
    /// The uplink's VLANs. By default it is in all of them.
    pub uplink_vlans: Option<Vlans>,
    /// The interface whose carrier is reported to clients.
    pub physical_link: Option<InterfaceName>,
}

impl Default for SwitchConfig {
    fn default() -> Self {
        Self {
            address: None,
            protocol: Protocol::LATEST,
            mtu: Mtu::STANDARD,
            default_vlan: VlanId::DEFAULT,
            socket_mode: 0o600,
            uplink: None,
            uplink_vlans: None,
            physical_link: None,
        }
    }
}

/// The settings of one port, as `ldm add-vnet` has them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortConfig {
    /// Where the client connects.
    pub channel: PathBuf,
    /// An address that is this port's whether or not a client is connected.
    pub address: Option<MacAddress>,
    /// More such addresses.
    pub alternate_addresses: Vec<MacAddress>,
    /// The port's VLANs.
    pub vlans: Vlans,
    /// An MTU below the switch's.
    pub mtu: Option<Mtu>,
    /// Whether a client that asks is told the physical link's state. By default, if there is one.
    pub physical_link: Option<bool>,
    /// A cap on each direction.
    pub bandwidth: Option<Bandwidth>,
    /// Drops frames from any address but the port's own.
    pub anti_spoofing: bool,
    /// Gives the port every multicast frame of its VLANs.
    pub all_multicast: bool,
    /// Frames of these types go as packets beside the ring, if the client has such a list too.
    pub priority_ethertypes: Vec<u16>,
    /// A TAP to lend to the client, for its unicast traffic.
    pub hybrid: Option<InterfaceName>,
}

impl PortConfig {
    /// A port in the default VLAN, which takes the address that its client announces.
    pub fn new(channel: impl Into<PathBuf>) -> Self {
        Self {
            channel: channel.into(),
            address: None,
            alternate_addresses: Vec::new(),
            vlans: Vlans::default(),
            mtu: None,
            physical_link: None,
            bandwidth: None,
            anti_spoofing: false,
            all_multicast: false,
            priority_ethertypes: Vec::new(),
            hybrid: None,
        }
    }

    /// Checks that the settings fit each other and those of `switch`.
    pub fn check(&self, switch: &SwitchConfig) -> Result<(), Error> {
        let has_vlans = !self.vlans.vids.is_empty()
            || self.vlans.pvid.is_some_and(|pvid| pvid != switch.default_vlan);
        let problem = if !self.addresses().all(MacAddress::is_station) {
            "a port's MAC address must not be zero or multicast"
        } else if self.mtu.is_some_and(|mtu| mtu > switch.mtu) {
            "the port's mtu is above the switch's; raise the switch's"
        } else if self.physical_link == Some(true) && switch.physical_link.is_none() {
            "there is no link to follow; name the switch's physical-link, or remove linkprop"
        } else if self.hybrid.is_some() && (has_vlans || self.anti_spoofing) {
            "a hybrid share bypasses the switch, which then cannot enforce pvid, vid or protection; \
             remove those, or hybrid"
        } else if self.hybrid.is_some() && switch.uplink.is_none() {
            "a hybrid port needs an uplink, for broadcasts and to fall back on"
        } else {
            return Ok(());
        };
        Err(Error::Settings { channel: self.channel.clone(), problem })
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = MacAddress> {
        self.address.iter().chain(&self.alternate_addresses).copied()
    }
}
