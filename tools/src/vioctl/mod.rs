//! `vioctl`: the demo and other tasks that belong to no single daemon.

mod conformance;
mod demo;
mod doctor;
mod md;
mod metrics;
mod operate;
mod status;

use std::process::ExitCode;

use crate::cli;

/// Tools for the Logical Domains virtual I/O stack.
#[derive(clap::Parser)]
#[command(name = "vioctl", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a disk server, a switch and two guests in a temporary folder, and measure them
    Demo,
    #[command(flatten)]
    Operate(operate::Command),
    /// Say what this machine can do, and how to get what is missing
    Doctor(doctor::Arguments),
    /// Show a sun4v machine description.
    Md(md::Arguments),
    /// Check the hypercalls between two ldcdev devices against the answers of Sun's hypervisor.
    Conformance(conformance::Arguments),
}

/// Runs the program.
pub fn main() -> ExitCode {
    cli::run(|Arguments { command }| match command {
        Command::Demo => demo::run(),
        Command::Operate(command) => operate::run(command),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Md(arguments) => md::run(&arguments),
        Command::Conformance(arguments) => conformance::run(&arguments),
    })
}
