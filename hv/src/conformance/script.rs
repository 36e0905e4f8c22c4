//! The calls behind each line of `answers.txt`.

use core::fmt;

use super::Side::{self, A, B};
use super::{Judge, Subject};
use crate::{Direction, Hypercalls, LDC_GROUP, QueueState, Status, Table};

/// Addresses here are those of the recording, whose memory began at `RAM`. They are moved to the
/// subject's memory on the way in, and back on the way out.
const RAM: u64 = 0x8000_0000;
const OUTSIDE_RAM: u64 = 0x1_0000;
const A_TX: u64 = 0x8030_0000;
const A_RX: u64 = 0x8031_0000;
const B_TX: u64 = 0x8032_0000;
const B_RX: u64 = 0x8033_0000;
const MAP_TABLE: u64 = 0x8034_0000;
const EXPORTED: u64 = 0x8040_0000;
const LOCAL: u64 = 0x8050_0000;
/// Where a provider maps a page in is its own business.
const RECORDED_MAP_IN: u64 = 0x40_0000_0000;
const PAGE: u64 = 8192;

#[derive(Clone, Copy)]
enum Call {
    Version(u64, u64),
    BadChannel,
    TxConf(u64, u64),
    TxInfo,
    TxState,
    SetTail(u64),
    RxConf(u64, u64),
    RxInfo,
    RxState,
    SetHead(u64),
    SetMap(u64, u64),
    GetMap,
    Copy { direction: u64, cookie: u64, local: u64, len: u64 },
    MapIn(u64),
    Revoke(u64),
    Unmap,
}

use Call::*;

const fn copy_in(cookie: u64, local: u64, len: u64) -> Call {
    Copy { direction: Direction::IN.0, cookie, local, len }
}

const fn copy_out(cookie: u64) -> Call {
    Copy { direction: Direction::OUT.0, cookie, local: LOCAL, len: 8 }
}

pub(super) fn run(subject: &mut dyn Subject, judge: &mut Judge<'_>) {
    let mut script = Script { subject, judge, mapped: 0 };
    script.negotiation();
    script.configuration();
    script.delivery();
    script.queue_ends();
    script.resets();
    script.map_table();
    script.copies();
    script.mapping();
}

struct Script<'a, 'b> {
    subject: &'a mut dyn Subject,
    judge: &'a mut Judge<'b>,
    mapped: u64,
}

impl Script<'_, '_> {
    fn negotiation(&mut self) {
        self.check("tx_qinfo before set_version", A, TxInfo);
        self.check("set_version ldc 2.0", A, Version(2, 0));
        self.check("set_version ldc 1.1", A, Version(1, 1));
        self.check("set_version ldc 1.0", A, Version(1, 0));
        self.quietly(B, Version(1, 0));
        self.check("bad channel", A, BadChannel);
    }

    fn configuration(&mut self) {
        self.check("tx_qinfo unconf", A, TxInfo);
        self.check("tx_state unconf", A, TxState);
        self.check("rx_state unconf", A, RxState);
        self.check("set_qtail unconf", A, SetTail(64));
        self.check("set_qhead unconf", A, SetHead(64));
        self.check("tx_qconf n=3", A, TxConf(A_TX, 3));
        self.check("rx_qconf n=3", A, RxConf(A_RX, 3));
        self.check("tx_qconf n=1", A, TxConf(A_TX, 1));
        self.check("tx_qconf n=2", A, TxConf(A_TX, 2));
        self.check("tx_qconf n=65536", A, TxConf(RAM, 65536));
        self.check("tx_qconf n=4 base+64", A, TxConf(A_TX + 64, 4));
        self.check("rx_qconf n=4 base+64", A, RxConf(A_RX + 64, 4));
        self.check("tx_qconf outside RAM", A, TxConf(OUTSIDE_RAM, 4));
        self.check("A tx_qconf 4", A, TxConf(A_TX, 4));
        self.check("A rx_qconf 4", A, RxConf(A_RX, 4));
        self.check("A tx_qinfo", A, TxInfo);
        self.check("A rx_qinfo", A, RxInfo);
    }

