//! Captures made from literal bytes, by a writer that shares no code with the recorder.
//!
//! Each line of a story is `c` (client) or `s` (server), a verb, and hexadecimal bytes:
//!
//! - `link`: a packet. `####` stands for the sender's next sequence id.
//! - `vio`: a message, filled up to 56 bytes. `exact`: a message as it is.
//! - `ring`: descriptor 0 of the client's ring and, after a `/`, its buffer.
//! - `open`, `reset`, `close`, `lost`: events. `wait`: two seconds pass.

use ldoms_vio::mock::{hex, hex56};

pub(crate) const LINK: &str = "\
c open
c link 01010100 00000000 0001 0000
s link 01020100 00000000 0001 0000
c link 01010201 ####
s link 01010301 ####
c link 01010400 ####
";

/// As Linux's driver does it: version 1.2, and one read of block 7.
pub(crate) const DISK: &str = "\
c vio 01010001 0000abcd 0001 0002 03
s vio 01020001 0000abcd 0001 0002 04
c vio 01010002 0000abcd 03000000 00000200 0000000000000000 0000000000000000 0000000000000100
s vio 01020002 0000abcd 03020100 00000200 000000000003fffe 0000000000008000 0000000000000100 00001000
c exact 01010003 0000abcd 0000000000000000 00000020 00000040 0001 0000 00000001 0000000000002000 0000000000000800
s exact 01020003 0000abcd 0000000000000005 00000020 00000040 0001 0000 00000001 0000000000002000 0000000000000800
c vio 01010005 0000abcd
s vio 01020005 0000abcd
c ring 0201000000000000 0000000000000001 01ff0000 ffffffff 0000000000000007 0000000000001000 00000001 00000000 0000000000004000 0000000000001000
c vio 02010042 0000abcd 0000000000000001 0000000000000005 00000000 00000000
s ring 0401000000000000 0000000000000001 01ff0000 00000000 0000000000000007 0000000000001000 00000001 00000000 0000000000004000 0000000000001000
s vio 02020042 0000abcd 0000000000000001 0000000000000005 00000000 00000000 02
";

/// Version 1.5 with rings: a group is joined, the link's state is told, and a frame is sent.
pub(crate) const NETWORK: &str = "\
c vio 01010001 00000011 0001 0005 01
s vio 01010001 00000022 0001 0005 02
s vio 01020001 00000022 0001 0005 02
c vio 01020001 00000011 0001 0005 01
c vio 01010002 00000011 04010000 01000000 000000144ff80001 00000000000005ee
s vio 01010002 00000022 04010000 00000000 000000144ff80002 00000000000005ee
s vio 01020002 00000022 04010000 02000000 000000144ff80001 00000000000005ee
c vio 01020002 00000011 04010000 00000000 000000144ff80002 00000000000005ee
c exact 01010003 00000011 0000000000000000 00000020 00000030 0001 0000 00000001 0000000000002000 0000000000000600
s exact 01010003 00000022 0000000000000000 00000020 00000030 0001 0000 00000001 0000000000008000 0000000000000600
s exact 01020003 00000022 0000000000000001 00000020 00000030 0001 0000 00000001 0000000000002000 0000000000000600
c exact 01020003 00000011 0000000000000001 00000020 00000030 0001 0000 00000001 0000000000008000 0000000000000600
c vio 01010005 00000011
s vio 01010005 00000022
s vio 01020005 00000022
c vio 01020005 00000011
c vio 01010101 00000011 01 01 01005e000001
s vio 01010103 00000022 00000002
c ring 0200000000000000 0000003c 00000001 0000000000004000 0000000000000048 0000000000000000 0000000000000000 / ffffffffffff 00144ff80001 8100 000a 0806
c vio 02010042 00000011 0000000000000001 0000000000000001 00000000 ffffffff
";

/// A little-endian pcapng file with microsecond times, on a channel called `name`.
pub(crate) fn capture(name: &str, story: &str) -> Vec<u8> {
    let mut writer = Writer::default();
    writer.block(0x0a0d_0d0a, &hex("4d3c2b1a 0100 0000 ffffffffffffffff"));
    writer.block(
        1,
        &[&hex("9300 0000 00000000 0200")[..], &(name.len() as u16).to_le_bytes(), name.as_bytes()]
            .concat(),
    );
    story.lines().filter(|line| !line.is_empty()).for_each(|line| writer.line(line));
    writer.bytes
}

#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    microseconds: u32,
    seqids: [u32; 2],
}

impl Writer {
    fn line(&mut self, line: &str) {
        let (from, (verb, text)) = (
            u8::from(line.starts_with('s')),
            line[2..].split_once(' ').unwrap_or((&line[2..], "")),
        );
        match verb {
            "link" => self.packet(from, text, &[]),
            "vio" => self.message(from, &hex56(text)),
            "exact" => self.message(from, &hex(text)),
            "ring" => {
                let (descriptor, buffer) = text.split_once('/').unwrap_or((text, ""));
                let head = format!("0000000000002000 00000000 {:08x}", hex(descriptor).len());
                self.record(from, 3, &hex(&[&head, descriptor, buffer].concat()));
            }
            "open" => self.record(from, 5, &[]),
            "reset" => self.record(from, 7, &[]),
            "close" => self.record(from, 9, &[]),
            "lost" => self.record(from, 11, &hex(text)),
            "wait" => self.microseconds += 2_000_000,
            _ => panic!("{line}"),
        }
    }

    fn message(&mut self, from: u8, message: &[u8]) {
        for (index, part) in message.chunks(56).enumerate() {
            let (first, last) = (index == 0, (index + 1) * 56 >= message.len());
            let env = part.len() | usize::from(first) << 6 | usize::from(last) << 7;
            self.packet(from, &format!("020100{env:02x} ####"), part);
        }
    }

    fn packet(&mut self, from: u8, head: &str, data: &[u8]) {
        let seqid = &mut self.seqids[usize::from(from)];
        let mut packet = [&hex(&head.replace("####", &format!("{seqid:08x}")))[..], data].concat();
        *seqid += u32::from(head.contains("####"));
        packet.resize(64, 0);
        self.record(from, 1, &packet);
    }

    fn record(&mut self, from: u8, kind: u8, body: &[u8]) {
        let len = body.len() as u32 + 4;
        self.microseconds += 10;
        let head = [0, 0, self.microseconds, len, len].map(u32::to_le_bytes);
        self.block(6, &[head.as_flattened(), &[1, kind, from, 1], body].concat());
    }

    fn block(&mut self, kind: u32, body: &[u8]) {
        let padding = vec![0; body.len().next_multiple_of(4) - body.len()];
        let len = ((body.len() + padding.len() + 12) as u32).to_le_bytes();
        self.bytes.extend([&kind.to_le_bytes()[..], &len, body, &padding, &len].concat());
    }
}
