//! `vsw`: the virtual switch.

mod control;
mod file;
mod md;
mod settings;

use std::path::PathBuf;
use std::process::ExitCode;

use ldoms_hv::md::DeviceKind;
use ldoms_vnet::{
    InterfaceName, MacAddress, Mtu, PortConfig, Protocol, Switch, SwitchConfig, VlanId,
};

pub(crate) use settings::port_option;

use crate::cli::{self, channel_option, machine, values};
use crate::daemon::{self, Roster};

/// A virtual Ethernet switch for Logical Domains.
#[derive(clap::Parser)]
#[command(name = "vsw", version, arg_required_else_help = true)]
#[command(mut_group("machine", |md| md.conflicts_with_all(["config", "port", "mtu", "mac", "default_vlan_id"])))]
struct Arguments {
    /// Read the switch and its ports from a TOML file
    #[arg(long, value_name = "FILE", conflicts_with = "flags")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    machine: machine::Options,
    /// With --config: check the file, and exit
    #[arg(long, requires = "config", conflicts_with_all = ["port", "md"])]
    check: bool,
    #[command(flatten)]
    daemon: daemon::Options,
}

#[derive(clap::Args)]
#[group(id = "flags")]
struct Flags {
    /// Listen for a client: CHANNEL[,pvid=N][,vid=N:N][,mac=MAC][,...]
    ///
    /// Also: alt-mac-addrs=MAC+MAC, mtu=N, linkprop=phys-state|none, maxbw=100M,
    /// protection=mac-nospoof, all-multicast, priority-ether-types=0xNNNN:0xNNNN, hybrid=TAP
    #[arg(long, value_name = "CHANNEL", value_parser = port_option, required_unless_present_any = ["config", "md"])]
    port: Vec<PortConfig>,
    /// Reach the outside through this TAP interface, which is made if need be
    #[arg(long, value_name = "TAP")]
    uplink: Option<InterfaceName>,
    /// Report this interface's carrier to the clients that ask
    #[arg(long, value_name = "IFACE")]
    physical_link: Option<InterfaceName>,
    /// The largest payload, from 1500 to 65535
    #[arg(long, value_name = "N", default_value_t)]
    mtu: Mtu,
    /// The switch's own MAC address
    #[arg(long, value_parser = channel_option::station)]
    mac: Option<MacAddress>,
    /// The VLAN of ports that have no pvid
    #[arg(long, value_name = "N", default_value_t = VlanId::DEFAULT)]
    default_vlan_id: VlanId,
    /// The highest protocol version to offer
    #[arg(long, value_name = "1.N", default_value_t)]
    protocol: Protocol,
    /// The permissions of the sockets, in octal
    #[arg(long, value_name = "MODE", default_value = "600", value_parser = values::socket_mode)]
    socket_mode: u32,
}

impl Flags {
    fn into_config(self) -> (SwitchConfig, Vec<PortConfig>) {
        let mut switch = SwitchConfig::default();
        switch.uplink = self.uplink;
        switch.physical_link = self.physical_link;
        switch.mtu = self.mtu;
        switch.address = self.mac;
        switch.default_vlan = self.default_vlan_id;
        switch.protocol = self.protocol;
        switch.socket_mode = self.socket_mode;
        (switch, self.port)
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(serve)
}

fn serve(arguments: Arguments) -> anyhow::Result<()> {
    let (mut config, ports) = match &arguments.config {
        Some(path) => file::read(path)?,
        None => arguments.flags.into_config(),
    };
    if arguments.check {
        control::check(&ports)?;
        return cli::print_line(format_args!("the file is good; ports: {}", ports.len()));
    }
    let mut machine = arguments.machine.open(DeviceKind::Switch)?;
    if let Some(machine) = &mut machine {
        md::configure(&mut config, machine.only_service()?)?;
    }
    let starting = arguments.daemon.prepare()?;
    let mut switch = Switch::new(config.clone())?;
    ports.iter().try_for_each(|port| switch.add_port(port.clone()))?;
    let (stop, host) = (starting.stop.clone(), control::Ports { switch: switch.remote(), config });
    let running = starting.ready("vsw", Roster::new(host, arguments.config, ports))?;
    match machine {
        Some(machine) => machine.follow(switch.remote())?,
        None => tracing::info!("ready; ports: {}", switch.ports().count()),
    }
    switch.run(&stop)?;
    drop(running);

    let ports = switch.ports().map(|port| (port.channel.display().to_string(), port.counters));
    for (name, counters) in
        ports.chain(switch.uplink_counters().map(|counters| ("uplink".into(), counters)))
    {
        tracing::info!("{name}: received {}; sent {}", counters.received, counters.sent);
    }
    Ok(())
}
