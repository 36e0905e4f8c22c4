//! `vds`: the virtual disk server.

mod control;
mod file;
mod md;

use std::num::NonZero;
use std::path::PathBuf;
use std::process::ExitCode;

use control::Disks;
pub(crate) use control::NewDisk;
use ldoms_hv::md::DeviceKind;
use ldoms_vdisk::{ExportOptions, Server, Service};
use ldoms_vio::reactor::{Reactor, Stop};
use ldoms_vio::wire::Version;

use crate::cli::config::Origin;
use crate::cli::store::{self, StoreOptions};
use crate::cli::{self, machine, values};
use crate::daemon::{self, Roster};

/// A virtual disk server for Logical Domains.
#[derive(clap::Parser)]
#[command(name = "vds", version, arg_required_else_help = true)]
#[command(
    override_usage = "vds --listen <CHANNEL> <STORE> [OPTIONS]\n       vds --config <FILE>\n       vds --md [FILE] [OPTIONS]"
)]
#[command(mut_group("machine", |md| md.conflicts_with_all(["config", "check", "listen", "store"])))]
struct Arguments {
    /// Serve the disks that a TOML file lists
    #[arg(long, value_name = "FILE", conflicts_with_all = ONE_DISK)]
    config: Option<PathBuf>,
    /// The channel to serve: a socket to make, or a channel's device. Repeat it for more paths
    #[arg(long, value_name = "CHANNEL", required_unless_present_any = ["config", "md"])]
    listen: Vec<PathBuf>,
    /// An image, a block device, mem:SIZE, ldc:CHANNEL or an NBD URI
    #[arg(required_unless_present_any = ["config", "md"])]
    store: Option<PathBuf>,
    #[command(flatten)]
    options: DiskOptions,
    /// The most threads that serve disks [default: one for each processor]
    #[arg(long, value_name = "N")]
    workers: Option<NonZero<usize>>,
    #[command(flatten)]
    machine: machine::Options,
    /// With --config: check the file, and exit
    #[arg(long, requires = "config", conflicts_with_all = ["listen", "store"])]
    check: bool,
    #[command(flatten)]
    daemon: daemon::Options,
}

#[derive(clap::Args, serde::Serialize, serde::Deserialize)]
#[group(skip)]
struct DiskOptions {
    #[command(flatten)]
    store_options: StoreOptions,
    /// Offer the store as slice 0 of a disk with a made-up label
    #[arg(long)]
    slice: bool,
    /// When a write is acknowledged, unless the client chooses
    #[arg(long, value_enum, default_value_t)]
    cache: Cache,
    /// The highest protocol version to agree to
    #[arg(long, value_name = "1.N", default_value = "1.2", value_parser = store::protocol)]
    #[serde(with = "version_text")]
    protocol: Version,
    /// The permissions of the socket, in octal
    #[arg(long, value_name = "MODE", default_value = "600", value_parser = values::socket_mode)]
    socket_mode: u32,
}

mod version_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use super::{Version, store};

    pub(super) fn serialize<S: Serializer>(version: &Version, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(version)
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(input: D) -> Result<Version, D::Error> {
        store::protocol(&String::deserialize(input)?).map_err(Error::custom)
    }
}

/// The options that a file gives for each disk instead.
const ONE_DISK: [&str; 13] = [
    "listen",
    "store",
    "read_only",
    "exclusive",
    "shared",
    "direct",
    "format",
    "block_size",
    "media",
    "slice",
    "cache",
    "protocol",
    "socket_mode",
];

#[derive(
    clap::ValueEnum,
    serde::Serialize,
    serde::Deserialize,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
)]
#[serde(rename_all = "lowercase")]
enum Cache {
    /// Once it is durable
    #[default]
    Writethrough,
    /// Once it is in the host's cache. Linux guests never flush it
    Writeback,
}

/// One disk on one channel.
#[derive(Debug, Clone, PartialEq, Eq)]
struct DiskConfig {
    channel: PathBuf,
    store: PathBuf,
    store_options: StoreOptions,
    export: ExportOptions,
    channel_origin: Origin,
    store_origin: Origin,
}

impl DiskConfig {
    fn open(&self) -> anyhow::Result<Service> {
        let disk = self.store_origin.blame(self.store_options.open(&self.store))?;
        self.channel_origin.blame(Service::listen(&self.channel, disk, &self.export))
    }
}

impl Arguments {
    fn disks(&self) -> anyhow::Result<Vec<DiskConfig>> {
        if let Some(path) = &self.config {
            return file::read(path, self.options.store_options.engine);
        }
        let store = self.store.clone().unwrap_or_default();
        let is_private = store.to_string_lossy().starts_with("mem:");
        anyhow::ensure!(
            self.listen.len() == 1 || !is_private,
            "a mem: store can have only one channel; use an image on tmpfs"
        );
        let disk = |channel: &PathBuf| self.options.config(channel.clone(), store.clone());
        Ok(self.listen.iter().map(disk).collect())
    }
}

impl DiskOptions {
    fn config(&self, channel: PathBuf, store: PathBuf) -> DiskConfig {
        let mut export = ExportOptions::default();
        (export.slice, export.write_cache) = (self.slice, self.cache == Cache::Writeback);
        (export.protocol, export.socket_mode) = (self.protocol, self.socket_mode);
        DiskConfig {
            channel,
            store,
            store_options: self.store_options.clone(),
            export,
            channel_origin: Origin::default(),
            store_origin: Origin::default(),
        }
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(serve)
}

fn serve(arguments: Arguments) -> anyhow::Result<()> {
    let disks = arguments.disks()?;
    if arguments.check {
        control::check(&disks)?;
        return cli::print_line(format_args!("the file is good; disks: {}", disks.len()));
    }
    let machine = arguments.machine.open(DeviceKind::DiskServer)?;
    let starting = arguments.daemon.prepare()?;
    // No disk is served unless all of them open.
    let services = disks.iter().map(DiskConfig::open).collect::<anyhow::Result<Vec<_>>>()?;
    let stop = starting.stop.clone();
    let server = arguments.workers.map_or_else(Server::default, Server::new);
    let host = Disks::new(server, arguments.options.store_options.engine);
    disks.iter().zip(services).try_for_each(|(disk, service)| host.start(disk, service))?;
    let count = disks.len();
    let running = starting.ready("vds", Roster::new(host.clone(), arguments.config, disks))?;
    match machine {
        Some(machine) => {
            machine.follow(md::Described { disks: host.clone(), common: arguments.options })?
        }
        None => tracing::info!("ready; disks: {count}"),
    }
    wait_for(&stop)?;
    drop(running);
    host.shut_down()
}

fn wait_for(stop: &Stop) -> std::io::Result<()> {
    let mut reactor = Reactor::new()?;
    reactor.wake_on(stop)?;
    while !stop.is_requested() {
        reactor.turn::<[Service]>(&mut [], None)?;
    }
    Ok(())
}
