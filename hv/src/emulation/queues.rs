//! The transmit and receive queues, with the rules of Sun's hypervisor.
//!
//! Delivery is pulled: a sender only publishes how many packets it has queued, and the receiver
//! copies them out of the sender's memory. Packets are numbered for the life of an endpoint, and
//! packet `n` is in slot `n` modulo the queue's length.

use std::sync::atomic::{Ordering, fence};

use super::Peer;
use super::control::{Control, Field};
use crate::{PACKET_SIZE, RealMemory, Status, Table};

const SLOT: u64 = PACKET_SIZE as u64;
/// The most packets that one `rx_get_state` moves.
const PULL_LIMIT: u64 = 128;

/// Checks the arguments of a `qconf`, and moves `table` there.
fn place(table: &mut Table, memory: &RealMemory, base: u64, entries: u64) -> Result<(), Status> {
    if entries == 0 {
        table.entries = 0;
        return Ok(());
    }
    let size =
        entries.checked_mul(SLOT).filter(|size| size.is_power_of_two()).ok_or(Status::EINVAL)?;
    if !base.is_multiple_of(size) {
        return Err(Status::EBADALIGN);
    }
    memory.at(base, size)?;
    *table = Table { base, entries };
    Ok(())
}

/// Checks a byte offset into the queue at `table`, and gives its slot.
#[inline]
fn slot_at(table: Table, offset: u64) -> Result<u64, Status> {
    if !offset.is_multiple_of(SLOT) {
        return Err(Status::EBADALIGN);
    }
    Some(offset / SLOT).filter(|slot| *slot < table.entries).ok_or(Status::EINVAL)
}

/// What takes a packet number, or a difference of slots, to a slot.
#[inline]
fn slot_mask(table: Table) -> Result<u64, Status> {
    table.entries.checked_sub(1).ok_or(Status::EINVAL)
}

#[derive(Debug, Default)]
pub(super) struct TxQueue {
    pub(super) table: Table,
    generation: u64,
    /// The number of the oldest packet that we do not know to be taken.
    head: u64,
    sent: u64,
    /// It outlives the queue: the next one starts there, if it fits.
    tail_slot: u64,
}

impl TxQueue {
    pub(super) fn configure(
        &mut self,
        memory: &RealMemory,
        base: u64,
        entries: u64,
    ) -> Result<(), Status> {
        place(&mut self.table, memory, base, entries)?;
        if entries > 0 {
            self.tail_slot = if self.tail_slot < entries { self.tail_slot } else { 0 };
            self.sent = self.sent.next_multiple_of(entries) + self.tail_slot;
        }
        self.head = self.sent;
        Ok(())
    }

    pub(super) fn publish(&mut self, control: &Control) {
        control.set(Field::TxGeneration, self.generation + 1);
        // A reader that sees any later store, to a slot too, also sees the generation move.
        fence(Ordering::Release);
        control.set_table(Field::TxQueue, self.table);
        control.set(Field::TxFirst, self.head);
        control.set(Field::TxSent, self.sent);
        self.generation += 2;
        control.set(Field::TxGeneration, self.generation);
    }

    #[inline]
    fn head_by(&self, peer: Option<&Peer>) -> u64 {
        peer.map_or(self.head, |peer| peer.control.get(Field::RxTaken).clamp(self.head, self.sent))
    }

    #[inline]
    pub(super) fn note_taken(&mut self, peer: Option<&Peer>) {
        self.head = self.head_by(peer);
    }

    pub(super) fn has_new_space(&self, peer: &Peer) -> bool {
        self.head_by(Some(peer)) != self.head
    }

    #[inline]
    pub(super) fn ends(&self) -> Result<(u64, u64), Status> {
        Ok(((self.head & slot_mask(self.table)?) * SLOT, self.tail_slot * SLOT))
    }

    #[inline]
    pub(super) fn set_tail(
        &mut self,
        offset: u64,
        control: &Control,
        peer: Option<&Peer>,
    ) -> Result<(), Status> {
        let slot = slot_at(self.table, offset)?;
        let sent = self.sent + (slot.wrapping_sub(self.tail_slot) & slot_mask(self.table)?);
        // The peer's cache line is read only when what we knew is not enough.
        let fits = |head: u64| sent - head < self.table.entries;
        if sent == self.sent || !(fits(self.head) || fits(self.head_by(peer))) {
            return Err(Status::EINVAL);
        }
        (self.sent, self.tail_slot) = (sent, slot);
        control.set(Field::TxSent, sent);
        Ok(())
    }
}

