//! `vdc`: the virtual disk client.

pub(crate) mod bench;
mod control;
pub(crate) mod copy;
mod files;
mod label;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use ldoms_vdisk::{BlockingDisk, Client, ClientOptions, TransferMode};
use ldoms_vio::wire::Version;

use crate::cli::{self, store, values};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// A virtual disk client for Logical Domains.
#[derive(clap::Parser)]
#[command(name = "vdc", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Options of every command")]
struct Common {
    /// The highest protocol version to offer
    #[arg(long, global = true, value_name = "1.N", default_value = "1.2", value_parser = store::protocol)]
    protocol: Version,
    /// How requests travel
    #[arg(long, global = true, value_enum, default_value = "dring")]
    mode: Mode,
    /// How long to wait for a server or an answer; 0 is for ever. Without it, a server must be
    /// there at the start, and is given 60 seconds afterwards
    #[arg(long, global = true, value_name = "SECONDS", value_parser = values::seconds)]
    timeout: Option<Duration>,
    /// Another channel to the same disk, for when one is lost
    #[arg(long, global = true, value_name = "CHANNEL")]
    failover: Vec<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// In a descriptor ring
    Dring,
    /// In the messages themselves
    Desc,
}

/// A command's channel, before its own arguments.
#[derive(clap::Args)]
struct On<T: clap::Args> {
    /// The server's socket, or a channel's device
    channel: PathBuf,
    #[command(flatten)]
    arguments: T,
}

#[derive(clap::Args)]
struct Nothing {}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the disk's size and what was negotiated
    Info(On<Nothing>),
    /// Copy bytes from the disk
    Read(On<files::ReadArguments>),
    /// Copy bytes to the disk; they are durable on exit 0
    Write(On<files::WriteArguments>),
    /// Show the Sun label or the GPT that is on the disk
    Label(On<Nothing>),
    /// Measure reads or writes at random offsets; writes destroy the disk's data
    Bench(On<bench::Arguments>),
    /// Give a range of blocks back to the storage
    Discard(On<control::DiscardArguments>),
    /// Make all acknowledged writes durable (FLUSH)
    Flush(On<Nothing>),
    /// Show the write cache, or turn it on or off (GET_WCE, SET_WCE)
    Cache(On<control::CacheArguments>),
    /// Show the table of contents that the server reports (GET_VTOC)
    Vtoc(On<Nothing>),
    /// Write a Sun label, from JSON as `vtoc` or `label` prints it (SET_VTOC)
    SetVtoc(On<label::Source>),
    /// Show the geometry that the server reports (GET_DISKGEOM)
    Geometry(On<Nothing>),
    /// Write a Sun label with another geometry, from JSON as `geometry` prints it (SET_DISKGEOM)
    SetGeometry(On<label::Source>),
    /// Show raw bytes of a GPT (GET_EFI)
    Efi(On<control::EfiArguments>),
    /// Write a GPT, from JSON as `label` prints it (SET_EFI)
    SetEfi(On<label::Source>),
    /// Show the device id (GET_DEVID)
    Devid(On<Nothing>),
    /// Measure the disk afresh (GET_CAPACITY)
    Capacity(On<Nothing>),
    /// Reset the disk, which ends exclusive access (RESET)
    Reset(On<Nothing>),
    /// Show whether this channel may use the disk (GET_ACCESS)
    Access(On<Nothing>),
    /// Take exclusive access and hold it, or give it up (SET_ACCESS)
    SetAccess(On<control::AccessArguments>),
    /// Run a SCSI command (SCSICMD)
    Scsi(On<control::ScsiArguments>),
}

type Report = anyhow::Result<serde_json::Value>;

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command, common }| match command {
        Command::Info(on) => common.run(on, |client, _| Ok(control::info(client.info()))),
        Command::Read(on) => files::read(open_disk(common.connect(&on, None)?)?, &on.arguments),
        // With the cache off, a lost server loses nothing, and the write can carry on.
        Command::Write(on) => {
            files::write(open_disk(common.connect(&on, Some(false))?)?, &on.arguments)
        }
        Command::Label(on) => common.run(on, |client, _| label::read(open_disk(client)?)),
        Command::Bench(on) => {
            common.run(on, |client, work| bench::report(open_disk(client)?, &work))
        }
        Command::Discard(on) => common.run(on, control::discard),
        Command::Flush(on) => common.run(on, control::flush),
        Command::Cache(on) => common.run(on, control::cache),
        Command::Vtoc(on) => common.run(on, |mut client, _| Ok(label::show_vtoc(&client.vtoc()?))),
        Command::SetVtoc(on) => common.run(on, label::set_vtoc),
        Command::Geometry(on) => {
            common.run(on, |mut client, _| label::show_geometry(client.geometry()?))
        }
        Command::SetGeometry(on) => common.run(on, label::set_geometry),
        Command::Efi(on) => common.run(on, control::efi),
        Command::SetEfi(on) => common.run(on, label::set_gpt),
        Command::Devid(on) => common.run(on, control::device_id),
        Command::Capacity(on) => common.run(on, control::capacity),
        Command::Reset(on) => common.run(on, control::reset),
        Command::Access(on) => common.run(on, |mut client, _| control::access(&mut client)),
        Command::SetAccess(on) => {
            control::set_access(common.connect(&on, None)?, &on.arguments, common.json)
        }
        Command::Scsi(on) => control::scsi(common.connect(&on, None)?, &on.arguments, common.json),
    })
}

impl Common {
    fn connect<T: clap::Args>(
        &self,
        on: &On<T>,
        write_cache: Option<bool>,
    ) -> anyhow::Result<Client> {
        let mut options = ClientOptions::default();
        options.protocol = self.protocol;
        options.mode =
            if self.mode == Mode::Dring { TransferMode::Ring } else { TransferMode::InBand };
        options.failover = self.failover.clone();
        options.timeout =
            Some(self.timeout.unwrap_or(DEFAULT_TIMEOUT)).filter(|time| !time.is_zero());
        options.wait_for_server = self.timeout.is_some();
        options.write_cache = write_cache;
        Ok(Client::connect(&on.channel, &options)?)
    }

    fn run<T: clap::Args>(
        &self,
        on: On<T>,
        command: impl FnOnce(Client, T) -> Report,
    ) -> anyhow::Result<()> {
        report::print(&command(self.connect(&on, None)?, on.arguments)?, self.json)
    }
}

pub(crate) fn open_disk(client: Client) -> anyhow::Result<BlockingDisk> {
    Ok(BlockingDisk::new(client.into_disk(&Default::default())?)?)
}
