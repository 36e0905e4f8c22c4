//! `vnet`: the network client.

mod control;
mod options;

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::ensure;
use ldoms_vio::reactor::Stop;
use ldoms_vnet::{Client, Error, Guest, HostAddress, InterfaceName, MacAddress, TapInterface};
use options::Options;

use crate::cli::{self, values};
use crate::daemon;

/// A virtual network device for Logical Domains.
#[derive(clap::Parser)]
#[command(name = "vnet", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Connect a kernel interface to a switch
    Tap {
        /// The switch's port
        channel: PathBuf,
        /// The TAP interface, which is made if need be
        #[arg(long, value_name = "IFACE")]
        name: InterfaceName,
        #[command(flatten)]
        daemon: daemon::Options,
    },
    /// Be a host that answers ping, and TCP echo on port 7; needs no privilege
    Up {
        #[command(flatten)]
        host: Host,
        #[command(flatten)]
        daemon: daemon::Options,
    },
    /// Be a host, and ping another
    Ping(Ping),
    /// Measure the frames that a switch carries between two ports, in both directions
    Bench(Bench),
}

#[derive(clap::Args)]
struct Host {
    /// The switch's port
    channel: PathBuf,
    /// This host's IPv4 or IPv6 address
    #[arg(long, value_name = "ADDR/LEN")]
    ip: HostAddress,
}

#[derive(clap::Args)]
struct Ping {
    #[command(flatten)]
    host: Host,
    /// The address to ping
    target: IpAddr,
    /// How many requests to send
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// The bytes of data in each
    #[arg(long, value_name = "N", default_value_t = 56)]
    size: usize,
    /// The time between requests
    #[arg(long, value_name = "SECONDS", default_value = "0.2", value_parser = values::seconds)]
    interval: Duration,
    /// How long to wait for each reply
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = values::seconds)]
    timeout: Duration,
}

#[derive(clap::Args)]
struct Bench {
    /// One port of the switch
    #[arg(value_name = "CHANNEL")]
    first: PathBuf,
    /// Another; with --mac, its client takes the next address
    #[arg(value_name = "CHANNEL")]
    second: PathBuf,
    /// The length of each frame, with its Ethernet header
    #[arg(long, value_name = "N", default_value = "64", value_parser = values::size)]
    frame_size: u64,
    /// How long to send
    #[arg(long, value_name = "N", default_value = "5", value_parser = values::seconds)]
    seconds: Duration,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command, options }| match command {
        Command::Tap { channel, name, daemon } => {
            until_stopped(tap(&options, channel, &name, daemon.prepare()?))
        }
        Command::Up { host, daemon } => until_stopped(up(&options, host, daemon.prepare()?)),
        Command::Ping(arguments) => ping(&options, arguments, &cli::stop_on_signal()?),
        Command::Bench(arguments) => bench(&options, arguments, &cli::stop_on_signal()?),
    })
}

/// For a daemon, a stop during the handshake is as good as a later one.
fn until_stopped(outcome: anyhow::Result<()>) -> anyhow::Result<()> {
    outcome.or_else(|error| {
        if matches!(error.downcast_ref(), Some(Error::Stopped)) { Ok(()) } else { Err(error) }
    })
}

fn tap(
    options: &Options,
    channel: PathBuf,
    name: &InterfaceName,
    starting: daemon::Starting,
) -> anyhow::Result<()> {
    let mut interface =
        TapInterface::connect(options.config(channel.clone())?, name, &starting.stop)?;
    announce(name, interface.client());
    control::serve(
        starting,
        &channel,
        &mut interface,
        TapInterface::client,
        TapInterface::run_for,
    )?;
    report(interface.client());
    Ok(())
}

fn up(options: &Options, host: Host, starting: daemon::Starting) -> anyhow::Result<()> {
    let mut guest = Guest::connect(options.config(host.channel.clone())?, host.ip, &starting.stop)?;
    announce(host.ip, guest.client());
    control::serve(starting, &host.channel, &mut guest, Guest::client, Guest::serve_for)?;
    report(guest.client());
    Ok(())
}

fn announce(name: impl std::fmt::Display, client: &Client) {
    if let Some(agreed) = client.agreement() {
        tracing::info!("{name} is up as {}: {agreed}", client.address());
    }
}

fn report(client: &Client) {
    for (index, channel) in client.channels().enumerate() {
        let name = if index == 0 { "switch".into() } else { format!("peer {index}") };
        tracing::info!(
            "{name}: received {}; sent {}",
            channel.counters.received,
            channel.counters.sent
        );
    }
}

fn ping(options: &Options, arguments: Ping, stop: &Stop) -> anyhow::Result<()> {
    let Ping { host, target, count, size, interval, timeout } = arguments;
    let mut guest = Guest::connect(options.config(host.channel)?, host.ip, stop)?;
    let (mut received, mut next) = (0, Instant::now());
    for number in 1..=count {
        guest.serve_for(next.saturating_duration_since(Instant::now()))?;
        next = Instant::now() + interval;
        let round_trip = guest.ping(target, size, timeout)?;
        received += u32::from(round_trip.is_some());
        cli::print_line(match round_trip.map(|time| time.as_secs_f64() * 1e3) {
            Some(time) => format!("reply from {target}: seq={number} time={time:.3} ms"),
            None => format!("no reply from {target}: seq={number}"),
        })?;
    }
    cli::print_line(format_args!("{count} sent, {received} received ({})", guest.agreement()))?;
    ensure!(received == count, "{target}: {} of {count} requests got no reply", count - received);
    Ok(())
}

fn bench(options: &Options, arguments: Bench, stop: &Stop) -> anyhow::Result<()> {
    ensure!(
        arguments.first != arguments.second,
        "the two channels are the same; name two ports of one switch"
    );
    ensure!(!arguments.seconds.is_zero(), "--seconds must be more than 0");
    let (first, mut second) = (options.config(arguments.first)?, options.config(arguments.second)?);
    if second.address == first.address {
        let mut octets = first.address.octets();
        octets[5] = octets[5].wrapping_add(1);
        second.address = MacAddress::new(octets);
    }
    let frame_size = arguments.frame_size.try_into().unwrap_or(usize::MAX);
    let report = ldoms_vnet::bench([first, second], frame_size, arguments.seconds, stop)?;
    let (seconds, lost) = (report.elapsed.as_secs_f64(), report.sent - report.received);
    if arguments.json {
        return cli::print_line(serde_json::json!({
            "received_pps": report.received_per_second().round() as u64,
            "received_bits_per_second": report.bits_per_second().round() as u64,
            "sent": report.sent,
            "received": report.received,
            "lost": lost,
            "seconds": seconds,
            "frame_size": frame_size,
            "protocol": report.agreement.protocol.to_string(),
            "mode": report.agreement.mode.to_string(),
        }));
    }
    cli::print_line(format_args!(
        "{:.3} Mpps, {:.2} Gbit/s: {} frames of {frame_size} bytes in {seconds:.2} s, {lost} lost ({})",
        report.received_per_second() / 1e6,
        report.bits_per_second() / 1e9,
        report.received,
        report.agreement,
    ))
}
