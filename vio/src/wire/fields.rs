//! The values that messages carry.

use std::fmt;
use std::str::FromStr;

use ldoms_ldc::Cookie;

/// Whether a message is a request or a reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subtype {
    /// A request or a notice.
    Info = 1,
    /// Yes.
    Ack = 2,
    /// No.
    Nack = 4,
}

impl Subtype {
    #[inline]
    pub(super) fn from_code(code: u8) -> Option<Self> {
        [Self::Info, Self::Ack, Self::Nack].into_iter().find(|subtype| *subtype as u8 == code)
    }
}

/// A protocol version. Disks and networks number theirs separately.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    /// Must be the same at both ends.
    pub major: u16,
    /// The lower of the two ends' is used.
    pub minor: u16,
}

impl Version {
    /// Version `major`.`minor`.
    pub const fn new(major: u16, minor: u16) -> Self {
        Self { major, minor }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text.trim().split_once('.');
        let version = numbers
            .and_then(|(major, minor)| Some(Self::new(major.parse().ok()?, minor.parse().ok()?)));
        version.ok_or("expected a version, such as 1.1")
    }
}

/// The kind of device at one end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DeviceClass(pub u8);

impl DeviceClass {
    /// A network client. The switches of Linux and OpenBSD say this too.
    pub const NETWORK: Self = Self(1);
    /// A network switch.
    pub const NETWORK_SWITCH: Self = Self(2);
    /// A disk client.
    pub const DISK: Self = Self(3);
    /// A disk server.
    pub const DISK_SERVER: Self = Self(4);
}

impl fmt::Display for DeviceClass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NETWORK => f.write_str("network client"),
            Self::NETWORK_SWITCH => f.write_str("network switch"),
            Self::DISK => f.write_str("disk client"),
            Self::DISK_SERVER => f.write_str("disk server"),
            Self(class) => write!(f, "device of class {class}"),
        }
    }
}

/// The bytes of an ATTR_INFO after its tag. Each device class gives them its own meaning.
pub type Attributes = [u8; super::BODY_SIZE];

bitflags::bitflags! {
    /// What a ring is for.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct RingOptions: u16 {
        /// TX_DRING: its owner sends through it.
        const TX = 1;
        /// RX_DRING: its owner receives through it.
        const RX = 2;
        /// RX_DRING_DATA: its owner receives through it, into a data area.
        const RX_DATA = 4;
    }
}

/// A ring, as its owner describes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RingRegistration {
    /// The number of descriptors.
    pub count: u32,
    /// The bytes from one descriptor to the next.
    pub descriptor_size: u32,
    /// What it is for.
    pub options: RingOptions,
    /// Where it is.
    pub cookies: Vec<Cookie>,
    /// The buffers of an RX_DRING_DATA ring.
    pub data_area: Option<DataArea>,
}

/// The buffers that come with an RX_DRING_DATA ring.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DataArea {
    /// Its size in bytes.
    pub size: u32,
    /// Where it is.
    pub cookies: Vec<Cookie>,
}

/// Whether a receiver goes on looking for descriptors after its reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ProcessingState(pub u8);

impl ProcessingState {
    /// What a request carries.
    pub const NONE: Self = Self(0);
    /// It goes on.
    pub const ACTIVE: Self = Self(1);
    /// It waits for a new request.
    pub const STOPPED: Self = Self(2);
}

/// A DRING_DATA message: descriptors to process or, in a reply, processed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RingData {
    /// The sequence number.
    pub sequence: u64,
    /// The ring, by the ident that its importer gave it.
    pub ident: u64,
    /// The first descriptor.
    pub start: u32,
    /// The last one, which may wrap. `None` (-1) means as many as are ready.
    pub end: Option<u32>,
    /// The receiver's state, in a reply.
    pub state: ProcessingState,
}

/// A Dynamic Device Service message: a device lends its peer a resource, or takes it back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dds {
    /// The kind of resource.
    pub class: u8,
    /// The operation.
    pub subclass: u8,
    /// A reply repeats it.
    pub request_id: u32,
    /// Defined by the class.
    pub payload: [u8; 40],
}
