//! The settings of a switch and of a port, by the names that flags and files share with `ldm`.

use ldoms_vnet::{PortConfig, SwitchConfig};

use crate::cli::channel_option::{self, ethertype, linkprop, list, station, value};
use crate::cli::values;

pub(super) const PORT_KEYS: &str = "mac, alt-mac-addrs, pvid, vid, mtu, linkprop, maxbw, protection, \
                                    all-multicast, priority-ether-types or hybrid";
pub(super) const SWITCH_KEYS: &str = "mac, default-vlan-id, mtu, protocol, socket-mode, uplink, pvid, \
                                      vid, physical-link, linkprop or [[port]]";

/// `ldm`'s setting stands for two of ours.
const NET_DEV: &str = "set uplink to a new TAP's name and bridge that with this interface; \
                       physical-link follows its carrier";

/// Reads `--port`.
pub(crate) fn port_option(text: &str) -> Result<PortConfig, String> {
    channel_option::parse(text, PORT_KEYS, PortConfig::new, |port, key, text| {
        // Commas part the settings, and a MAC address has colons of its own.
        set_port(port, key, text, if key == "alt-mac-addrs" { '+' } else { ':' })
    })
}

/// Applies one setting, whose lists are joined by `separator`. False if there is no such key.
pub(super) fn set_port(
    port: &mut PortConfig,
    key: &str,
    text: &str,
    separator: char,
) -> Result<bool, String> {
    match key {
        "mac" | "mac-addr" => port.address = Some(station(text)?),
        "alt-mac-addrs" => port.alternate_addresses = optional_list(text, separator, station)?,
        "pvid" => port.vlans.pvid = Some(value(text)?),
        "vid" => port.vlans.vids = optional_list(text, separator, value)?,
        "mtu" => port.mtu = Some(value(text)?),
        "linkprop" => port.physical_link = Some(linkprop(text)?),
        "maxbw" => port.bandwidth = Some(value(text)?),
        "protection" => port.anti_spoofing = protection(text)?,
        "all-multicast" => port.all_multicast = yes_or_no(text)?,
        "priority-ether-types" => {
            port.priority_ethertypes = optional_list(text, separator, ethertype)?
        }
        "hybrid" => port.hybrid = Some(value(text)?),
        _ => return Ok(false),
    }
    Ok(true)
}

/// As [`set_port`], for the switch itself.
pub(super) fn set_switch(switch: &mut SwitchConfig, key: &str, text: &str) -> Result<bool, String> {
    match key {
        "mac" | "mac-addr" => switch.address = Some(station(text)?),
        "default-vlan-id" => switch.default_vlan = value(text)?,
        "mtu" => switch.mtu = value(text)?,
        "protocol" => switch.protocol = value(text)?,
        "socket-mode" => switch.socket_mode = values::socket_mode(text)?,
        "uplink" => switch.uplink = Some(value(text)?),
        "pvid" => switch.uplink_vlans.get_or_insert_default().pvid = Some(value(text)?),
        "vid" => {
            switch.uplink_vlans.get_or_insert_default().vids = optional_list(text, ',', value)?
        }
        "physical-link" => switch.physical_link = Some(value(text)?),
        "net-dev" => return Err(NET_DEV.into()),
        _ => return Ok(false),
    }
    Ok(true)
}

fn optional_list<T>(
    text: &str,
    separator: char,
    item: fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    if text.trim().is_empty() { Ok(Vec::new()) } else { list(text, separator, item) }
}

fn protection(text: &str) -> Result<bool, String> {
    match text.trim() {
        "mac-nospoof" | "mac_nospoof" => Ok(true),
        "none" => Ok(false),
        _ => Err(format!(
            "'{text}' is not a protection that this switch has: use mac-nospoof or none"
        )),
    }
}

/// A key with no value means yes.
fn yes_or_no(text: &str) -> Result<bool, String> {
    match text.trim() {
        "" | "true" | "on" => Ok(true),
        "false" | "off" => Ok(false),
        _ => Err(format!("'{text}' is neither true nor false")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_option_sets_each_field() {
        let text = "run/a,pvid=10,vid=20:30,mac=0:14:4f:f9:8a:c2,alt-mac-addrs=2:0:0:0:0:1+2-0-0-0-0-2,\
                    maxbw=1G,protection=mac-nospoof,all-multicast,priority-ether-types=0x88b5";
        let port = port_option(text).unwrap();
        assert_eq!(port.channel.to_str(), Some("run/a"));
        assert_eq!(port.vlans.pvid.unwrap().get(), 10);
        assert!(port.vlans.vids.iter().map(|vid| vid.get()).eq([20, 30]));
        assert_eq!(port.address.unwrap().to_string(), "00:14:4f:f9:8a:c2");
        assert_eq!(port.alternate_addresses.len(), 2);
        assert_eq!(port.bandwidth.unwrap().bits_per_second(), 1_000_000_000);
        assert!(port.anti_spoofing && port.all_multicast && port.priority_ethertypes == [0x88b5]);
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (text, start) in [
            ("a,pvid=4095", "pvid: '4095' is not a VLAN id"),
            ("a,vid=20:x", "vid: 'x' is not a VLAN id"),
            ("a,vid=20,30", "'30' is not a setting (join VLAN ids with colons)"),
            ("a,mac=1:0:5e:0:0:1", "mac: '1:0:5e:0:0:1' is not a station's"),
            ("a,mtu=100", "mtu: '100' is not an MTU"),
            ("a,protection", "protection: '' is not a protection"),
            ("a,pvid=2,pvid=3", "pvid is given twice"),
            (",pvid=2", "the channel's path"),
        ] {
            let error = port_option(text).unwrap_err();
            assert!(error.starts_with(start), "{error}");
        }
    }
}
