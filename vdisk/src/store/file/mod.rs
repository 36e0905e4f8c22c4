//! A store on a file or a block device.
//!
//! What cannot wait (a cached read, anything on tmpfs) is done at once. Other transfers and syncs
//! go to io_uring if there is one, and everything else to the pool. A durable write is a write
//! followed by a sync, which it shares with all the others of its time.

mod format;
mod host;
mod job;
mod lock;
mod open;
mod pool;
mod sys;
mod uring;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use ldoms_hv::SharedRegion;
use ldoms_vio::reactor::{Activity, Context, Sleep};

use self::job::{Bounce, Finished, Job, Runner};
pub use self::lock::is_image_in_use;
pub(super) use self::open::open_disk;
use self::sys::Transfer;
use super::{Properties, Store};
use crate::{Completion, DiskError, Op, Request};

const BOUNCE_LEN: usize = 256 << 10;
const MAX_SPARE_BOUNCES: usize = 32;

/// How the file is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Access {
    /// It is on tmpfs: transfers never wait, and there is nothing to sync.
    InMemory,
    /// Through the page cache, which may be asked not to wait.
    Cached { can_probe: bool },
    /// With `O_DIRECT`, so memory must be aligned to blocks.
    Direct { self_syncing: bool },
}

/// A flush or a durable change that needs only a sync.
struct Waiter {
    tag: u64,
    failed_syncs: u64,
}

struct FileStore {
    /// Comes first: the claim must be gone before the last descriptor, and its locks, are.
    _claim: lock::Claim,
    file: Arc<File>,
    properties: Properties,
    access: Access,
    /// The first takes transfers and syncs, and the last, which is the pool, the rest.
    runners: Vec<Box<dyn Runner>>,
    finished: Vec<Finished>,
    done: Vec<Completion>,
    spare_bounces: Vec<SharedRegion>,
    /// Durable changes that are running and will want the next sync.
    soon_waiting: usize,
    waiting: Vec<Waiter>,
    /// Those that the running sync is for.
    syncing: Vec<Waiter>,
    failed_syncs: u64,
}

