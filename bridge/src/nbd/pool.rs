//! The memory for one connection's payloads.

use std::io;

use ldoms_hv::SharedRegion;
use ldoms_vdisk::Buffers;
use ldoms_vdisk::nbd::wire::MAX_PAYLOAD;

/// A multiple of every block size, as direct I/O needs.
const CHUNK: usize = 64 << 10;

/// Room for the longest payload, or for many shorter ones.
#[derive(Debug)]
pub(super) struct Pool {
    memory: SharedRegion,
    /// Offsets of chunks. The one freed last goes first, so most pages are never touched.
    free: Vec<usize>,
}

impl Pool {
    pub(super) fn new() -> io::Result<Self> {
        let memory = SharedRegion::anonymous(MAX_PAYLOAD as usize)?;
        Ok(Self { free: (0..memory.len()).step_by(CHUNK).rev().collect(), memory })
    }

    /// Buffers of `len` bytes, if that many are free.
    pub(super) fn take(&mut self, len: usize) -> Option<Buffers> {
        let kept = self.free.len().checked_sub(len.div_ceil(CHUNK))?;
        let chunks = self.free.drain(kept..).rev().zip((0..len).step_by(CHUNK));
        chunks.map(|(offset, at)| self.memory.part(offset, CHUNK.min(len - at)).ok()).collect()
    }

    pub(super) fn give_back(&mut self, buffers: &Buffers) {
        let chunks = buffers.segments().iter().rev();
        self.free.extend(chunks.filter_map(|chunk| self.memory.offset_of(chunk)));
    }
}
