//! A peer that writes every message and descriptor by hand, as other systems' drivers would.
//!
//! A message is hexadecimal text without its session id: four bytes of tag, then the body. Zeros
//! fill it up to 56 bytes unless it ends with a full stop.

use std::path::Path;

use ldoms_hv::emulation::Listener;
use ldoms_hv::{Region, Rights};
use ldoms_ldc::{Cookie, Export};
use ldoms_vio::mock::{RawPeer, eventually, hex};
use ldoms_vnet::{ClientConfig, MacAddress};
use tempfile::TempDir;

use crate::bed::{Bed, Station, mac};

pub(crate) const FREE: u8 = 1;
pub(crate) const READY: u8 = 2;
pub(crate) const DONE: u8 = 4;
/// The raw peer's address.
pub(crate) const RAW: MacAddress = mac(1);
/// What the raw peer calls the other end's ring. Solaris gives a kernel address.
pub(crate) const IDENT: &str = "0000030001234560";
const BUFFER: usize = 2048;

pub(crate) fn cookie_text(cookie: Cookie) -> String {
    format!("{:016x} {:016x}", cookie.address(), cookie.size())
}

pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

pub(crate) fn cookie_at(bytes: &[u8], offset: usize) -> Cookie {
    Cookie::new(number(&bytes[offset..][..8]), number(&bytes[offset + 8..][..8]))
}

/// The body of the ATTR_INFO that a Solaris client of version 1.`minor` sends.
pub(crate) fn usual_attributes(minor: u16) -> String {
    let (mode, options) = (if minor < 2 { 3 } else { 4 }, u8::from(minor >= 6));
    let mtu = if minor < 3 { 1514 } else { 1518 };
    format!("{mode:02x}010000 00{options:02x}0000 0000020000000001 {mtu:016x}")
}

pub(crate) struct Raw {
    pub(crate) peer: RawPeer,
    pub(crate) sid: u32,
    /// Every message of the other end must bear the id of its first.
    their_sid: Option<[u8; 4]>,
    minor: u16,
    /// What we call the other end's ring.
    pub(crate) ident: &'static str,
    /// Our ring, and the buffers of its first descriptors.
    ours: Option<(Export, Export)>,
    /// The other end's DRING_REG.
    pub(crate) registration: Vec<u8>,
    pub(crate) sequence: u64,
}

impl Raw {
    /// A client whose link is up, and which has said nothing.
    pub(crate) fn connect(port: &Path) -> Self {
        Self::new(RawPeer::connect(port))
    }

    /// A client with a ring each way, at version 1.`minor`.
    pub(crate) fn client(bed: &Bed, port: &Path, minor: u16) -> Self {
        let mut raw = Self::connect(port);
        raw.open(minor, &usual_attributes(minor));
        bed.wait(port, |status| status.agreement.is_some());
        raw
    }

