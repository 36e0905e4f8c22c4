//! `vio-bridge ublk add` and `recover`: the two ways to become a device's server.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ldoms_bridge::ublk::{Config, DataPath, Driver, Ending, Recovery, Server};
use ldoms_vdisk::Disk;

use super::Device;
use crate::bridge::control::UblkDevice;
use crate::cli::store::StoreOptions;
use crate::{cli, daemon};

const USUAL_MOST_QUEUES: usize = 4;
/// Set for the process that `--background` starts.
const IN_BACKGROUND: &str = "VIO_BRIDGE_IN_BACKGROUND";

#[derive(clap::Args)]
pub(super) struct Add {
    #[command(flatten)]
    serving: Serving,
    /// The N of /dev/ublkbN [default: the lowest that is free]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..1 << 20))]
    id: Option<u32>,
    /// How many queues [default: one for each CPU up to 4 on a file or device, else 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    queues: Option<u16>,
    /// How many requests each queue holds
    #[arg(long, value_name = "N", default_value_t = Config::default().depth)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    depth: u16,
    /// How data moves [default: zero copy if the kernel and the store allow it, else copy]
    #[arg(long, value_name = "PATH", value_parser = one_of(DataPath::NAMES))]
    data_path: Option<DataPath>,
    /// What becomes of I/O when the server dies [default: reissue, where it is possible]
    #[arg(long, value_name = "FORM", value_parser = one_of(Recovery::NAMES))]
    recovery: Option<Recovery>,
    /// Add the device without root; this needs udev rules
    #[arg(long)]
    unprivileged: bool,
}

#[derive(clap::Args)]
pub(super) struct Recover {
    #[command(flatten)]
    device: Device,
    #[command(flatten)]
    serving: Serving,
    /// Accept a store other than the one that the device was added with
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
struct Serving {
    /// An image, a block device, mem:SIZE, ldc:CHANNEL or an NBD URI
    store: PathBuf,
    #[command(flatten)]
    store_options: StoreOptions,
    /// Return once the device is ready, and leave its server running
    #[arg(long)]
    background: bool,
    #[command(flatten)]
    daemon: daemon::Privileged,
}

fn one_of<T: Copy + Send + Sync>(names: &'static [(&str, T)]) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(names.iter().map(|named| named.0))
        .map(|name| names.iter().find(|named| named.0 == name).expect("it is a possible value").1)
}

impl Add {
    pub(super) fn run(self, driver: Driver) -> anyhow::Result<()> {
        let mut config = Config::default();
        (config.id, config.depth, config.unprivileged) = (self.id, self.depth, self.unprivileged);
        (config.data_path, config.recovery) = (self.data_path, self.recovery);
        if self.serving.store.to_string_lossy().starts_with("mem:") {
            let recovery = *config.recovery.get_or_insert(Recovery::None);
            ensure!(
                recovery == Recovery::None,
                "memory dies with its server; leave --recovery out"
            );
        }
        self.serving.serve(|| {
            let cpus = std::thread::available_parallelism().map_or(1, usize::from);
            let threads = self.queues.map_or(USUAL_MOST_QUEUES, usize::from).min(cpus);
            let disks = self.serving.open_disks(threads)?;
            config.queues = self.queues.unwrap_or(disks.len() as u16);
            Ok(Server::add(driver, disks, &config)?)
        })
    }
}

impl Recover {
    pub(super) fn run(self, driver: Driver) -> anyhow::Result<()> {
        let id = self.device.id;
        self.serving.serve(|| {
            // First, or a server that lives would be reported as a locked image.
            driver.check_recoverable(id)?;
            let disks = self.serving.open_disks(driver.status(id)?.queues.into())?;
            Ok(Server::recover(driver, id, disks, self.force)?)
        })
    }
}

impl Serving {
    /// A disk for each of `threads`, if the store can be opened that often; else one.
    fn open_disks(&self, threads: usize) -> anyhow::Result<Vec<Disk>> {
        let open = || self.store_options.open(&self.store);
        let first = open()?;
        let can_reopen = first.file().is_some() && !self.store_options.exclusive;
        let count = if can_reopen { threads } else { 1 };
        std::iter::once(Ok(first)).chain((1..count).map(|_| open())).collect()
    }

    fn serve(&self, start: impl FnOnce() -> anyhow::Result<Server>) -> anyhow::Result<()> {
        if self.background {
            if std::env::var_os(IN_BACKGROUND).is_none() {
                return start_in_background();
            }
            nix::unistd::setsid().context("cannot leave the terminal")?;
        }
        // From here on a signal waits: ending while the kernel reads the partition table would
        // hang the reader for good.
        let starting = self.daemon.prepare()?;
        run(start()?, &self.store.to_string_lossy(), starting)
    }
}

fn run(server: Server, name: &str, starting: daemon::Starting) -> anyhow::Result<()> {
    let (id, path) = (server.id(), server.path());
    let (stop, device) = (starting.stop.clone(), UblkDevice { id, store: name.into() });
    let announced = starting
        .ready("vio-bridge", device)
        .and_then(|running| cli::print_line(path.display()).map(|()| running));
    if announced.is_err() {
        stop.request();
    }
    if server.run(name, &stop)? == Ending::HandedOver {
        tracing::info!("{} waits for `vio-bridge ublk recover {id} {name}`", path.display());
    }
    announced.map(drop)
}

/// Runs this command again as a process of its own, and waits for the path that it prints.
fn start_in_background() -> anyhow::Result<()> {
    let mut server = Command::new(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .env(IN_BACKGROUND, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the server")?;
    match BufReader::new(server.stdout.take().expect("it is piped")).lines().next() {
        Some(path) => cli::print_line(path?),
        None => bail!("the server did not start ({})", server.wait()?),
    }
}
