//! The threads that serve a device's queues.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ldoms_hv::SharedRegion;
use ldoms_vdisk::Disk;
use ldoms_vio::reactor::{Inbox, Reactor, Remote, Stop};

use super::abi::DeviceInfo;
use super::config::DataPath;
use super::control::character_node;
use super::ring::Ring;
use super::worker::Worker;
use super::{RETRY, explain};

/// How long udev is given to make the character device, and to hand it to its owner.
const UDEV_PATIENCE: Duration = Duration::from_secs(5);

/// Dropping it ends the threads, and closes the character device.
pub(super) struct Crew {
    members: Vec<Member>,
    /// Requested when the first thread ends.
    pub(super) ended: Stop,
    /// While it is open, the device's number cannot go to another.
    node: Arc<File>,
}

struct Member {
    thread: JoinHandle<io::Result<()>>,
    worker: Remote<Worker>,
    /// Outlives the thread, as its ring requires.
    _buffers: SharedRegion,
}

/// Requests a stop when a thread ends, even by a panic.
struct Farewell(Stop);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.request();
    }
}

impl Crew {
    /// Starts a thread for each disk, and deals the queues out to them.
    pub(super) fn start(device: &DeviceInfo, mut disks: Vec<Disk>) -> io::Result<Self> {
        disks.truncate(device.queues.into());
        let (node, threads) = (Arc::new(open_node(device.id)?), disks.len());
        let mut crew = Self { members: Vec::new(), ended: Stop::new()?, node };
        for (first, disk) in disks.into_iter().enumerate() {
            let queues: Vec<u16> = (first as u16..device.queues).step_by(threads).collect();
            crew.hire(device, &queues, disk)?;
        }
        Ok(crew)
    }

    fn hire(&mut self, device: &DeviceInfo, queues: &[u16], disk: Disk) -> io::Result<()> {
        let len = queues.len() * usize::from(device.depth) * device.max_io_bytes as usize;
        let is_staged = DataPath::of(device.features()).is_zero_copy() && disk.file().is_none();
        let (buffers, staging) = match is_staged {
            true => SharedRegion::sealed(len).map(|(buffers, memfd)| (buffers, Some(memfd)))?,
            false => (SharedRegion::anonymous(len)?, None),
        };
        let ring = Ring::new(Arc::clone(&self.node), device, queues, buffers.clone())?;
        let (worker, mut reactor) = (Worker::new(device, disk, ring, staging), Reactor::new()?);
        let inbox = Inbox::new(&mut reactor)?;
        let remote = inbox.remote();

        let farewell = Farewell(self.ended.clone());
        let thread =
            thread::Builder::new().name(format!("ublk-{}", queues[0])).spawn(move || {
                let _farewell = farewell;
                worker.run(reactor, inbox)
            })?;
        self.members.push(Member { thread, worker: remote, _buffers: buffers });
        Ok(())
    }

    /// Has every thread measure its disk, and gives the size that all can serve.
    pub(super) fn measure(&self, patience: Duration) -> io::Result<u64> {
        self.members.iter().try_fold(u64::MAX, |least, member| {
            let (sender, answer) = mpsc::channel();
            member.worker.call(|worker| worker.measure(sender));
            match answer.recv_timeout(patience) {
                Ok(Ok(size)) => Ok(least.min(size)),
                Ok(Err(error)) => {
                    Err(io::Error::other(format!("cannot measure the disk: {error}")))
                }
                Err(_) => Err(io::Error::other("the disk does not answer; check its store")),
            }
        })
    }

    /// Ends the threads once they have finished the requests in hand and flushed their disks.
    pub(super) fn dismiss(&mut self) -> io::Result<()> {
        self.members.iter().for_each(|member| _ = member.worker.call(Worker::leave));
        let mut outcome = Ok(());
        for member in self.members.drain(..) {
            let ended = member.thread.join();
            outcome = outcome.and(ended.unwrap_or_else(|_| Err(io::Error::other("a thread died"))));
        }
        outcome
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        if let Err(error) = self.dismiss() {
            tracing::warn!("{error}");
        }
    }
}

/// Opens the character device, which udev may not have made or given to us yet.
fn open_node(id: u32) -> io::Result<File> {
    let (path, deadline) = (character_node(id), Instant::now() + UDEV_PATIENCE);
    loop {
        let error = match File::options().read(true).write(true).open(&path) {
            Ok(node) => return Ok(node),
            Err(error) => error,
        };
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => {
                "install the udev rule that gives devices to their owners"
            }
            ErrorKind::NotFound => "mount devtmpfs on /dev",
            _ => "stop the program that has it open",
        };
        if Instant::now() >= deadline {
            return Err(explain(&format!("cannot open {}", path.display()), &error, remedy));
        }
        thread::sleep(RETRY);
    }
}
