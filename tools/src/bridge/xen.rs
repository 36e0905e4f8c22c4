//! `vio-bridge xen`: the backend, and the commands that give it disks to serve.

use std::io;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use clap::value_parser;
use ldoms_bridge::xen::{Address, Attachment, Backend, Config, Toolstack};

use crate::cli::store::{self, StoreOptions};
use crate::cli::values;
use crate::daemon;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Serve every disk that is attached through this domain
    ///
    /// SIGTERM ends it in a way that guests do not notice: their requests wait for the next start.
    Serve(Serve),
    /// Give a guest a disk
    Attach(Attach),
    /// Take a disk from a guest
    Detach(Detach),
}

#[derive(clap::Args)]
struct Serve {
    /// The most rings of a block device
    #[arg(long, value_name = "N", default_value_t = Config::default().max_queues, value_parser = value_parser!(u8).range(1..=64))]
    max_queues: u8,
    /// The most pages of such a ring, as a power of two
    #[arg(long, value_name = "N", default_value_t = Config::default().max_ring_order, value_parser = value_parser!(u8).range(0..=4))]
    max_ring_order: u8,
    /// The most data pages that stay mapped for a block device; with 0, all data is copied
    #[arg(long, value_name = "N", default_value_t = Config::default().persistent_grants)]
    persistent_grants: u16,
    /// The most threads that serve rings [default: one for each processor]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    /// How often each store is asked for its size
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = interval)]
    measure_interval: Duration,
    #[command(flatten)]
    daemon: daemon::Privileged,
}

/// One disk of one guest.
#[derive(clap::Args)]
struct Place {
    /// The guest's name or domain id
    domain: String,
    /// A block device such as xvdb, or a SCSI unit HOST:0:TARGET:LUN such as 0:0:0:1
    device: Address,
    /// The driver domain in which the backend runs [default: dom0]
    #[arg(long, value_name = "DOMAIN")]
    backend: Option<String>,
    /// How long to wait for the backend or the guest
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = values::seconds)]
    timeout: Duration,
}

#[derive(clap::Args)]
struct Attach {
    #[command(flatten)]
    place: Place,
    /// An image file, a block device, mem:SIZE, ldc:CHANNEL or an NBD URI
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    store: String,
    #[command(flatten)]
    options: StoreOptions,
    /// When a write is answered
    #[arg(long, value_enum, default_value_t)]
    cache: Cache,
    /// Do not offer this block device persistent grants
    #[arg(long)]
    no_persistent_grants: bool,
}

#[derive(clap::ValueEnum, Clone, Copy, Default, PartialEq)]
enum Cache {
    /// Once it is durable
    Writethrough,
    /// Once the store has it. The guest is told of the cache, and flushes it
    #[default]
    Writeback,
}

#[derive(clap::Args)]
struct Detach {
    #[command(flatten)]
    place: Place,
    /// Do not wait for the guest, which loses what it has not written yet
    #[arg(long)]
    force: bool,
}

pub(super) fn run(Arguments { command }: Arguments) -> anyhow::Result<()> {
    match command {
        Command::Serve(arguments) => serve(&arguments),
        Command::Attach(arguments) => attach(arguments),
        Command::Detach(Detach { place, force }) => {
            let (mut toolstack, guest) = place.find()?;
            Ok(toolstack.detach(guest, place.device, force)?)
        }
    }
}

fn serve(arguments: &Serve) -> anyhow::Result<()> {
    let mut config = Config::default();
    (config.max_queues, config.max_ring_order) = (arguments.max_queues, arguments.max_ring_order);
    config.persistent_grants = arguments.persistent_grants;
    config.workers = arguments.workers.unwrap_or(config.workers);
    config.measure_interval = arguments.measure_interval;

    let starting = arguments.daemon.prepare()?;
    let stop = starting.stop.clone();
    let backend = Backend::new(config, |name, options| {
        store::open(Path::new(name), options)
            .map_err(|error| io::Error::other(format!("{error:#}")))
    })?;
    let _running = starting.ready("vio-bridge", backend.monitor())?;
    tracing::info!("serving Xen guests");
    Ok(backend.run(&stop)?)
}

fn attach(
    Attach { place, store, options, cache, no_persistent_grants }: Attach,
) -> anyhow::Result<()> {
    let (mut toolstack, guest) = place.find()?;
    let store = if place.backend.is_some() { store } else { absolute_store(&store)? };
    let mut disk = Attachment::new(store, options.options());
    (disk.write_cache, disk.persistent_grants) = (cache == Cache::Writeback, !no_persistent_grants);
    Ok(toolstack.attach(guest, place.device, &disk)?)
}

impl Place {
    /// The toolstack for the backend's domain, and the guest's id.
    fn find(&self) -> anyhow::Result<(Toolstack, u16)> {
        let mut toolstack = Toolstack::open(self.timeout)?;
        if let Some(name) = &self.backend {
            let backend = toolstack.find_domain(name)?;
            toolstack.set_backend(backend);
        }
        let guest = toolstack.find_domain(&self.domain)?;
        Ok((toolstack, guest))
    }
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = Some(values::seconds(text)?).filter(|it| *it >= Duration::from_millis(10));
    interval.ok_or_else(|| "expected at least 0.01 seconds".into())
}

/// The name under which the backend, in its own working directory, finds the same store.
fn absolute_store(store: &str) -> anyhow::Result<String> {
    let whole = crate::cli::store::resolve(&std::env::current_dir()?, store)?;
    let text = whole.to_str().map(str::to_owned);
    text.with_context(|| format!("{whole:?} is not UTF-8; use another path"))
}
