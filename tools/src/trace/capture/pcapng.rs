//! The blocks of a pcapng file. We write big-endian, and read either order.

use std::io::{self, Read};

pub(super) const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const PACKET: u32 = 6;
const BYTE_ORDER: u32 = 0x1a2b_3c4d;

const OPTION_NAME: u16 = 2;
const OPTION_FLAGS: u16 = 2;
const OPTION_RESOLUTION: u16 = 9;
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// Far above any block of ours; a longer one is damage.
const MAX_BLOCK: usize = 4 << 20;

fn write_block(out: &mut Vec<u8>, kind: u32, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend(kind.to_be_bytes());
    out.extend([0; 4]);
    body(out);
    let len = ((out.len() + 4 - start) as u32).to_be_bytes();
    out[start + 4..start + 8].copy_from_slice(&len);
    out.extend(len);
}

fn write_option(out: &mut Vec<u8>, code: u16, value: &[u8]) {
    let value = &value[..value.len().min(u16::MAX.into())];
    out.extend(code.to_be_bytes());
    out.extend((value.len() as u16).to_be_bytes());
    out.extend(value);
    pad(out, value.len());
}

fn pad(out: &mut Vec<u8>, len: usize) {
    out.extend(&[0; 3][..len.next_multiple_of(4) - len]);
}

pub(in crate::trace) fn write_section(out: &mut Vec<u8>) {
    write_block(out, SECTION, |out| {
        out.extend(BYTE_ORDER.to_be_bytes());
        // Version 1.0, and a section of unknown length.
        out.extend([0, 1, 0, 0]);
        out.extend([0xff; 8]);
    });
}

pub(in crate::trace) fn write_interface(out: &mut Vec<u8>, link_type: u16, name: &str) {
    write_block(out, INTERFACE, |out| {
        out.extend(link_type.to_be_bytes());
        out.extend([0; 6]);
        write_option(out, OPTION_NAME, name.as_bytes());
        write_option(out, OPTION_RESOLUTION, &[9]);
        write_option(out, 0, &[]);
    });
}

/// Writes a packet whose bytes `data` appends. `time` is in nanoseconds.
pub(in crate::trace) fn write_packet(
    out: &mut Vec<u8>,
    interface: u32,
    time: u64,
    outbound: bool,
    data: impl FnOnce(&mut Vec<u8>),
) {
    write_block(out, PACKET, |out| {
        out.extend(interface.to_be_bytes());
        out.extend(time.to_be_bytes());
        out.extend([0; 8]);
        let start = out.len();
        data(out);
        let len = out.len() - start;
        out[start - 8..start].copy_from_slice([(len as u32).to_be_bytes(); 2].as_flattened());
        pad(out, len);
        write_option(out, OPTION_FLAGS, &if outbound { OUTBOUND } else { INBOUND }.to_be_bytes());
        write_option(out, 0, &[]);
    });
}

pub(super) enum Block {
    Section,
    Interface {
        link_type: u16,
        name: String,
        ticks_per_second: u64,
    },
    /// Its bytes are in [`Blocks::data`].
    Packet {
        interface: u32,
        ticks: u64,
    },
    Other,
}

/// Reads one block at a time.
pub(super) struct Blocks<R> {
    input: R,
    big_endian: bool,
    body: Vec<u8>,
    data_len: usize,
    /// Where the latest block starts, and where the next one does.
    pub(super) position: u64,
    next_position: u64,
}

impl<R: Read> Blocks<R> {
    pub(super) fn new(input: R) -> Self {
        let body = Vec::new();
        Self { input, big_endian: true, body, data_len: 0, position: 0, next_position: 0 }
    }

    /// The next block, or what is wrong with it.
    pub(super) fn next(&mut self) -> Result<Option<Block>, String> {
        self.position = self.next_position;
        self.body.clear();
        // No block is shorter, and a section's byte order is within this much.
        if !self.fill(12)? {
            return if self.body.is_empty() { Ok(None) } else { Err(cut_short()) };
        }
        if self.body[..4] == SECTION.to_be_bytes() {
            self.big_endian = self.body[8..12] == BYTE_ORDER.to_be_bytes();
        }
        let len = self.number(4, 4)? as usize;
        if !(12..=MAX_BLOCK).contains(&len) || !len.is_multiple_of(4) {
            return Err(format!("a block claims a length of {len}"));
        } else if !self.fill(len)? {
            return Err(cut_short());
        } else if self.number(len - 4, 4)? as usize != len {
            return Err("a block does not end with its length".into());
        }
        self.next_position += len as u64;
        self.body.truncate(len - 4);
        self.parse().map(Some)
    }

    /// The bytes of the latest packet.
    pub(super) fn data(&self) -> &[u8] {
        &self.body[28..][..self.data_len]
    }

    fn fill(&mut self, len: usize) -> Result<bool, String> {
        let missing = (len - self.body.len()) as u64;
        let read: io::Result<_> = (&mut self.input).take(missing).read_to_end(&mut self.body);
        read.map(|_| self.body.len() == len).map_err(|error| error.to_string())
    }

    fn parse(&mut self) -> Result<Block, String> {
        Ok(match self.number(0, 4)? as u32 {
            SECTION => Block::Section,
            INTERFACE => Block::Interface {
                link_type: self.number(8, 2)? as u16,
                name: String::from_utf8_lossy(self.option(OPTION_NAME).unwrap_or(b"")).into(),
                ticks_per_second: match self.option(OPTION_RESOLUTION) {
                    Some(&[power @ ..0x80]) => 10u64.saturating_pow(power.into()),
                    Some(&[power]) => 2u64.saturating_pow((power - 0x80).into()),
                    _ => 1_000_000,
                },
            },
            PACKET => {
                self.data_len = self.number(20, 4)? as usize;
                if self.body.len().checked_sub(28).is_none_or(|room| room < self.data_len) {
                    return Err("a packet is longer than its block".into());
                }
                let ticks = self.number(12, 4)? << 32 | self.number(16, 4)?;
                Block::Packet { interface: self.number(8, 4)? as u32, ticks }
            }
            _ => Block::Other,
        })
    }

    /// An option of an interface block.
    fn option(&self, wanted: u16) -> Option<&[u8]> {
        let mut at = 16;
        loop {
            let (code, len) = (self.number(at, 2).ok()?, self.number(at + 2, 2).ok()? as usize);
            if code == u64::from(wanted) {
                return self.body.get(at + 4..at + 4 + len);
            }
            at += 4 + len.next_multiple_of(4);
        }
    }

    fn number(&self, at: usize, size: usize) -> Result<u64, String> {
        let bytes = self.body.get(at..at + size).ok_or("a block is too short for its kind")?.iter();
        let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        Ok(if self.big_endian { bytes.fold(0, append) } else { bytes.rev().fold(0, append) })
    }
}

fn cut_short() -> String {
    "the file is cut short".into()
}
