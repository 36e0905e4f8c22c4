//! The checks and bookkeeping that every front end needs, done once.

mod access;
mod blocking;
pub(crate) mod medium;
pub(crate) mod persistent;
mod transfer;

use std::time::Duration;
use std::{fmt, io};

use ldoms_hv::SharedRegion;
use ldoms_vio::reactor::{Activity, Context, Sleep};

pub use access::Claim;
pub use blocking::BlockingDisk;
use medium::Initiator;
pub use transfer::Transfer;

use crate::slab::Slab;
use crate::{
    Completion, DiskError, Identity, Media, MemoryStore, Op, Options, Properties, Request, Store,
};

/// How many pieces of one split request are with the store at a time.
const WINDOW: u32 = 8;
/// The longest write that stands in for zeroing.
const ZEROS_LEN: usize = 1 << 20;
/// How often a change of rights looks whether the losers' writes have ended.
const FENCE_INTERVAL: Duration = Duration::from_millis(1);

/// One initiator's view of a store: what a front end talks to.
///
/// It checks each request, splits it to fit the store, and remembers lost writes: after a flush
/// or a durable write has failed, every flush fails. Disks of one process that are on the same
/// medium share that memory, and enforce each other's reservations.
///
/// Dropping a disk waits for the kernel to finish with its buffers. A loop that must not block
/// polls until nothing is [in flight](Self::in_flight) first.
pub struct Disk {
    /// Comes before `initiator`, so that our writes have ended when others see us leave.
    store: Box<dyn Store>,
    pub(crate) initiator: Initiator,
    properties: Properties,
    pending: Slab<Pending>,
    /// The store's completions, whose tags are keys of `pending`.
    reaped: Vec<Completion>,
    /// Answers that did not need the store.
    ready: Vec<Completion>,
    /// Tags that complete when no initiator that may not write has a write in flight.
    fences: Vec<u64>,
    zeros: Option<SharedRegion>,
    /// How many changes have ended without being durable, and how many of them a flush has covered.
    changes: u64,
    flushed: u64,
}

struct Pending {
    tag: u64,
    op: Op,
    durable: bool,
    /// The disk's `changes` at the submission.
    covers: u64,
    /// Where zeroing starts and how long it is, until it has to be done by writing.
    zeroing: Option<(u64, u64)>,
    /// How many pieces the store has.
    pieces: u32,
    /// What the store has not been given yet.
    rest: Option<Box<Request>>,
    error: Option<DiskError>,
}

impl Disk {
    /// A disk of `size` zero bytes in memory.
    pub fn memory(size: u64, options: &Options) -> io::Result<Self> {
        check_size(size, options.block_size.unwrap_or(512))?;
        Self::new(MemoryStore::new(size)?, options)
    }

    /// A disk on any store. Stores with the same [`Identity`] count as one medium.
    pub fn new(store: impl Store + 'static, options: &Options) -> io::Result<Self> {
        let medium = store.properties().identity;
        Self::on_medium(Box::new(store), medium, options)
    }

    pub(crate) fn on_medium(
        store: Box<dyn Store>,
        medium: Identity,
        options: &Options,
    ) -> io::Result<Self> {
        Ok(Self {
            properties: adjust(store.properties().clone(), options)?,
            initiator: Initiator::join(medium, options.exclusive)?,
            store,
            pending: Slab::default(),
            reaped: Vec::new(),
            ready: Vec::new(),
            fences: Vec::new(),
            zeros: None,
            changes: 0,
            flushed: 0,
        })
    }

    /// The store's properties, as changed by the options.
    #[inline]
    pub fn properties(&self) -> &Properties {
        &self.properties
    }

    /// How many requests have been submitted and not yet returned by [`poll`](Self::poll).
    #[inline]
    pub fn in_flight(&self) -> usize {
        self.pending.len() + self.ready.len() + self.fences.len()
    }

    /// Whether a change made through this disk may be only in a cache. If not, closing needs no
    /// flush, which would wait for a remote store that has gone.
    pub fn has_unflushed_changes(&self) -> bool {
        self.changes > self.flushed
    }

