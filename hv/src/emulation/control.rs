//! The control page: the hypervisor's state for one endpoint, published for its peer.
//!
//! An end writes only its own page and reads only the peer's. It keeps its state in private
//! memory too, so a peer that scribbles on our page misleads nobody but itself.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use crate::{PAGE_SIZE, SharedRegion, Table};

/// Byte offsets of the big-endian words. Those that change often have cache lines of their own.
#[derive(Debug, Clone, Copy)]
pub(super) enum Field {
    /// Odd while the transmit queue is being replaced; then the next even number.
    TxGeneration = 0,
    TxQueue = 8,
    /// The number of the first packet of this generation.
    TxFirst = 16,
    /// Bit 0: there is a receive queue. Above it: how often one was replaced or removed.
    RxState = 24,
    MapTable = 32,
    /// The number of the next packet to be sent.
    TxSent = 128,
    /// The number of the peer's next packet to be taken.
    RxTaken = 256,
    /// Low byte: the events that should wake us. Above it: a count of our sleeps.
    Sleep = 384,
}

/// Tables are aligned to 64 bytes, which leaves these bits for the logarithm of their length.
const ORDER_MASK: u64 = 63;

#[derive(Debug)]
pub(super) struct Control(SharedRegion);

impl Control {
    pub(super) fn new() -> io::Result<(Self, OwnedFd)> {
        SharedRegion::sealed(PAGE_SIZE).map(|(region, memfd)| (Self(region), memfd))
    }

    pub(super) fn map(memfd: BorrowedFd<'_>) -> io::Result<Self> {
        SharedRegion::map_sealed(memfd, PAGE_SIZE).map(Self)
    }

    #[inline]
    pub(super) fn get(&self, field: Field) -> u64 {
        u64::from_be(self.0.load(field as usize).expect("every field is inside the page"))
    }

    #[inline]
    pub(super) fn set(&self, field: Field, value: u64) {
        self.0.store(field as usize, value.to_be()).expect("every field is inside the page");
    }

    #[inline]
    pub(super) fn table(&self, field: Field) -> Table {
        let word = self.get(field);
        Table { base: word & !ORDER_MASK, entries: (1 << (word & ORDER_MASK)) >> 1 }
    }

    pub(super) fn set_table(&self, field: Field, table: Table) {
        self.set(
            field,
            table.entries.checked_ilog2().map_or(0, |log| table.base | u64::from(log + 1)),
        );
    }
}