#[derive(Debug, Default)]
pub(super) struct RxQueue {
    pub(super) table: Table,
    changes: u64,
    head_slot: u64,
    tail_slot: u64,
}

impl RxQueue {
    pub(super) fn configure(
        &mut self,
        memory: &RealMemory,
        base: u64,
        entries: u64,
    ) -> Result<(), Status> {
        let existed = self.table.entries > 0;
        place(&mut self.table, memory, base, entries)?;
        self.changes += u64::from(existed);
        if entries > 0 && self.tail_slot >= entries {
            self.tail_slot = 0;
        }
        self.head_slot = self.tail_slot;
        Ok(())
    }

    pub(super) fn publish(&self, control: &Control) {
        control.set(Field::RxState, self.changes << 1 | u64::from(self.table.entries > 0));
    }

    #[inline]
    pub(super) fn ends(&self) -> Result<(u64, u64), Status> {
        slot_mask(self.table).map(|_| (self.head_slot * SLOT, self.tail_slot * SLOT))
    }

    #[inline]
    pub(super) fn set_head(&mut self, offset: u64) -> Result<(), Status> {
        let (slot, mask) = (slot_at(self.table, offset)?, slot_mask(self.table)?);
        let held = self.tail_slot.wrapping_sub(self.head_slot) & mask;
        let freed = slot.wrapping_sub(self.head_slot) & mask;
        // Sun's hypervisor takes any offset while the queue is empty.
        if held > 0 && !(1..=held).contains(&freed) {
            return Err(Status::EINVAL);
        }
        self.head_slot = slot;
        Ok(())
    }

    pub(super) fn has_packets(&self, peer: &Peer) -> bool {
        self.table.entries > 0 && (self.head_slot != self.tail_slot || peer.waiting().is_some())
    }

    /// Moves packets from the peer's transmit queue to this one, and says whether any moved.
    #[inline]
    pub(super) fn pull(&mut self, memory: &RealMemory, peer: &mut Peer) -> Result<bool, Status> {
        let mask = slot_mask(self.table)?;
        let Some(waiting) = peer.waiting() else { return Ok(false) };
        let room = self.head_slot.wrapping_sub(self.tail_slot + 1) & mask;
        let count = waiting.count.min(room).min(PULL_LIMIT);
        for step in 0..count {
            let from = (waiting.first + step) & (waiting.queue.entries - 1);
            let to = (self.tail_slot + step) & mask;
            let packet = peer.memory.at(waiting.queue.base + from * SLOT, SLOT)?;
            let slot = memory.at(self.table.base + to * SLOT, SLOT)?;
            slot.copy_from(0, packet).map_err(|_| Status::ENORADDR)?;
        }
        // What we copied counts only if the queue was not replaced meanwhile.
        fence(Ordering::Acquire);
        if count == 0 || peer.control.get(Field::TxGeneration) != waiting.generation {
            return Ok(false);
        }
        self.tail_slot = (self.tail_slot + count) & mask;
        peer.packets_taken = waiting.first + count;
        Ok(true)
    }
}

/// Packets in the peer's transmit queue, which lies inside its memory.
struct Waiting {
    generation: u64,
    queue: Table,
    first: u64,
    count: u64,
}

impl Peer {
    /// A control page that makes no sense has no packets.
    #[inline]
    fn waiting(&self) -> Option<Waiting> {
        let generation = self.control.get(Field::TxGeneration);
        let first = self.control.get(Field::TxFirst).max(self.packets_taken);
        let count = self.control.get(Field::TxSent).checked_sub(first)?;
        let queue = self.control.table(Field::TxQueue);
        if generation & 1 == 1 || !(1..queue.entries).contains(&count) {
            return None;
        }
        self.memory.at(queue.base, queue.entries.checked_mul(SLOT)?).ok()?;
        Some(Waiting { generation, queue, first, count })
    }
}
