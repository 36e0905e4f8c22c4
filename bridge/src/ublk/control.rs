//! Commands to `/dev/ublk-control`. Lending memory to the kernel cannot be done in safe code.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use nix::libc;
use zerocopy::IntoBytes;

use super::abi::{ControlCommand, DeviceInfo, Features, NO_DEVICE, Params, command};
use super::{explain, unsupported};

const NODE: &str = "/dev/ublk-control";
const DEVICES: &str = "/sys/class/ublk-char";

pub(super) fn character_node(id: u32) -> PathBuf {
    format!("/dev/ublkc{id}").into()
}

pub(super) fn block_node(id: u32) -> PathBuf {
    format!("/dev/ublkb{id}").into()
}

/// The kernel's ublk driver.
#[derive(Debug)]
pub struct Driver {
    node: File,
    pub(super) offered: Features,
    pub(super) patience: Duration,
}

/// One control command.
struct Call<'a> {
    name: &'static str,
    number: u32,
    id: u32,
    /// Commands for an unprivileged device prove their rights by naming its character device.
    names_node: bool,
    data: u64,
    payload: &'a mut [u8],
}

macro_rules! call {
    ($name:ident) => {
        Call {
            name: stringify!($name),
            number: command::$name,
            id: NO_DEVICE,
            names_node: false,
            data: 0,
            payload: &mut [],
        }
    };
    ($name:ident, $device:expr) => {
        Call {
            id: $device.id,
            names_node: $device.features().contains(Features::UNPRIVILEGED_DEV),
            ..call!($name)
        }
    };
}

