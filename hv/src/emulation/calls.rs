//! The hypercalls of an emulated endpoint.

use super::control::Field;
use super::{Emulated, Peer, pages};
use crate::{Direction, Endpoint, Hypercalls, Mapped, PAGE_SIZE, QueueState, Status, Table, Wake};

impl Emulated {
    #[inline]
    fn check_api(&self) -> Result<(), Status> {
        if self.negotiated { Ok(()) } else { Err(Status::EBADTRAP) }
    }

    #[inline]
    fn check_channel(&self, id: u64) -> Result<(), Status> {
        self.check_api()?;
        if id == self.channel() { Ok(()) } else { Err(Status::ECHANNEL) }
    }

    /// A peer that is not there has no map table.
    #[inline]
    pub(super) fn peer(&self) -> Result<&Peer, Status> {
        self.connection.peer.as_ref().ok_or(Status::ENOMAP)
    }
}

impl Hypercalls for Emulated {
    fn set_version(&mut self, group: u64, major: u64, _minor: u64) -> Result<u64, Status> {
        self.negotiated = crate::hypercall::grants_version_1(group, major)?;
        Ok(0)
    }

    fn tx_qconf(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status> {
        self.check_channel(id)?;
        self.tx.configure(&self.memory, base, entries)?;
        self.tx.publish(&self.connection.control);
        Ok(())
    }

    fn tx_qinfo(&self, id: u64) -> Result<Table, Status> {
        self.check_channel(id).map(|()| self.tx.table)
    }

    fn tx_get_state(&mut self, id: u64) -> Result<QueueState, Status> {
        self.check_channel(id)?;
        self.tx.note_taken(self.connection.peer.as_ref());
        let (head, tail) = self.tx.ends()?;
        Ok(QueueState { head, tail, channel: self.connection.report_state() })
    }

    fn tx_set_qtail(&mut self, id: u64, tail: u64) -> Result<(), Status> {
        self.check_channel(id)?;
        self.tx.set_tail(tail, &self.connection.control, self.connection.peer.as_ref())?;
        self.connection.wake_peer(Wake::PACKETS);
        Ok(())
    }

    fn rx_qconf(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status> {
        self.check_channel(id)?;
        self.rx.configure(&self.memory, base, entries)?;
        self.rx.publish(&self.connection.control);
        self.connection.wake_peer(Wake::empty());
        Ok(())
    }

    fn rx_qinfo(&self, id: u64) -> Result<Table, Status> {
        self.check_channel(id).map(|()| self.rx.table)
    }

    fn rx_get_state(&mut self, id: u64) -> Result<QueueState, Status> {
        self.check_channel(id)?;
        if let Some(peer) = &mut self.connection.peer
            && self.rx.pull(&self.memory, peer)?
        {
            self.connection.control.set(Field::RxTaken, peer.packets_taken);
            self.connection.wake_peer(Wake::SPACE);
        }
        let (head, tail) = self.rx.ends()?;
        // Read after the pull, so that no packet is seen before the reset that preceded it.
        Ok(QueueState { head, tail, channel: self.connection.report_state() })
    }

    fn rx_set_qhead(&mut self, id: u64, head: u64) -> Result<(), Status> {
        self.check_channel(id)?;
        self.rx.set_head(head)
    }

    fn set_map_table(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status> {
        self.check_api()?;
        if !base.is_multiple_of(64) {
            return Err(Status::EBADALIGN);
        }
        self.check_channel(id)?;
        self.map_table = pages::map_table(&self.memory, base, entries)?;
        self.connection.control.set_table(Field::MapTable, self.map_table);
        Ok(())
    }

    fn get_map_table(&self, id: u64) -> Result<Table, Status> {
        self.check_channel(id).map(|()| self.map_table)
    }

    fn copy(
        &self,
        id: u64,
        direction: Direction,
        cookie: u64,
        local: u64,
        len: u64,
    ) -> Result<u64, Status> {
        self.check_api()?;
        if !(cookie | local | len).is_multiple_of(8) {
            return Err(Status::EBADALIGN);
        }
        if direction.0 > Direction::OUT.0 || len.cast_signed() <= 0 {
            return Err(Status::EINVAL);
        }
        self.check_channel(id)?;
        let to_page_end = PAGE_SIZE as u64 - local % PAGE_SIZE as u64;
        let local = self.memory.at(local, len).and(self.memory.at(local, len.min(to_page_end)))?;
        self.peer()?.copy(direction, cookie, local)
    }

    fn mapin(&mut self, id: u64, cookie: u64) -> Result<Mapped, Status> {
        self.check_channel(id)?;
        let (page, rights) = self.peer()?.mappable_page(cookie)?;
        self.map_ins.insert(cookie, page, rights)
    }

    fn unmap(&mut self, address: u64) -> Result<(), Status> {
        self.check_api()?;
        self.map_ins.remove(address)
    }

    fn revoke(&mut self, _id: u64, _cookie: u64, _revocation: u64) -> Result<(), Status> {
        self.check_api().and(Err(Status::ENOTSUPPORTED))
    }
}
