//! The commands that talk to a running daemon.

use std::path::PathBuf;

use anyhow::Context;
use serde_json::json;

use super::{metrics, status};
use crate::daemon::control::{self, Request};
use crate::{cli, vds, vsw};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show a daemon's disks or ports: state, protocol, mode, counters and drops
    Status {
        #[command(flatten)]
        daemon: Daemon,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print a daemon's counters in Prometheus's text format
    Metrics(Daemon),
    /// Have a daemon read its configuration file again, as SIGHUP does, and say what changed
    Reload(Daemon),
    /// Have vds serve one more disk
    AddDisk {
        #[command(flatten)]
        daemon: Daemon,
        #[command(flatten)]
        disk: vds::NewDisk,
    },
    /// Have vds finish a disk's requests, sync it and close it
    RemoveDisk(Removal),
    /// Give vsw one more port
    AddPort {
        #[command(flatten)]
        daemon: Daemon,
        /// CHANNEL[,pvid=N][,vid=N:N][,mac=MAC][,...], as for vsw --port
        #[arg(value_name = "CHANNEL", value_parser = port)]
        port: String,
    },
    /// Have vsw close a port
    RemovePort(Removal),
}

#[derive(clap::Args)]
pub(super) struct Daemon {
    /// The daemon's control socket
    #[arg(long, value_name = "SOCKET")]
    control: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Removal {
    #[command(flatten)]
    daemon: Daemon,
    /// The channel's path, or its name in `vioctl status`
    channel: PathBuf,
}

fn port(text: &str) -> Result<String, String> {
    vsw::port_option(text).map(|_| text.into())
}

pub(super) fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status { daemon, json } => {
            let status = control::call(&daemon.control, &Request::Status)?;
            cli::print_line(if json { cli::json(&json!(status)) } else { status::tables(&status) })
        }
        Command::Metrics(daemon) => {
            cli::print_line(metrics::text(&control::call(&daemon.control, &Request::Status)?))
        }
        Command::Reload(daemon) => {
            let changes: String = control::call(&daemon.control, &Request::Reload)?;
            cli::print_line(cli::printable(&changes))
        }
        Command::AddDisk { daemon, disk } => daemon.add("disk", disk),
        Command::AddPort { daemon, port } => daemon.add("port", port),
        Command::RemoveDisk(removal) => removal.run("disk"),
        Command::RemovePort(removal) => removal.run("port"),
    }
}

impl Daemon {
    fn add(&self, kind: &str, settings: impl serde::Serialize) -> anyhow::Result<()> {
        let settings = serde_json::to_value(settings)?;
        control::call(&self.control, &Request::Add { kind: kind.into(), settings, folder: here()? })
    }
}

impl Removal {
    fn run(self, kind: &str) -> anyhow::Result<()> {
        let request = Request::Remove { kind: kind.into(), channel: self.channel, folder: here()? };
        control::call(&self.daemon.control, &request)
    }
}

/// Paths mean what they mean to the user, wherever the daemon was started.
fn here() -> anyhow::Result<PathBuf> {
    std::env::current_dir().context("the current folder is gone; change to another")
}
