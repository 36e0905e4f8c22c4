//! What can be read of a running backend.

use std::fmt;

/// The state of one end of a XenBus device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum State {
    /// The node is missing, or holds no state.
    #[default]
    Unknown,
    /// Just created.
    Initialising,
    /// Waiting for the other end's parameters.
    InitWait,
    /// Its own parameters are published.
    Initialised,
    /// Ready for requests.
    Connected,
    /// Asked to close.
    Closing,
    /// Closed.
    Closed,
    /// Adding or removing SCSI units.
    Reconfiguring,
    /// Done with that.
    Reconfigured,
}

impl State {
    pub(super) fn parse(value: Option<&str>) -> Self {
        match value.unwrap_or_default() {
            "1" => Self::Initialising,
            "2" => Self::InitWait,
            "3" => Self::Initialised,
            "4" => Self::Connected,
            "5" => Self::Closing,
            "6" => Self::Closed,
            "7" => Self::Reconfiguring,
            "8" => Self::Reconfigured,
            _ => Self::Unknown,
        }
    }

    /// The value of a `state` node.
    pub(super) fn value(self) -> String {
        (self as u8).to_string()
    }

    /// Whether a frontend in this state has a ring, and wants it served.
    pub(super) fn is_active(self) -> bool {
        matches!(
            self,
            Self::Initialised | Self::Connected | Self::Reconfiguring | Self::Reconfigured
        )
    }
}

impl fmt::Display for State {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One block device or SCSI host of a guest.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// Its directory below `backend` in xenstore: the kind, the guest and the device's number.
    pub name: String,
    /// The guest's domain id.
    pub guest: u16,
    /// The stores that are open for it.
    pub stores: Vec<String>,
    /// Our state.
    pub state: State,
    /// The guest's state.
    pub frontend_state: State,
    /// Present while its rings are mapped.
    pub connection: Option<Connection>,
}

/// The rings of a device.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Connection {
    /// How many there are.
    pub queues: usize,
    /// The size of each.
    pub ring_pages: usize,
    /// How many data pages are mapped now.
    pub persistent_grants: usize,
    /// What has passed through them.
    pub counters: Counters,
}

/// Totals since a frontend connected to this process.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Requests that were answered.
    pub requests: u64,
    /// Those that were malformed, or that the store failed.
    pub failures: u64,
    /// Bytes that went to the guest.
    pub bytes_read: u64,
    /// Bytes that came from it.
    pub bytes_written: u64,
    /// The most segments in one request.
    pub most_segments: usize,
}

impl fmt::Display for Connection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { queues, ring_pages, persistent_grants, counters } = self;
        let Counters { requests, failures, most_segments, .. } = counters;
        write!(
            out,
            "queues={queues} ring_pages={ring_pages} persistent_grants={persistent_grants}"
        )?;
        write!(out, " requests={requests} failures={failures} most_segments={most_segments}")
    }
}
