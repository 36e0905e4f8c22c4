//! `vio-bridge ublk`: Linux block devices.

mod list;
mod serve;

use std::os::unix::fs::lchown;
use std::time::Duration;

use anyhow::Context;
use ldoms_bridge::ublk::Driver;

use crate::cli::{print_line, values};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// How long to wait for the kernel, or for a device's server
    #[arg(long, global = true, value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = values::seconds)]
    timeout: Duration,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a block device, print its path when it is ready, and serve it
    Add(serve::Add),
    /// Serve a device whose server has died or was quiesced
    Recover(serve::Recover),
    /// Show all ublk devices
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give a device the size that its store has now, and print that
    Resize(Device),
    /// End a device's server without failing a request; the device waits for `recover`
    Quiesce(Device),
    /// Remove a device, with or without a server
    Remove {
        #[command(flatten)]
        device: Device,
        /// Even if it is mounted
        #[arg(long)]
        force: bool,
    },
    /// For udev: give the node of an unprivileged device to the user who added it
    Grant {
        /// The kernel's name for the node: ublkc0, ublkb0 or ublkb0p1
        #[arg(value_parser = node)]
        node: (String, u32),
    },
}

#[derive(clap::Args)]
struct Device {
    /// The device's number or path: 0 or /dev/ublkb0
    #[arg(value_name = "DEVICE", value_parser = device_id)]
    id: u32,
}

fn device_id(text: &str) -> Result<u32, String> {
    let name = text.strip_prefix("/dev/").unwrap_or(text);
    let number = name.strip_prefix("ublkb").unwrap_or(name);
    number
        .parse()
        .map_err(|_| "expected a device's number or path, such as 0 or /dev/ublkb0".into())
}

/// The path of a node, and the number of its device.
fn node(name: &str) -> Result<(String, u32), String> {
    let id = || {
        let numbers = name.strip_prefix("ublkb").or(name.strip_prefix("ublkc"))?;
        let (id, partition) = numbers.split_once('p').unwrap_or((numbers, "0"));
        partition.parse::<u32>().and(id.parse()).ok()
    };
    Ok((format!("/dev/{name}"), id().ok_or("expected a name such as ublkc0 or ublkb0p1")?))
}

pub(super) fn run(Arguments { command, timeout }: Arguments) -> anyhow::Result<()> {
    let driver = Driver::open(timeout)?;
    match command {
        Command::Add(add) => add.run(driver),
        Command::Recover(recover) => recover.run(driver),
        Command::List { json } => list::run(&driver, json),
        Command::Resize(device) => print_line(driver.resize(device.id)?),
        Command::Quiesce(device) => Ok(driver.hand_over(device.id)?),
        Command::Remove { device, force } => Ok(driver.remove(device.id, force)?),
        Command::Grant { node: (path, id) } => {
            let Some((user, group)) = driver.owner(id)? else { return Ok(()) };
            lchown(&path, Some(user), Some(group))
                .with_context(|| format!("cannot give {path} away"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_of_ublk_nodes_are_taken() {
        assert_eq!(["12", "ublkb12", "/dev/ublkb12"].map(device_id), [Ok(12), Ok(12), Ok(12)]);
        assert!(["/dev/sda", "/dev/ublkb0p1", "-1"].iter().all(|text| device_id(text).is_err()));
        assert_eq!(node("ublkb3p1"), Ok(("/dev/ublkb3p1".into(), 3)));
        assert!(["sda", "ublkc", "ublkb0p/../sda"].iter().all(|name| node(name).is_err()));
    }
}
