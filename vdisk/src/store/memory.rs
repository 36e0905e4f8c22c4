//! A disk in this process's memory.

use std::io;
use std::ptr::NonNull;

use ldoms_hv::{Region, SharedRegion};
use ldoms_vio::reactor::{Activity, Context, Sleep};
use nix::sys::mman::{MmapAdvise, madvise};

use super::{Identity, Properties, Store};
use crate::{Completion, DiskError, Op, Request};

/// A multiple of every page size in use.
const GRANULE: usize = 64 << 10;

/// A store that starts as zeros, takes memory only where it is written, and ends with the process.
#[derive(Debug)]
pub struct MemoryStore {
    memory: SharedRegion,
    properties: Properties,
    done: Vec<Completion>,
}

impl MemoryStore {
    /// A store of `size` bytes.
    pub fn new(size: u64) -> io::Result<Self> {
        let memory = SharedRegion::anonymous(size.try_into().map_err(io::Error::other)?)?;
        let properties = Properties { discard: true, ..Properties::new(size, Identity::random()) };
        Ok(Self { memory, properties, done: Vec::new() })
    }

    /// Another store on the same bytes, for a second initiator.
    pub fn share(&self) -> Self {
        Self { memory: self.memory.clone(), properties: self.properties.clone(), done: Vec::new() }
    }

    fn run(&self, request: &Request) -> Result<(), DiskError> {
        let range = self.memory.slice(request.offset as usize, request.len() as usize);
        let range = range.map_err(|_| DiskError::OutOfRange)?;
        match request.op {
            Op::Read => _ = request.data.scatter_from(range),
            Op::Write => _ = request.data.gather_into(range),
            Op::Discard | Op::WriteZeroes => release(range)?,
            Op::Flush | Op::Measure => {}
        }
        Ok(())
    }
}

/// Zeroes part of a private anonymous mapping, and gives its whole pages back.
#[allow(unsafe_code)]
fn release(range: &Region) -> io::Result<()> {
    let part = |offset, len| range.slice(offset, len).map_err(io::Error::other);
    let head = (range.as_ptr().addr().wrapping_neg() % GRANULE).min(range.len());
    let tail = (range.len() - head) % GRANULE;
    part(0, head)?.fill(0);
    part(range.len() - tail, tail)?.fill(0);
    let pages = part(head, range.len() - head - tail)?;
    if let Some(start) = NonNull::new(pages.as_ptr().cast()).filter(|_| !pages.is_empty()) {
        // SAFETY: the pages stay mapped and only turn to zeros, and a region's bytes may change.
        unsafe { madvise(start, pages.len(), MmapAdvise::MADV_DONTNEED) }?;
    }
    Ok(())
}

impl Store for MemoryStore {
    fn properties(&self) -> &Properties {
        &self.properties
    }

    fn submit(&mut self, request: Request) {
        self.done.push(Completion { tag: request.tag, result: self.run(&request) });
    }

    fn poll(&mut self, _: &mut Context, done: &mut Vec<Completion>) -> Activity {
        let activity = Activity::busy_if(!self.done.is_empty());
        done.append(&mut self.done);
        activity
    }

    fn arm(&mut self, _: &mut Context) -> Sleep {
        if self.done.is_empty() { Sleep::Forever } else { Sleep::No }
    }
}
