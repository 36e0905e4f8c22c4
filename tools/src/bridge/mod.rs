//! `vio-bridge`: the disk core behind other block interfaces.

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
    /// Block devices and SCSI hosts for Xen guests
    Xen(xen::Arguments),
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command }| match command {
        Command::Xen(arguments) => xen::run(arguments),
    })
}
