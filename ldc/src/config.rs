//! The settings of one end of a channel.

use ldoms_hv::{MAP_ENTRY_SIZE, PACKET_SIZE, PAGE_SIZE};

/// How packets carry data. Both ends must use the same mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// 64 bytes a packet, with no header and no handshake.
    Raw = 0,
    /// Numbered messages. All virtual I/O uses this mode.
    Unreliable = 1,
    /// A byte stream whose packets are acknowledged.
    Reliable = 3,
}

/// Who starts the handshake. Two ends that both open also get along.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Starts it whenever the channel comes up, as a guest does.
    Opens,
    /// Waits for the peer, as a service should: OpenBSD resets when openings cross. It starts the
    /// handshake itself only after two seconds without one.
    Answers,
}

/// The settings of a [`Channel`](crate::Channel).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Who starts the handshake.
    pub role: Role,
    /// Unreliable by default.
    pub mode: Mode,
    /// The length of each queue: a power of 2, from 2. 512 by default.
    pub queue_entries: usize,
    /// The longest message that the peer may send; 8192 bytes by default. In reliable mode, what
    /// we send is cut into messages of at most this length too.
    pub max_message: usize,
    /// Bytes that can be exported at one time, each export counting in whole pages.
    pub export_capacity: usize,
    /// What [observers](crate::trace) call the channel.
    pub name: String,
}

impl Config {
    /// The defaults, with nothing to export.
    pub fn new(role: Role) -> Self {
        Self {
            role,
            mode: Mode::Unreliable,
            queue_entries: 512,
            max_message: 8192,
            export_capacity: 0,
            name: String::new(),
        }
    }

    /// How much real memory to open the endpoint with.
    pub fn memory_size(&self) -> usize {
        self.layout().end
    }

    pub(crate) fn layout(&self) -> Layout {
        let queue = (self.queue_entries * PACKET_SIZE).next_multiple_of(PAGE_SIZE);
        let pages = self.export_capacity.div_ceil(PAGE_SIZE);
        let map_entries = pages.next_power_of_two().max(PAGE_SIZE / MAP_ENTRY_SIZE);
        let (bounce, map_table) = (2 * queue, 2 * queue + PAGE_SIZE);
        let exports = map_table + map_entries * MAP_ENTRY_SIZE;
        let end = exports + pages * PAGE_SIZE;
        Layout { rx_queue: queue, bounce, map_table, map_entries, exports, end }
    }
}

/// Offsets in real memory. The transmit queue comes first.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layout {
    pub(crate) rx_queue: usize,
    /// One page, for copies whose local side is misaligned or not in real memory.
    pub(crate) bounce: usize,
    pub(crate) map_table: usize,
    pub(crate) map_entries: usize,
    pub(crate) exports: usize,
    pub(crate) end: usize,
}