    /// Accepts a request. Its completion, a refusal included, comes from a later poll.
    #[inline]
    pub fn submit(&mut self, mut request: Request) {
        let (tag, op, len) = (request.tag, request.op, request.len());
        let checked = self.check(op, request.offset, len);
        if checked.is_err() || (len == 0 && !matches!(op, Op::Flush | Op::Measure)) {
            return self.ready.push(Completion { tag, result: checked });
        }
        if !self.initiator.begin(op) {
            return self.ready.push(Completion { tag, result: Err(DiskError::Conflict) });
        }
        let zeroing = (op == Op::WriteZeroes).then_some((request.offset, len));
        let durable = request.durable && op.modifies();
        let covers = self.changes;
        let pending =
            Pending { tag, op, durable, covers, zeroing, pieces: 0, rest: None, error: None };
        let key = self.pending.insert(pending);
        request.tag = key as u64;
        if len <= self.limit(op) {
            self.pending[key].pieces = 1;
            self.store.submit(request);
        } else {
            self.pending[key].rest = Some(Box::new(request));
            self.feed(key);
        }
    }

    /// Starts what was submitted and appends what has finished to `done`. Call it from the
    /// front end's own poll, after a batch of submissions.
    pub fn poll(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity {
        let before = done.len();
        let mut reaped = std::mem::take(&mut self.reaped);
        let activity = self.store.poll(cx, &mut reaped);
        for piece in reaped.drain(..) {
            done.extend(self.piece_done(piece));
        }
        self.reaped = reaped;
        self.properties.size = whole_blocks(self.store.properties().size, &self.properties);
        done.append(&mut self.ready);
        if !self.fences.is_empty() && !self.initiator.losers_are_writing() {
            done.extend(self.fences.drain(..).map(|tag| Completion { tag, result: Ok(()) }));
        }
        activity | Activity::busy_if(done.len() > before)
    }

    /// Asks for a wake-up when there is more to do. Call it from the front end's own `arm`.
    pub fn arm(&mut self, cx: &mut Context) -> Sleep {
        if !self.ready.is_empty() {
            return Sleep::No;
        }
        let fence = (!self.fences.is_empty()).then(|| cx.now() + FENCE_INTERVAL);
        self.store.arm(cx).min(fence.into())
    }

    /// `len` bytes for the data of requests, which the store moves with no copy if it can.
    ///
    /// A remote vDisk lends memory that its server can reach. Once that server is lost, requests
    /// that use the memory fail, since it might still write there.
    pub fn allocate(&mut self, len: usize) -> io::Result<SharedRegion> {
        self.store.lend_memory(len).map_or_else(|| SharedRegion::anonymous(len), Ok)
    }

    /// Says that a disk that has been polled is now polled by another loop or task.
    pub fn moved(&mut self) {
        self.store.moved();
    }

    #[inline]
    fn check(&self, op: Op, offset: u64, len: u64) -> Result<(), DiskError> {
        if op.modifies() && self.properties.read_only {
            Err(DiskError::ReadOnly)
        } else if op == Op::Discard && !self.properties.discard {
            Err(DiskError::Unsupported)
        } else if offset.checked_add(len).is_none_or(|end| end > self.properties.size) {
            Err(DiskError::OutOfRange)
        } else if (offset | len) & u64::from(self.properties.block_size - 1) != 0 {
            Err(DiskError::Misaligned)
        } else {
            Ok(())
        }
    }

    #[inline]
    fn limit(&self, op: Op) -> u64 {
        let Properties { max_transfer, max_extent, .. } = self.properties;
        if matches!(op, Op::Read | Op::Write) { max_transfer } else { max_extent }
            .unwrap_or(u64::MAX)
    }

    /// Gives the store more pieces of a split request.
    fn feed(&mut self, key: usize) {
        let Some(mut rest) = self.pending[key].rest.take() else { return };
        let by_writing = rest.op == Op::WriteZeroes && self.pending[key].zeroing.is_none();
        while self.pending[key].pieces < WINDOW && !rest.is_empty() {
            let piece = match self.zeros.as_ref().filter(|_| by_writing) {
                Some(zeros) => {
                    let range = rest.take_front(self.limit(Op::Write).min(ZEROS_LEN as u64));
                    let data = zeros.part(0, range.len() as usize).expect("cut to fit");
                    Request::write(range.tag, range.offset, data).durable(range.durable)
                }
                None => rest.take_front(self.limit(rest.op)),
            };
            self.pending[key].pieces += 1;
            self.store.submit(piece);
        }
        self.pending[key].rest = Some(rest).filter(|rest| !rest.is_empty());
    }

    #[inline]
    fn piece_done(&mut self, piece: Completion) -> Option<Completion> {
        let key = piece.tag as usize;
        self.pending[key].pieces -= 1;
        if let Err(error) = piece.result {
            self.piece_failed(key, error);
        }
        let pending = &self.pending[key];
        if pending.pieces == 0 && matches!(pending.error, Some(DiskError::Unsupported)) {
            self.zero_by_writing(key);
        }
        if self.pending[key].rest.is_some() {
            self.feed(key);
        }
        (self.pending[key].pieces == 0).then(|| self.finish(key))
    }

    #[cold]
    fn piece_failed(&mut self, key: usize, error: DiskError) {
        let pending = &mut self.pending[key];
        // A failed sync drops dirty pages, whoever wrote them, and the next sync succeeds.
        let lost_writes = match error {
            DiskError::Io(_) => pending.op == Op::Flush || pending.durable,
            DiskError::NoSpace(_) => pending.op == Op::Flush,
            _ => false,
        };
        if lost_writes {
            self.initiator.record_lost_writes();
        }
        pending.rest = None;
        pending.error.get_or_insert(error);
    }

    /// Starts again with plain writes, if the store has refused to zero.
    fn zero_by_writing(&mut self, key: usize) {
        let pending = &mut self.pending[key];
        let Some((offset, len)) = pending.zeroing.take() else { return };
        match self.zeros.take().map_or_else(|| SharedRegion::anonymous(ZEROS_LEN), Ok) {
            Ok(zeros) => {
                let request = Request::write_zeroes(key as u64, offset, len, false);
                pending.rest = Some(Box::new(request.durable(pending.durable)));
                pending.error = None;
                self.zeros = Some(zeros);
            }
            Err(error) => pending.error = Some(error.into()),
        }
    }

    #[inline]
    fn finish(&mut self, key: usize) -> Completion {
        let Pending { tag, op, durable, covers, mut error, .. } = self.pending.remove(key);
        self.initiator.end(op);
        if op == Op::Flush && error.is_none() && self.initiator.has_lost_writes() {
            let why = "an earlier sync failed, so cached writes may be lost; \
                check the storage and the data, then open the disk again";
            error = Some(DiskError::Io(io::Error::other(why)));
        }
        if op == Op::Flush && error.is_none() {
            self.flushed = self.flushed.max(covers);
        }
        self.changes += u64::from(op.modifies() && !durable);
        Completion { tag, result: error.map_or(Ok(()), Err) }
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk")
            .field("properties", &self.properties)
            .field("in_flight", &self.in_flight())
            .finish_non_exhaustive()
    }
}

#[inline]
fn whole_blocks(bytes: u64, properties: &Properties) -> u64 {
    bytes & !u64::from(properties.block_size - 1)
}

pub(crate) fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why.into())
}

pub(crate) fn check_size(size: u64, block_size: u32) -> io::Result<()> {
    if size < block_size.into() {
        return Err(invalid(format!("{size} bytes are less than one block of {block_size}")));
    }
    Ok(())
}

/// Applies the options to a store's properties.
fn adjust(mut properties: Properties, options: &Options) -> io::Result<Properties> {
    let least = properties.block_size.max(512);
    let block_size = options.block_size.unwrap_or(properties.block_size);
    if !block_size.is_power_of_two() || !(least..=65536).contains(&block_size) {
        return Err(invalid(format!(
            "blocks of {block_size} bytes are not possible; use a power of two from {least} to 65536"
        )));
    }
    properties.block_size = block_size;
    properties.physical_block_size = properties.physical_block_size.max(block_size);
    properties.size = whole_blocks(properties.size, &properties);
    let round = |limit| whole_blocks(limit, &properties).max(block_size.into());
    (properties.max_transfer, properties.max_extent) =
        (properties.max_transfer.map(round), properties.max_extent.map(round));
    properties.media = options.media.unwrap_or(properties.media);
    properties.read_only |= options.read_only || properties.media != Media::Fixed;
    properties.discard &= !properties.read_only;
    Ok(properties)
}
