//! Xen as Linux shows it to a process: `/dev/xen/gntdev` and `/dev/xen/evtchn`. Their ioctls and
//! mappings cannot be reached from safe code.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use ldoms_hv::{Region, SharedRegion};
use nix::fcntl::{Flock, FlockArg};
use nix::libc;
use zerocopy::{FromBytes, IntoBytes};

use super::hypervisor::{
    Direction, DomainId, EventChannel, Grants, Hypervisor, PAGE, Port, Span, pieces,
};

/// How often a mapping is tried while the guest's page is being paged in.
const MAP_ATTEMPTS: usize = 4;

#[repr(C)]
struct Unmap {
    index: u64,
    count: u32,
    padding: u32,
}

#[repr(C)]
struct CopyList {
    count: u32,
    segments: *mut CopySegment,
}

/// Each end is an address of ours, or a grant with an offset and a domain.
#[repr(C)]
struct CopySegment {
    source: u64,
    target: u64,
    len: u16,
    flags: u16,
    status: i16,
}

const SOURCE_IS_GRANT: u16 = 1;
const TARGET_IS_GRANT: u16 = 2;

/// Gives an ioctl's number. None of these has a direction, even where it returns data.
const fn number(device: u8, command: u32, size: usize) -> u32 {
    (size as u32) << 16 | (device as u32) << 8 | command
}

const MAP_GRANT_REF: u32 = number(b'G', 0, 24);
const UNMAP_GRANT_REF: u32 = number(b'G', 1, size_of::<Unmap>());
const GRANT_COPY: u32 = number(b'G', 8, size_of::<CopyList>());
const BIND_INTERDOMAIN: u32 = number(b'E', 1, 8);
const NOTIFY: u32 = number(b'E', 4, 4);

/// # Safety
/// `argument` must be what the driver expects for `request`, and so must all that it points to.
unsafe fn ioctl<T: ?Sized>(device: &File, request: u32, argument: &mut T) -> io::Result<u32> {
    let argument = std::ptr::from_mut(argument).cast::<libc::c_void>();
    // SAFETY: the caller vouches for the argument.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), request as _, argument) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn open(name: &str) -> io::Result<File> {
    let path = format!("/dev/xen/{name}");
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&path).map_err(
        |error| {
            let why = format!("cannot open {path}: {error}");
            io::Error::new(error.kind(), format!("{why}; run `modprobe xen-{name}`, and be root"))
        },
    )
}

pub(super) struct Linux {
    /// A second backend would find the guests' ports taken, and close their disks.
    _only_backend: Flock<File>,
}

impl Linux {
    /// Fails now, and not at the first guest, if a device is missing.
    pub(super) fn open() -> io::Result<Self> {
        open("gntdev")?;
        let lock = Flock::lock(open("evtchn")?, FlockArg::LockExclusiveNonblock);
        let taken = "another backend is running in this domain; stop it first";
        let lock = lock.map_err(|_| io::Error::new(io::ErrorKind::ResourceBusy, taken))?;
        Ok(Self { _only_backend: lock })
    }
}

impl Hypervisor for Linux {
    fn grants(&self, guest: DomainId) -> io::Result<Box<dyn Grants>> {
        Ok(Box::new(Gntdev { device: Arc::new(open("gntdev")?), guest, segments: Vec::new() }))
    }

    fn bind(&self, guest: DomainId, port: Port) -> io::Result<Box<dyn EventChannel>> {
        let device = open("evtchn")?;
        // SAFETY: the request takes a domain and a port, of 32 bits each.
        let port = unsafe { ioctl(&device, BIND_INTERDOMAIN, &mut [guest.into(), port]) }?;
        Ok(Box::new(Evtchn { device, port }))
    }
}

struct Gntdev {
    device: Arc<File>,
    guest: DomainId,
    segments: Vec<CopySegment>,
}

/// The place in the device where some grants can be mapped.
struct Reservation {
    device: Arc<File>,
    index: u64,
    count: u32,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut unmap = Unmap { index: self.index, count: self.count, padding: 0 };
        // SAFETY: the request takes this structure.
        let _ = unsafe { ioctl(&self.device, UNMAP_GRANT_REF, &mut unmap) };
    }
}

impl Gntdev {
    fn map_once(&self, grants: &[u32]) -> io::Result<SharedRegion> {
        let count = grants.len() as u32;
        let mut words = vec![count, 0, 0, 0];
        words.extend(grants.iter().flat_map(|&grant| [self.guest.into(), grant]));
        // SAFETY: the request takes a count, room for the index, and that many pairs.
        unsafe { ioctl(&self.device, MAP_GRANT_REF, &mut words[..]) }?;
        let index = u64::read_from_bytes(words[2..4].as_bytes()).expect("two words");
        let reservation = Reservation { device: Arc::clone(&self.device), index, count };

        // SAFETY: a bad grant fails here, and Xen keeps a mapped page even if its guest dies.
        let pages = unsafe { SharedRegion::map(self.device.as_fd(), index, grants.len() * PAGE) }?;
        let (start, len) = (pages.as_ptr(), pages.len());
        // SAFETY: the owner holds the mapping, and drops it before the reservation.
        Ok(unsafe { SharedRegion::from_raw(start, len, Arc::new((pages, reservation))) })
    }
}

impl Grants for Gntdev {
    fn map(&mut self, grants: &[u32]) -> io::Result<SharedRegion> {
        for _ in 1..MAP_ATTEMPTS {
            match self.map_once(grants) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
        self.map_once(grants)
    }

    fn copy(&mut self, direction: Direction, spans: &[Span], local: &Region) -> io::Result<()> {
        let guest = u64::from(self.guest);
        self.segments.clear();
        self.segments.extend(pieces(spans, local).map(|(span, piece)| {
            // Xen runs on little-endian machines only.
            let theirs = u64::from(span.grant()) | (span.offset() as u64) << 32 | guest << 48;
            let ours = piece.as_ptr().expose_provenance() as u64;
            let (source, target, flags) = match direction {
                Direction::FromGuest => (theirs, ours, SOURCE_IS_GRANT),
                Direction::ToGuest => (ours, theirs, TARGET_IS_GRANT),
            };
            CopySegment { source, target, len: span.len() as u16, flags, status: 0 }
        }));
        let count = self.segments.len() as u32;
        let mut list = CopyList { count, segments: self.segments.as_mut_ptr() };
        // SAFETY: each segment's own end lies in `local`, which anyone may write at any time.
        unsafe { ioctl(&self.device, GRANT_COPY, &mut list) }?;
        // The call succeeds even when segments fail.
        match self.segments.iter().find(|segment| segment.status != 0) {
            None => Ok(()),
            Some(failed) => Err(io::Error::other(format!("Xen's status is {}", failed.status))),
        }
    }
}

/// Closing the descriptor unbinds the port, and the guest's end can then be bound again.
struct Evtchn {
    device: File,
    port: Port,
}

impl AsFd for Evtchn {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

// The calls fail only for a port that is not bound on this descriptor.
impl EventChannel for Evtchn {
    fn notify(&mut self) {
        // SAFETY: the request takes a port.
        let _ = unsafe { ioctl(&self.device, NOTIFY, &mut { self.port }) };
    }

    fn take(&mut self) -> bool {
        self.device.read(&mut [0; size_of::<Port>()]).is_ok()
    }

    fn unmask(&mut self) {
        let _ = self.device.write(self.port.as_bytes());
    }
}
