//! `vio-bridge nbd`: an NBD server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ldoms_bridge::nbd::{Listener, Server};
use ldoms_vdisk::nbd::wire::DEFAULT_PORT;

use super::control::NbdExport;
use crate::cli::store::StoreOptions;
use crate::cli::{self, values};
use crate::daemon;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("place").required(true))]
pub(super) struct Arguments {
    /// The Unix socket to make
    #[arg(long, value_name = "SOCKET", group = "place", value_parser = socket_path)]
    listen: Option<PathBuf>,
    /// Listen on TCP instead, for anyone who can connect: PORT (on loopback), IP or IP:PORT
    #[arg(long, value_name = "ADDRESS", group = "place", value_parser = tcp_address)]
    tcp: Option<SocketAddr>,
    /// An image, a block device, mem:SIZE, ldc:CHANNEL or an NBD URI
    store: PathBuf,
    #[command(flatten)]
    store_options: StoreOptions,
    /// The export's name [default: any name will do]
    #[arg(long)]
    name: Option<String>,
    /// The permissions of the socket, in octal
    #[arg(long, value_name = "MODE", default_value = "600", value_parser = values::socket_mode)]
    #[arg(conflicts_with = "tcp")]
    socket_mode: u32,
    #[command(flatten)]
    daemon: daemon::Options,
}

fn socket_path(text: &str) -> Result<PathBuf, &'static str> {
    let ends_in_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    if text.contains("://") || (ends_in_port && !text.contains('/')) {
        return Err("expected the path of a socket; for TCP, use --tcp");
    }
    Ok(text.into())
}

fn tcp_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse::<IpAddr>().map(|ip| (ip, DEFAULT_PORT).into()))
        .or_else(|_| text.parse())
        .map_err(|_| "expected a port, an IP address or both: 10809, 192.0.2.1, [::1]:10809")
}

pub(super) fn run(arguments: Arguments) -> anyhow::Result<()> {
    let disk = arguments.store_options.open(&arguments.store)?;
    let starting = arguments.daemon.prepare()?;
    let stop = starting.stop.clone();
    let listener = match arguments.tcp {
        Some(address) => Listener::tcp(address)?,
        None => Listener::unix(&arguments.listen.unwrap_or_default(), arguments.socket_mode)?,
    };
    if let Some(address) = arguments.tcp.filter(|address| !address.ip().is_loopback()) {
        tracing::warn!("whoever can reach {address} has the disk: there is no authentication");
    }
    let server = Server::new(listener, disk, arguments.name)?;
    let _running = starting
        .ready("vio-bridge", NbdExport { server: server.remote(), store: arguments.store })?;
    cli::print_line(server.uri())?;
    Ok(server.run(&stop)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tcp_is_used_only_when_asked_for_and_a_bare_port_is_on_loopback() {
        let shown = |text| tcp_address(text).map(|address| address.to_string()).ok();
        assert_eq!(shown("5").as_deref(), Some("127.0.0.1:5"));
        assert_eq!(shown("localhost:5").as_deref(), Some("127.0.0.1:5"));
        assert_eq!(shown("::1").as_deref(), Some("[::1]:10809"));
        assert_eq!(shown("192.0.2.1:7").as_deref(), Some("192.0.2.1:7"));
        assert_eq!([shown("65536"), shown(":5"), shown("")], [None, None, None]);
        assert!(
            ["localhost:10809", ":10809", "nbd://a"].iter().all(|text| socket_path(text).is_err())
        );
        assert!(["nbd.sock", "./disk:0"].iter().all(|text| socket_path(text).is_ok()));
    }
}