    /// A switch whose link is up, and our client, number 2, which it has not answered.
    pub(crate) fn accept(adjust: impl FnOnce(&mut ClientConfig)) -> (Self, Station, TempDir) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("port");
        let listener = Listener::bind(&path, 0o600).unwrap();
        let station = Station::start(&path, 2, adjust);
        (Self::new(RawPeer::accept(&listener)), station, folder)
    }

    fn new(peer: RawPeer) -> Self {
        let registration = Vec::new();
        Self {
            peer,
            sid: 0x1001,
            their_sid: None,
            minor: 0,
            ident: IDENT,
            ours: None,
            registration,
            sequence: 0,
        }
    }

    fn message(text: &str, sid: [u8; 4]) -> Vec<u8> {
        let mut bytes = hex(text.trim_end_matches('.'));
        bytes.splice(4..4, sid);
        if !text.ends_with('.') {
            bytes.resize(56, 0);
        }
        bytes
    }

    pub(crate) fn send(&mut self, text: &str) {
        self.peer.send(&Self::message(text, self.sid.to_be_bytes()));
    }

    /// The next message, which must start with `tag`.
    #[track_caller]
    pub(crate) fn receive(&mut self, tag: &str) -> Vec<u8> {
        let message = self.peer.receive();
        assert_eq!(message[..4], hex(tag), "{message:02x?}");
        assert_eq!(message[4..8], *self.their_sid.get_or_insert(message[4..8].try_into().unwrap()));
        message
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, text: &str) {
        let message = self.receive(&text[..8]);
        let wanted = Self::message(text, self.their_sid.unwrap());
        assert!(message == wanted, "got {message:02x?}\nnot {wanted:02x?}");
    }

    /// Answers a request with its own bytes, under `subtype` and our id.
    pub(crate) fn echo(&mut self, request: &[u8], subtype: u8) {
        let tag = [request[0], subtype, request[2], request[3]];
        self.peer.send(&[&tag[..], &self.sid.to_be_bytes(), &request[8..]].concat());
    }

    /// Shows that the other end has dealt with all that was sent, has said nothing more, and is up.
    #[track_caller]
    pub(crate) fn sync(&mut self) {
        self.send("01010006 ff000000 00000077");
        self.expect("01040006 ff000000 00000077 0000000000000001");
    }

    /// Resets the link, and waits for it to come back.
    #[track_caller]
    pub(crate) fn reset(&mut self) {
        self.peer.channel.reset();
        self.peer.await_link();
        self.their_sid = None;
    }

    /// Waits for a reset and for the link to come back, and gives the messages before the reset.
    #[track_caller]
    pub(crate) fn await_new_link(&mut self) -> Vec<Vec<u8>> {
        let messages = self.peer.await_reset();
        self.peer.await_link();
        self.their_sid = None;
        messages
    }

    /// The whole handshake, with either a switch or a client. It gives their ATTR_INFO and ACK.
    #[track_caller]
    pub(crate) fn open(&mut self, minor: u16, attributes: &str) -> [Vec<u8>; 2] {
        self.versions(minor);
        let exchanged = self.attributes(attributes);
        self.rings(128);
        self.rdx();
        exchanged
    }

    #[track_caller]
    pub(crate) fn versions(&mut self, minor: u16) {
        self.minor = minor;
        self.send(&format!("01010001 0001{minor:04x} 01"));
        self.receive("01010001");
        self.receive("01020001");
        self.send(&format!("01020001 0001{minor:04x} 01"));
    }

    #[track_caller]
    pub(crate) fn attributes(&mut self, body: &str) -> [Vec<u8>; 2] {
        self.send(&format!("01010002 {body}"));
        let (info, ack) = (self.receive("01010002"), self.receive("01020002"));
        self.echo(&info, 2);
        [info, ack]
    }

    #[track_caller]
    pub(crate) fn rings(&mut self, count: usize) {
        let shape = self.export_ring(count, Rights::READ_WRITE);
        self.register(&format!("{shape} 00010000 00000001 {}", cookie_text(self.ring().cookie())));
    }

    /// Makes our ring, and gives its count and descriptor size as DRING_REG has them.
    pub(crate) fn export_ring(&mut self, count: usize, rights: Rights) -> String {
        let ring = self.peer.export(count * self.descriptor_size(), rights);
        self.ours = Some((ring, self.peer.export(128 * BUFFER, rights & Rights::READ)));
        (0..count).for_each(|index| self.set_state(index, FREE));
        format!("{count:08x} {:08x}", self.descriptor_size())
    }

    /// Exchanges DRING_REG. Ours has `body` after its ident.
    #[track_caller]
    pub(crate) fn register(&mut self, body: &str) {
        self.send(&format!("01010003 0000000000000000 {body}."));
        self.registration = self.receive("01010003");
        self.expect(&format!("01020003 0000000000000001 {body}."));
        self.acknowledge_ring(self.ident);
    }

    pub(crate) fn acknowledge_ring(&mut self, ident: &str) {
        self.echo(&[&self.registration[..8], &hex(ident), &self.registration[16..]].concat(), 2);
    }

    #[track_caller]
    pub(crate) fn rdx(&mut self) {
        self.send("01010005");
        self.expect("01010005");
        self.expect("01020005");
        self.send("01020005");
    }

    fn descriptor_size(&self) -> usize {
        if self.minor >= 7 { 56 } else { 48 }
    }

    pub(crate) fn ring(&self) -> &Export {
        &self.ours.as_ref().unwrap().0
    }

    pub(crate) fn descriptor(&self, index: usize) -> &Region {
        let size = self.descriptor_size();
        self.ring().region().slice(index * size, size).unwrap()
    }

    pub(crate) fn state(&self, index: usize) -> u8 {
        self.descriptor(index).load(0).unwrap()
    }

    pub(crate) fn set_state(&self, index: usize, state: u8) {
        self.descriptor(index).store(0, state).unwrap();
    }

    /// Puts a frame in the buffer of descriptor `index`, and gives that buffer's cookie.
    pub(crate) fn store(&self, index: usize, frame: &[u8]) -> Cookie {
        let buffers = &self.ours.as_ref().unwrap().1;
        buffers.region().write(index * BUFFER + 6, frame).unwrap();
        buffers.cookie().part(index * BUFFER, BUFFER)
    }

    /// Writes what follows the header of descriptor `index`, and makes it READY.
    pub(crate) fn describe(&self, index: usize, body: &str) {
        self.descriptor(index).write(8, &hex(body)).unwrap();
        self.set_state(index, READY);
    }

    pub(crate) fn publish(&self, index: usize, frame: &[u8]) {
        let cookie = cookie_text(self.store(index, frame));
        self.describe(index, &format!("{:08x} 00000001 {cookie}", frame.len()));
    }

    pub(crate) fn trigger(&mut self, start: usize) {
        self.sequence += 1;
        self.send(&format!(
            "02010042 {:016x} 0000000000000001 {start:08x} ffffffff",
            self.sequence
        ));
    }

    #[track_caller]
    pub(crate) fn expect_stopped(&mut self, start: usize, end: usize) {
        let sequence = self.sequence;
        self.expect(&format!("02020042 {sequence:016x} 0000000000000001 {start:08x} {end:08x} 02"));
    }

    /// Sends a frame through descriptor `index`, and waits until it is taken.
    #[track_caller]
    pub(crate) fn transmit(&mut self, index: usize, frame: &[u8]) {
        self.publish(index, frame);
        self.trigger(index);
        self.expect_stopped(index, index);
    }

    #[track_caller]
    pub(crate) fn expect_trigger(&mut self, sequence: u64, start: usize) {
        self.expect(&format!("02010042 {sequence:016x} {IDENT} {start:08x} ffffffff"));
    }

    pub(crate) fn say_stopped(&mut self, start: u32, end: u32) {
        self.send(&format!("02020042 0000000000000000 {IDENT} {start:08x} {end:08x} 02"));
    }

    /// Memory of the other end's, at `offset` in `cookie`.
    pub(crate) fn read(&self, cookie: Cookie, offset: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.peer
            .channel
            .memory()
            .copy_in(&[cookie], offset, Region::from_mut(&mut bytes))
            .unwrap();
        bytes
    }

    pub(crate) fn write(&self, cookie: Cookie, offset: usize, bytes: &[u8]) {
        let mut bytes = bytes.to_vec();
        self.peer
            .channel
            .memory()
            .copy_out(&[cookie], offset, Region::from_mut(&mut bytes))
            .unwrap();
    }

    /// Descriptor `index` of the other end's ring.
    pub(crate) fn their_descriptor(&self, index: usize) -> Vec<u8> {
        let size = number(&self.registration[20..24]) as usize;
        self.read(cookie_at(&self.registration, 32), index * size, size)
    }

    pub(crate) fn write_their_descriptor(&self, index: usize, offset: usize, bytes: &[u8]) {
        let size = number(&self.registration[20..24]) as usize;
        self.write(cookie_at(&self.registration, 32), index * size + offset, bytes);
    }

    #[track_caller]
    pub(crate) fn await_ready(&self, index: usize) -> Vec<u8> {
        eventually(|| (self.their_descriptor(index)[0] == READY).then_some(()));
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        self.their_descriptor(index)
    }

    /// Waits for a frame in the other end's descriptor `index`, and takes it.
    #[track_caller]
    pub(crate) fn take(&self, index: usize) -> Vec<u8> {
        let descriptor = self.await_ready(index);
        let frame = self.read(cookie_at(&descriptor, 16), 6, number(&descriptor[8..12]) as usize);
        self.write_their_descriptor(index, 0, &[DONE]);
        frame
    }

    /// The handshake in RX_DRING_DATA mode, with 128 buffers of 2 KiB. It gives our ring and area.
    #[track_caller]
    pub(crate) fn open_with_receive_rings(&mut self) -> (Export, Export) {
        self.versions(6);
        let [info, ack] = self.attributes("04010000 00050000 0000020000000001 00000000000005ee");
        assert_eq!((info[13], ack[13]), (5, 4));
        let [ring, area] =
            [16, BUFFER].map(|size| self.peer.export(128 * size, Rights::READ_WRITE));
        for index in 0..128 {
            let descriptor = hex(&format!("01000000 00000000 {:016x}", index * BUFFER + 6));
            ring.region().write(index * 16, &descriptor).unwrap();
        }
        let [ring_cookie, area_cookie] = [&ring, &area].map(|export| cookie_text(export.cookie()));
        self.register(&format!(
            "00000080 00000010 00040000 00000001 {ring_cookie} 00000001 00040000 {area_cookie}"
        ));
        (ring, area)
    }
}

/// A raw client at version 1.`minor`, with our client, number 2, on another port.
pub(crate) fn raw_and_station(bed: &Bed, minor: u16) -> (Raw, std::path::PathBuf, Station) {
    let port = bed.port();
    (Raw::client(bed, &port, minor), port, bed.station(2))
}