impl FileStore {
    /// Does what it can of a transfer without waiting; says whether that was all.
    #[inline]
    fn transfer_at_once(&mut self, request: &mut Request) -> bool {
        let how = match (self.access, request.op) {
            (Access::InMemory, Op::Read) => Transfer::Read,
            (Access::InMemory, Op::Write) => Transfer::Write,
            (Access::Cached { can_probe: true }, Op::Read) => Transfer::ReadCached,
            _ => return false,
        };
        // After an error the engine tries again, and reports it if it is real.
        match sys::transfer(&self.file, how, request.data.segments(), request.offset) {
            Ok(moved) if moved == request.len() => return true,
            Ok(moved) => _ = request.take_front(moved),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
                if let Access::Cached { can_probe } = &mut self.access {
                    *can_probe =
                        !matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported);
                }
            }
        }
        false
    }

    fn job(&self, request: Request) -> Job {
        let self_syncing = request.durable
            && request.op == Op::Write
            && self.access == Access::Direct { self_syncing: true };
        Job { request, bounce: None, self_syncing, failed_syncs: self.failed_syncs }
    }

    fn needs_sync(&self, job: &Job) -> bool {
        let durable = job.request.durable && job.request.op.modifies();
        durable && !job.self_syncing && self.access != Access::InMemory
    }

    fn start(&mut self, mut job: Job) {
        if let Err(error) = self.bounce_if_misaligned(&mut job) {
            return self.end(job, Err(error.into()));
        }
        let runner = match job.request.op {
            Op::Read | Op::Write | Op::Flush => 0,
            _ => self.runners.len() - 1,
        };
        self.runners[runner].start(job);
    }

    fn bounce_if_misaligned(&mut self, job: &mut Job) -> io::Result<()> {
        let (data, mask) = (&job.request.data, self.properties.block_size as usize - 1);
        let aligned = |part: &SharedRegion| (part.as_ptr().addr() | part.len()) & mask == 0;
        if !matches!(self.access, Access::Direct { .. }) || data.segments().iter().all(aligned) {
            return Ok(());
        }
        let spare = self.spare_bounces.pop();
        let memory = spare.map_or_else(|| SharedRegion::anonymous(BOUNCE_LEN), Ok)?;
        let used = memory.part(0, data.len().min(BOUNCE_LEN)).map_err(io::Error::other)?;
        if job.request.op == Op::Write {
            data.gather_into(&used);
        }
        job.bounce = Some(Bounce { memory, used });
        Ok(())
    }

    fn unbounce(&mut self, job: &mut Job, moved: u64) {
        let Some(Bounce { memory, used }) = job.bounce.take() else { return };
        if let (Op::Read, Ok(filled)) = (job.request.op, used.slice(0, moved as usize)) {
            job.request.data.scatter_from(filled);
        }
        if self.spare_bounces.len() < MAX_SPARE_BOUNCES {
            self.spare_bounces.push(memory);
        }
    }

    /// Takes a job back from an engine.
    fn resume(&mut self, mut job: Job, outcome: io::Result<u64>) {
        self.unbounce(&mut job, *outcome.as_ref().unwrap_or(&0));
        match (job.request.op, outcome) {
            (_, Err(error)) if error.kind() == io::ErrorKind::Interrupted => self.start(job),
            (Op::Flush, outcome) => self.synced(outcome.err()),
            (Op::WriteZeroes, Err(error)) if error.kind() == io::ErrorKind::Unsupported => {
                self.end(job, Err(DiskError::Unsupported));
            }
            (_, Err(error)) => self.end(job, Err(error.into())),
            (Op::Read | Op::Write, Ok(0)) => {
                let error = io::Error::new(io::ErrorKind::UnexpectedEof, "the image has shrunk");
                self.end(job, Err(DiskError::Io(error)));
            }
            (Op::Read | Op::Write, Ok(moved)) if moved < job.request.len() => {
                job.request.take_front(moved);
                self.start(job);
            }
            (Op::Measure, Ok(size)) => {
                self.properties.size = size;
                self.end(job, Ok(()));
            }
            (_, Ok(_)) => self.end(job, Ok(())),
        }
    }

    fn end(&mut self, job: Job, result: Result<(), DiskError>) {
        let (tag, needs_sync) = (job.request.tag, self.needs_sync(&job));
        self.soon_waiting -= usize::from(needs_sync);
        if needs_sync && result.is_ok() {
            self.waiting.push(Waiter { tag, failed_syncs: job.failed_syncs });
        } else {
            self.done.push(Completion { tag, result });
        }
    }

    /// Starts one sync for all who wait, unless more are about to. They cannot keep coming: the
    /// front end bounds what is in flight, and none of them completes meanwhile.
    fn sync_if_due(&mut self) {
        if !self.waiting.is_empty() && self.syncing.is_empty() && self.soon_waiting == 0 {
            std::mem::swap(&mut self.waiting, &mut self.syncing);
            self.start(self.job(Request::flush(0)));
        }
    }

    fn synced(&mut self, error: Option<io::Error>) {
        self.failed_syncs += u64::from(error.is_some());
        for waiter in self.syncing.drain(..) {
            // The kernel reports a lost page once, perhaps to a sync that was meant for others.
            let result = match &error {
                Some(error) => Err(io::Error::new(error.kind(), format!("sync failed: {error}"))),
                None if waiter.failed_syncs == self.failed_syncs => Ok(()),
                None => Err(io::Error::other("a sync failed while the request was in flight")),
            };
            self.done.push(Completion { tag: waiter.tag, result: result.map_err(DiskError::Io) });
        }
    }
}

impl Store for FileStore {
    fn properties(&self) -> &Properties {
        &self.properties
    }

    fn submit(&mut self, mut request: Request) {
        let (tag, is_flush) = (request.tag, request.op == Op::Flush);
        if self.transfer_at_once(&mut request) || (is_flush && self.access == Access::InMemory) {
            self.done.push(Completion { tag, result: Ok(()) });
        } else if is_flush {
            self.waiting.push(Waiter { tag, failed_syncs: self.failed_syncs });
        } else {
            let job = self.job(request);
            self.soon_waiting += usize::from(self.needs_sync(&job));
            self.start(job);
        }
    }

    fn poll(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity {
        self.sync_if_due();
        let mut finished = std::mem::take(&mut self.finished);
        self.runners.iter_mut().for_each(|runner| runner.poll(cx, &mut finished));
        let activity = Activity::busy_if(!finished.is_empty() || !self.done.is_empty());
        finished.drain(..).for_each(|(job, outcome)| self.resume(job, outcome));
        self.finished = finished;
        done.append(&mut self.done);
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.sync_if_due();
        let own = if self.done.is_empty() { Sleep::Forever } else { Sleep::No };
        self.runners.iter_mut().fold(own, |sleep, runner| sleep.min(runner.arm(cx)))
    }

    fn moved(&mut self) {
        self.runners.iter_mut().for_each(|runner| runner.moved());
    }

    fn file(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}

#[cfg(test)]
mod tests;
