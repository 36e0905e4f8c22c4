//! What a front end asks of a disk, and the answer.

use std::io;

use ldoms_hv::{Region, SharedRegion};
use smallvec::SmallVec;

/// What a [`Request`] does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// Fills the buffers from the disk.
    Read,
    /// Stores the buffers' content.
    Write,
    /// Makes durable every change that completed before this request was submitted.
    Flush,
    /// Says that a range is no longer needed. What it then reads as is unspecified.
    Discard,
    /// Makes a range read as zeros.
    WriteZeroes,
    /// Measures the size afresh: once this completes, the properties show it.
    Measure,
}

impl Op {
    /// Whether it changes the disk's content.
    #[inline]
    pub fn modifies(self) -> bool {
        matches!(self, Self::Write | Self::Discard | Self::WriteZeroes)
    }
}

/// One operation on a disk, in bytes. Requests in flight together run in any order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Request {
    /// Chosen by the submitter, and returned in the [`Completion`].
    pub tag: u64,
    /// What to do.
    pub op: Op,
    /// Where the range starts.
    pub offset: u64,
    /// The memory to fill or to store; empty unless this is a read or a write.
    pub data: Buffers,
    /// The change must survive a power cut by the time it completes ("force unit access").
    pub durable: bool,
    /// Zeroing may give the range's storage back.
    pub deallocate: bool,
    /// The length of a range that has no data.
    extent: u64,
}

impl Request {
    #[inline]
    fn new(tag: u64, op: Op, offset: u64, data: Buffers) -> Self {
        Self { tag, op, offset, data, durable: false, deallocate: false, extent: 0 }
    }

    /// Reads from `offset` until `data` is full.
    #[inline]
    pub fn read(tag: u64, offset: u64, data: impl Into<Buffers>) -> Self {
        Self::new(tag, Op::Read, offset, data.into())
    }

    /// Writes all of `data` at `offset`. It may stay in a cache unless made [`durable`](Self::durable()).
    #[inline]
    pub fn write(tag: u64, offset: u64, data: impl Into<Buffers>) -> Self {
        Self::new(tag, Op::Write, offset, data.into())
    }

    /// See [`Op::Flush`].
    pub fn flush(tag: u64) -> Self {
        Self::new(tag, Op::Flush, 0, Buffers::new())
    }

    /// See [`Op::Discard`].
    pub fn discard(tag: u64, offset: u64, len: u64) -> Self {
        Self { extent: len, ..Self::new(tag, Op::Discard, offset, Buffers::new()) }
    }

    /// Zeroes a range, and gives its storage back if `deallocate` allows that and the store can.
    pub fn write_zeroes(tag: u64, offset: u64, len: u64, deallocate: bool) -> Self {
        Self { op: Op::WriteZeroes, deallocate, ..Self::discard(tag, offset, len) }
    }

    /// See [`Op::Measure`].
    pub fn measure(tag: u64) -> Self {
        Self::new(tag, Op::Measure, 0, Buffers::new())
    }

    /// Sets whether the change must be durable when it completes.
    #[inline]
    #[must_use]
    pub fn durable(mut self, durable: bool) -> Self {
        self.durable = durable;
        self
    }

    /// The length of the range.
    #[inline]
    pub fn len(&self) -> u64 {
        match self.op {
            Op::Read | Op::Write => self.data.len() as u64,
            _ => self.extent,
        }
    }

    /// Whether the range is empty.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Cuts off the first `limit` bytes, or all that is left, as a request of their own.
    pub(crate) fn take_front(&mut self, limit: u64) -> Self {
        let len = self.len().min(limit);
        let data = self.data.take_front(len.try_into().unwrap_or(usize::MAX));
        let front = Self { data, extent: self.extent.min(len), ..*self };
        self.offset += len;
        self.extent -= front.extent;
        front
    }
}

/// The memory of one transfer: pieces of any length and alignment, taken in order.
///
/// Up to four pieces need no allocation. They stay mapped for as long as the list lives.
#[derive(Debug, Clone, Default)]
pub struct Buffers {
    segments: SmallVec<[SharedRegion; 4]>,
    len: usize,
}

impl Buffers {
    /// An empty list.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Private memory that holds a copy of `bytes`. It costs a mapping: not for the data path.
    pub fn copy_of(bytes: &[u8]) -> io::Result<Self> {
        let buffers = Self::zeroed(bytes.len())?;
        buffers.scatter(bytes);
        Ok(buffers)
    }

    /// Private, page-aligned zeros. They cost a mapping: not for the data path.
    pub fn zeroed(len: usize) -> io::Result<Self> {
        if len == 0 { Ok(Self::new()) } else { SharedRegion::anonymous(len).map(Self::from) }
    }

    /// Adds a piece at the end.
    #[inline]
    pub fn push(&mut self, segment: SharedRegion) {
        if !segment.is_empty() {
            self.len += segment.len();
            self.segments.push(segment);
        }
    }

