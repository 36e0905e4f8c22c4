//! Captures: what a record is, and how records are made, stored and read.

mod file;
mod hexdump;
mod payload;
pub(super) mod pcapng;
mod reader;
mod recorder;

use std::fmt;
use std::ops::Not;

pub(crate) use file::create_file;
pub(super) use file::create_svg;
use ldoms_hv::Hangup;
pub(super) use reader::Capture;
pub(crate) use recorder::{Recorder, Selection};

/// LINKTYPE_USER0. No link type has been assigned to LDC.
pub(super) const LINK_TYPE: u16 = 147;
/// The first byte of every record.
const FORMAT: u8 = 1;

const FROM_SERVER: u8 = 0x01;
const SERVER_OWNS: u8 = 0x02;
const SEEN_AT_SERVER: u8 = 0x04;
const BLANKED: u8 = 0x08;

/// One end of a channel. The client is the one that opens the link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, clap::ValueEnum)]
pub(super) enum Side {
    Client,
    Server,
}

impl Side {
    pub(super) const BOTH: [Self; 2] = [Self::Client, Self::Server];

    fn server_if(is_server: bool) -> Self {
        if is_server { Self::Server } else { Self::Client }
    }

    fn flag(self, bit: u8) -> u8 {
        if self == Self::Server { bit } else { 0 }
    }
}

impl Not for Side {
    type Output = Self;

    fn not(self) -> Self {
        Self::server_if(self == Self::Client)
    }
}

impl fmt::Display for Side {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(if *self == Self::Client { "client" } else { "server" })
    }
}

/// Something that each end has one of.
#[derive(Debug, Default, Clone)]
pub(super) struct PerSide<T>([T; 2]);

impl<T> std::ops::Index<Side> for PerSide<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        &self.0[side as usize]
    }
}

impl<T> std::ops::IndexMut<Side> for PerSide<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self.0[side as usize]
    }
}

/// A channel, as one of its ends saw it.
#[derive(Debug)]
pub(super) struct Channel {
    /// Its place among the capture's channels.
    pub(super) index: usize,
    pub(super) path: String,
    /// A short name that no other channel of the capture has.
    pub(super) label: String,
    /// A dump may cut messages short, and may leave out one side.
    pub(super) is_dump: bool,
    pub(super) is_one_sided: bool,
}

/// A record, with its place in the capture.
#[derive(Debug, Clone, Copy)]
pub(super) struct Record<'a> {
    /// From 1, as Wireshark counts.
    pub(super) number: u64,
    /// Nanoseconds since the epoch, or in a dump since any moment.
    pub(super) time: Option<u64>,
    pub(super) channel: &'a Channel,
    pub(super) entry: Entry<'a>,
}

/// What is stored of a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Entry<'a> {
    /// Who acted.
    pub(super) from: Side,
    /// Who recorded it.
    pub(super) seen_at: Side,
    /// The link's mode, as RTS has it.
    pub(super) mode: u8,
    /// Whether the bytes of a frame were replaced by zeros.
    pub(super) blanked: bool,
    pub(super) content: Content<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Content<'a> {
    Packet(&'a [u8]),
    /// A whole VIO message: one of a dump, or of a handshake that came before the recording.
    Message(&'a [u8]),
    Ring(Descriptor<'a>),
    /// The buffer of a descriptor that travels in a message.
    InBand(Descriptor<'a>),
    Opened,
    /// The channel was open when the recording began.
    Joined,
    Reset,
    Failure(&'a [u8]),
    Closed,
    /// The recording ended with the channel open.
    End,
    Lost(u64),
    Unknown(&'a [u8]),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Descriptor<'a> {
    /// Whose memory holds the ring and the buffers.
    pub(super) owner: Side,
    /// The address in the ring's first cookie.
    pub(super) ring: u64,
    pub(super) index: u32,
    pub(super) bytes: &'a [u8],
    /// As much of the buffer as was recorded.
    pub(super) payload: &'a [u8],
}

impl<'a> Entry<'a> {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let mut flags = self.from.flag(FROM_SERVER) | self.seen_at.flag(SEEN_AT_SERVER);
        flags |= if self.blanked { BLANKED } else { 0 };
        if let Content::Ring(descriptor) | Content::InBand(descriptor) = self.content {
            flags |= descriptor.owner.flag(SERVER_OWNS);
        }
        out.extend([FORMAT, self.content.kind(), flags, self.mode]);
        match self.content {
            Content::Packet(bytes) | Content::Message(bytes) | Content::Failure(bytes) => {
                out.extend(bytes);
            }
            Content::Ring(descriptor) | Content::InBand(descriptor) => descriptor.write(out),
            Content::Lost(count) => out.extend(count.to_be_bytes()),
            _ => {}
        }
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, String> {
        let [format, kind, flags, mode, body @ ..] = bytes else {
            return Err("a record has no header".into());
        };
        if *format != FORMAT {
            return Err(format!("a record is in format {format}, and this program reads {FORMAT}"));
        }
        let side = |bit: u8| Side::server_if(flags & bit != 0);
        Ok(Self {
            from: side(FROM_SERVER),
            seen_at: side(SEEN_AT_SERVER),
            mode: *mode,
            blanked: flags & BLANKED != 0,
            content: Content::parse(*kind, side(SERVER_OWNS), body)
                .unwrap_or(Content::Unknown(body)),
        })
    }
}

impl<'a> Content<'a> {
    /// Whether it is the ordinary end of a connection, which the link reports as a failure.
    pub(super) fn is_hangup(&self) -> bool {
        matches!(self, Self::Failure(why) if *why == Hangup::Closed.to_string().as_bytes())
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Unknown(_) => 0,
            Self::Packet(_) => 1,
            Self::Message(_) => 2,
            Self::Ring(_) => 3,
            Self::InBand(_) => 4,
            Self::Opened => 5,
            Self::Joined => 6,
            Self::Reset => 7,
            Self::Failure(_) => 8,
            Self::Closed => 9,
            Self::End => 10,
            Self::Lost(_) => 11,
        }
    }

    fn parse(kind: u8, owner: Side, body: &'a [u8]) -> Option<Self> {
        Some(match kind {
            1 => Self::Packet(body),
            2 => Self::Message(body),
            3 => Self::Ring(Descriptor::parse(owner, body)?),
            4 => Self::InBand(Descriptor::parse(owner, body)?),
            5 => Self::Opened,
            6 => Self::Joined,
            7 => Self::Reset,
            8 => Self::Failure(body),
            9 => Self::Closed,
            10 => Self::End,
            11 => Self::Lost(u64::from_be_bytes(*body.first_chunk()?)),
            _ => return None,
        })
    }
}

impl<'a> Descriptor<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.ring.to_be_bytes());
        out.extend(self.index.to_be_bytes());
        out.extend((self.bytes.len() as u32).to_be_bytes());
        out.extend(self.bytes);
        out.extend(self.payload);
    }

    fn parse(owner: Side, body: &'a [u8]) -> Option<Self> {
        let (ring, rest) = body.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (bytes, payload) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
        let (ring, index) = (u64::from_be_bytes(*ring), u32::from_be_bytes(*index));
        Some(Self { owner, ring, index, bytes, payload })
    }
}
