//! Following a channel: joining its packets, and keeping what its ends have agreed.
//!
//! A decoder must make sense of what a peer would refuse, so the views here never fail: a field
//! that is missing reads as zero.

pub(super) mod disk;
mod link;
pub(super) mod net;
pub(super) mod scsi;

use ldoms_vdisk::wire::{DiskAttributes, Operation};
use ldoms_vio::ring::HEADER_SIZE;
use ldoms_vio::wire::{Attributes, Body, DeviceClass, Message, RingRegistration, Subtype, Version};
pub(super) use link::{Control, Packet, RAW, RELIABLE, UNRELIABLE};

use super::capture::{Content, PerSide, Record, Side};

/// Longer than any peer's limit.
const MAX_MESSAGE: usize = 128 << 10;
const MAX_RINGS: usize = 32;

/// Big-endian fields of a slice that may be too short.
pub(super) trait Fields {
    /// At most the first `len` bytes.
    fn head(&self, len: usize) -> &[u8];
    /// Whatever follows the first `at` bytes.
    fn tail(&self, at: usize) -> &[u8];

    fn number_at(&self, at: usize, size: usize) -> u64 {
        let bytes = self.tail(at).iter().chain(std::iter::repeat(&0)).take(size);
        bytes.fold(0, |value, byte| value << 8 | u64::from(*byte))
    }
    fn u8_at(&self, at: usize) -> u8 {
        self.number_at(at, 1) as u8
    }
    fn u16_at(&self, at: usize) -> u16 {
        self.number_at(at, 2) as u16
    }
    fn u32_at(&self, at: usize) -> u32 {
        self.number_at(at, 4) as u32
    }
    fn u64_at(&self, at: usize) -> u64 {
        self.number_at(at, 8)
    }

    /// A wire struct, filled up with zeros.
    fn view<T: zerocopy::FromBytes + zerocopy::IntoBytes>(&self) -> T {
        let (mut value, known) = (T::new_zeroed(), self.head(size_of::<T>()));
        value.as_mut_bytes()[..known.len()].copy_from_slice(known);
        value
    }
}

impl Fields for [u8] {
    fn head(&self, len: usize) -> &[u8] {
        &self[..len.min(self.len())]
    }

    fn tail(&self, at: usize) -> &[u8] {
        &self[at.min(self.len())..]
    }
}

/// The name that `names` has for `code`.
pub(super) fn lookup<T: PartialEq>(code: T, names: &[(T, &'static str)]) -> Option<&'static str> {
    names.iter().find(|(known, _)| *known == code).map(|(_, name)| *name)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Device {
    Disk,
    Network,
}

impl Device {
    pub(super) fn of_class(class: DeviceClass) -> Option<Self> {
        match class {
            DeviceClass::DISK | DeviceClass::DISK_SERVER => Some(Self::Disk),
            DeviceClass::NETWORK | DeviceClass::NETWORK_SWITCH => Some(Self::Network),
            _ => None,
        }
    }

    fn disk_if(is_disk: bool) -> Self {
        if is_disk { Self::Disk } else { Self::Network }
    }
}

#[derive(Debug)]
pub(super) struct Ring {
    pub(super) owner: Side,
    /// Known once the other end has accepted it.
    pub(super) ident: Option<u64>,
    pub(super) shape: RingRegistration,
}

/// What the ends of a channel have said so far.
#[derive(Debug, Default)]
pub(super) struct Context {
    /// From the version message or, where the capture lacks it, from the look of what follows.
    pub(super) device: Option<Device>,
    pub(super) version: Option<Version>,
    has_offered: PerSide<bool>,
    /// The ATTR_INFO that each side sent, and the ACK that each side sent.
    pub(super) asked: PerSide<Option<Attributes>>,
    pub(super) answered: PerSide<Option<Attributes>>,
    pub(super) rings: Vec<Ring>,
    /// The latest SCSI request's room for sense data, which places the data in its reply.
    pub(super) sense_room: usize,
}

impl Context {
    /// Whether the version is 1.`minor` or later, or is not known.
    pub(super) fn may_have(&self, minor: u16) -> bool {
        self.version.is_none_or(|version| version >= Version::new(1, minor))
    }

    pub(super) fn ring_at(&self, owner: Side, address: u64) -> Option<&Ring> {
        let starts_there = |ring: &Ring| {
            ring.shape.cookies.first().is_some_and(|first| first.address() == address)
        };
        self.rings.iter().rfind(|ring| ring.owner == owner && starts_there(ring))
    }

    pub(super) fn learn(&mut self, from: Side, bytes: &[u8]) {
        let Ok(Message { subtype, body, .. }) = Message::parse(bytes) else { return };
        match (subtype, body) {
            (Subtype::Info, Body::Version(version, class)) => {
                if self.has_offered[from] {
                    *self = Self::default();
                }
                self.has_offered[from] = true;
                (self.version, self.device) = (Some(version), Device::of_class(class));
            }
            (Subtype::Ack, Body::Version(version, class)) => {
                (self.version, self.device) =
                    (Some(version), self.device.or(Device::of_class(class)));
            }
            (subtype, Body::Attributes(attributes)) => {
                self.learn_attributes(from, subtype, attributes)
            }
            (Subtype::Info, Body::Register(_, shape)) if self.rings.len() < MAX_RINGS => {
                self.rings.push(Ring { owner: from, ident: None, shape: *shape });
            }
            (subtype, Body::Register(ident, _)) => self.ring_answered(!from, subtype, ident),
            (Subtype::Info, Body::Unregister(ident)) => {
                self.rings.retain(|ring| (ring.owner, ring.ident) != (from, Some(ident)));
            }
            (_, Body::InBand { descriptor, .. }) => {
                self.device.get_or_insert(Device::disk_if(descriptor.len() > net::IN_BAND_SIZE));
            }
            _ => {}
        }
    }

    fn learn_attributes(&mut self, from: Side, subtype: Subtype, attributes: Attributes) {
        let block_size = DiskAttributes::parse(&attributes).block_size;
        self.device.get_or_insert(Device::disk_if(matches!(block_size, 512 | 1024 | 2048 | 4096)));
        match subtype {
            Subtype::Info => self.asked[from] = Some(attributes),
            Subtype::Ack => self.answered[from] = Some(attributes),
            Subtype::Nack => {}
        }
    }

    fn ring_answered(&mut self, owner: Side, subtype: Subtype, ident: u64) {
        match (
            subtype,
            self.rings.iter().position(|ring| ring.owner == owner && ring.ident.is_none()),
        ) {
            (Subtype::Ack, Some(oldest)) => self.rings[oldest].ident = Some(ident),
            (Subtype::Nack, Some(oldest)) => drop(self.rings.remove(oldest)),
            _ => {}
        }
    }

    fn learn_request(&mut self, request: &[u8], payload: &[u8]) {
        if self.device == Some(Device::Disk)
            && disk::Request::new(request).head.operation == Operation::SCSICMD
        {
            self.sense_room = scsi::Command::new(payload).sense_range().len();
        }
    }
}

/// A record, with what is known of its channel once it has been taken in.
#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub(super) record: Record<'a>,
    /// The message that the record holds or completes.
    pub(super) message: Option<&'a [u8]>,
    pub(super) context: &'a Context,
}

impl<'a> Step<'a> {
    pub(super) fn from(&self) -> Side {
        self.record.entry.from
    }

    pub(super) fn content(&self) -> Content<'a> {
        self.record.entry.content
    }

    pub(super) fn packet(&self) -> Option<Packet<'a>> {
        let Content::Packet(bytes) = self.content() else { return None };
        Some(Packet::new(bytes, self.record.entry.mode))
    }

    pub(super) fn parsed(&self) -> Option<Message<'a>> {
        Message::parse(self.message?).ok()
    }
}