    fn delivery(&mut self) {
        self.check("A tx_state peer unconf", A, TxState);
        self.check("A rx_state peer unconf", A, RxState);
        for slot in 0..4 {
            self.poke(A, A_TX + 64 * slot, 0x1110 + slot);
            self.poke(A, A_TX + 64 * slot + 56, 0x2220 + slot);
        }
        self.check("A send peer unconf", A, SetTail(64));
        self.check("A tx_state", A, TxState);
        self.check("B tx_qconf", B, TxConf(B_TX, 4));
        self.check("A tx_state peer tx only", A, TxState);
        self.check("B rx_qconf", B, RxConf(B_RX, 4));
        self.check("A tx_state peer conf, not polled", A, TxState);
        self.peek("B rxq[0] before poll", B, B_RX);
        self.check("B rx_state", B, RxState);
        self.peek("B rxq[0]", B, B_RX);
        self.peek("B rxq[56]", B, B_RX + 56);
        self.check("A tx_state after poll", A, TxState);
    }

    fn queue_ends(&mut self) {
        self.check("set_qtail misaligned", A, SetTail(65));
        self.check("set_qtail = size", A, SetTail(256));
        self.check("set_qtail unchanged", A, SetTail(64));
        self.check("set_qhead misaligned", B, SetHead(8));
        self.check("set_qhead = size", B, SetHead(256));
        self.check("set_qhead past tail", B, SetHead(128));
        self.check("set_qhead unchanged, nonempty", B, SetHead(0));
        self.check("set_qhead 64", B, SetHead(64));
        self.check("set_qhead unchanged, empty", B, SetHead(64));
        self.check("set_qhead past tail, empty", B, SetHead(128));
        self.check("B rx_state", B, RxState);
        self.check("set_qhead back", B, SetHead(64));
        self.check("B rx_state", B, RxState);
        self.check("A send 3", A, SetTail(0));
        self.check("A send into full txq", A, SetTail(64));
        self.check("A tail backwards", A, SetTail(192));
        self.check("B rx_state", B, RxState);
        self.check("A send 2 with B full", A, SetTail(128));
        self.check("B rx_state", B, RxState);
        self.check("A tx_state", A, TxState);
        self.check("B set_qhead 0", B, SetHead(0));
        self.check("A tx_state", A, TxState);
        self.check("B rx_state", B, RxState);
        self.check("A tx_state", A, TxState);
    }

    fn resets(&mut self) {
        self.check("B rx reconf", B, RxConf(B_RX, 4));
        self.check("B rx_state", B, RxState);
        self.check("A tx_state 1", A, TxState);
        self.check("A rx_state 2", A, RxState);
        self.check("B tx unconf", B, TxConf(0, 0));
        self.check("B tx_qinfo", B, TxInfo);
        self.check("A tx_state", A, TxState);
        self.check("B rx unconf", B, RxConf(0, 0));
        self.check("A tx_state", A, TxState);
        self.check("A rx_state", A, RxState);
        self.check("B rx conf (DOWN was seen)", B, RxConf(B_RX, 4));
        self.check("B rx_state", B, RxState);
        self.check("A rx_state", A, RxState);
        self.quietly(B, RxConf(0, 0));
        self.quietly(B, RxConf(B_RX, 4));
        self.check("A rx_state after unseen unconf+conf", A, RxState);
        self.check("A rx_state again", A, RxState);
        self.quietly(A, TxConf(0, 0));
        self.quietly(A, TxConf(A_TX, 4));
        self.check("A tx_state after own tx unconf+conf", A, TxState);
        self.quietly(B, TxConf(B_TX, 4));
    }

