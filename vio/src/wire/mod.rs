//! The messages that all virtual I/O devices share (VIO specification, 1.1.1 to 1.1.4).
//!
//! Parsing takes any message that holds its fields. Emitting gives the exact lengths that
//! Solaris demands, with every reserved byte zero.

mod fields;
mod layout;

pub use fields::{
    Attributes, DataArea, Dds, DeviceClass, ProcessingState, RingData, RingOptions,
    RingRegistration, Subtype, Version,
};
use layout::{DataAreaHead, DdsHead, InBandHead, RingDataBody, RingHead, Tag, VersionBody};
use ldoms_ldc::Cookie;
use zerocopy::big_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

const CTRL: u8 = 0x01;
const DATA: u8 = 0x02;

const VER_INFO: u16 = 0x01;
const ATTR_INFO: u16 = 0x02;
const DRING_REG: u16 = 0x03;
const DRING_UNREG: u16 = 0x04;
const RDX: u16 = 0x05;
const DDS_INFO: u16 = 0x06;
const PKT_DATA: u16 = 0x40;
const DESC_DATA: u16 = 0x41;
const DRING_DATA: u16 = 0x42;

/// What follows the tag in a message that fills one link packet.
const BODY_SIZE: usize = 48;

/// Bytes that are no message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// It ends before its last field.
    #[error("a message of {0} bytes is too short for its kind")]
    Truncated(usize),
    /// Its subtype is none of INFO, ACK and NACK.
    #[error("a message has the unknown subtype {0:#04x}")]
    Subtype(u8),
}

/// One message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message<'a> {
    /// Request or reply.
    pub subtype: Subtype,
    /// The session id.
    pub sid: u32,
    /// What it says.
    pub body: Body<'a>,
}

/// What a message says.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body<'a> {
    /// VER_INFO, with the sender's class.
    Version(Version, DeviceClass),
    /// ATTR_INFO. A short one is filled up with zeros.
    Attributes(Attributes),
    /// DRING_REG, with the ident that an ACK assigns.
    Register(u64, Box<RingRegistration>),
    /// DRING_UNREG of this ident.
    Unregister(u64),
    /// RDX: the sender is ready for data.
    Rdx,
    /// DDS_INFO.
    Dds(Dds),
    /// DRING_DATA.
    Ring(RingData),
    /// DESC_DATA: a descriptor in the message itself.
    InBand {
        /// The sequence number.
        sequence: u64,
        /// The sender's name for the descriptor, which a reply repeats.
        handle: u64,
        /// The device's descriptor, with no common header.
        descriptor: &'a [u8],
    },
    /// PKT_DATA.
    Packet {
        /// The sequence number.
        sequence: u64,
        /// The data.
        data: &'a [u8],
    },
    /// A control message of one device class, such as MCAST_INFO.
    Control {
        /// Its code.
        envelope: u16,
        /// All that follows the tag.
        payload: &'a [u8],
    },
    /// A message of a type or data envelope that no known peer sends.
    Unknown {
        /// Its type.
        kind: u8,
        /// Its code.
        envelope: u16,
    },
}

impl<'a> Message<'a> {
    /// Checks `bytes` and says what they mean.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let truncated = ParseError::Truncated(bytes.len());
        let (tag, rest) = Tag::read_from_prefix(bytes).map_err(|_| truncated)?;
        let subtype = Subtype::from_code(tag.subtype).ok_or(ParseError::Subtype(tag.subtype))?;
        let body = Body::parse(tag.kind, tag.envelope.get(), subtype, rest).ok_or(truncated)?;
        Ok(Self { subtype, sid: tag.sid.get(), body })
    }

    /// Gives `sink` the message's bytes, in pieces.
    #[inline]
    pub fn emit(&self, sink: impl FnOnce(&[&[u8]])) {
        let send = |kind: u8, envelope: u16, head: &[u8], tail: &[u8]| {
            let tag = Tag {
                kind,
                subtype: self.subtype as u8,
                envelope: envelope.into(),
                sid: self.sid.into(),
            };
            sink(&[tag.as_bytes(), head, tail]);
        };
        match &self.body {
            Body::Version(version, class) => {
                send(CTRL, VER_INFO, &padded(VersionBody::new(*version, *class).as_bytes()), &[])
            }
            Body::Attributes(attributes) => send(CTRL, ATTR_INFO, attributes, &[]),
            Body::Register(ident, ring) => send(CTRL, DRING_REG, &emit_ring(*ident, ring), &[]),
            Body::Unregister(ident) => send(CTRL, DRING_UNREG, &padded(&ident.to_be_bytes()), &[]),
            Body::Rdx => send(CTRL, RDX, &padded(&[]), &[]),
            Body::Dds(dds) => send(CTRL, DDS_INFO, DdsHead::new(dds).as_bytes(), &dds.payload),
            Body::Ring(data) => {
                send(DATA, DRING_DATA, &padded(RingDataBody::new(data).as_bytes()), &[])
            }
            Body::InBand { sequence, handle, descriptor } => {
                let head = InBandHead { sequence: (*sequence).into(), handle: (*handle).into() };
                send(DATA, DESC_DATA, head.as_bytes(), descriptor);
            }
            Body::Packet { sequence, data } => send(DATA, PKT_DATA, &sequence.to_be_bytes(), data),
            Body::Control { envelope, payload } => send(CTRL, *envelope, payload, &[]),
            Body::Unknown { kind, envelope } => send(*kind, *envelope, &padded(&[]), &[]),
        }
    }

    /// The message's bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.emit(|parts| bytes = parts.concat());
        bytes
    }
}

