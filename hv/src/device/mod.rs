//! A real channel, through a character device of the `ldcdev` Linux module.
//!
//! The module makes the hypercalls on the process's behalf, on memory that it owns. Pages are
//! shared by copying only, and a queue has at most 1024 entries. `docs/sun4v.md` has the rest.

mod sys;

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::OFlag;

use crate::numbered::{Numbered, Results, outcome};
use crate::{Endpoint, Hangup, OpenError, PAGE_SIZE, RealMemory, Status, Wake};

/// Where the module puts its devices, each under [its port's name](crate::md::Port::name).
pub const FOLDER: &str = "/dev/ldc";

/// Whether `path` is in [`FOLDER`], or leads there.
///
/// No other device counts, since merely opening one can start a watchdog or rewind a tape.
pub fn is_device(path: &Path) -> bool {
    fs::canonicalize(path).as_deref().unwrap_or(path).starts_with(FOLDER)
}

/// One end of a real channel. Dropping it takes the channel down and withdraws every export.
#[derive(Debug)]
pub struct Device {
    file: File,
    channel: u64,
    memory: RealMemory,
    negotiated: bool,
}

impl Device {
    /// Opens the device at `path`, with `memory_size` bytes of real memory: at most 512 MiB.
    pub fn open(path: &Path, memory_size: usize) -> Result<Self, OpenError> {
        let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        let opened = File::options().read(true).write(true).custom_flags(flags.bits()).open(path);
        let file = opened.map_err(|cause| explain(path, cause))?;
        let (channel, memory) = sys::setup(file.as_fd(), memory_size.next_multiple_of(PAGE_SIZE))
            .map_err(|cause| explain(path, cause))?;
        Ok(Self { file, channel, memory, negotiated: false })
    }
}

fn explain(path: &Path, cause: io::Error) -> OpenError {
    let because = |text: &str| OpenError::io(path, io::Error::new(cause.kind(), text));
    match cause.raw_os_error().map(Errno::from_raw) {
        Some(Errno::ENOENT | Errno::ENODEV) => OpenError::NoPort(path.into()),
        Some(Errno::EBUSY) => because("another process has the port open; stop that one first"),
        Some(Errno::ENOTTY) => because("this is not a device of the ldcdev module; check the path"),
        Some(Errno::EPROTO) => because("the ldcdev module is of another version; rebuild it"),
        Some(Errno::EINVAL) => because("it has at most 512 MiB; use a smaller ring or transfer"),
        _ => OpenError::io(path, cause),
    }
}

fn status_of(errno: Errno) -> Status {
    match errno {
        Errno::ENODEV => Status::ECHANNEL,
        Errno::ERANGE => Status::ENORADDR,
        Errno::EINVAL => Status::EINVAL,
        _ => Status::EIO,
    }
}

impl Numbered for Device {
    /// The version is the whole domain's, and the kernel has chosen 1.0.
    fn negotiate(&mut self, group: u64, major: u64, _minor: u64) -> Result<u64, Status> {
        self.negotiated = crate::hypercall::grants_version_1(group, major)?;
        Ok(0)
    }

    fn call(&self, function: u64, arguments: [u64; 5]) -> Result<Results, Status> {
        if !self.negotiated {
            return Err(Status::EBADTRAP);
        }
        let (status, registers) =
            sys::call(self.file.as_fd(), function, arguments).map_err(status_of)?;
        outcome(status, registers)
    }
}

impl Endpoint for Device {
    fn channel(&self) -> u64 {
        self.channel
    }

    fn real_memory(&self) -> &RealMemory {
        &self.memory
    }

    fn map_table_changed(&mut self, entries: Range<u64>) -> Result<(), Status> {
        sys::export(self.file.as_fd(), entries).map_err(status_of)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    fn take_wakeups(&mut self) -> Result<bool, Hangup> {
        sys::acknowledge(self.file.as_fd()).map(|()| true).map_err(|_| Hangup::PortRemoved)
    }

    fn arm(&mut self, events: Wake) -> bool {
        // It fails only when the port is gone, and then the descriptor is readable.
        sys::arm(self.file.as_fd(), events.contains(Wake::PACKETS)) != Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    #[test]
    fn another_device_is_not_opened_and_a_missing_port_is_named() {
        let error = |path: &str| crate::connect(Path::new(path), 8192).unwrap_err().to_string();
        assert!(error("/dev/null").contains("is not a socket"));
        assert!(error("/dev/ldc/no-such-port").contains("load the ldcdev module"));
    }
}
