//! The switch and its ports, as a machine description has them.

use std::path::Path;

use anyhow::{Context, anyhow};
use ldoms_hv::md::{Device, Node, Port};
use ldoms_vio::reactor::Remote;
use ldoms_vnet::{MacAddress, PortConfig, Switch, SwitchConfig};

use super::settings::{set_port, set_switch};
use crate::cli::machine::Daemon;

/// A property, the setting that it stands for, and how its numbers are written there.
type Property = (&'static str, &'static str, fn(u64) -> String);

/// The switch's own `port-vlan-id` and `vlan-id` are those of Solaris's host interface. They do
/// not limit the uplink.
const SWITCH: [Property; 3] = [
    ("local-mac-address", "mac", address),
    ("default-vlan-id", "default-vlan-id", number),
    ("mtu", "mtu", number),
];
const PORT: [Property; 4] = [
    ("remote-mac-address", "alt-mac-addrs", address),
    ("remote-port-vlan-id", "pvid", number),
    ("remote-vlan-id", "vid", number),
    ("maxbw", "maxbw", |bits| number(bits.div_ceil(1_000_000))),
];
/// What each port takes from its switch.
const INHERITED: [Property; 1] = [("priority-ether-types", "priority-ether-types", number)];

/// Adds to the settings that flags gave.
pub(super) fn configure(switch: &mut SwitchConfig, service: Device<'_>) -> anyhow::Result<()> {
    apply(service.node, &SWITCH, |key, text| set_switch(switch, key, text))?;
    if let (Some(name), None) = (service.node.string("vsw-phys-dev"), &switch.uplink) {
        let name = String::from_utf8_lossy(name);
        tracing::warn!("guests cannot reach {name}; give --uplink TAP, and bridge the two");
    }
    Ok(())
}

impl Daemon for Remote<Switch> {
    type Settings = PortConfig;

    fn settings(port: &Port<'_>, channel: &Path) -> anyhow::Result<PortConfig> {
        let mut config = PortConfig::new(channel);
        for (node, properties) in [(port.node, &PORT[..]), (port.device.node, &INHERITED)] {
            apply(node, properties, |key, text| set_port(&mut config, key, text, ','))?;
        }
        if !config.alternate_addresses.is_empty() {
            config.address = Some(config.alternate_addresses.remove(0));
        }
        Ok(config)
    }

    fn add(&self, settings: &PortConfig) -> anyhow::Result<()> {
        let port = settings.clone();
        Ok(self.call(|switch| switch.add_port(port)).context("the switch has stopped")??)
    }

    fn remove(&self, channel: &Path) {
        let channel = channel.to_owned();
        self.call(move |switch| switch.remove_port(&channel));
    }
}

/// Gives `set` each property as a flag would have it, so that both are checked by the same code.
fn apply(
    node: Node<'_>,
    properties: &[Property],
    mut set: impl FnMut(&str, &str) -> Result<bool, String>,
) -> anyhow::Result<()> {
    for &(property, key, write) in properties {
        // Zero stands for "not set" in all of them.
        let values: Vec<_> =
            node.integers(property).filter(|&value| value != 0).map(write).collect();
        if !values.is_empty() {
            set(key, &values.join(",")).map_err(|error| anyhow!("{property}: {error}"))?;
        }
    }
    Ok(())
}

fn number(value: u64) -> String {
    value.to_string()
}

fn address(value: u64) -> String {
    let [_, _, octets @ ..] = value.to_be_bytes();
    MacAddress::new(octets).to_string()
}

#[cfg(test)]
mod tests {
    use ldoms_hv::md::{Builder, Description, DeviceKind};

    use super::*;

    #[test]
    fn properties_become_settings() {
        let list = |values: &[u64]| values.iter().flat_map(|v| v.to_be_bytes()).collect::<Vec<_>>();
        let mut md = Builder::new();
        let switch = md.device(DeviceKind::Switch, 0);
        md.integer(switch, "local-mac-address", 0x0014_4ff8_0001).integer(switch, "mtu", 9000);
        md.integer(switch, "default-vlan-id", 5);
        md.data(switch, "priority-ether-types", &list(&[0x88b5]));
        let port = md.port(switch, DeviceKind::Switch, 0, 7);
        md.data(port, "remote-mac-address", &list(&[0x0014_4ff8_0002, 0x0014_4ff8_0003]));
        md.integer(port, "remote-port-vlan-id", 10).data(port, "remote-vlan-id", &list(&[20, 30]));
        md.integer(port, "maxbw", 100_000_000);
        let bytes = md.build();
        let service = Description::parse(&bytes).unwrap().devices().next().unwrap();

        let mut switch = SwitchConfig::default();
        configure(&mut switch, service).unwrap();
        assert_eq!(switch.address.unwrap().to_string(), "00:14:4f:f8:00:01");
        assert_eq!((switch.mtu.get(), switch.default_vlan.get()), (9000, 5));
        let flag = "a,mac=0:14:4f:f8:0:2,alt-mac-addrs=0:14:4f:f8:0:3,pvid=10,vid=20:30,maxbw=100M,\
                    priority-ether-types=0x88b5";
        let port = Remote::<Switch>::settings(&service.ports().next().unwrap(), Path::new("a"));
        assert_eq!(port.unwrap(), super::super::settings::port_option(flag).unwrap());
    }
}
