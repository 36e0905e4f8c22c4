//! The seam to Xen: grants and event channels. Linux's devices fill it, and so do the tests.

use std::io;
use std::os::fd::AsFd;

use ldoms_hv::{Region, SharedRegion};
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) use xen_sys::{domid_t as DomainId, evtchn_port_t as Port};

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(super) type DomainId = u16;
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(super) type Port = u32;

/// The size of a granted page, whatever the size of ours.
pub(super) const PAGE: usize = 4096;

/// Some bytes of one granted page. They are known to lie inside it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Span {
    grant: u32,
    offset: u16,
    len: u16,
}

impl Span {
    pub(super) fn new(grant: u32, offset: usize, len: usize) -> Option<Self> {
        let fits = offset < PAGE && len <= PAGE - offset;
        fits.then_some(Self { grant, offset: offset as u16, len: len as u16 })
    }

    pub(super) fn grant(self) -> u32 {
        self.grant
    }

    pub(super) fn offset(self) -> usize {
        self.offset.into()
    }

    pub(super) fn len(self) -> usize {
        self.len.into()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    FromGuest,
    ToGuest,
}

pub(super) trait Hypervisor: Send + Sync {
    /// Access to the pages that `guest` grants us.
    fn grants(&self, guest: DomainId) -> io::Result<Box<dyn Grants>>;

    /// Connects to a port that `guest` has opened for us.
    fn bind(&self, guest: DomainId, port: Port) -> io::Result<Box<dyn EventChannel>>;
}

pub(super) trait Grants: Send {
    /// Maps pages one after the other, writable. They are unmapped when the region is dropped.
    fn map(&mut self, grants: &[u32]) -> io::Result<SharedRegion>;

    /// Copies between `local` and the spans, taken in order, until either ends.
    fn copy(&mut self, direction: Direction, spans: &[Span], local: &Region) -> io::Result<()>;
}

/// Its descriptor becomes readable when the guest signals, which masks the channel.
pub(super) trait EventChannel: AsFd + Send {
    /// Signals the guest.
    fn notify(&mut self);

    /// Whether the guest has signalled. If so, it cannot again before [`unmask`](Self::unmask).
    fn take(&mut self) -> bool;

    /// Lets the next signal through, or one that came meanwhile.
    fn unmask(&mut self);
}

/// Pairs each span with its piece of `local`, cutting the last to fit.
pub(super) fn pieces<'a>(
    spans: &'a [Span],
    local: &'a Region,
) -> impl Iterator<Item = (Span, &'a Region)> {
    let mut at = 0;
    spans.iter().filter_map(move |span| {
        let len = span.len().min(local.len() - at);
        let piece = local.slice(at, len).ok().filter(|_| len > 0)?;
        at += len;
        Some((Span { len: len as u16, ..*span }, piece))
    })
}