    fn map_table(&mut self) {
        self.check("copy no table", B, copy_in(0, LOCAL, 8));
        self.check("map n=1", A, SetMap(MAP_TABLE, 1));
        self.check("map n=3", A, SetMap(MAP_TABLE, 3));
        self.check("map base+16", A, SetMap(MAP_TABLE + 16, 2));
        self.check("map base+64 n=16", A, SetMap(MAP_TABLE + 64, 16));
        self.check("map outside RAM", A, SetMap(OUTSIDE_RAM, 16));
        let page = self.moved(A, EXPORTED);
        let entries = [
            page | 0x600,
            (page + PAGE) | 0x600,
            page | 0x200,
            page | 0x400,
            page | 0x030,
            0,
            OUTSIDE_RAM | 0x600,
            page | 0x601,
        ];
        for (index, entry) in (0..).zip(entries) {
            self.poke(A, MAP_TABLE + 16 * index, entry);
        }
        for word in 0..2048 {
            self.poke(A, EXPORTED + 8 * word, 0xabc_0000 + word);
        }
        self.check("map n=16", A, SetMap(MAP_TABLE, 16));
        self.subject.map_table_changed(0..16);
        self.check("get_map", A, GetMap);
    }

    fn copies(&mut self) {
        self.check("copy in 64", B, copy_in(16, LOCAL, 64));
        self.peek("data", B, LOCAL);
        self.poke(B, LOCAL, 0xfeed);
        self.check("copy out 8", B, copy_out(8));
        self.peek("data", A, EXPORTED + 8);
        self.check("copy len 0", B, copy_in(0, LOCAL, 0));
        self.check("copy len 7", B, copy_in(0, LOCAL, 7));
        self.check("copy cookie+4", B, copy_in(4, LOCAL, 8));
        self.check("copy local+4", B, copy_in(0, LOCAL + 4, 8));
        self.check("copy dir 2", B, Copy { direction: 2, cookie: 0, local: LOCAL, len: 8 });
        self.check("copy local outside RAM", B, copy_in(0, OUTSIDE_RAM, 8));
        self.check("copy across remote page end (64 at -16)", B, copy_in(PAGE - 16, LOCAL, 64));
        self.check("copy across local page end (64 at -24)", B, copy_in(0, LOCAL + PAGE - 24, 64));
        self.check("copy 16K", B, copy_in(0, LOCAL, 2 * PAGE));
        self.check("copy in, read only", B, copy_in(2 * PAGE, LOCAL, 8));
        self.check("copy out, read only", B, copy_out(2 * PAGE));
        self.check("copy in, write only", B, copy_in(3 * PAGE, LOCAL, 8));
        self.check("copy in, map perms only", B, copy_in(4 * PAGE, LOCAL, 8));
        self.check("copy empty entry", B, copy_in(5 * PAGE, LOCAL, 8));
        self.check("copy entry outside RAM", B, copy_in(6 * PAGE, LOCAL, 8));
        self.check("copy index 16", B, copy_in(16 * PAGE, LOCAL, 8));
        self.check("copy 64K cookie", B, copy_in(1 << 60, LOCAL, 8));
        self.check("copy 8K cookie, 64K entry", B, copy_in(7 * PAGE, LOCAL, 8));
    }

    fn mapping(&mut self) {
        self.check("mapin copy-only", B, MapIn(0));
        self.check("mapin empty", B, MapIn(5 * PAGE));
        self.check("mapin index 16", B, MapIn(16 * PAGE));
        self.check("mapin rw", B, MapIn(4 * PAGE));
        let entry = self.word(A, MAP_TABLE + 4 * 16);
        let entry = self.recorded(A, entry);
        self.judge.answer(format_args!("entry word0 after mapin = {entry:x}"));
        self.peek("entry word1 after mapin", A, MAP_TABLE + 4 * 16 + 8);
        self.check("revoke", A, Revoke(4 * PAGE));
        self.check("unmap", B, Unmap);
        self.check("unmap twice", B, Unmap);
        self.quietly(A, TxConf(0, 0));
        self.quietly(A, RxConf(0, 0));
        self.check("copy exporter queues unconf", B, copy_in(0, LOCAL, 8));
        self.check("map unbind", A, SetMap(0, 0));
        self.check("copy after unbind", B, copy_in(0, LOCAL, 8));
    }