/// The state of one channel.
#[derive(Default)]
pub(super) struct Follower {
    context: Context,
    partial: PerSide<Vec<u8>>,
    is_joining: PerSide<bool>,
}

impl Follower {
    pub(super) fn follow<'a>(&'a mut self, record: Record<'a>) -> Step<'a> {
        let (from, mut message) = (record.entry.from, None);
        match record.entry.content {
            Content::Packet(bytes) if self.join(from, Packet::new(bytes, record.entry.mode)) => {
                message = Some(&self.partial[from][..]);
            }
            Content::Message(bytes) => message = Some(bytes),
            Content::Ring(descriptor) => {
                self.context.device.get_or_insert(Device::disk_if(!net::is_descriptor_size(
                    descriptor.bytes.len(),
                )));
                if descriptor.owner == from {
                    self.context
                        .learn_request(descriptor.bytes.tail(HEADER_SIZE), descriptor.payload);
                }
            }
            Content::InBand(descriptor) if descriptor.owner == from => {
                self.context.learn_request(descriptor.bytes, descriptor.payload);
            }
            Content::Opened => *self = Self::default(),
            Content::Reset => {
                self.is_joining = PerSide::default();
                self.context.has_offered = PerSide::default();
                (self.context.asked, self.context.answered, self.context.rings) =
                    Default::default();
            }
            Content::Lost(_) => self.is_joining = PerSide::default(),
            _ => {}
        }
        if let Some(message) = message {
            self.context.learn(from, message);
        }
        Step { record, message, context: &self.context }
    }

    /// Takes a packet, and says whether it completed a VIO message.
    fn join(&mut self, from: Side, packet: Packet<'_>) -> bool {
        let Some(fragment) = packet.fragment().filter(|_| packet.mode == UNRELIABLE) else {
            return false;
        };
        let partial = &mut self.partial[from];
        if fragment.first {
            partial.clear();
        } else if !self.is_joining[from] || partial.len() > MAX_MESSAGE {
            return false;
        }
        partial.extend(fragment.data);
        self.is_joining[from] = !fragment.last;
        fragment.last
    }
}

/// The entry of `table` for a record's channel, which is made if need be.
pub(super) fn per_channel<'a, T: Default>(table: &'a mut Vec<T>, record: &Record<'_>) -> &'a mut T {
    table.resize_with(table.len().max(record.channel.index + 1), T::default);
    &mut table[record.channel.index]
}

/// The name that the specification gives a message.
pub(super) fn message_name(body: &Body<'_>) -> &'static str {
    match body {
        Body::Version(..) => "VER_INFO",
        Body::Attributes(_) => "ATTR_INFO",
        Body::Register(..) => "DRING_REG",
        Body::Unregister(_) => "DRING_UNREG",
        Body::Rdx => "RDX",
        Body::Dds(_) => "DDS_INFO",
        Body::Ring(_) => "DRING_DATA",
        Body::InBand { .. } => "DESC_DATA",
        Body::Packet { .. } => "PKT_DATA",
        Body::Control { envelope: ldoms_vnet::wire::MCAST_INFO, .. } => "MCAST_INFO",
        Body::Control { envelope: ldoms_vnet::wire::PHYSLINK_INFO, .. } => "PHYSLINK_INFO",
        _ => "UNKNOWN",
    }
}

pub(super) fn subtype_name(subtype: Subtype) -> &'static str {
    match subtype {
        Subtype::Info => "INFO",
        Subtype::Ack => "ACK",
        Subtype::Nack => "NACK",
    }
}
