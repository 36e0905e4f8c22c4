//! The virtual I/O devices in a description, and their ports.

use core::fmt;

use super::{Description, Node};

/// The role that a domain plays on a device's ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceKind {
    /// `vds`: one port for each disk served.
    DiskServer,
    /// `vdc`: one disk, with a port for each way to a server.
    Disk,
    /// `vsw`: one port for each guest interface.
    Switch,
    /// `vnet`: one interface, with a port to the switch and maybe to other guests.
    Network,
}

impl DeviceKind {
    const ALL: [Self; 4] = [Self::DiskServer, Self::Disk, Self::Switch, Self::Network];

    /// The `name` property. OpenBSD's `ldomctl` misspells `device-type`, so this decides the kind.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::DiskServer => "virtual-disk-server",
            Self::Disk => "disk",
            Self::Switch => "virtual-network-switch",
            Self::Network => "network",
        }
    }
}

/// The driver's short name: `vds`, `vdc`, `vsw` or `vnet`.
impl fmt::Display for DeviceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::DiskServer => "vds",
            Self::Disk => "vdc",
            Self::Switch => "vsw",
            Self::Network => "vnet",
        })
    }
}

/// A virtual disk or network device, or the service behind such devices.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Device<'a> {
    /// What it is.
    pub kind: DeviceKind,
    /// Its number among those of its kind: `cfg-handle`.
    pub instance: u64,
    /// Its properties, such as `local-mac-address`.
    pub node: Node<'a>,
}

/// One channel of a [`Device`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Port<'a> {
    /// The device that it belongs to.
    pub device: Device<'a>,
    /// Its number within the device.
    pub id: u64,
    /// The id to give the hypercalls.
    pub channel: u64,
    /// Its properties, such as `vds-block-device`.
    pub node: Node<'a>,
    /// The `channel-endpoint` node, which has the interrupt numbers.
    pub endpoint: Node<'a>,
}

impl<'a> Description<'a> {
    /// Every virtual I/O device.
    pub fn devices(self) -> impl Iterator<Item = Device<'a>> {
        self.nodes().filter(|node| node.name() == "virtual-device").filter_map(|node| {
            let name = node.string("name")?;
            let kind = DeviceKind::ALL.into_iter().find(|kind| kind.name().as_bytes() == name)?;
            Some(Device { kind, instance: node.integer("cfg-handle")?, node })
        })
    }
}

impl<'a> Device<'a> {
    /// The ports that have a channel. One whose guest is not bound has none.
    pub fn ports(self) -> impl Iterator<Item = Port<'a>> {
        let nodes = self.node.children().filter(|node| node.name() == "virtual-device-port");
        nodes.filter_map(move |node| {
            let endpoint = node.child("channel-endpoint")?;
            let (id, channel) = (node.integer("id")?, endpoint.integer("id")?);
            Some(Port { device: self, id, channel, node, endpoint })
        })
    }
}

impl Port<'_> {
    /// The name that Linux gives the port, such as `vds-port-0-1`.
    pub fn name(&self) -> impl fmt::Display + use<> {
        PortName(self.device.kind, self.device.instance, self.id)
    }
}

struct PortName(DeviceKind, u64, u64);

impl fmt::Display for PortName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-port-{}-{}", self.0, self.1, self.2)
    }
}