    fn check(&mut self, name: &str, side: Side, call: Call) {
        match self.perform(side, call) {
            Ok(values) => self.judge.answer(format_args!("{name}: EOK{values}")),
            Err(status) => self.judge.answer(format_args!("{name}: {status}")),
        }
    }

    /// A call that the record has no line for. If it fails, the next line shows that.
    fn quietly(&mut self, side: Side, call: Call) {
        let _ = self.perform(side, call);
    }

    fn peek(&mut self, name: &str, side: Side, address: u64) {
        let word = self.word(side, address);
        self.judge.answer(format_args!("{name} = {word:x}"));
    }

    fn word(&self, side: Side, address: u64) -> u64 {
        self.subject.memory(side).1.load((address - RAM) as usize).map_or(u64::MAX, u64::from_be)
    }

    fn poke(&mut self, side: Side, address: u64, word: u64) {
        let _ = self.subject.memory(side).1.store((address - RAM) as usize, word.to_be());
    }

    fn moved(&self, side: Side, address: u64) -> u64 {
        address.checked_sub(RAM).map_or(address, |offset| self.subject.memory(side).0 + offset)
    }

    fn recorded(&self, side: Side, address: u64) -> u64 {
        address.checked_sub(self.subject.memory(side).0).map_or(address, |offset| RAM + offset)
    }

    fn calls(&mut self, side: Side) -> &mut dyn Hypercalls {
        self.subject.calls(side).0
    }

    fn perform(&mut self, side: Side, call: Call) -> Result<Values, Status> {
        let (id, mapped) = (self.subject.calls(side).1, self.mapped);
        let at = match call {
            TxConf(at, _) | RxConf(at, _) | SetMap(at, _) | Copy { local: at, .. } => {
                self.moved(side, at)
            }
            _ => 0,
        };
        let calls = self.calls(side);
        Ok(match call {
            Version(major, minor) => calls.set_version(LDC_GROUP, major, minor)?.into(),
            BadChannel => calls.tx_qinfo(99).map(drop)?.into(),
            TxConf(_, entries) => calls.tx_qconf(id, at, entries)?.into(),
            RxConf(_, entries) => calls.rx_qconf(id, at, entries)?.into(),
            SetMap(_, entries) => calls.set_map_table(id, at, entries)?.into(),
            TxInfo => calls.tx_qinfo(id).map(|table| self.table(side, table))?,
            RxInfo => calls.rx_qinfo(id).map(|table| self.table(side, table))?,
            GetMap => calls.get_map_table(id).map(|table| self.table(side, table))?,
            TxState => calls.tx_get_state(id)?.into(),
            RxState => calls.rx_get_state(id)?.into(),
            SetTail(offset) => calls.tx_set_qtail(id, offset)?.into(),
            SetHead(offset) => calls.rx_set_qhead(id, offset)?.into(),
            Copy { direction, cookie, len, .. } => {
                calls.copy(id, Direction(direction), cookie, at, len)?.into()
            }
            MapIn(cookie) => {
                let mapped = calls.mapin(id, cookie)?;
                self.mapped = mapped.address;
                Values([Some(RECORDED_MAP_IN), Some(mapped.rights.bits().into()), None])
            }
            Revoke(cookie) => calls.revoke(id, cookie, 0)?.into(),
            Unmap => calls.unmap(mapped)?.into(),
        })
    }

    fn table(&self, side: Side, table: Table) -> Values {
        Values([Some(self.recorded(side, table.base)), Some(table.entries), None])
    }
}

/// The result registers of a call.
struct Values([Option<u64>; 3]);

impl From<()> for Values {
    fn from((): ()) -> Self {
        Self([None; 3])
    }
}

impl From<u64> for Values {
    fn from(value: u64) -> Self {
        Self([Some(value), None, None])
    }
}

impl From<QueueState> for Values {
    fn from(state: QueueState) -> Self {
        Self([state.head, state.tail, state.channel as u64].map(Some))
    }
}

impl fmt::Display for Values {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().flatten().try_for_each(|value| write!(f, " {value:x}"))
    }
}
