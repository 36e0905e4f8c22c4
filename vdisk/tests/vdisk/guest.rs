//! A guest that spells out every byte, and shares no layout with the crate.

use std::path::Path;

use ldoms_hv::Rights;
use ldoms_ldc::Export;
use ldoms_vio::mock::{RawPeer, hex, hex56};

pub(crate) const BREAD: u8 = 1;
pub(crate) const BWRITE: u8 = 2;
pub(crate) const FLUSH: u8 = 3;
pub(crate) const GET_WCE: u8 = 4;
pub(crate) const SET_WCE: u8 = 5;
pub(crate) const GET_VTOC: u8 = 6;
pub(crate) const SET_VTOC: u8 = 7;
pub(crate) const GET_DISKGEOM: u8 = 8;
pub(crate) const SET_DISKGEOM: u8 = 9;
pub(crate) const SCSICMD: u8 = 10;
pub(crate) const GET_DEVID: u8 = 11;
pub(crate) const GET_EFI: u8 = 12;
pub(crate) const SET_EFI: u8 = 13;
pub(crate) const RESET: u8 = 14;
pub(crate) const GET_ACCESS: u8 = 15;
pub(crate) const SET_ACCESS: u8 = 16;
pub(crate) const GET_CAPACITY: u8 = 17;

pub(crate) const ABSOLUTE: u8 = 0xff;
pub(crate) const DESCRIPTORS: u32 = 8;
/// As in Linux's ring.
pub(crate) const DESCRIPTOR_LEN: usize = 336;
/// Each descriptor has a buffer this long.
pub(crate) const BUFFER_LEN: usize = 128 << 10;

pub(crate) struct Guest {
    pub(crate) peer: RawPeer,
    pub(crate) ring: Export,
    pub(crate) data: Export,
    pub(crate) ident: u64,
    pub(crate) sequence: u64,
    /// The server's ATTR_INFO.
    pub(crate) attributes: Vec<u8>,
}

/// What the server left in a descriptor and its buffer.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u32,
    pub(crate) size: u64,
    pub(crate) buffer: Vec<u8>,
}

impl Reply {
    #[track_caller]
    pub(crate) fn ok(self) -> Vec<u8> {
        assert_eq!(self.status, 0);
        self.buffer
    }
}

pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub(crate) fn version(minor: u16) -> Vec<u8> {
    hex56(&format!("01010001 0000002a 0001{minor:04x} 03"))
}

pub(crate) fn attributes(mode: u8, max_blocks: u64) -> Vec<u8> {
    hex56(&format!("01010002 0000002a {mode:02x}000000 00000200 {:032x} {max_blocks:016x}", 0))
}

pub(crate) fn rdx() -> Vec<u8> {
    hex56("01010005 0000002a")
}

pub(crate) fn with_subtype(subtype: u8, message: &[u8]) -> Vec<u8> {
    [&[message[0], subtype], &message[2..]].concat()
}

pub(crate) fn acked(message: &[u8]) -> Vec<u8> {
    with_subtype(2, message)
}

/// A request from its id on, as it stands in a descriptor or an in-band message.
pub(crate) fn request(
    operation: u8,
    slice: u8,
    block: u64,
    size: usize,
    cookies: &[(u64, usize)],
) -> Vec<u8> {
    let listed: String =
        cookies.iter().map(|(address, len)| format!("{address:016x}{len:016x}")).collect();
    let count = cookies.len();
    hex(&format!(
        "0000000000000063 {operation:02x}{slice:02x}0000 ffffffff {block:016x} {size:016x} {count:08x} 00000000 {listed}"
    ))
}

impl Guest {
    /// A guest whose link is up, and that has sent nothing yet.
    pub(crate) fn connect(channel: &Path) -> Self {
        let mut peer = RawPeer::connect(channel);
        let ring = peer.export(16384, Rights::READ_WRITE);
        let data = peer.export(DESCRIPTORS as usize * BUFFER_LEN, Rights::READ_WRITE);
        Self { peer, ring, data, ident: 0, sequence: 1, attributes: Vec::new() }
    }

    pub(crate) fn attach(channel: &Path, minor: u16) -> Self {
        let mut guest = Self::connect(channel);
        guest.shake_hands(minor);
        guest
    }

    pub(crate) fn attach_in_band(channel: &Path) -> Self {
        let mut guest = Self::connect(channel);
        guest.agree(1, 2);
        guest.start();
        guest
    }

    pub(crate) fn shake_hands(&mut self, minor: u16) {
        self.agree(minor, 3);
        self.ident = self.register(&self.registration(3, DESCRIPTORS, DESCRIPTOR_LEN));
        self.start();
    }

    #[track_caller]
    pub(crate) fn accepted(&mut self, message: &[u8]) -> Vec<u8> {
        let reply = self.peer.exchange(message);
        assert_eq!(reply[..8], acked(message)[..8]);
        reply
    }

    pub(crate) fn agree(&mut self, minor: u16, mode: u8) {
        self.accepted(&version(minor));
        self.attributes = self.accepted(&attributes(mode, 256));
    }

