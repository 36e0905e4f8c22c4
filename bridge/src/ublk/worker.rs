//! The thread that serves some of a device's queues from one disk.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::Sender;

use ldoms_vdisk::{Completion, Disk, DiskError, Op, Request, Transfer};
use ldoms_vio::LogLimit;
use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Sleep, Task};

use super::abi::{Descriptor, DeviceInfo, RESULT_ABORT, RESULT_NEED_GET_DATA};
use super::config::{DataPath, Recovery};
use super::ring::{Direction, Ring, mark_as_io_flusher};
use super::translate;

/// The tag of a request to the disk that is no slot's.
const MEASURING: u64 = u64::MAX;

/// What a slot waits for.
#[derive(Debug, Default)]
enum Stage {
    /// A request. The slot's buffer is the kernel's, and must not be touched.
    #[default]
    Fetch,
    /// The data of a write.
    Data,
    /// The registration of the request's pages.
    Registration,
    /// A transfer between the request's pages and a file, which has come this far.
    Transfer(u64),
    /// The disk.
    Disk,
    /// The end of the registration; then this result is committed.
    Release(i32),
}

#[derive(Debug, Default)]
struct Slot {
    stage: Stage,
    asked: Descriptor,
    /// Whether we have registered the pages, and so must release them.
    registered: bool,
    /// The disk's leave to transfer to or from its file.
    permit: Option<Transfer>,
}

pub(super) struct Worker {
    name: String,
    disk: Disk,
    ring: Ring,
    /// For zero copy on a disk that has no file: the memfd that holds the buffers.
    staging: Option<OwnedFd>,
    path: DataPath,
    reissues: bool,
    slots: Vec<Slot>,
    /// How many slots hold a request.
    busy: usize,
    done: Vec<Completion>,

    measurers: Vec<Sender<Result<u64, DiskError>>>,
    leaving: bool,
    failure: Option<io::Error>,
    log: LogLimit,
}

impl Worker {
    pub(super) fn new(
        device: &DeviceInfo,
        disk: Disk,
        ring: Ring,
        staging: Option<OwnedFd>,
    ) -> Self {
        Self {
            name: format!("ublkb{}", device.id),
            path: DataPath::of(device.features()),
            reissues: Recovery::of(device.features()) == Recovery::Reissue,
            slots: (0..ring.slots()).map(|_| Slot::default()).collect(),
            disk,
            ring,
            staging,
            busy: 0,
            done: Vec::new(),
            measurers: Vec::new(),
            leaving: false,
            failure: None,
            log: LogLimit::default(),
        }
    }

    /// Serves until the kernel or the server says to stop; then flushes the disk.
    pub(super) fn run(mut self, mut reactor: Reactor, inbox: Inbox<Self>) -> io::Result<()> {
        if let Err(errno) = mark_as_io_flusher() {
            tracing::debug!("{}: cannot be marked as an I/O flusher: {errno}", self.name);
        }

        self.disk.moved();
        reactor.step(|cx| cx.watch(self.ring.descriptor()))??;
        (0..self.slots.len()).for_each(|slot| self.ring.fetch(slot));
        while !self.has_ended() {
            reactor.turn(std::slice::from_mut(&mut self), None)?;
            while let Some(call) = inbox.take() {
                call(&mut self);
                reactor.wake(0);
            }
        }
        let flushed = crate::flush_and_close(self.disk);
        self.failure.map_or(flushed, Err)
    }

    fn has_ended(&mut self) -> bool {
        self.leaving && self.busy == 0 && !self.ring.has_work() || self.failure.is_some()
    }

    /// Has the worker finish the requests in hand, and end.
    pub(super) fn leave(&mut self) {
        self.leaving = true;
    }

    /// Measures the disk, and sends its size to `answer`.
    pub(super) fn measure(&mut self, answer: Sender<Result<u64, DiskError>>) {
        self.measurers.push(answer);
        self.disk.submit(Request::measure(MEASURING));
    }

