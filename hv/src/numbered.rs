//! The calls by number, for providers that pass registers to a real hypervisor.

use crate::{ChannelState, Direction, Hypercalls, Mapped, QueueState, Rights, Status, Table};

const TX_QCONF: u64 = 0xe0;
const TX_QINFO: u64 = 0xe1;
const TX_GET_STATE: u64 = 0xe2;
const TX_SET_QTAIL: u64 = 0xe3;
const RX_QCONF: u64 = 0xe4;
const RX_QINFO: u64 = 0xe5;
const RX_GET_STATE: u64 = 0xe6;
const RX_SET_QHEAD: u64 = 0xe7;
const SET_MAP_TABLE: u64 = 0xea;
const GET_MAP_TABLE: u64 = 0xeb;
const COPY: u64 = 0xec;
const MAPIN: u64 = 0xed;
const UNMAP: u64 = 0xee;
const REVOKE: u64 = 0xef;

/// `%o1` to `%o3` after a call.
pub(crate) type Results = [u64; 3];

pub(crate) trait Numbered {
    /// As [`Hypercalls::set_version`].
    fn negotiate(&mut self, group: u64, major: u64, minor: u64) -> Result<u64, Status>;

    /// Makes the fast trap `function`, with `%o0` to `%o4`.
    fn call(&self, function: u64, arguments: [u64; 5]) -> Result<Results, Status>;
}

pub(crate) fn outcome(
    status: u64,
    [first, second, third, ..]: [u64; 5],
) -> Result<Results, Status> {
    if status == 0 { Ok([first, second, third]) } else { Err(Status(status)) }
}

fn table([base, entries, _]: Results) -> Table {
    Table { base, entries }
}

fn queue_state([head, tail, state]: Results) -> QueueState {
    let channel = match state {
        1 => ChannelState::Up,
        2 => ChannelState::Reset,
        _ => ChannelState::Down,
    };
    QueueState { head, tail, channel }
}

impl<T: Numbered> Hypercalls for T {
    fn set_version(&mut self, group: u64, major: u64, minor: u64) -> Result<u64, Status> {
        self.negotiate(group, major, minor)
    }

    fn tx_qconf(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status> {
        self.call(TX_QCONF, [id, base, entries, 0, 0]).map(drop)
    }

    fn tx_qinfo(&self, id: u64) -> Result<Table, Status> {
        self.call(TX_QINFO, [id, 0, 0, 0, 0]).map(table)
    }

    fn tx_get_state(&mut self, id: u64) -> Result<QueueState, Status> {
        self.call(TX_GET_STATE, [id, 0, 0, 0, 0]).map(queue_state)
    }

    fn tx_set_qtail(&mut self, id: u64, tail: u64) -> Result<(), Status> {
        self.call(TX_SET_QTAIL, [id, tail, 0, 0, 0]).map(drop)
    }

    fn rx_qconf(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status> {
        self.call(RX_QCONF, [id, base, entries, 0, 0]).map(drop)
    }

    fn rx_qinfo(&self, id: u64) -> Result<Table, Status> {
        self.call(RX_QINFO, [id, 0, 0, 0, 0]).map(table)
    }

    fn rx_get_state(&mut self, id: u64) -> Result<QueueState, Status> {
        self.call(RX_GET_STATE, [id, 0, 0, 0, 0]).map(queue_state)
    }

    fn rx_set_qhead(&mut self, id: u64, head: u64) -> Result<(), Status> {
        self.call(RX_SET_QHEAD, [id, head, 0, 0, 0]).map(drop)
    }

    fn set_map_table(&mut self, id: u64, base: u64, entries: u64) -> Result<(), Status> {
        self.call(SET_MAP_TABLE, [id, base, entries, 0, 0]).map(drop)
    }

    fn get_map_table(&self, id: u64) -> Result<Table, Status> {
        self.call(GET_MAP_TABLE, [id, 0, 0, 0, 0]).map(table)
    }

    fn copy(
        &self,
        id: u64,
        direction: Direction,
        cookie: u64,
        local: u64,
        len: u64,
    ) -> Result<u64, Status> {
        self.call(COPY, [id, direction.0, cookie, local, len]).map(|[moved, ..]| moved)
    }

    fn mapin(&mut self, id: u64, cookie: u64) -> Result<Mapped, Status> {
        let [address, rights, _] = self.call(MAPIN, [id, cookie, 0, 0, 0])?;
        Ok(Mapped { address, rights: Rights::from_bits_truncate(rights as u8) })
    }

    fn unmap(&mut self, address: u64) -> Result<(), Status> {
        self.call(UNMAP, [address, 0, 0, 0, 0]).map(drop)
    }

    fn revoke(&mut self, id: u64, cookie: u64, revocation: u64) -> Result<(), Status> {
        self.call(REVOKE, [id, cookie, revocation, 0, 0]).map(drop)
    }
}