    pub(crate) fn registration(&self, options: u16, count: u32, len: usize) -> Vec<u8> {
        let address = self.ring.cookie().address();
        hex(&format!(
            "01010003 0000002a {:016x} {count:08x} {len:08x} {options:04x}0000 00000001 {address:016x} {:016x}",
            0, 16384
        ))
    }

    #[track_caller]
    pub(crate) fn register(&mut self, registration: &[u8]) -> u64 {
        number(&self.accepted(registration)[8..16])
    }

    pub(crate) fn start(&mut self) {
        assert_eq!(self.peer.exchange(&rdx()), acked(&rdx()));
    }

    pub(crate) fn cookie(&self, index: u32, len: usize) -> (u64, usize) {
        (self.data.cookie().address() + u64::from(index) * BUFFER_LEN as u64, len)
    }

    pub(crate) fn buffer(&self, index: u32, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.data.region().read(index as usize * BUFFER_LEN, &mut bytes).unwrap();
        bytes
    }

    pub(crate) fn descriptor(&self, index: u32) -> [u8; DESCRIPTOR_LEN] {
        self.ring.region().get(index as usize * DESCRIPTOR_LEN).unwrap()
    }

    /// Makes a descriptor READY, with `ack` in its second byte.
    pub(crate) fn publish(&self, index: u32, ack: u8, request: &[u8]) {
        let (ring, at) = (self.ring.region(), index as usize * DESCRIPTOR_LEN);
        ring.write(at + 8, request).unwrap();
        ring.write(at, &[2, ack]).unwrap();
    }

    /// Fills a descriptor and its buffer, as Solaris would.
    pub(crate) fn prepare(&self, index: u32, operation: u8, slice: u8, block: u64, buffer: &[u8]) {
        self.data.region().write(index as usize * BUFFER_LEN, buffer).unwrap();
        let cookies =
            Vec::from_iter((!buffer.is_empty()).then(|| self.cookie(index, buffer.len())));
        self.publish(index, 0x80, &request(operation, slice, block, buffer.len(), &cookies));
    }

    /// Sends DRING_DATA, and gives that message.
    pub(crate) fn kick(&mut self, start: u32, end: u32) -> Vec<u8> {
        let (sequence, ident) = (self.sequence, self.ident);
        let message =
            hex56(&format!("02010042 0000002a {sequence:016x} {ident:016x} {start:08x} {end:08x}"));
        self.sequence += 1;
        self.peer.send(&message);
        message
    }

    /// Waits for the ACK that echoes `kick`.
    #[track_caller]
    pub(crate) fn await_ack(&mut self, kick: &[u8]) {
        assert_eq!(self.peer.receive()[..32], acked(kick)[..32]);
    }

    #[track_caller]
    pub(crate) fn reply(&self, index: u32, len: usize) -> Reply {
        let descriptor = self.descriptor(index);
        assert_eq!(descriptor[0], 4, "the descriptor is not DONE");
        let (status, size) = (number(&descriptor[20..24]) as u32, number(&descriptor[32..40]));
        Reply { status, size, buffer: self.buffer(index, len) }
    }

    /// Has descriptor 0 served, as it stands.
    #[track_caller]
    pub(crate) fn finish(&mut self, len: usize) -> Reply {
        let kick = self.kick(0, 0);
        self.await_ack(&kick);
        self.reply(0, len)
    }

    #[track_caller]
    pub(crate) fn run(&mut self, operation: u8, slice: u8, block: u64, buffer: &[u8]) -> Reply {
        self.prepare(0, operation, slice, block, buffer);
        self.finish(buffer.len())
    }

    #[track_caller]
    pub(crate) fn read(&mut self, slice: u8, block: u64, len: usize) -> Reply {
        self.run(BREAD, slice, block, &vec![0xee; len])
    }

    #[track_caller]
    pub(crate) fn write(&mut self, slice: u8, block: u64, bytes: &[u8]) -> Reply {
        self.run(BWRITE, slice, block, bytes)
    }

    #[track_caller]
    pub(crate) fn get(&mut self, operation: u8, len: usize) -> Reply {
        self.run(operation, 0, 0, &vec![0; len])
    }

    /// Gives the status.
    #[track_caller]
    pub(crate) fn set(&mut self, operation: u8, payload: &str) -> u32 {
        self.run(operation, 0, 0, &hex(payload)).status
    }

    /// Sends DESC_DATA, and gives that message and the reply.
    pub(crate) fn in_band(&mut self, request: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let mut message =
            hex(&format!("02010041 0000002a {:016x} 1122334455667788", self.sequence));
        message.extend(request);
        self.sequence += 1;
        let reply = self.peer.exchange(&message);
        (message, reply)
    }

    /// A round trip that proves the server had nothing else to say before it.
    #[track_caller]
    pub(crate) fn assert_served(&mut self) {
        assert_eq!(self.read(ABSOLUTE, 0, 512).size, 512);
    }
}
