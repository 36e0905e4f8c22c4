//! `vio-bridge`: the disk core behind other block interfaces.

mod control;
mod nbd;
mod ublk;
mod xen;

use std::process::ExitCode;

use crate::cli;

/// Serves any store, a remote vDisk included, through other block interfaces.
#[derive(clap::Parser)]
#[command(name = "vio-bridge", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Linux block devices, /dev/ublkbN
    Ublk(ublk::Arguments),
    /// An NBD server, for QEMU and its tools
    Nbd(nbd::Arguments),
    /// Block devices and SCSI hosts for Xen guests
    Xen(xen::Arguments),
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command }| match command {
        Command::Ublk(arguments) => ublk::run(arguments),
        Command::Nbd(arguments) => nbd::run(arguments),
        Command::Xen(arguments) => xen::run(arguments),
    })
}
