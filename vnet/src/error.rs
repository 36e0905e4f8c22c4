//! Why a switch or a client could not do what it was asked.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;

use ldoms_hv::OpenError;

use crate::{InterfaceName, MacAddress};

/// A failure that ends an operation. What a peer does wrong later only resets its channel.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A channel could not be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A client's first handshake failed.
    #[error("{channel}: {reason}")]
    Connect {
        /// The channel to the switch.
        channel: PathBuf,
        /// What went wrong.
        reason: String,
    },
    /// A port's settings contradict each other or the switch's.
    #[error("{channel}: {problem}")]
    Settings {
        /// The port's channel.
        channel: PathBuf,
        /// What to change.
        problem: &'static str,
    },
    /// One address is configured twice.
    #[error(
        "{channel}: {address} is already in use on this switch; give each port its own MAC address"
    )]
    AddressTaken {
        /// The second port to have it.
        channel: PathBuf,
        /// The address.
        address: MacAddress,
    },
    /// A TAP could not be opened, or has stopped working.
    #[error("{name}: cannot use the TAP interface: {cause}{}", remedy(cause))]
    Tap {
        /// The interface.
        name: InterfaceName,
        /// What the system said.
        cause: io::Error,
    },
    /// The interface whose carrier is to be followed does not exist.
    #[error("{0}: there is no such interface to take the link state from; see `ip link`")]
    NoInterface(InterfaceName),
    /// An exchange with another station failed.
    #[error("{target}: {problem}")]
    Exchange {
        /// The other station.
        target: IpAddr,
        /// What went wrong.
        problem: &'static str,
    },
    /// A benchmark could not run, or its frames were damaged.
    #[error("{0}")]
    Bench(String),
    /// A stop was requested before the work was done.
    #[error("interrupted")]
    Stopped,
    /// The event loop failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    pub(crate) fn tap(name: &InterfaceName, cause: io::Error) -> Self {
        Self::Tap { name: name.clone(), cause }
    }
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(nix::libc::EPERM | nix::libc::EACCES) => {
            "; run as root, or make it first with `ip tuntap add mode tap user USER`"
        }
        Some(nix::libc::EBUSY) => "; another program or port has it, so choose another name",
        Some(nix::libc::EINVAL) => "; another kind of interface has that name",
        Some(nix::libc::ENOENT) => "; /dev/net/tun is missing, so load the tun module",
        Some(nix::libc::EBADFD | nix::libc::EFAULT) => "; it has been deleted",
        _ => "",
    }
}
