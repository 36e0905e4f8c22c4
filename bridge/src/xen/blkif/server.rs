//! Turns blkif's requests into the disk core's.

use ldoms_vdisk::{Buffers, Completion, Disk, DiskError, Op, Request};
use ldoms_vio::reactor::{Activity, Context, Sleep};
use zerocopy::IntoBytes;

use super::wire::{self, Abi, Body, Response, SECTOR, Segment, Status};
use crate::xen::backing::Volume;
use crate::xen::engine::Protocol;
use crate::xen::hypervisor::{Direction, PAGE, Span};
use crate::xen::link::{Intake, Link};
use crate::xen::memory::{Setback, Transfer};
use crate::xen::threads::Doorbell;

/// The most segments of an indirect request: 1 MiB.
pub(super) const MAX_SEGMENTS: usize = 256;
const _: () = assert!(MAX_SEGMENTS * size_of::<Segment>() <= PAGE);

/// What holds for one connection.
#[derive(Debug, Clone, Copy)]
pub(super) struct Terms {
    pub(super) abi: Abi,
    pub(super) discard: bool,
    pub(super) write_cache: bool,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Setback(#[from] Setback),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("operation {0} is not offered")]
    NotOffered(u8),
    #[error("a flush has failed, so no more is written; check the data and attach the disk again")]
    AfterFailedFlush,
}

/// Where a response goes, and what it repeats.
#[derive(Debug, Clone, Copy)]
struct Ticket {
    queue: usize,
    id: u64,
    operation: u8,
}

struct Job {
    ticket: Ticket,
    /// What the disk is doing for it.
    op: Op,
    /// The write that follows a flush.
    then: Option<Request>,
    transfer: Option<Transfer>,
    len: usize,
}

pub(in crate::xen) struct Server {
    volume: Option<Volume>,
    terms: Terms,
    /// By tag.
    jobs: Vec<Option<Job>>,
    free_tags: Vec<usize>,
    done: Vec<Completion>,
    barrier_running: bool,
    /// Linux takes a failed flush for an unsupported one: it reports success, and sends no more.
    /// Failing its writes is the only way left to tell it.
    flush_failed: bool,
    size: u64,
    bell: Doorbell,
}

impl Server {
    pub(in crate::xen) fn new(bell: &Doorbell) -> Self {
        Self {
            volume: None,
            terms: Terms { abi: Abi::Wide, discard: false, write_cache: false },
            jobs: Vec::new(),
            free_tags: Vec::new(),
            done: Vec::new(),
            barrier_running: false,
            flush_failed: false,
            size: 0,
            bell: bell.clone(),
        }
    }

    pub(super) fn install(&mut self, volume: Volume) {
        (self.size, self.volume) = (volume.disk.properties().size, Some(volume));
    }

    pub(super) fn take_disk(&mut self) -> Option<Disk> {
        self.volume.take().map(|volume| volume.disk)
    }

    pub(super) fn greet(&mut self, terms: Terms) {
        (self.terms, self.flush_failed) = (terms, false);
    }

    /// The disk's size, and whether a flush has failed. The bell rings when either changes.
    pub(super) fn news(&self) -> (u64, bool) {
        (self.size, self.flush_failed)
    }

    fn admit(
        &mut self,
        link: &mut Link,
        ticket: Ticket,
        request: &wire::Request,
    ) -> Result<(), Fault> {
        let is_barrier = request.operation == wire::BARRIER;
        if self.barrier_running || is_barrier && !self.is_idle() {
            return Err(Setback::Later.into());
        }
        if self.flush_failed && request.operation != wire::READ {
            return Err(Fault::AfterFailedFlush);
        }
        // A sector beyond 64 bits of bytes stays beyond the disk.
        let offset = request.sector.saturating_mul(SECTOR);
        let durable = !self.terms.write_cache;
        let (first, then, transfer) = match (request.operation, &request.body) {
            (wire::READ, body) => {
                let (transfer, data) = reach(link, Direction::ToGuest, body)?;
                (Request::read(0, offset, data), None, Some(transfer))
            }
            (wire::WRITE, body) => {
                let (transfer, data) = reach(link, Direction::FromGuest, body)?;
                (Request::write(0, offset, data).durable(durable), None, Some(transfer))
            }
            (wire::BARRIER | wire::FLUSH, Body::Direct { count: 0, .. }) => {
                (Request::flush(0), None, None)
            }
            // Frontends use both to mean that this write and all before it must be durable.
            (wire::BARRIER | wire::FLUSH, body @ Body::Direct { .. }) => {
                let (transfer, data) = reach(link, Direction::FromGuest, body)?;
                let write = Request::write(0, offset, data).durable(true);
                (Request::flush(0), Some(write), Some(transfer))
            }
            (_, Body::Discard { sectors }) if self.terms.discard => {
                let discard = Request::discard(0, offset, sectors.saturating_mul(SECTOR));
                (discard.durable(durable), None, None)
            }
            (_, Body::Indirect { .. }) => {
                return Err(Setback::Malformed("only reads and writes can be indirect").into());
            }
            (operation, _) => return Err(Fault::NotOffered(operation)),
        };
        self.barrier_running = is_barrier;
        let len = then.as_ref().unwrap_or(&first).data.len();
        self.submit(Job { ticket, op: first.op, then, transfer, len }, first);
        Ok(())
    }

