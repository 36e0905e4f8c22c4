//! The switch, as its control socket and a reload see it.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use ldoms_vio::reactor::Remote;
use ldoms_vnet::{MacAddress, PortConfig, Switch, SwitchConfig};

use super::{file, port_option};
use crate::daemon::status::{State, Unit};
use crate::daemon::{Host, check_folder, same};

const STOPPED: &str = "the switch has stopped";

pub(super) struct Ports {
    pub(super) switch: Remote<Switch>,
    pub(super) config: SwitchConfig,
}

/// Checks what can be known without opening anything.
pub(super) fn check(ports: &[PortConfig]) -> anyhow::Result<()> {
    for (index, port) in ports.iter().enumerate() {
        check_folder(&port.channel)?;
        if let Some(what) = ports[..index].iter().find_map(|earlier| in_common(port, earlier)) {
            bail!("{}: an earlier port has {what}; give each its own", port.channel.display());
        }
    }
    Ok(())
}

/// Something that two ports cannot both have.
fn in_common(one: &PortConfig, other: &PortConfig) -> Option<String> {
    fn addresses(port: &PortConfig) -> impl Iterator<Item = &MacAddress> {
        port.address.iter().chain(&port.alternate_addresses)
    }
    let address = addresses(one).find(|ours| addresses(other).any(|theirs| theirs == *ours));
    let tap = one.hybrid.as_ref().filter(|_| one.hybrid == other.hybrid);
    (same(&one.channel, &other.channel).then(|| "this channel".into()))
        .or(address.map(|address| format!("the address {address}")))
        .or(tap.map(|tap| format!("the TAP {tap}")))
}

impl Host for Ports {
    type Settings = PortConfig;
    const KIND: &str = "port";

    fn channel(port: &PortConfig) -> &Path {
        &port.channel
    }

    fn parse(&self, settings: serde_json::Value, folder: &Path) -> anyhow::Result<PortConfig> {
        let mut port = port_option(settings.as_str().unwrap_or("")).map_err(|why| anyhow!(why))?;
        port.channel = folder.join(&port.channel);
        Ok(port)
    }

    fn read(&self, path: &Path) -> anyhow::Result<Vec<PortConfig>> {
        let (config, ports) = file::read(path)?;
        ensure!(
            config == self.config,
            "{}: a setting of the switch itself has changed; that takes a restart",
            path.display()
        );
        check(&ports).map(|()| ports)
    }

    fn must_wait(&self, new: &PortConfig, old: &[&PortConfig]) -> anyhow::Result<bool> {
        Ok(old.iter().any(|old| in_common(new, old).is_some()))
    }

    fn open(&self, port: &PortConfig) -> anyhow::Result<()> {
        let port = port.clone();
        Ok(self.switch.call(|switch| switch.add_port(port)).context(STOPPED)??)
    }

    fn close(&self, channel: &Path) -> anyhow::Result<()> {
        let channel = channel.to_owned();
        self.switch.call(move |switch| _ = switch.remove_port(&channel)).context(STOPPED)
    }

    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        let state =
            |switch: &mut Switch| (Vec::from_iter(switch.ports()), switch.uplink_counters());
        let (ports, uplink) = self.switch.call(state).context(STOPPED)?;
        let ports = ports.iter().map(|port| {
            let mut unit =
                Unit::port(port.channel.display(), port.agreement.as_ref(), &port.counters);
            unit.detail("multicast_groups", port.groups.len());
            unit
        });
        let uplink = uplink.zip(self.config.uplink.as_ref()).map(|(counters, tap)| Unit {
            state: State::Up,
            mode: Some("uplink".into()),
            ..Unit::port(tap, None, &counters)
        });
        Ok(ports.chain(uplink).collect())
    }
}
