//! The vDisk client.
//!
//! From the bottom up: `slots` puts calls on one connection; `engine` keeps them until they are
//! answered, through any number of connections; [`Client`] waits for one call at a time, and
//! `store` makes the disk core's requests into calls.

mod blocking;
mod call;
mod engine;
mod probe;
mod scsi;
mod slots;
mod store;

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

pub use blocking::Client;
use ldoms_vio::ResetCause;
use ldoms_vio::wire::Version;
pub use scsi::ScsiReply;

use crate::wire::{self, Operation, Operations, Status};
use crate::{DiskError, Media};

/// How requests reach the server. It displays as the specification's name: `dring` or `desc`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum TransferMode {
    /// In a descriptor ring.
    #[default]
    Ring,
    /// In the messages themselves.
    InBand,
}

impl fmt::Display for TransferMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Ring { "dring" } else { "desc" })
    }
}

/// How to connect. Start from `ClientOptions::default()` and set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The highest protocol version to offer.
    pub protocol: Version,
    /// How requests reach the server.
    pub mode: TransferMode,
    /// More channels to the same disk, tried in turn when one is lost or fails a request.
    pub failover: Vec<PathBuf>,
    /// How long requests may go without a server, or without any answer, before they fail.
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
    /// At the start too, wait for a server that is absent or busy.
    pub wait_for_server: bool,
    /// Set the server's write cache on each connection. `None` leaves it as it is offered.
    pub write_cache: Option<bool>,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            protocol: wire::V1_2,
            mode: TransferMode::Ring,
            failover: Vec::new(),
            timeout: None,
            wait_for_server: false,
            write_cache: None,
        }
    }
}

/// What the server says of its disk.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskInfo {
    /// The agreed version.
    pub protocol: Version,
    /// The agreed mode.
    pub mode: TransferMode,
    /// Whether this is a bare slice, with no label. Few servers say so.
    pub is_slice: bool,
    /// The kind of medium.
    pub media: Media,
    /// In bytes.
    pub block_size: u32,
    /// In bytes. Below protocol 1.2, the block size.
    pub physical_block_size: u32,
    /// The size.
    pub blocks: u64,
    /// The longest read or write, in bytes.
    pub max_transfer: usize,
    /// What the server offers.
    pub operations: Operations,
    /// Whether writes are acknowledged before they are durable, if the server tells.
    pub write_cache: Option<bool>,
    /// Whether blocks can be given back.
    pub discard: bool,
    /// What tells this disk from others: its serial number or its device id, by the operation
    /// that gave it.
    name: Option<(Operation, Vec<u8>)>,
}

impl DiskInfo {
    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.blocks.saturating_mul(self.block_size.into())
    }

    /// Whether the server refuses changes.
    pub fn is_read_only(&self) -> bool {
        !self.operations.contains(Operation::BWRITE) || self.media != Media::Fixed
    }
}

/// Why a client could not connect, or a request of its failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The first connection failed.
    #[error("{}", name_channel(.0, .1))]
    Connect(PathBuf, ResetCause),
    /// Nothing was answered for this long. The text says what was last wrong.
    #[error("gave up after {0:?}: {1}")]
    Timeout(Duration, String),
    /// The server answered with this status.
    #[error("the server refused {0}: {1}")]
    Status(Operation, Status),
    /// The reply to this operation makes no sense.
    #[error("the server's reply to {0} is malformed")]
    Malformed(Operation),
    /// A buffer is longer than this, the most that the server takes.
    #[error("the request is longer than the {0} bytes that can be sent at once")]
    TooLong(usize),
    /// The server moved only part of a read or write.
    #[error("the range reaches past the end of the disk")]
    Short,
    /// A connection was lost while acknowledged writes were not known to be durable.
    #[error(
        "the server was lost while it held writes in its cache, and they may be gone; check the data, then open the disk again"
    )]
    LostWrites,
    /// The request's memory was [shared](crate::Disk::allocate) with a server that has been lost.
    #[error("the server that shared the request's memory was lost; start again")]
    LostMemory,
    /// The system failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn name_channel(channel: &std::path::Path, cause: &ResetCause) -> String {
    match cause {
        ResetCause::Unreachable(named) => named.to_string(),
        cause => format!("{}: {cause}", channel.display()),
    }
}

impl From<ClientError> for DiskError {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Short => Self::OutOfRange,
            ClientError::Status(_, Status::EROFS) => Self::ReadOnly,
            ClientError::Status(_, Status::EACCES) => Self::Conflict,
            ClientError::Status(_, Status::ENOSPC) => {
                Self::NoSpace(io::ErrorKind::StorageFull.into())
            }
            ClientError::Status(_, status) if status.is_unsupported() => Self::Unsupported,
            error => Self::Io(io::Error::other(error)),
        }
    }
}
