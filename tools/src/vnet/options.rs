//! The options that every `vnet` command takes.

use std::path::PathBuf;

use anyhow::ensure;
use ldoms_vnet::{ClientConfig, MacAddress, Mode, Mtu, NeighbourConfig, Protocol, VlanId};

use crate::cli::channel_option::{self, ethertype, linkprop, list, station, value};

#[derive(clap::Args)]
#[command(next_help_heading = "Channel options")]
pub(super) struct Options {
    /// The highest protocol version to offer
    #[arg(long, global = true, value_name = "1.N", default_value_t)]
    protocol: Protocol,
    /// The transfer mode: dring, rx-dring-data, desc or pkt
    #[arg(long, global = true, default_value_t)]
    mode: Mode,
    /// The client's MAC address [default: a random one]
    #[arg(long, global = true, value_parser = station)]
    mac: Option<MacAddress>,
    /// The largest payload to offer, from 1500 to 65535
    #[arg(long, global = true, value_name = "N", default_value_t)]
    mtu: Mtu,
    /// Whether the link follows the switch's physical link: phys-state or none
    #[arg(long, global = true, default_value = "phys-state", value_parser = linkprop, action = clap::ArgAction::Set)]
    linkprop: bool,
    /// Offer no large sends, and compute every checksum
    #[arg(long, global = true)]
    no_offload: bool,
    /// Decline a hybrid share
    #[arg(long, global = true)]
    no_hybrid: bool,
    /// Send frames of these types as packets, beside the ring
    #[arg(long, global = true, value_name = "0xNNNN", value_delimiter = ':', value_parser = ethertype)]
    priority_ether_types: Vec<u16>,
    /// A direct channel to another client: CHANNEL,mac=MAC[,listen][,pvid=N][,vid=N:N]
    #[arg(long, global = true, value_name = "CHANNEL", value_parser = neighbour)]
    peer: Vec<NeighbourConfig>,
    /// The pvid of this client's port, which direct channels need to know
    #[arg(long, global = true, value_name = "N")]
    pvid: Option<VlanId>,
    /// The tagged VLANs of this client's port, likewise
    #[arg(long, global = true, value_name = "N:N", value_delimiter = ':')]
    vid: Vec<VlanId>,
}

impl Options {
    pub(super) fn config(&self, channel: PathBuf) -> anyhow::Result<ClientConfig> {
        ensure!(
            self.mode != Mode::RxDringData || self.protocol.minor() >= 6,
            "--mode rx-dring-data needs --protocol 1.6 or later"
        );
        ensure!(
            !self.peer.is_empty() || self.pvid.is_none() && self.vid.is_empty(),
            "--pvid and --vid matter only with --peer; a port's VLANs are set with vsw --port"
        );
        let mut config = ClientConfig::new(channel);
        config.address = self.mac.unwrap_or(config.address);
        config.protocol = self.protocol;
        config.mode = self.mode;
        config.mtu = self.mtu;
        config.physical_link = self.linkprop;
        config.offload = !self.no_offload;
        config.hybrid = !self.no_hybrid;
        config.priority_ethertypes = self.priority_ether_types.clone();
        config.neighbours = self.peer.clone();
        config.vlans.pvid = self.pvid;
        config.vlans.vids = self.vid.clone();
        Ok(config)
    }
}

fn neighbour(text: &str) -> Result<NeighbourConfig, String> {
    let unnamed = |channel| NeighbourConfig::new(channel, MacAddress::BROADCAST);
    let neighbour = channel_option::parse(
        text,
        "mac, listen, pvid or vid",
        unnamed,
        |neighbour, key, text| {
            match key {
                "mac" => neighbour.address = station(text)?,
                "listen" if text.is_empty() => neighbour.listen = Some(0o600),
                "listen" => neighbour.listen = Some(crate::cli::values::socket_mode(text)?),
                "pvid" => neighbour.vlans.pvid = Some(value(text)?),
                "vid" => neighbour.vlans.vids = list(text, ':', value)?,
                _ => return Ok(false),
            }
            Ok(true)
        },
    )?;
    if neighbour.address.is_station() {
        Ok(neighbour)
    } else {
        Err("add the neighbour's address: ,mac=MAC".into())
    }
}
