//! The LDC calls of the sun4v hypervisor, as a trait.

use crate::{Rights, Status};

/// The API group that holds the LDC calls.
pub const LDC_GROUP: u64 = 0x101;

/// Negotiates for a provider that has only LDC 1.0, and says whether the group is then on.
#[cfg(feature = "std")]
pub(crate) fn grants_version_1(group: u64, major: u64) -> Result<bool, Status> {
    match (group, major) {
        (LDC_GROUP, 0 | 1) => Ok(major == 1),
        (LDC_GROUP, _) => Err(Status::ENOTSUPPORTED),
        _ => Err(Status::EINVAL),
    }
}

/// The size of a queue entry in bytes.
pub const PACKET_SIZE: usize = 64;

/// What the peer's receive queue says about a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ChannelState {
    /// The peer has no receive queue.
    Down = 0,
    /// The peer has a receive queue.
    Up = 1,
    /// The peer's receive queue is new. Only one call reports this, for either queue.
    Reset = 2,
}

/// A queue's ends, as byte offsets. It is empty when they are equal; one slot always stays free.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueueState {
    /// The oldest packet.
    pub head: u64,
    /// The first free slot.
    pub tail: u64,
    /// The state of the channel.
    pub channel: ChannelState,
}

/// Where a queue or map table is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Table {
    /// Its real address; meaningless when there are no entries.
    pub base: u64,
    /// Its number of entries; 0 if none is configured.
    pub entries: u64,
}

/// The direction of [`Hypercalls::copy`]. Like the hypervisor, it can hold a wrong value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Direction(pub u64);

impl Direction {
    /// From the peer's memory to ours.
    pub const IN: Self = Self(0);
    /// From our memory to the peer's.
    pub const OUT: Self = Self(1);
}

/// A page of the peer's, mapped in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mapped {
    /// The real address of the byte that the cookie named.
    pub address: u64,
    /// What the peer allows.
    pub rights: Rights,
}

/// The hypervisor's LDC interface, call for call.
///
/// `id` names a channel, and `base` and `local` are real addresses. Every call but
/// [`set_version`](Self::set_version) gives `EBADTRAP` until [`LDC_GROUP`] is negotiated.
pub trait Hypercalls {
    /// Negotiates an API group, and gives the minor version granted. Major 0 switches it off.
    fn set_version(&mut self, group: u64, major: u64, minor: u64) -> Result<u64, Status>;

    /// Places the transmit queue and drops what it held; 0 entries remove it.
    ///
    /// The length is a power of 2, and the queue is aligned to its size. Head and tail do not
    /// start at 0: read them back.
    fn tx_qconf(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status>;

    /// Where the transmit queue is.
    fn tx_qinfo(&self, id: u64) -> Result<Table, Status>;

    /// The transmit queue's ends, and the channel's state.
    fn tx_get_state(&mut self, id: u64) -> Result<QueueState, Status>;

    /// Sends the packets up to byte offset `tail`. They wait until the peer has room.
    fn tx_set_qtail(&mut self, id: u64, tail: u64) -> Result<(), Status>;

    /// As [`tx_qconf`](Self::tx_qconf), for the receive queue. The peer sees a reset.
    fn rx_qconf(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status>;

    /// Where the receive queue is.
    fn rx_qinfo(&self, id: u64) -> Result<Table, Status>;

    /// Pulls waiting packets from the peer, then gives the queue's ends and the channel's state.
    fn rx_get_state(&mut self, id: u64) -> Result<QueueState, Status>;

    /// Frees the received packets before byte offset `head`.
    fn rx_set_qhead(&mut self, id: u64, head: u64) -> Result<(), Status>;

    /// Binds the table of pages that we export; 0 entries unbind it.
    fn set_map_table(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status>;

    /// Where the map table is.
    fn get_map_table(&self, id: u64) -> Result<Table, Status>;

    /// Copies between the peer's page at `cookie` and our memory, and gives the bytes moved.
    ///
    /// It stops at the end of either page. Addresses and length are multiples of 8.
    fn copy(
        &self,
        id: u64,
        direction: Direction,
        cookie: u64,
        local: u64,
        len: u64,
    ) -> Result<u64, Status>;

    /// Maps the peer's page at `cookie` into our real address space.
    fn mapin(&mut self, id: u64, cookie: u64) -> Result<Mapped, Status>;

    /// Undoes [`mapin`](Self::mapin).
    fn unmap(&mut self, address: u64) -> Result<(), Status>;

    /// Takes back a page that the peer has mapped.
    fn revoke(&mut self, id: u64, cookie: u64, revocation: u64) -> Result<(), Status>;
}
