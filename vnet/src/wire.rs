//! The layouts that only networks use (the VIO specification, 1.1.6).
//!
//! A message here is the body that follows the tag. Reserved fields are sent as zeros and never
//! read, because Solaris leaves whatever was on its stack in them.

use ldoms_ldc::Cookie;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::MacAddress;

/// The envelope of [`Multicast`].
pub const MCAST_INFO: u16 = 0x0101;
/// The envelope of [`LinkState`].
pub const PHYSLINK_INFO: u16 = 0x0103;

/// The codes of DDS messages that carry a [`Share`].
pub mod dds {
    /// The class.
    pub const NIU: u8 = 0x10;
    /// The switch lends a share.
    pub const ADD_SHARE: u8 = 1;
    /// The switch takes it back.
    pub const DEL_SHARE: u8 = 2;
    /// The client gives it back.
    pub const REL_SHARE: u8 = 3;
    /// The switch changes its queues.
    pub const MOD_SHARE: u8 = 4;
    /// The status of an ACK.
    pub const SUCCESS: u64 = 0;
    /// The status of a NACK.
    pub const FAILURE: u64 = 1;
}

/// The bytes before a frame in a ring's buffer, which align its IP header.
pub const RING_PAD: usize = 6;

/// Values of [`Attributes::transfer_mode`]. From protocol 1.2 they are bits of a mask.
pub mod transfer_mode {
    /// Frames travel in messages.
    pub const PACKET: u8 = 1;
    /// Descriptors travel in messages.
    pub const IN_BAND: u8 = 2;
    /// A descriptor ring, up to protocol 1.1.
    pub const OLD_RING: u8 = 3;
    /// A descriptor ring, from protocol 1.2.
    pub const RING: u8 = 4;
}

/// Bits of [`Attributes::ring_options`].
pub mod ring_option {
    /// The sender exports the ring.
    pub const TX_DRING: u8 = 1;
    /// The receiver exports the ring and a data area.
    pub const RX_DRING_DATA: u8 = 4;
}

/// Values of [`Attributes::physical_link`].
pub mod physical_link {
    /// The bits that are not reserved.
    pub const MASK: u8 = 3;
    /// The client asks for reports.
    pub const WANTED: u8 = 1;
    /// The switch will send them.
    pub const GRANTED: u8 = 2;
    /// The switch cannot.
    pub const REFUSED: u8 = 3;
}

/// Bits of [`Extension::flags`].
pub mod frame_flag {
    /// The IPv4 header's checksum is still to be computed.
    pub const IP_CHECKSUM: u8 = 0x02;
    /// The TCP or UDP checksum is still to be computed.
    pub const TRANSPORT_CHECKSUM: u8 = 0x04;
    /// The frame is a large send, and the MSS is valid.
    pub const LARGE_SEND: u8 = 0x08;
}

/// ATTR_INFO.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Attributes {
    /// See [`transfer_mode`].
    pub transfer_mode: u8,
    /// 1 for Ethernet.
    pub address_type: u8,
    /// No peer acts on it.
    pub ack_frequency: U16,
    /// From 1.5; see [`physical_link`].
    pub physical_link: u8,
    /// From 1.6; see [`ring_option`].
    pub ring_options: u8,
    reserved: [u8; 2],
    /// The address of the INFO's sender, in the low 48 bits.
    pub address: U64,
    /// The longest frame.
    pub mtu: U64,
    capabilities: U16,
    max_large_send: U16,
    reserved_end: [u8; 20],
}

impl Attributes {
    const LARGE_SEND: u16 = 1;

    /// From 1.7: the longest large-send frame, if there may be any.
    pub fn large_send(&self) -> Option<u16> {
        (self.capabilities.get() & Self::LARGE_SEND != 0).then_some(self.max_large_send.get())
    }

    pub(crate) fn set_large_send(&mut self, limit: Option<u16>) {
        self.capabilities.set(limit.map_or(0, |_| Self::LARGE_SEND));
        self.max_large_send.set(limit.unwrap_or(0));
    }
}

/// MCAST_INFO.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Multicast {
    set: u8,
    count: u8,
    addresses: [[u8; 6]; Self::CAPACITY],
    reserved: [u8; 4],
}