    fn submit(&mut self, job: Job, mut request: Request) {
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.jobs.push(None);
            self.jobs.len() - 1
        });
        (self.jobs[tag], request.tag) = (Some(job), tag as u64);
        self.volume.as_mut().expect("only an open device is connected").disk.submit(request);
    }

    fn complete(&mut self, link: &mut Link, Completion { tag, result }: Completion) {
        let mut job = self.jobs[tag as usize].take().expect("the disk completes a tag once");
        self.free_tags.push(tag as usize);
        if let Some(write) = job.then.take().filter(|_| result.is_ok()) {
            return self.submit(Job { op: write.op, ..job }, write);
        }
        if job.op == Op::Flush && result.is_err() {
            self.flush_failed = true;
            self.bell.ring();
        }
        let moved = if result.is_ok() { job.len } else { 0 };
        let finished = job.transfer.map_or(Ok(()), |transfer| link.memory.finish(transfer, moved));
        match job.op {
            Op::Read => link.counters.bytes_read += moved as u64,
            _ => link.counters.bytes_written += moved as u64,
        }
        self.barrier_running = false;
        self.respond(link, job.ticket, result.map_err(Fault::from).and_then(|()| Ok(finished?)));
    }

    fn respond(&self, link: &mut Link, ticket: Ticket, result: Result<(), Fault>) {
        let status = match result.inspect_err(|fault| link.note_failure(fault)) {
            Ok(()) => Status::Okay,
            Err(Fault::NotOffered(_) | Fault::Disk(DiskError::Unsupported)) => Status::Unsupported,
            Err(_) => Status::Error,
        };
        let response = Response::new(ticket.id, ticket.operation, status);
        link.respond(ticket.queue, self.terms.abi.emit(&response));
    }
}

/// The memory of a request's segments. An indirect list is copied once, like the request.
fn reach(
    link: &mut Link,
    direction: Direction,
    body: &Body,
) -> Result<(Transfer, Buffers), Setback> {
    let mut fetched;
    let segments = match *body {
        Body::Direct { count, ref segments } => segments.get(..count),
        Body::Indirect { count: count @ 1..=MAX_SEGMENTS, page } => {
            fetched = [Segment::default(); MAX_SEGMENTS];
            let list = fetched[..count].as_mut_bytes();
            link.memory.fetch([Span::new(page, 0, list.len())], list)?;
            fetched.get(..count)
        }
        _ => None,
    };
    let segments = segments.filter(|segments| !segments.is_empty());
    let segments = segments.ok_or(Setback::Malformed("it has no segments, or too many"))?;
    link.counters.most_segments = link.counters.most_segments.max(segments.len());
    link.memory.begin(direction, segments.iter().map(Segment::span))
}

impl Protocol for Server {
    fn start(&mut self, link: &mut Link, queue: usize, slot: &[u8]) -> Intake {
        let request = self.terms.abi.parse(slot);
        let ticket = Ticket { queue, id: request.id, operation: request.operation };
        match self.admit(link, ticket, &request) {
            Ok(()) => {}
            Err(Fault::Setback(Setback::Later)) => return Intake::Later,
            Err(fault) => self.respond(link, ticket, Err(fault)),
        }
        Intake::Taken
    }

    fn poll(&mut self, cx: &mut Context, link: Option<&mut Link>) -> Activity {
        let Some(volume) = &mut self.volume else { return Activity::Idle };
        let activity = volume.poll(cx, &mut self.done);
        let size = volume.disk.properties().size;
        if std::mem::replace(&mut self.size, size) != size {
            self.bell.ring();
        }
        if let Some(link) = link {
            let mut done = std::mem::take(&mut self.done);
            done.drain(..).for_each(|completion| self.complete(link, completion));
            self.done = done;
        }
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.volume.as_mut().map_or(Sleep::Forever, |volume| volume.arm(cx))
    }

    fn is_idle(&self) -> bool {
        self.free_tags.len() == self.jobs.len()
    }
}