    /// Moves a slot on, after the kernel's `answer` to its operation.
    fn answered(&mut self, cx: &Context, slot: usize, answer: i32) {
        let outcome = u64::try_from(answer).map_err(|_| io::Error::from_raw_os_error(-answer));
        match (&self.slots[slot].stage, outcome) {
            (Stage::Fetch, _) if answer == RESULT_ABORT => self.leaving = true,
            // Under constant load we would never be idle, and the next server gets the request.
            (Stage::Fetch, Ok(_)) if self.leaving && self.reissues => {}
            (Stage::Fetch, Ok(_)) if answer == RESULT_NEED_GET_DATA => {
                self.busy += 1;
                self.slots[slot].stage = Stage::Data;
                self.ring.get_data(slot);
            }
            (Stage::Fetch, Ok(_)) => {
                self.busy += 1;
                self.begin(cx, slot);
            }
            // The kernel was short of memory, took the request back, and now brings one afresh.
            (Stage::Data, _) if answer == RESULT_NEED_GET_DATA || answer == RESULT_ABORT => {
                self.busy -= 1;
                self.slots[slot].stage = Stage::Fetch;
                self.answered(cx, slot, answer);
            }
            (Stage::Data, Ok(_)) => self.begin(cx, slot),
            (Stage::Registration, Ok(_)) => {
                self.slots[slot].registered = true;
                self.begin_zero_copy(cx, slot);
            }
            (Stage::Registration, Err(error)) => self.end(cx, slot, Err(error.into())),
            (&Stage::Transfer(before), outcome) => self.transferred(cx, slot, before, outcome),
            (&Stage::Release(result), Ok(_)) => self.commit(slot, result),
            (stage, _) => {
                let error = io::Error::from_raw_os_error(-answer);
                let why = format!("the kernel refused a queue's command ({stage:?}): {error}");
                self.failure = Some(io::Error::other(why));
            }
        }
    }

    fn begin(&mut self, cx: &Context, slot: usize) {
        let asked = self.ring.request(slot);
        self.slots[slot].asked = asked;
        if !matches!(asked.op(), Descriptor::READ | Descriptor::WRITE) {
            return match translate::without_data(slot as u64, &asked) {
                Some(request) => self.submit(slot, request),
                None => self.end(cx, slot, Err(DiskError::Unsupported)),
            };
        }
        match self.path {
            _ if asked.len() == 0 => self.end(cx, slot, Ok(())),
            DataPath::AutoZeroCopy if !asked.has(Descriptor::NEED_REG_BUF) => {
                self.begin_zero_copy(cx, slot);
            }
            DataPath::AutoZeroCopy | DataPath::ZeroCopy => {
                self.slots[slot].stage = Stage::Registration;
                self.ring.register(slot);
            }
            _ => self.submit_buffer(cx, slot),
        }
    }

    /// Has the disk read into the slot's buffer, or write from it.
    fn submit_buffer(&mut self, cx: &Context, slot: usize) {
        let (asked, tag) = (self.slots[slot].asked, slot as u64);
        let Some(data) = self.ring.buffer(slot, asked.len()) else {
            return self.end(cx, slot, Err(DiskError::OutOfRange));
        };
        if asked.op() == Descriptor::READ {
            return self.submit(slot, Request::read(tag, asked.offset(), data));
        }
        if self.path == DataPath::UserCopy
            && let Err(error) = self.ring.copy(slot, Direction::OutOfRequest, &data)
        {
            return self.end(cx, slot, Err(DiskError::Io(error)));
        }
        let durable = asked.has(Descriptor::FUA);
        self.submit(slot, Request::write(tag, asked.offset(), data).durable(durable));
    }

    fn submit(&mut self, slot: usize, request: Request) {
        self.slots[slot].stage = Stage::Disk;
        self.disk.submit(request);
    }

    fn begin_zero_copy(&mut self, cx: &Context, slot: usize) {
        let asked = self.slots[slot].asked;
        let op = if asked.op() == Descriptor::READ { Op::Read } else { Op::Write };
        if self.staging.is_none() {
            match self.disk.begin_transfer(op, asked.offset(), asked.len()) {
                Ok(permit) => self.slots[slot].permit = Some(permit),
                Err(error) => return self.end(cx, slot, Err(error)),
            }
        } else if op == Op::Read {
            return self.submit_buffer(cx, slot);
        }
        self.transfer(slot, 0);
    }