impl Driver {
    /// Opens the driver. A command that the kernel leaves unanswered fails after `patience`.
    pub fn open(patience: Duration) -> io::Result<Self> {
        let node = File::options().read(true).write(true).open(NODE).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "run as root, or allow unprivileged devices in udev",
                _ => "load the driver with `modprobe ublk_drv`; without one, serve over NBD",
            };
            explain(&format!("cannot open {NODE}"), &error, remedy)
        })?;
        let mut driver = Self { node, offered: Features::empty(), patience };
        let mut bits = 0u64;
        match driver.run(Call { payload: bits.as_mut_bytes(), ..call!(GET_FEATURES) }) {
            Err(error) if error.raw_os_error().is_some() => Err(unsupported(format!(
                "this kernel's ublk cannot name its features ({error}); use Linux 6.5 or later"
            ))),
            outcome => outcome,
        }?;
        driver.offered = Features::from_bits_retain(bits);
        Ok(driver)
    }

    /// The numbers of all devices, whoever made them.
    pub fn ids(&self) -> io::Result<Vec<u32>> {
        let entries = fs::read_dir(DEVICES)
            .map_err(|error| explain(&format!("cannot read {DEVICES}"), &error, "mount sysfs"))?;
        let id =
            |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("ublkc")?.parse().ok();
        let mut ids: Vec<u32> = entries.flatten().filter_map(id).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    pub(super) fn info(&self, id: u32) -> io::Result<DeviceInfo> {
        let mut info = DeviceInfo::default();
        let payload = info.as_mut_bytes();
        let outcome = self.run(Call { id, names_node: true, payload, ..call!(GET_DEV_INFO2) });
        outcome.map_err(|error| match error.raw_os_error() {
            Some(libc::ENODEV | libc::ENOENT) => io::Error::new(
                ErrorKind::NotFound,
                format!("there is no ublk device {id}; `vio-bridge ublk list` shows them all"),
            ),
            Some(libc::EPERM | libc::EACCES) => {
                explain(&format!("cannot reach ublk device {id}"), &error, "be its owner, or root")
            }
            _ => error,
        })?;
        Ok(info)
    }

    /// Adds a device, and gives what the kernel made of the wish.
    pub(super) fn add(&self, mut wish: DeviceInfo) -> io::Result<DeviceInfo> {
        let id = wish.id;
        self.run(Call { id, payload: wish.as_mut_bytes(), ..call!(ADD_DEV) }).map_err(|error| {
            let remedy = match error.raw_os_error() {
                Some(libc::EPERM) => "run as root, or ask for an unprivileged device",
                Some(libc::EEXIST) => "that number is taken; choose another or remove its device",
                Some(libc::EACCES) => "there are too many; raise the driver's parameter ublks_max",
                Some(libc::EINVAL) if id != NO_DEVICE => "choose a number below 1048576",
                Some(_) => "the kernel's log may say more",
                None => return error,
            };
            explain("cannot add a ublk device", &error, remedy)
        })?;
        Ok(wish)
    }

    pub(super) fn params(&self, device: &DeviceInfo) -> io::Result<Params> {
        let mut params = Params::empty();
        self.demand(Call { payload: params.as_mut_bytes(), ..call!(GET_PARAMS, device) })?;
        Ok(params)
    }

    pub(super) fn set_params(&self, device: &DeviceInfo, mut params: Params) -> io::Result<()> {
        self.demand(Call { payload: params.as_mut_bytes(), ..call!(SET_PARAMS, device) })
    }

    /// Makes the block device. The kernel reads from it meanwhile, so the queues must be served.
    pub(super) fn start(&self, device: &DeviceInfo) -> io::Result<()> {
        self.demand(Call { data: std::process::id().into(), ..call!(START_DEV, device) })
    }

    /// Takes the block device away, once the requests in flight have been served.
    pub(super) fn stop(&self, device: &DeviceInfo) -> io::Result<()> {
        self.demand(call!(STOP_DEV, device))
    }

    /// Deletes a device, and waits up to `patience` for its last user to free its number.
    pub(super) fn delete(&self, device: &DeviceInfo, patience: Duration) -> io::Result<()> {
        let is_gone = || self.ids().is_ok_and(|ids| !ids.contains(&device.id));
        self.run_within(call!(DEL_DEV, device), patience).or_else(|error| match is_gone() {
            true => Ok(()),
            false => Err(refused("DEL_DEV", error)),
        })
    }

    /// Says whether the last server has let go, so that a new one may begin.
    pub(super) fn start_recovery(&self, device: &DeviceInfo) -> io::Result<bool> {
        match self.run(call!(START_USER_RECOVERY, device)) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Ok(false),
            // Linux 6.12 says this once a server that then died has started the recovery.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(true),
            outcome => {
                outcome.map(|()| true).map_err(|error| refused("START_USER_RECOVERY", error))
            }
        }
    }

    pub(super) fn end_recovery(&self, device: &DeviceInfo) -> io::Result<()> {
        self.demand(Call { data: std::process::id().into(), ..call!(END_USER_RECOVERY, device) })
    }

    pub(super) fn update_size(&self, device: &DeviceInfo, sectors: u64) -> io::Result<()> {
        self.demand(Call { data: sectors, ..call!(UPDATE_SIZE, device) })
    }

    /// Has the kernel hold back new requests.
    pub(super) fn quiesce(&self, device: &DeviceInfo) -> io::Result<()> {
        // No limit of the kernel's: it would give up with the requests still held back.
        self.demand(call!(QUIESCE_DEV, device))
    }

    /// Runs a command that has no expected way to fail.
    fn demand(&self, call: Call) -> io::Result<()> {
        let name = call.name;
        self.run(call).map_err(|error| refused(name, error))
    }

    fn run(&self, call: Call) -> io::Result<()> {
        self.run_within(call, self.patience)
    }

    /// The kernel's refusals come as raw OS errors, and all other failures already explained.
    fn run_within(&self, call: Call, patience: Duration) -> io::Result<()> {
        let node = format!("{}\0", character_node(call.id).display());
        let prefix = if call.names_node { node.as_bytes() } else { &[] };
        let mut buffer = [prefix, call.payload].concat();
        let header = ControlCommand {
            dev_id: call.id,
            queue_id: u16::MAX,
            len: buffer.len() as u16,
            addr: buffer.as_mut_ptr().expose_provenance() as u64,
            data: call.data,
            dev_path_len: prefix.len() as u16,
            reserved: [0; 6],
        };
        let mut bytes = [0; 80];
        header.write_to_prefix(&mut bytes).expect("the header fits");
        let entry = opcode::UringCmd80::new(Fd(self.node.as_raw_fd()), call.number).cmd(bytes);

        // A ring of its own, so that closing it cancels a command that we have given up on.
        let mut ring = IoUring::<squeue::Entry128>::builder().build(1).map_err(no_io_uring)?;
        // SAFETY: `buffer` lives until the command has completed, or else for ever.
        unsafe { ring.submission().push(&entry.build()) }.expect("the ring is empty");
        let result = match wait(&mut ring, Instant::now() + patience) {
            Ok(Some(result)) => result,
            failure => {
                std::mem::forget(buffer);
                return Err(failure.map_or_else(no_io_uring, |_| unanswered(call.name, patience)));
            }
        };
        call.payload.copy_from_slice(&buffer[prefix.len()..]);
        if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(()) }
    }
}

/// Submits the ring's one command; gives its result, unless the deadline comes first.
fn wait(ring: &mut IoUring<squeue::Entry128>, deadline: Instant) -> io::Result<Option<i32>> {
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        let limit = Timespec::from(left);
        match ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit)) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => {
                return Err(error);
            }
            _ => {}
        }
        let result = ring.completion().next().map(|entry| entry.result());
        if result.is_some() || left.is_zero() {
            return Ok(result);
        }
    }
}

fn unanswered(name: &str, patience: Duration) -> io::Error {
    let why = format!(
        "the kernel has not answered {name} within {patience:?}; see whether the device's server \
         or its store is stuck, and look in the kernel's log"
    );
    io::Error::new(ErrorKind::TimedOut, why)
}

fn refused(name: &str, error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(_) => explain(&format!("the kernel refused {name}"), &error, "its log may say more"),
        None => error,
    }
}

pub(super) fn no_io_uring(error: io::Error) -> io::Error {
    let remedy = match error.raw_os_error() {
        Some(libc::ENOMEM) => "raise the limit on locked memory (`ulimit -l`)",
        Some(libc::EMFILE | libc::ENFILE) => "raise the limit on open files",
        _ => "set the sysctl kernel.io_uring_disabled to 0, and allow it in any sandbox",
    };
    explain("ublk needs io_uring, which cannot be used", &error, remedy)
}
