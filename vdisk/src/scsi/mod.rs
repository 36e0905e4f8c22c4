//! A SCSI target on a [`Disk`]: a direct-access device (SBC-3), or a CD or DVD drive (MMC).
//!
//! It knows no transport. The front end keeps the disk and a [`LogicalUnit`] side by side, gives
//! the unit each command, and passes on the disk's completions that bear a command's tag. Its own
//! requests to the disk go on as before, under other tags.
//!
//! ```
//! use ldoms_vdisk::scsi::{Data, LogicalUnit, Status};
//! use ldoms_vdisk::{BlockingDisk, Buffers, Disk, Options};
//!
//! let mut disk = BlockingDisk::new(Disk::memory(1 << 20, &Options::default())?)?;
//! let mut unit = LogicalUnit::new(disk.disk(), false);
//!
//! let (read_capacity, answer) = ([0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], Buffers::zeroed(8)?);
//! let mut response = unit.submit(disk.disk(), 1, &read_capacity, Data::In(answer.clone()));
//! while let Some(completion) = disk.wait()? {
//!     response = unit.resume(disk.disk(), completion);
//! }
//! assert_eq!(response.unwrap().status, Status::Good);
//! assert_eq!(answer.to_vec(), [0, 0, 0x07, 0xff, 0, 0, 2, 0]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod block;
mod command;
mod dispatch;
mod inquiry;
mod mode;
mod optical;
mod reservations;
mod sense;
mod work;

use self::command::{Command, Fault, Outcome, Step};
use self::optical::Tray;
pub use self::sense::Sense;
use self::work::Work;
use crate::disk::medium::Attention;
use crate::{Buffers, Completion, Disk, DiskError};

/// A command's buffers, with their direction as the initiator sees it.
#[derive(Debug, Clone, Default)]
pub enum Data {
    /// There are none.
    #[default]
    None,
    /// For the target to fill.
    In(Buffers),
    /// For the target to read.
    Out(Buffers),
}

/// How a command ended. Cast it to `u8` for the status byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Status {
    /// It succeeded.
    Good = 0x00,
    /// It failed, and the sense data says why.
    CheckCondition = 0x02,
    /// Another initiator's reservation forbids it.
    ReservationConflict = 0x18,
}

/// The end of a command. Its buffers are no longer in use.
#[derive(Debug)]
#[non_exhaustive]
pub struct Response {
    /// The tag that the command was submitted with.
    pub tag: u64,
    /// The status.
    pub status: Status,
    /// Present with [`Status::CheckCondition`].
    pub sense: Option<Sense>,
    /// How many bytes were moved. The rest of the buffers is the residual.
    pub transferred: usize,
    /// The failure of the store behind the sense data, if there was one, for the log.
    pub error: Option<DiskError>,
}

impl Response {
    fn new(tag: u64, result: Result<usize, Fault>) -> Self {
        let (status, sense, transferred, error) = match result {
            Ok(transferred) => (Status::Good, None, transferred, None),
            Err(Fault::Conflict) => (Status::ReservationConflict, None, 0, None),
            Err(Fault::Check(sense)) => (Status::CheckCondition, Some(sense), 0, None),
            Err(Fault::Store(sense, error)) => {
                (Status::CheckCondition, Some(sense), 0, Some(error))
            }
        };
        Self { tag, status, sense, transferred, error }
    }

    /// The answer to a command for a LUN that does not exist, on a target that has `luns`.
    pub fn for_absent_unit(tag: u64, cdb: &[u8], data: Data, luns: &[u16]) -> Self {
        let result = Command::new(cdb, data).and_then(|command| dispatch::absent(&command, luns));
        Self::new(tag, result)
    }
}

/// The SCSI state of one disk, for its one initiator. Every call takes that same disk.
#[derive(Debug)]
pub struct LogicalUnit {
    write_cache: bool,
    default_write_cache: bool,
    luns: Vec<u16>,
    /// The size that the initiator has been told of.
    known_size: u64,
    tray: Tray,
    running: Vec<Running>,
}

#[derive(Debug)]
struct Running {
    tag: u64,
    transferred: usize,
    work: Work,
}

impl LogicalUnit {
    /// A unit that is the only one of its target, as LUN 0. Without `write_cache`, every write is
    /// durable when it completes.
    pub fn new(disk: &Disk, write_cache: bool) -> Self {
        // What happened before the initiator came is no news to it.
        while disk.initiator.take_attention(Attention::all()).is_some() {}
        Self {
            write_cache,
            default_write_cache: write_cache,
            luns: vec![0],
            known_size: disk.properties().size,
            tray: Tray::default(),
            running: Vec::new(),
        }
    }

