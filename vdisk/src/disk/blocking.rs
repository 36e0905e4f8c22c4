//! One request at a time, for control paths and tests.

use std::io;

use ldoms_vio::reactor::{Activity, Context, Reactor, Sleep, Task};

use super::Disk;
use crate::{Buffers, Completion, DiskError, Request};

/// A [`Disk`] with a loop of its own, whose calls wait. Servers do not use it on their loops.
#[derive(Debug)]
pub struct BlockingDisk {
    reactor: Reactor,
    task: Collector,
}

#[derive(Debug)]
struct Collector {
    disk: Disk,
    done: Vec<Completion>,
}

impl Task for Collector {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        self.disk.poll(cx, &mut self.done)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.disk.arm(cx)
    }
}

impl BlockingDisk {
    /// Takes over `disk`.
    pub fn new(mut disk: Disk) -> io::Result<Self> {
        disk.moved();
        Ok(Self { reactor: Reactor::new()?, task: Collector { disk, done: Vec::new() } })
    }

    /// Gives the disk back, ready for another loop.
    pub fn into_inner(mut self) -> Disk {
        self.task.disk.moved();
        self.task.disk
    }

    /// The disk, to ask about it or to submit several requests and then [`wait`](Self::wait).
    pub fn disk(&mut self) -> &mut Disk {
        &mut self.task.disk
    }

    /// Waits for the next completion; `None` if nothing is in flight.
    pub fn wait(&mut self) -> io::Result<Option<Completion>> {
        self.wait_for(|_| true)
    }

    /// Polls the disk once without sleeping, and returns what has completed.
    pub fn poll(&mut self) -> io::Result<Vec<Completion>> {
        self.reactor.drive(&mut self.task, Some(self.reactor.now()))?;
        Ok(std::mem::take(&mut self.task.done))
    }

    /// Submits a request and waits for the completion with its tag.
    pub fn run(&mut self, request: Request) -> Result<(), DiskError> {
        let tag = request.tag;
        self.task.disk.submit(request);
        self.wait_for(|done| done.tag == tag)?.expect("the request was in flight").result
    }

    /// Reads `len` bytes at `offset`; both must be whole blocks.
    pub fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>, DiskError> {
        let data = Buffers::zeroed(len)?;
        self.run(Request::read(u64::MAX, offset, data.clone()))?;
        Ok(data.to_vec())
    }

    /// Writes whole blocks at `offset`. They may stay in a cache until a flush.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        self.run(Request::write(u64::MAX, offset, Buffers::copy_of(bytes)?))
    }

    /// Makes all completed writes durable.
    pub fn flush(&mut self) -> Result<(), DiskError> {
        self.run(Request::flush(u64::MAX))
    }

    fn wait_for(&mut self, wanted: impl Fn(&Completion) -> bool) -> io::Result<Option<Completion>> {
        loop {
            if let Some(position) = self.task.done.iter().position(&wanted) {
                return Ok(Some(self.task.done.remove(position)));
            }
            if self.task.disk.in_flight() == 0 {
                return Ok(None);
            }
            self.reactor.drive(&mut self.task, None)?;
        }
    }
}