impl Multicast {
    /// The most groups in one message.
    pub const CAPACITY: usize = 7;

    pub(crate) fn new(join: bool, groups: &[MacAddress]) -> Self {
        let mut message =
            Self { set: join.into(), count: groups.len() as u8, ..Self::new_zeroed() };
        message.addresses.iter_mut().zip(groups).for_each(|(slot, group)| *slot = group.octets());
        message
    }

    /// Whether the groups are joined. If not, they are left.
    pub fn is_join(&self) -> bool {
        self.set == 1
    }

    /// The groups, or `None` if the count is impossible.
    pub fn groups(&self) -> Option<impl Iterator<Item = MacAddress> + Clone> {
        Some(self.addresses.get(..self.count.into())?.iter().copied().map(MacAddress::new))
    }

    /// The same request with nothing in its unused bytes.
    pub(crate) fn cleaned(&self) -> Self {
        let groups: Vec<_> = self.groups().into_iter().flatten().collect();
        Self { set: self.set, count: self.count, ..Self::new(false, &groups) }
    }
}

/// PHYSLINK_INFO.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct LinkState {
    state: U32,
    reserved: [u8; 44],
}

impl LinkState {
    const MASK: u32 = 3;
    const DOWN: u32 = 1;
    const UP: u32 = 2;

    pub(crate) fn new(up: bool) -> Self {
        Self { state: U32::new(if up { Self::UP } else { Self::DOWN }), reserved: [0; 44] }
    }

    /// The same report with nothing in its reserved bits.
    pub(crate) fn cleaned(&self) -> Self {
        Self { state: U32::new(self.state.get() & Self::MASK), reserved: [0; 44] }
    }

    /// Whether the link is up; `None` if the switch does not know.
    pub fn is_up(&self) -> Option<bool> {
        match self.state.get() & Self::MASK {
            Self::UP => Some(true),
            Self::DOWN => Some(false),
            _ => None,
        }
    }
}

/// What follows the DDS header in a request of the NIU class.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Share {
    /// The client's address. An ACK or NACK has its status here instead.
    pub address: U64,
    /// Names the share.
    pub cookie: U64,
    /// MOD_SHARE: the receive queues. The specification draws this second, and Solaris has it first.
    pub receive_map: U64,
    /// MOD_SHARE: the transmit queues.
    pub transmit_map: U64,
    reserved: [u8; 8],
}

/// Where a frame is: in a TX_DRING descriptor after its header, or in DESC_DATA after the handle.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Buffer {
    /// The frame's length, without [`RING_PAD`].
    pub len: U32,
    cookie_count: U32,
    cookies: [Cookie; 2],
}

impl Buffer {
    /// OpenBoot and OpenBSD leave the second cookie out of DESC_DATA.
    pub(crate) const SHORTEST: usize = size_of::<Self>() - size_of::<Cookie>();

    #[inline]
    pub(crate) fn new(len: usize, cookie: Cookie) -> Self {
        Self {
            len: U32::new(len as u32),
            cookie_count: U32::new(1),
            cookies: [cookie, Cookie::default()],
        }
    }

    /// The cookies, or `None` if the count is impossible.
    #[inline]
    pub fn cookies(&self) -> Option<&[Cookie]> {
        self.cookies.get(..self.cookie_count.get() as usize)
    }
}

/// What protocol 1.7 adds to a TX_DRING descriptor.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Extension {
    /// See [`frame_flag`].
    pub flags: u8,
    hash: u8,
    /// The data in each segment of a large send.
    pub mss: U16,
    reserved: [u8; 4],
}

/// An RX_DRING_DATA descriptor.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct DataDescriptor {
    /// As in any descriptor.
    pub state: u8,
    reserved: [u8; 3],
    /// The frame's length, which its sender sets.
    pub len: U32,
    /// Where in the data area the frame starts, which its receiver sets.
    pub offset: U64,
}

const _: () = {
    assert!(
        size_of::<Attributes>() == 48
            && size_of::<Multicast>() == 48
            && size_of::<LinkState>() == 48
    );
    assert!(size_of::<Share>() == 40 && size_of::<Buffer>() == 40);
    assert!(size_of::<Extension>() == 8 && size_of::<DataDescriptor>() == 16);
};
