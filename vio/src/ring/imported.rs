//! A ring of the peer's.

use std::sync::atomic::{Ordering, fence};

use ldoms_hv::{Region, Rights, SharedRegion};
use ldoms_ldc::trace::{self, Buffers, Flow};
use ldoms_ldc::{AccessError, Cookie, Memory};

use super::witness::Witness;
use super::{HEADER_SIZE, Header, RingError, State};
use crate::wire::RingRegistration;

/// Real peers use 512.
const MAX_COUNT: u32 = 1 << 16;
/// Solaris's disk client goes up to 8240.
const MAX_DESCRIPTOR_SIZE: u32 = 1 << 14;

/// A ring in the peer's memory: mapped where that is possible, and else reached by copying.
#[derive(Debug)]
pub struct ImportedRing {
    count: u32,
    descriptor_size: usize,
    cookies: Vec<Cookie>,
    mapping: Option<SharedRegion>,
    witness: Witness,
}

impl ImportedRing {
    /// Checks `ring`, whose descriptors must hold at least `min_size` bytes.
    pub fn new(
        ring: &RingRegistration,
        min_size: usize,
        memory: &Memory,
    ) -> Result<Self, RingError> {
        let (count, size) = (ring.count, ring.descriptor_size);
        let sizes = min_size.max(HEADER_SIZE) as u32..=MAX_DESCRIPTOR_SIZE;
        if !(1..=MAX_COUNT).contains(&count) || !sizes.contains(&size) || !size.is_multiple_of(8) {
            return Err(RingError::Shape { count, size });
        }
        let len = count as usize * size as usize;
        if Cookie::total_size(&ring.cookies) < len as u64 {
            return Err(AccessError::TooShort.into());
        }
        let whole = Some(ring.cookies[0].part(0, len))
            .filter(|first| first.size() == len as u64 && first.address().is_multiple_of(8));
        let window =
            whole.and_then(|cookie| memory.window(cookie, Rights::MAP_READ | Rights::MAP_WRITE));
        Ok(Self {
            count,
            descriptor_size: size as usize,
            cookies: ring.cookies.clone(),
            mapping: window.map(|window| window.keep()),
            witness: Witness::new(ring.cookies[0].address(), count, size as usize),
        })
    }

    /// The number of descriptors.
    #[inline]
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The size of each, header included.
    #[inline]
    pub fn descriptor_size(&self) -> usize {
        self.descriptor_size
    }

    /// A descriptor's header. All that the peer stored before it is visible afterwards.
    #[inline(always)]
    pub fn header(&self, memory: &Memory, index: u32) -> Result<Header, RingError> {
        let at = self.position(index, 0, HEADER_SIZE)?;
        let mut bytes = [0; 2];
        match &self.mapping {
            Some(ring) => {
                bytes = ring.load::<u16>(at).map_err(|_| RingError::Index(index))?.to_ne_bytes()
            }
            None => {
                memory.copy_in(&self.cookies, at, Region::from_mut(&mut bytes))?;
                fence(Ordering::Acquire);
            }
        }
        self.report(memory, Flow::Received, index, &bytes);
        Ok(Header { state: State(bytes[0]), wants_ack: bytes[1] != 0 })
    }

    /// Copies out the bytes at `offset` in a descriptor.
    #[inline]
    pub fn read(
        &self,
        memory: &Memory,
        index: u32,
        offset: usize,
        into: &mut [u8],
    ) -> Result<(), RingError> {
        let at = self.position(index, offset, into.len())?;
        match &self.mapping {
            Some(ring) => ring.read(at, into).map_err(|_| RingError::Index(index)),
            None => Ok(memory.copy_in(&self.cookies, at, Region::from_mut(into))?),
        }
    }

    /// Stores `bytes` at `offset` in a descriptor.
    #[inline]
    pub fn write<const N: usize>(
        &self,
        memory: &Memory,
        index: u32,
        offset: usize,
        mut bytes: [u8; N],
    ) -> Result<(), RingError> {
        let at = self.position(index, offset, N)?;
        match &self.mapping {
            Some(ring) => ring.write(at, &bytes).map_err(|_| RingError::Index(index)),
            None => Ok(memory.copy_out(&self.cookies, at, Region::from_mut(&mut bytes))?),
        }
    }

    /// Sets a descriptor's state, after all that was stored before.
    #[inline]
    pub fn set_state(&self, memory: &Memory, index: u32, state: State) -> Result<(), RingError> {
        self.report(memory, Flow::Sent, index, &[state.0]);
        match &self.mapping {
            Some(ring) => ring
                .store(self.position(index, 0, 1)?, state.0)
                .map_err(|_| RingError::Index(index)),
            None => {
                fence(Ordering::Release);
                self.write(memory, index, 0, [state.0])
            }
        }
    }

    /// Says that a descriptor's state will soon be set.
    #[inline]
    pub fn prefetch(&self, index: u32) {
        if let Some(ring) = &self.mapping {
            ring.prefetch_for_write(index as usize * self.descriptor_size);
        }
    }

    #[inline]
    fn report(&self, memory: &Memory, flow: Flow, index: u32, header: &[u8]) {
        if trace::is_observed() {
            let read = |into: &mut [u8]| self.read(memory, index, 0, into).is_ok();
            self.witness.report(
                (memory.probe(), Buffers::of_peer(memory)),
                flow,
                index,
                header,
                read,
            );
        }
    }

    #[inline]
    fn position(&self, index: u32, offset: usize, len: usize) -> Result<usize, RingError> {
        if index >= self.count || offset.saturating_add(len) > self.descriptor_size {
            return Err(RingError::Index(index));
        }
        Ok(index as usize * self.descriptor_size + offset)
    }
}
