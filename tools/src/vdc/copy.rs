//! Streams of bytes to and from a disk, at any offset, with several requests in flight.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::Context;
use ldoms_hv::SharedRegion;
use ldoms_vdisk::{BlockingDisk, Completion, Request};

/// The size of a request.
pub(crate) const CHUNK: usize = 1 << 20;
const DEPTH: usize = 16;
/// Shorter runs of zeros are not worth a request of their own.
const HOLE: usize = 64 << 10;

/// Gives `sink` the bytes of `range`, in order. The range lies inside the disk.
pub(crate) fn read(
    disk: &mut BlockingDisk,
    range: Range<u64>,
    mut sink: impl FnMut(&[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let block_size = u64::from(disk.disk().properties().block_size);
    let (first, end) =
        (range.start - range.start % block_size, range.end.next_multiple_of(block_size));
    let mut starts = (first..end).step_by(CHUNK).filter(|_| !range.is_empty());
    let (memory, mut bytes) = (SharedRegion::anonymous(DEPTH * CHUNK)?, Vec::new());
    let (mut pending, mut arrived) = (VecDeque::new(), Vec::new());
    loop {
        for start in starts.by_ref().take(DEPTH - pending.len()) {
            let place = ((start - first) % memory.len() as u64) as usize;
            let buffer = memory.part(place, (end - start).min(CHUNK as u64) as usize)?;
            disk.disk().submit(Request::read(start, start, buffer.clone()));
            pending.push_back((start, buffer));
        }
        let Some((start, buffer)) = pending.pop_front() else { return Ok(()) };
        while !arrived.contains(&start) {
            let Completion { tag, result } = disk.wait()?.context("a read was lost")?;
            result.with_context(|| format!("cannot read at byte {tag}"))?;
            arrived.push(tag);
        }
        arrived.retain(|tag| *tag != start);
        let skip = range.start.saturating_sub(start) as usize;
        bytes.resize((range.end - start).min(buffer.len() as u64) as usize - skip, 0);
        buffer.read(skip, &mut bytes)?;
        sink(&bytes)?;
    }
}

/// Writes a stream from some offset on, and leaves the bytes around it alone.
pub(crate) struct Writer<'a> {
    disk: &'a mut BlockingDisk,
    block_size: usize,
    /// Whether runs of zeros become holes.
    sparse: bool,
    /// The whole blocks of zeros that have not been sent. They end where `staged` starts.
    zeros: Range<u64>,
    /// The bytes that have not been sent, from the start of a block.
    staged: Vec<u8>,
    free: Vec<SharedRegion>,
    /// The offset of each request in flight, which is its tag, and its memory.
    in_flight: Vec<(u64, Option<SharedRegion>)>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(
        disk: &'a mut BlockingDisk,
        offset: u64,
        sparse: bool,
    ) -> anyhow::Result<Self> {
        let properties = disk.disk().properties();
        let (block_size, sparse) = (properties.block_size as usize, sparse && properties.discard);
        let kept = offset % block_size as u64;
        let start = offset - kept;
        let mut writer = Self {
            disk,
            block_size,
            sparse,
            zeros: start..start,
            staged: Vec::new(),
            free: Vec::new(),
            in_flight: Vec::new(),
        };
        if kept > 0 {
            writer.staged = writer.block_at(start)?[..kept as usize].to_vec();
        }
        Ok(writer)
    }

    pub(crate) fn write(&mut self, mut bytes: &[u8]) -> anyhow::Result<()> {
        while !bytes.is_empty() {
            let fitting;
            (fitting, bytes) = bytes.split_at(bytes.len().min(CHUNK - self.staged.len()));
            self.staged.extend_from_slice(fitting);
            if self.staged.len() == CHUNK {
                self.send_staged()?;
            }
        }
        Ok(())
    }

    /// Writes `len` zeros, without looking at each.
    pub(crate) fn write_zeros(&mut self, mut len: u64) -> anyhow::Result<()> {
        while len > 0 {
            let whole_chunks = len - len % CHUNK as u64;
            if self.sparse && self.staged.is_empty() && whole_chunks > 0 {
                self.zeros.end += whole_chunks;
                len -= whole_chunks;
            } else {
                let part = len.min((CHUNK - self.staged.len()) as u64);
                self.write(&vec![0; part as usize])?;
                len -= part;
            }
        }
        Ok(())
    }

    /// Sends the rest, and waits until all is durable.
    pub(crate) fn finish(mut self) -> anyhow::Result<()> {
        let partial = self.staged.len() % self.block_size;
        if partial > 0 {
            self.wait_until(0)?;
            let block = self.block_at(self.zeros.end + (self.staged.len() - partial) as u64)?;
            self.staged.extend_from_slice(&block[partial..]);
        }
        self.send_staged()?;
        self.send_zeros()?;
        self.wait_until(0)?;
        self.disk.flush().context("cannot make the data durable")
    }

    fn block_at(&mut self, offset: u64) -> anyhow::Result<Vec<u8>> {
        self.disk
            .read(offset, self.block_size)
            .with_context(|| format!("cannot read at byte {offset}"))
    }

    fn send_staged(&mut self) -> anyhow::Result<()> {
        let mut staged = std::mem::take(&mut self.staged);
        let holes: Vec<bool> =
            staged.chunks(HOLE).map(|part| self.sparse && is_zeros(part)).collect();
        let mut rest = &staged[..];
        for run in holes.chunk_by(|a, b| a == b) {
            let bytes;
            (bytes, rest) = rest.split_at(rest.len().min(run.len() * HOLE));
            if run[0] {
                self.zeros.end += bytes.len() as u64;
            } else {
                self.send_data(bytes)?;
            }
        }
        staged.clear();
        self.staged = staged;
        Ok(())
    }

    fn send_data(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.send_zeros()?;
        self.wait_until(DEPTH - 1)?;
        let memory = self.free.pop().map_or_else(|| SharedRegion::anonymous(CHUNK), Ok)?;
        memory.write(0, bytes)?;
        let (offset, end) = (self.zeros.end, self.zeros.end + bytes.len() as u64);
        self.disk.disk().submit(Request::write(offset, offset, memory.part(0, bytes.len())?));
        self.in_flight.push((offset, Some(memory)));
        self.zeros = end..end;
        // The caller may now wait for its input, and nothing is sent between polls.
        self.disk.poll()?.into_iter().try_for_each(|completion| self.ended(completion))
    }

    fn send_zeros(&mut self) -> anyhow::Result<()> {
        let Range { start, end } = self.zeros;
        if start < end {
            self.wait_until(DEPTH - 1)?;
            self.disk.disk().submit(Request::write_zeroes(start, start, end - start, true));
            self.in_flight.push((start, None));
            self.zeros = end..end;
        }
        Ok(())
    }

    /// Waits until no more than `most` requests are in flight.
    fn wait_until(&mut self, most: usize) -> anyhow::Result<()> {
        while self.in_flight.len() > most {
            let completion = self.disk.wait()?.context("a write was lost")?;
            self.ended(completion)?;
        }
        Ok(())
    }

    fn ended(&mut self, Completion { tag, result }: Completion) -> anyhow::Result<()> {
        result.with_context(|| format!("cannot write at byte {tag}"))?;
        let ended = self.in_flight.extract_if(.., |(offset, _)| *offset == tag);
        self.free.extend(ended.filter_map(|(_, memory)| memory));
        Ok(())
    }
}

pub(super) fn is_zeros(bytes: &[u8]) -> bool {
    static ZEROS: [u8; HOLE] = [0; HOLE];
    bytes.chunks(HOLE).all(|part| *part == ZEROS[..part.len()])
}