impl<'a> Body<'a> {
    #[inline]
    fn parse(kind: u8, envelope: u16, subtype: Subtype, rest: &'a [u8]) -> Option<Self> {
        Some(match (kind, envelope) {
            (DATA, DRING_DATA) => Self::Ring(split::<RingDataBody>(rest)?.0.into()),
            (DATA, DESC_DATA) => {
                let (InBandHead { sequence, handle }, descriptor) = split(rest)?;
                Self::InBand { sequence: sequence.get(), handle: handle.get(), descriptor }
            }
            (DATA, PKT_DATA) => {
                let (sequence, data) = split::<U64>(rest)?;
                Self::Packet { sequence: sequence.get(), data }
            }
            (CTRL, VER_INFO) => {
                let VersionBody { major, minor, class } = split(rest)?.0;
                Self::Version(Version::new(major.get(), minor.get()), DeviceClass(class))
            }
            (CTRL, ATTR_INFO) => Self::Attributes(padded(rest)),
            (CTRL, DRING_REG) => parse_ring(subtype, rest)?,
            (CTRL, DRING_UNREG) => Self::Unregister(split::<U64>(rest)?.0.get()),
            (CTRL, RDX) => Self::Rdx,
            (CTRL, DDS_INFO) => {
                let (DdsHead { class, subclass, request_id, .. }, payload) = split(rest)?;
                Self::Dds(Dds {
                    class,
                    subclass,
                    request_id: request_id.get(),
                    payload: fitted(payload),
                })
            }
            (CTRL, _) => Self::Control { envelope, payload: rest },
            _ => Self::Unknown { kind, envelope },
        })
    }
}

#[inline]
fn split<T: FromBytes>(bytes: &[u8]) -> Option<(T, &[u8])> {
    T::read_from_prefix(bytes).ok()
}

/// `bytes`, cut or filled up with zeros to `N`.
#[inline]
fn fitted<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let (mut fitted, len) = ([0; N], bytes.len().min(N));
    fitted[..len].copy_from_slice(&bytes[..len]);
    fitted
}

#[inline]
fn padded(bytes: &[u8]) -> [u8; BODY_SIZE] {
    fitted(bytes)
}

fn split_cookies(bytes: &[u8], count: u32) -> Option<(Vec<Cookie>, &[u8])> {
    let (cookies, rest) = <[Cookie]>::ref_from_prefix_with_elems(bytes, count as usize).ok()?;
    Some((cookies.to_vec(), rest))
}

fn parse_ring(subtype: Subtype, bytes: &[u8]) -> Option<Body<'static>> {
    let (head, rest) = split::<RingHead>(bytes)?;
    // Replies count cookies that they leave out.
    let lenient = (subtype != Subtype::Info).then_some((Vec::new(), &[][..]));
    let (cookies, rest) = split_cookies(rest, head.cookie_count.get()).or(lenient)?;
    let options = RingOptions::from_bits_retain(head.options.get());
    // Before 1.6 Solaris sets the options wrongly, so the bit alone promises no data area.
    let data_area = split::<DataAreaHead>(rest)
        .filter(|_| options.contains(RingOptions::RX_DATA))
        .and_then(|(area, rest)| {
            Some(DataArea {
                size: area.size.get(),
                cookies: split_cookies(rest, area.cookie_count.get())?.0,
            })
        });
    let (count, descriptor_size) = (head.count.get(), head.descriptor_size.get());
    let ring = RingRegistration { count, descriptor_size, options, cookies, data_area };
    Some(Body::Register(head.ident.get(), Box::new(ring)))
}

fn emit_ring(ident: u64, ring: &RingRegistration) -> Vec<u8> {
    let mut bytes = [RingHead::new(ident, ring).as_bytes(), ring.cookies.as_bytes()].concat();
    if let Some(DataArea { size, cookies }) = &ring.data_area {
        let head =
            DataAreaHead { cookie_count: (cookies.len() as u32).into(), size: (*size).into() };
        bytes.extend([head.as_bytes(), cookies.as_bytes()].concat());
    }
    bytes
}

#[cfg(test)]
mod tests;
