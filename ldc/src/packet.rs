//! The 64-byte packet of the unreliable and reliable modes.

use ldoms_hv::PACKET_SIZE;
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::Mode;

const CTRL: u8 = 0x01;
const DATA: u8 = 0x02;

const INFO: u8 = 0x01;
const ACK: u8 = 0x02;
const NACK: u8 = 0x04;

const VERS: u8 = 1;
const RTS: u8 = 2;
const RTR: u8 = 3;
const RDX: u8 = 4;
const CTRL_MASK: u8 = 0x0f;

const LEN_MASK: u8 = 0x3f;
const FIRST: u8 = 0x40;
const LAST: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Packet {
    kind: u8,
    subtype: u8,
    ctrl: u8,
    /// In data, the length and the fragment flags. In RTS and RTR, the mode.
    env: u8,
    seqid: U32,
    /// In reliable mode: 4 unused bytes, the id acknowledged, then the data.
    body: [u8; 56],
}

const _: () = assert!(size_of::<Packet>() == PACKET_SIZE);

/// The link protocol's version: major, then minor.
pub(crate) type Version = (u16, u16);

/// What a packet says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content<'a> {
    VersionOffer(Version),
    VersionAck(Version),
    VersionNack(Version),
    /// Request to send, with the mode.
    Rts(u8),
    /// Ready to receive, with the mode.
    Rtr(u8),
    /// Ready for data exchange.
    Rdx,
    /// A refusal of RTS, RTR or RDX.
    ControlNack,
    Fragment {
        first: bool,
        last: bool,
        data: &'a [u8],
    },
    /// A fragment that claims more bytes than a packet holds.
    Overlong(u8),
    DataAck(u32),
    DataNack,
    Unknown,
}

impl Mode {
    /// The bytes of data in a full packet.
    pub(crate) const fn capacity(self) -> usize {
        match self {
            Self::Raw => PACKET_SIZE,
            Self::Unreliable => 56,
            Self::Reliable => 48,
        }
    }
}

impl Packet {
    #[inline]
    pub(crate) fn seqid(&self) -> u32 {
        self.seqid.get()
    }

    #[inline]
    pub(crate) fn numbered(self, seqid: u32) -> Self {
        Self { seqid: seqid.into(), ..self }
    }

    /// Whether more fragments of the same message follow.
    #[inline]
    pub(crate) fn continues(&self) -> bool {
        (self.kind, self.subtype) == (DATA, INFO) && self.env & LAST == 0
    }

    #[inline]
    pub(crate) fn content(&self, mode: Mode) -> Content<'_> {
        let word = |at: usize| u16::from_be_bytes([self.body[at], self.body[at + 1]]);
        // The type decides first: OpenBoot leaves RTS in the ctrl byte of its data.
        match (self.kind, self.subtype, self.ctrl & CTRL_MASK) {
            (DATA, INFO, _) => match self.as_bytes()[PACKET_SIZE - mode.capacity()..]
                .get(..usize::from(self.env & LEN_MASK))
            {
                Some(data) => Content::Fragment {
                    first: self.env & FIRST != 0,
                    last: self.env & LAST != 0,
                    data,
                },
                None => Content::Overlong(self.env & LEN_MASK),
            },
            (DATA, ACK, _) => Content::DataAck(u32::from(word(4)) << 16 | u32::from(word(6))),
            (DATA, NACK, _) => Content::DataNack,
            (CTRL, INFO, VERS) => Content::VersionOffer((word(0), word(2))),
            (CTRL, ACK, VERS) => Content::VersionAck((word(0), word(2))),
            (CTRL, NACK, VERS) => Content::VersionNack((word(0), word(2))),
            (CTRL, INFO, RTS) => Content::Rts(self.env),
            (CTRL, INFO, RTR) => Content::Rtr(self.env),
            (CTRL, INFO, RDX) => Content::Rdx,
            (CTRL, NACK, _) => Content::ControlNack,
            _ => Content::Unknown,
        }
    }

    pub(crate) fn version_offer(version: Version) -> Self {
        Self::version(INFO, version)
    }

    pub(crate) fn version_ack(version: Version) -> Self {
        Self::version(ACK, version)
    }

    pub(crate) fn version_nack(version: Version) -> Self {
        Self::version(NACK, version)
    }

    pub(crate) fn rts(mode: Mode) -> Self {
        Self::new(CTRL, INFO, RTS, mode as u8)
    }

    pub(crate) fn rtr(mode: Mode) -> Self {
        Self::new(CTRL, INFO, RTR, mode as u8)
    }

    pub(crate) fn rdx() -> Self {
        Self::new(CTRL, INFO, RDX, 0)
    }

    pub(crate) fn data_ack(ackid: u32) -> Self {
        let mut packet = Self::new(DATA, ACK, 0, 0);
        packet.body[4..8].copy_from_slice(&ackid.to_be_bytes());
        packet
    }

    /// A packet for `len` bytes of data, which `fill` supplies.
    #[inline]
    pub(crate) fn fragment(
        mode: Mode,
        first: bool,
        last: bool,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Self {
        let env = len as u8 | if first { FIRST } else { 0 } | if last { LAST } else { 0 };
        let mut packet =
            if mode == Mode::Raw { Self::new_zeroed() } else { Self::new(DATA, INFO, 0, env) };
        fill(&mut packet.as_mut_bytes()[PACKET_SIZE - mode.capacity()..][..len]);
        packet
    }

    fn version(subtype: u8, (major, minor): Version) -> Self {
        let mut packet = Self::new(CTRL, subtype, VERS, 0);
        packet.body[..2].copy_from_slice(&major.to_be_bytes());
        packet.body[2..4].copy_from_slice(&minor.to_be_bytes());
        packet
    }

    #[inline]
    fn new(kind: u8, subtype: u8, ctrl: u8, env: u8) -> Self {
        Self { kind, subtype, ctrl, env, ..Self::new_zeroed() }
    }
}
