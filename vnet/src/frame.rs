//! An Ethernet frame on its way through.

use ldoms_hv::{OutOfBounds, Region};

use crate::offload::Offload;
use crate::{DropReason, MacAddress};

const ADDRESS_LEN: usize = 6;
/// Two addresses and an ethertype.
pub(crate) const HEADER_LEN: usize = 14;
/// What 802.1Q adds.
pub(crate) const TAG_LEN: usize = 4;
/// The shortest frame that Ethernet carries, without its check sequence.
pub(crate) const MIN_FRAME: usize = 60;
/// The longest frame of any port.
pub(crate) const MAX_FRAME: usize = crate::Mtu::MAX.max_frame();

pub(crate) mod ethertype {
    pub(crate) const IPV4: u16 = 0x0800;
    pub(crate) const IPV6: u16 = 0x86dd;
    pub(crate) const VLAN: u16 = 0x8100;
    pub(crate) const SERVICE_VLAN: u16 = 0x88a8;
}

/// An Ethernet frame: a private copy of its header, and its payload wherever that lies.
///
/// The sender may rewrite the payload at any time, but the header that was judged is the header
/// that is passed on.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    destination: MacAddress,
    source: MacAddress,
    /// The priority and VLAN id of an 802.1Q tag.
    pub(crate) tag: Option<u16>,
    ethertype: u16,
    pub(crate) payload: &'a Region,
    pub(crate) offload: Offload,
}

impl<'a> Frame<'a> {
    /// Views `bytes` as a frame. It fails if they are too few for a header.
    #[inline]
    pub fn new(bytes: &'a mut [u8]) -> Result<Self, DropReason> {
        Self::parse(Region::from_mut(bytes))
    }

    #[inline(always)]
    pub(crate) fn parse(bytes: &'a Region) -> Result<Self, DropReason> {
        let runt = |_: OutOfBounds| DropReason::Runt;
        // By words: an array of bytes gets reloaded in odd pieces, which stalls the CPU.
        let word = |offset: usize| bytes.get(offset).map(u64::from_be).map_err(runt);
        let (first, last) = (word(0)?, word(ADDRESS_LEN)?);
        let [destination, source] = [first >> 16, last >> 16].map(MacAddress::from_word);
        let (tag, ethertype, start) = match last as u16 {
            ethertype::VLAN => {
                let words = bytes.get::<[u16; 2]>(HEADER_LEN).map_err(runt)?.map(u16::from_be);
                (Some(words[0]), words[1], HEADER_LEN + TAG_LEN)
            }
            ethertype => (None, ethertype, HEADER_LEN),
        };
        let payload = bytes.slice(start, bytes.len() - start).map_err(runt)?;
        Ok(Self { destination, source, tag, ethertype, payload, offload: Offload::NONE })
    }

    /// Whom it is for.
    #[inline]
    pub fn destination(&self) -> MacAddress {
        self.destination
    }

    /// Whom it says it is from.
    #[inline]
    pub fn source(&self) -> MacAddress {
        self.source
    }

    /// The type of the payload, which follows the tag if there is one.
    #[inline]
    pub fn ethertype(&self) -> u16 {
        self.ethertype
    }

    /// What follows the header.
    #[inline]
    pub fn payload(&self) -> &'a Region {
        self.payload
    }

    /// The length from the destination address to the end of the payload.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "a frame always has a header")]
    pub fn len(&self) -> usize {
        self.header_len() + self.payload.len()
    }

    /// Replaces the content of `bytes` with the frame.
    pub fn copy_to(&self, bytes: &mut Vec<u8>) {
        bytes.resize(self.len(), 0);
        self.write(Region::from_mut(bytes)).expect("the vector has the frame's length");
    }

    #[inline]
    pub(crate) fn header_len(&self) -> usize {
        if self.tag.is_some() { HEADER_LEN + TAG_LEN } else { HEADER_LEN }
    }

    /// The length once a short frame has been padded.
    #[inline]
    pub(crate) fn padded_len(&self) -> usize {
        self.len().max(MIN_FRAME)
    }

    /// The same header before another payload.
    #[inline]
    pub(crate) fn with_payload<'b>(&self, payload: &'b Region, offload: Offload) -> Frame<'b> {
        let Self { destination, source, tag, ethertype, .. } = *self;
        Frame { destination, source, tag, ethertype, payload, offload }
    }

    /// Fills `into` with the frame, and with zeros after it.
    #[inline]
    pub(crate) fn write(&self, into: &Region) -> Result<(), OutOfBounds> {
        self.write_header(into)?;
        into.copy_from(self.header_len(), self.payload)?;
        if into.len() > self.len() {
            into.slice(self.len(), into.len() - self.len())?.fill(0);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn write_header(&self, into: &Region) -> Result<(), OutOfBounds> {
        let (destination, source) = (self.destination.word(), self.source.word());
        into.put(0, &(destination << 16 | source >> 32).to_be())?;
        into.put(size_of::<u64>(), &(source as u32).to_be())?;
        if let Some(tag) = self.tag {
            into.put(2 * ADDRESS_LEN, &[ethertype::VLAN.to_be(), tag.to_be()])?;
        }
        into.put(self.header_len() - 2, &self.ethertype.to_be())
    }
}

/// The first `len` bytes of a buffer that grows to the largest size asked of it.
pub(crate) fn scratch(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if buffer.len() < len {
        buffer.resize(len, 0);
    }
    &mut buffer[..len]
}

#[cfg(test)]
mod tests {
    use super::*;

    const TAGGED: [u8; 20] =
        [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x81, 0x00, 0xa0, 0x14, 0x08, 0x06, 0xaa, 0xbb];

    #[test]
    fn a_tag_is_lifted_out_and_put_back() {
        let (mut bytes, mut copy) = (TAGGED, Vec::new());
        let mut frame = Frame::new(&mut bytes).unwrap();
        assert_eq!((frame.tag, frame.ethertype(), frame.len()), (Some(0xa014), 0x0806, 20));
        assert_eq!(frame.destination().to_string(), "02:00:00:00:00:01");
        assert_eq!(frame.source().to_string(), "02:00:00:00:00:02");
        frame.copy_to(&mut copy);
        assert_eq!(copy, TAGGED);
        frame.tag = None;
        frame.copy_to(&mut copy);
        assert_eq!(copy, [&TAGGED[..12], &TAGGED[16..]].concat());
    }

    #[test]
    fn the_header_that_was_read_is_the_one_written_and_padding_is_zero() {
        let (mut bytes, mut stale) = (TAGGED, [0xee; 64]);
        let shared = Region::from_mut(&mut bytes);
        let frame = Frame::parse(shared).unwrap();
        shared.write(0, &[0x55; 18]).unwrap();
        frame.write(Region::from_mut(&mut stale)).unwrap();
        assert_eq!((&stale[..20], &stale[20..]), (&TAGGED[..], &[0; 44][..]));
    }

    #[test]
    fn half_a_header_is_a_runt() {
        for len in [0, 13, 14, 17] {
            assert_eq!(Frame::new(&mut { TAGGED }[..len]).unwrap_err(), DropReason::Runt);
        }
    }
}
