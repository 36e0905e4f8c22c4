//! The vDisk server. A [`Service`] is one disk on one channel; a [`Server`] runs many of them.
//!
//! Reads and writes go straight between the guest's pages and the disk, many at a time. Every
//! other operation is a *job*: it waits for the earlier requests and runs alone, on a private copy
//! of its buffer. Answers leave in the order of the requests.

mod export;
mod guest;
mod job;
mod labels;
mod queue;
mod scsi;
mod service;
mod steps;
mod workers;

use std::path::PathBuf;

use ldoms_vio::wire::Version;
pub use service::Service;
pub use workers::Server;

use crate::{Properties, TransferMode, wire};

/// The longest read or write, and the longest buffer of any other operation but for its header.
const MAX_TRANSFER: usize = 1 << 20;

/// How a disk is offered. Start from `ExportOptions::default()` and set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExportOptions {
    /// Offer the store as slice 0 of a disk whose label is made up and cannot be changed.
    pub slice: bool,
    /// Start each connection with the write cache on. Linux's driver never flushes it.
    pub write_cache: bool,
    /// The highest protocol version to agree to.
    pub protocol: Version,
    /// The permissions of the channel's socket.
    pub socket_mode: u32,
}

impl Default for ExportOptions {
    fn default() -> Self {
        Self { slice: false, write_cache: false, protocol: wire::V1_2, socket_mode: 0o600 }
    }
}

/// What a service is doing.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ServiceStatus {
    /// The channel.
    pub channel: PathBuf,
    /// What was agreed with the client, while there is one.
    pub session: Option<(Version, TransferMode)>,
    /// The disk.
    pub properties: Properties,
    /// Whether writes are acknowledged before they are durable.
    pub write_cache: bool,
    /// Requests taken and not yet answered.
    pub in_flight: usize,
    /// Totals since the service began.
    pub counters: Counters,
}

/// Totals of one service.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Handshakes completed.
    pub sessions: u64,
    /// Sessions and handshakes that ended because a rule was broken.
    pub faults: u64,
    /// Requests answered.
    pub requests: u64,
    /// Those of them that failed.
    pub errors: u64,
    /// Bytes that BREAD moved.
    pub bytes_read: u64,
    /// Bytes that BWRITE moved.
    pub bytes_written: u64,
}
