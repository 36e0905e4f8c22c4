//! Any disk as a Linux block device, `/dev/ublkbN`. It needs Linux 6.5 or later.
//!
//! A [`Server`] makes a device or takes one over, and serves it. The [`Driver`] lists, resizes,
//! quiesces and removes devices from any process.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use ldoms_bridge::ublk::{Config, Driver, Server};
//! use ldoms_vdisk::{Disk, Options};
//! use ldoms_vio::reactor::Stop;
//!
//! let disk = Disk::open("disk.img", &Options::default())?;
//! let driver = Driver::open(Duration::from_secs(30))?;
//! let server = Server::add(driver, vec![disk], &Config::default())?;
//! println!("{}", server.path().display());
//! server.run("disk.img", &Stop::new()?)?;
//! # Ok::<(), std::io::Error>(())
//! ```

mod abi;
mod config;
mod control;
mod crew;
mod mailbox;
mod manage;
mod ring;
mod server;
mod translate;
mod worker;

use std::io::{self, ErrorKind};
use std::time::Duration;

pub use config::{Config, DataPath, Recovery};
pub use control::Driver;
pub use manage::{State, Status};
pub use server::{Ending, Server};

/// How often to look for a change that nothing announces.
const RETRY: Duration = Duration::from_millis(10);

fn page_size() -> usize {
    let size = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE);
    size.ok().flatten().expect("every system has a page size") as usize
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, why.into())
}

fn unsupported(why: String) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, why)
}

fn explain(doing: &str, cause: &io::Error, remedy: &str) -> io::Error {
    io::Error::new(cause.kind(), format!("{doing}: {cause}; {remedy}"))
}