    /// The total length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The pieces, none of them empty.
    #[inline]
    pub fn segments(&self) -> &[SharedRegion] {
        &self.segments
    }

    /// Removes the first `len` bytes, or all if there are fewer, and returns them.
    pub fn take_front(&mut self, len: usize) -> Self {
        if len >= self.len {
            return std::mem::take(self);
        }
        let (mut whole, mut rest) = (0, len);
        while self.segments[whole].len() <= rest {
            rest -= self.segments[whole].len();
            whole += 1;
        }
        let mut front: Self = self.segments.drain(..whole).collect();
        let cut = &mut self.segments[0];
        front.push(cut.part(0, rest).expect("the cut is inside this piece"));
        *cut = cut.part(rest, cut.len() - rest).expect("the cut is inside this piece");
        self.len -= len;
        front
    }

    /// Copies `bytes` to the start of the buffers, as far as they fit; returns how many did.
    pub fn scatter(&self, bytes: &[u8]) -> usize {
        self.walk(bytes.len(), |piece, at| piece.write(0, &bytes[at..][..piece.len()]))
    }

    /// Copies the start of the buffers to `bytes`, as far as it fits; returns how many bytes did.
    pub fn gather(&self, bytes: &mut [u8]) -> usize {
        self.walk(bytes.len(), |piece, at| piece.read(0, &mut bytes[at..][..piece.len()]))
    }

    /// Like [`scatter`](Self::scatter), from a region.
    #[inline]
    pub fn scatter_from(&self, source: &Region) -> usize {
        self.walk(source.len(), |piece, at| piece.copy_from(0, source.slice(at, piece.len())?))
    }

    /// Like [`gather`](Self::gather), into a region.
    #[inline]
    pub fn gather_into(&self, target: &Region) -> usize {
        self.walk(target.len(), |piece, at| target.copy_from(at, piece))
    }

    /// A copy of all the bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        self.gather(&mut bytes);
        bytes
    }

    /// Visits the pieces of the first `limit` bytes, each with its position.
    #[inline]
    fn walk(
        &self,
        limit: usize,
        mut visit: impl FnMut(&Region, usize) -> Result<(), ldoms_hv::OutOfBounds>,
    ) -> usize {
        let mut at = 0;
        for segment in &self.segments {
            let len = segment.len().min(limit - at);
            let visited = segment.slice(0, len).and_then(|piece| visit(piece, at));
            visited.expect("the piece was cut to fit both sides");
            at += len;
        }
        at
    }
}

impl From<SharedRegion> for Buffers {
    #[inline]
    fn from(segment: SharedRegion) -> Self {
        let mut buffers = Self::new();
        buffers.push(segment);
        buffers
    }
}

impl Extend<SharedRegion> for Buffers {
    #[inline]
    fn extend<I: IntoIterator<Item = SharedRegion>>(&mut self, segments: I) {
        segments.into_iter().for_each(|segment| self.push(segment));
    }
}

impl FromIterator<SharedRegion> for Buffers {
    #[inline]
    fn from_iter<I: IntoIterator<Item = SharedRegion>>(segments: I) -> Self {
        let mut buffers = Self::new();
        buffers.extend(segments);
        buffers
    }
}

/// The end of a [`Request`]. Its buffers are no longer in use.
#[derive(Debug)]
pub struct Completion {
    /// The request's tag.
    pub tag: u64,
    /// Success means that the whole range was done; after a failure, any part may have been.
    pub result: Result<(), DiskError>,
}

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// The range reaches past the end.
    #[error("the range reaches past the end of the disk")]
    OutOfRange,
    /// The offset or the length is not a multiple of the block size.
    #[error("the range is not made of whole blocks")]
    Misaligned,
    /// The disk may not be changed.
    #[error("the disk is read-only")]
    ReadOnly,
    /// The store cannot do this operation.
    #[error("the disk does not support this operation")]
    Unsupported,
    /// Another initiator has reserved the disk.
    #[error("the disk is reserved by another client")]
    Conflict,
    /// The storage behind the disk is full. No other request's data was lost.
    #[error("the storage behind the disk is full")]
    NoSpace(#[source] io::Error),
    /// The store failed.
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::NoSpace(error),
            _ => Self::Io(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn cutting_buffers_anywhere_keeps_every_byte_in_order(
            lens in prop::collection::vec(0usize..20, 0..9),
            cut in 0usize..200,
        ) {
            let memory = SharedRegion::anonymous(256).unwrap();
            let pieces = lens.iter().enumerate().map(|(i, &len)| memory.part(200 - 20 * i, len));
            let mut back: Buffers = pieces.map(Result::unwrap).collect();
            let bytes: Vec<u8> = (0..=255).collect();
            let total = back.scatter(&bytes);
            prop_assert_eq!(total, lens.iter().sum::<usize>());

            let front = back.take_front(cut);
            prop_assert_eq!(front.to_vec(), &bytes[..cut.min(total)]);
            prop_assert_eq!(back.to_vec(), &bytes[cut.min(total)..total]);
        }
    }
}
