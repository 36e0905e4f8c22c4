//! `vio-bridge`: the disk core behind other block interfaces.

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
enum Command {}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command }| match command {})
}
