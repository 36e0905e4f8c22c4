//! The IP and transport headers of a frame that still needs work.

use super::checksum::Sum;
use crate::Frame;
use crate::frame::ethertype;

/// The most bytes of IP and transport headers that an offloaded frame may have.
pub(crate) const MAX_HEADERS: usize = 256;

const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const TCP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;
/// Stands for the protocol of a fragment, whose transport checksum covers other frames too.
const NO_NEXT_HEADER: u8 = 59;

const TCP_FIN_AND_PUSH: u8 = 0x09;
const TCP_WINDOW_REDUCED: u8 = 0x80;

/// A private, checked copy of the headers. Offsets count from the start of the IP header.
#[derive(Debug, Clone)]
pub(crate) struct Headers {
    bytes: [u8; MAX_HEADERS],
    pub(crate) is_ipv6: bool,
    protocol: u8,
    /// Where the address of the final destination is.
    destination: usize,
    /// Where the transport header starts.
    pub(crate) transport: usize,
    /// Where the data start.
    pub(crate) data: usize,
    /// Where the packet ends, by its IP header. Padding may follow.
    pub(crate) end: usize,
}

impl Headers {
    /// `None` unless the frame holds a whole IP packet.
    pub(crate) fn of(frame: &Frame<'_>) -> Option<Self> {
        let (is_ipv6, bytes) = (frame.ethertype() == ethertype::IPV6, [0; MAX_HEADERS]);
        let mut this =
            Self { bytes, is_ipv6, protocol: 0, destination: 0, transport: 0, data: 0, end: 0 };
        frame.payload.read(0, &mut this.bytes[..frame.payload.len().min(MAX_HEADERS)]).ok()?;
        match (frame.ethertype(), this.bytes[0] >> 4) {
            (ethertype::IPV4, 4) => this.read_ipv4()?,
            (ethertype::IPV6, 6) => this.read_ipv6()?,
            _ => return None,
        }
        this.data = this.transport + this.transport_header_len()?;
        (this.data <= this.end.min(MAX_HEADERS) && this.end <= frame.payload.len()).then_some(this)
    }

    fn read_ipv4(&mut self) -> Option<()> {
        let is_fragment = self.word(6) & 0x3fff != 0;
        self.protocol = if is_fragment { NO_NEXT_HEADER } else { self.bytes[9] };
        self.destination = 16;
        self.transport = usize::from(self.bytes[0] & 0x0f) * 4;
        self.end = self.word(2).into();
        (self.transport >= IPV4_HEADER).then_some(())
    }

    fn read_ipv6(&mut self) -> Option<()> {
        (self.protocol, self.destination, self.transport) = (self.bytes[6], 24, IPV6_HEADER);
        self.end = IPV6_HEADER + usize::from(self.word(4));
        while matches!(self.protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
            let [next, words, _, segments_left] =
                *self.bytes.get(self.transport..)?.first_chunk()?;
            // Both kinds of routing header in use put the final destination first.
            if self.protocol == ROUTING && segments_left > 0 && words >= 2 {
                self.destination = self.transport + 8;
            }
            self.protocol = next;
            self.transport += (usize::from(words) + 1) * 8;
        }
        Some(())
    }

    fn transport_header_len(&self) -> Option<usize> {
        match self.protocol {
            TCP => Some(usize::from(self.bytes.get(self.transport + 12)? >> 4) * 4)
                .filter(|&len| len >= TCP_HEADER),
            UDP => Some(UDP_HEADER),
            _ => Some(0),
        }
    }

    /// The headers, up to the data.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.data]
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.protocol == TCP
    }

    pub(super) fn has_extensions(&self) -> bool {
        self.is_ipv6 && self.transport > IPV6_HEADER
    }

    /// Where the checksum is in the transport header, for TCP and UDP.
    pub(crate) fn checksum_field(&self) -> Option<usize> {
        match self.protocol {
            TCP => Some(16),
            UDP => Some(6),
            _ => None,
        }
    }

    /// Computes the IPv4 header's checksum, and leaves the pseudo-header's sum in the transport
    /// checksum if `seed`.
    pub(crate) fn prepare_checksums(&mut self, seed: bool) {
        if !self.is_ipv6 {
            self.put(10, [0; 2]);
            self.put(10, Sum::default().add(&self.bytes[..self.transport]).checksum());
        }
        let Some(field) = self.checksum_field().filter(|_| seed) else { return };
        let (source, address_len) = if self.is_ipv6 { (8, 16) } else { (12, 4) };
        let sum = Sum::default()
            .add(&self.bytes[source..][..address_len])
            .add(&self.bytes[self.destination..][..address_len])
            .add(&[0, self.protocol])
            .add(&((self.end - self.transport) as u16).to_be_bytes());
        self.put(self.transport + field, sum.folded());
    }

    /// The headers of TCP segment number `index`, which has `len` bytes from `offset` of the data.
    pub(super) fn segment(&self, index: usize, offset: usize, len: usize) -> Self {
        let mut part = Self { end: self.data + len, ..self.clone() };
        if self.is_ipv6 {
            part.put(4, ((part.end - IPV6_HEADER) as u16).to_be_bytes());
        } else {
            part.put(2, (part.end as u16).to_be_bytes());
            part.put(4, self.word(4).wrapping_add(index as u16).to_be_bytes());
        }
        let (sequence, flags) = (self.transport + 4, self.transport + 13);
        let first = u32::from(self.word(sequence)) << 16 | u32::from(self.word(sequence + 2));
        part.put(sequence, first.wrapping_add(offset as u32).to_be_bytes());
        if offset > 0 {
            part.bytes[flags] &= !TCP_WINDOW_REDUCED;
        }
        if part.end + offset < self.end {
            part.bytes[flags] &= !TCP_FIN_AND_PUSH;
        }
        part
    }

    fn word(&self, offset: usize) -> u16 {
        u16::from_be_bytes([self.bytes[offset], self.bytes[offset + 1]])
    }

    fn put<const N: usize>(&mut self, offset: usize, value: [u8; N]) {
        self.bytes[offset..][..N].copy_from_slice(&value);
    }
}