    /// Starts a command. If there is no response yet, the disk will complete `tag`: give that to
    /// [`resume`](Self::resume). The tag must differ from all others in flight on the disk.
    ///
    /// `cdb` is a private copy, and may be padded.
    pub fn submit(
        &mut self,
        disk: &mut Disk,
        tag: u64,
        cdb: &[u8],
        data: Data,
    ) -> Option<Response> {
        match Command::new(cdb, data).and_then(|command| self.execute(disk, command)) {
            Err(fault) => return Some(Response::new(tag, Err(fault))),
            Ok(Step::Done(transferred)) => return Some(Response::new(tag, Ok(transferred))),
            Ok(Step::Request(mut request, transferred, work)) => {
                request.tag = tag;
                disk.submit(request);
                self.running.push(Running { tag, transferred, work });
            }
            Ok(Step::Fence(transferred)) => {
                disk.fence(tag);
                self.running.push(Running { tag, transferred, work: Work::Writing });
            }
        }
        None
    }

    /// Carries a command on from its completion. With no response, the disk will complete the
    /// tag again. A completion that is for no [running](Self::is_running) command is ignored.
    pub fn resume(&mut self, disk: &mut Disk, completion: Completion) -> Option<Response> {
        let Completion { tag, result } = completion;
        let position = self.running.iter().position(|running| running.tag == tag)?;
        let Running { work, transferred, .. } = &mut self.running[position];
        let result = match result.map_err(|error| work.fault(error)).and_then(|()| work.next()) {
            Ok(Some(mut request)) => {
                request.tag = tag;
                disk.submit(request);
                return None;
            }
            Ok(None) => Ok(*transferred),
            Err(fault) => Err(fault),
        };
        let result = match self.running.swap_remove(position).work {
            Work::Measuring(command) if result.is_ok() => {
                self.known_size = disk.properties().size;
                block::capacity(&command, disk.properties())
            }
            _ => result,
        };
        Some(Response::new(tag, result))
    }

    /// Whether the command with `tag` has been submitted and has had no response.
    pub fn is_running(&self, tag: u64) -> bool {
        self.running.iter().any(|running| running.tag == tag)
    }

    /// How many commands are running. I/O cannot be called back, so a front end answers an abort
    /// or a reset once the commands concerned have ended.
    pub fn in_flight(&self) -> usize {
        self.running.len()
    }

    /// Resets the unit: see [`Disk::reset`]. The write cache returns to its first setting.
    pub fn reset(&mut self, disk: &mut Disk) {
        disk.reset();
        self.forget_initiator(disk);
    }

    /// Ends the settings and the RESERVE of an initiator that has gone. Unlike a reset, it leaves
    /// other initiators alone. Persistent reservations stay.
    pub fn forget_initiator(&mut self, disk: &mut Disk) {
        disk.release();
        self.write_cache = self.default_write_cache;
        self.tray.unlock();
    }

    /// Whether writes may complete before they are durable. MODE SELECT changes it.
    pub fn write_cache(&self) -> bool {
        self.write_cache
    }

    /// Follows a change that the front end's own protocol made. It flushes nothing.
    pub fn set_write_cache(&mut self, enabled: bool) {
        self.write_cache = enabled;
    }

    /// Sets the LUNs (below 16384) that REPORT LUNS lists, before the first command.
    #[must_use]
    pub fn with_luns(self, luns: &[u16]) -> Self {
        Self { luns: luns.to_vec(), ..self }
    }

    /// Changes the LUNs that REPORT LUNS lists, and tells the initiator by a unit attention.
    pub fn set_luns(&mut self, disk: &Disk, luns: &[u16]) {
        if self.luns != luns {
            self.luns = luns.to_vec();
            disk.initiator.tell(Attention::LUNS_CHANGED);
        }
    }

    /// The most urgent unit attention, which is thereby cleared.
    fn take_attention(&mut self, disk: &Disk) -> Option<Sense> {
        let size = disk.properties().size;
        if std::mem::replace(&mut self.known_size, size) != size {
            disk.initiator.tell(Attention::CAPACITY_CHANGED);
        }
        disk.initiator.take_attention(Attention::all()).map(Sense::of_attention)
    }

    /// Finishes a command that has moved `transferred` bytes, once the cache is flushed.
    fn after_flush(transferred: usize) -> Outcome {
        Ok(Step::Request(crate::Request::flush(0), transferred, Work::Writing))
    }
}
