//! `vioctl`: the demo and other tasks that belong to no single daemon.

use std::process::ExitCode;

use crate::cli;

/// Tools for the Logical Domains virtual I/O stack.
#[derive(clap::Parser)]
#[command(name = "vioctl", version)]
struct Arguments {}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments {}| Ok(()))
}