    /// Moves the request's bytes from `done` on.
    fn transfer(&mut self, slot: usize, done: u64) {
        let asked = self.slots[slot].asked;
        let (file, start) = match &self.staging {
            Some(memfd) => (memfd.as_fd(), self.ring.buffer_offset(slot) as u64),
            None => (self.disk.file().expect("without one there is staging"), asked.offset()),
        };
        let direction = match asked.op() {
            Descriptor::READ => Direction::IntoRequest,
            _ => Direction::OutOfRequest,
        };
        self.slots[slot].stage = Stage::Transfer(done);
        self.ring.transfer(slot, direction, done..asked.len(), file, start);
    }

    fn transferred(&mut self, cx: &Context, slot: usize, before: u64, outcome: io::Result<u64>) {
        let asked = self.slots[slot].asked;
        let outcome = match outcome {
            Ok(0) => Err(DiskError::Io(io::Error::other("the image has shrunk"))),
            Ok(moved) if before + moved < asked.len() => {
                return self.transfer(slot, before + moved);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                return self.transfer(slot, before);
            }
            outcome => outcome.map(drop).map_err(DiskError::from),
        };
        if let Some(permit) = self.slots[slot].permit.take() {
            self.disk.end_transfer(permit);
        }
        match (outcome, asked.op()) {
            (Ok(()), Descriptor::WRITE) if self.staging.is_some() => self.submit_buffer(cx, slot),
            (Ok(()), Descriptor::WRITE) if asked.has(Descriptor::FUA) => {
                self.submit(slot, Request::flush(slot as u64));
            }
            (outcome, _) => self.end(cx, slot, outcome),
        }
    }

    fn completed(&mut self, cx: &Context, Completion { tag, result }: Completion) {
        if tag == MEASURING {
            let _ = self.measurers.remove(0).send(result.map(|()| self.disk.properties().size));
            return;
        }
        let (slot, asked) = (tag as usize, self.slots[tag as usize].asked);
        match (self.path, asked.op(), result) {
            (DataPath::UserCopy, Descriptor::READ, Ok(())) => {
                let data = self.ring.buffer(slot, asked.len()).expect("the disk read into it");
                let copied = self.ring.copy(slot, Direction::IntoRequest, &data);
                self.end(cx, slot, copied.map_err(DiskError::Io));
            }
            (path, Descriptor::READ, Ok(())) if path.is_zero_copy() => self.transfer(slot, 0),
            (_, _, result) => self.end(cx, slot, result),
        }
    }

    fn end(&mut self, cx: &Context, slot: usize, outcome: Result<(), DiskError>) {
        let asked = self.slots[slot].asked;
        let result = translate::result(&asked, &outcome);
        if let Err(error) = outcome {
            let (op, len, offset) = (asked.op(), asked.len(), asked.offset());
            let what = format_args!("operation {op} on {len} bytes at {offset} failed: {error}");
            self.log.warn(cx.now(), &self.name, what);
        }
        if std::mem::take(&mut self.slots[slot].registered) {
            self.slots[slot].stage = Stage::Release(result);
            self.ring.unregister(slot);
        } else {
            self.commit(slot, result);
        }
    }

    fn commit(&mut self, slot: usize, result: i32) {
        self.busy -= 1;
        self.slots[slot].stage = Stage::Fetch;
        self.ring.commit(slot, result);
    }
}

impl Task for Worker {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        let mut activity = Activity::Idle;
        while let Some((slot, answer)) = self.ring.next_answer() {
            self.answered(cx, slot, answer);
            activity = Activity::Busy;
        }
        let mut done = std::mem::take(&mut self.done);
        activity |= self.disk.poll(cx, &mut done);
        done.drain(..).for_each(|completion| self.completed(cx, completion));
        self.done = done;
        if let Err(error) = self.ring.enter() {
            self.failure = Some(error);
        }
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        if self.ring.has_work() { Sleep::No } else { self.disk.arm(cx) }
    }
}
