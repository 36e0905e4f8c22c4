//! A link packet, of which a dump may hold only the start.

use ldoms_hv::PACKET_SIZE;
use ldoms_ldc::Mode;
use ldoms_vio::wire::{Subtype, Version};

use super::Fields;

pub(in crate::trace) const RAW: u8 = Mode::Raw as u8;
pub(in crate::trace) const UNRELIABLE: u8 = Mode::Unreliable as u8;
pub(in crate::trace) const RELIABLE: u8 = Mode::Reliable as u8;

const CTRL: u8 = 1;
const DATA: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::trace) enum Control {
    Vers,
    Rts,
    Rtr,
    Rdx,
}

#[derive(Debug, Clone, Copy)]
pub(in crate::trace) struct Fragment<'a> {
    pub(in crate::trace) first: bool,
    pub(in crate::trace) last: bool,
    /// What the packet claims, which may be more than it holds.
    pub(in crate::trace) len: usize,
    pub(in crate::trace) data: &'a [u8],
}

#[derive(Debug, Clone, Copy)]
pub(in crate::trace) struct Packet<'a> {
    pub(in crate::trace) bytes: &'a [u8],
    pub(in crate::trace) mode: u8,
}

impl<'a> Packet<'a> {
    pub(in crate::trace) fn new(bytes: &'a [u8], mode: u8) -> Self {
        Self { bytes: bytes.head(PACKET_SIZE), mode }
    }

    pub(in crate::trace) fn is_data(&self) -> bool {
        self.mode != RAW && self.bytes.u8_at(0) == DATA
    }

    pub(in crate::trace) fn subtype(&self) -> Option<Subtype> {
        [Subtype::Info, Subtype::Ack, Subtype::Nack]
            .into_iter()
            .find(|known| *known as u8 == self.bytes.u8_at(1))
    }

    pub(in crate::trace) fn control(&self) -> Option<Control> {
        let all = [Control::Vers, Control::Rts, Control::Rtr, Control::Rdx];
        let code = usize::from(self.bytes.u8_at(2) & 0x0f).checked_sub(1)?;
        all.get(code).copied().filter(|_| self.mode != RAW && self.bytes.u8_at(0) == CTRL)
    }

    pub(in crate::trace) fn name(&self) -> &'static str {
        match self.control() {
            Some(Control::Vers) => "VERS",
            Some(Control::Rts) => "RTS",
            Some(Control::Rtr) => "RTR",
            Some(Control::Rdx) => "RDX",
            None if self.mode == RAW => "RAW",
            None if self.is_data() => "DATA",
            None => "UNKNOWN",
        }
    }

    /// In RTS and RTR, the mode.
    pub(in crate::trace) fn env(&self) -> u8 {
        self.bytes.u8_at(3)
    }

    pub(in crate::trace) fn seqid(&self) -> u32 {
        self.bytes.u32_at(4)
    }

    pub(in crate::trace) fn ackid(&self) -> u32 {
        self.bytes.u32_at(12)
    }

    pub(in crate::trace) fn version(&self) -> Version {
        Version::new(self.bytes.u16_at(8), self.bytes.u16_at(10))
    }

    pub(in crate::trace) fn header_size(&self) -> usize {
        if self.mode == RELIABLE { 16 } else { 8 }
    }

    pub(in crate::trace) fn fragment(&self) -> Option<Fragment<'a>> {
        let (env, len) = (self.env(), usize::from(self.env() & 0x3f));
        let data = self.bytes.tail(self.header_size()).head(len);
        let fragment = Fragment { first: env & 0x40 != 0, last: env & 0x80 != 0, len, data };
        (self.is_data() && self.subtype() == Some(Subtype::Info)).then_some(fragment)
    }
}
