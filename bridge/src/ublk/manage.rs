//! What any process can do to a device: look at it, resize, quiesce and remove it.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use nix::libc;
use nix::unistd::gettid;

use super::abi::{DeviceInfo, Features};
use super::config::{DataPath, Recovery, check_offered};
use super::control::{Driver, block_node};
use super::{RETRY, invalid, mailbox};

/// How long to wait for what is only nice to have.
const MOMENT: Duration = Duration::from_secs(2);

/// Whether a device is served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// There is no block device: not yet, or no longer.
    Stopped,
    /// It is served.
    Live,
    /// It has no server, and requests wait for one.
    Quiesced,
    /// It has no server, and requests fail.
    Failing,
}

impl State {
    pub(super) fn of(device: &DeviceInfo) -> Self {
        match device.state {
            1 => Self::Live,
            2 => Self::Quiesced,
            3 => Self::Failing,
            _ => Self::Stopped,
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stopped => "stopped",
            Self::Live => "live",
            Self::Quiesced => "quiesced",
            Self::Failing => "failing",
        })
    }
}

/// A device, as the kernel knows it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The N of `/dev/ublkbN`.
    pub id: u32,
    /// The block device, unless it is stopped.
    pub path: Option<PathBuf>,
    /// Whether it is served.
    pub state: State,
    /// The server's process, while it is live.
    pub server: Option<u32>,
    /// The capacity in bytes.
    pub size: u64,
    /// The logical block size in bytes.
    pub block_size: u32,
    /// Whether changes are refused.
    pub read_only: bool,
    /// How many queues it has.
    pub queues: u16,
    /// How many requests each queue holds.
    pub depth: u16,
    /// How data moves.
    pub data_path: DataPath,
    /// What happens when its server dies.
    pub recovery: Recovery,
    /// The user and the group that it belongs to, if it is unprivileged.
    pub owner: Option<(u32, u32)>,
}

impl Driver {
    /// Describes device `id`. It needs no server.
    pub fn status(&self, id: u32) -> io::Result<Status> {
        let device = self.info(id)?;
        let (params, state) = (self.params(&device)?, State::of(&device));
        Ok(Status {
            id,
            path: (state != State::Stopped).then(|| block_node(id)),
            state,
            server: device.server_pid.try_into().ok().filter(|_| state == State::Live),
            size: params.size(),
            block_size: params.block_size(),
            read_only: params.is_read_only(),
            queues: device.queues,
            depth: device.depth,
            data_path: DataPath::of(device.features()),
            recovery: Recovery::of(device.features()),
            owner: owner(&device),
        })
    }

    /// Like [`Status::owner`], but it does not wait for a device that is being started.
    pub fn owner(&self, id: u32) -> io::Result<Option<(u32, u32)>> {
        self.info(id).map(|device| owner(&device))
    }

    /// The name of the store behind device `id`, if a server of ours answers for it.
    pub fn store_name(&self, id: u32) -> Option<String> {
        mailbox::ask(&self.live(id).ok()?, mailbox::STORE, MOMENT).ok()
    }

    /// Has the server measure its store, and gives the device that size, which is returned.
    pub fn resize(&self, id: u32) -> io::Result<u64> {
        let size = mailbox::ask(&self.live(id)?, mailbox::RESIZE, self.patience)?;
        size.parse().map_err(io::Error::other)
    }

    /// Has the server finish the requests in hand and end. The device waits for the next one.
    pub fn hand_over(&self, id: u32) -> io::Result<()> {
        let device = self.live(id)?;
        check_quiescible(&device)?;
        mailbox::ask(&device, mailbox::QUIESCE, self.patience)?;
        self.wait_for(id, "its server to end", || {
            self.info(id)
                .map(|now| State::of(&now) != State::Live || now.server_pid != device.server_pid)
        })
    }

    /// Removes device `id`, in any state. Its server, if it has one, flushes and ends.
    ///
    /// A device that is mounted or otherwise claimed is removed only with `force`.
    pub fn remove(&self, id: u32, force: bool) -> io::Result<()> {
        let device = self.info(id)?;
        let in_use = is_in_use(id)?;
        if in_use && !force {
            let why = format!(
                "/dev/ublkb{id} is mounted or otherwise in use; unmount it, or give --force and \
                 lose what has not been written"
            );
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, why));
        }
        self.stop(&device)?;
        self.delete(&device, self.patience_for_users(in_use))
    }

    /// Fails, with the remedy, unless device `id` can be given a new server.
    pub fn check_recoverable(&self, id: u32) -> io::Result<()> {
        self.recoverable(id).map(drop)
    }

    pub(super) fn recoverable(&self, id: u32) -> io::Result<DeviceInfo> {
        let device = self.info(id)?;
        let problem = if Recovery::of(device.features()) == Recovery::None {
            "was added without recovery; remove it and add it again"
        } else if State::of(&device) == State::Stopped {
            "has been stopped; remove it and add it again"
        } else if self.store_name(id).is_some() {
            "has a server; end that with `vio-bridge ublk quiesce` first"
        } else {
            return Ok(device);
        };
        Err(invalid(format!("ublk device {id} {problem}")))
    }

    pub(super) fn live(&self, id: u32) -> io::Result<DeviceInfo> {
        let device = self.info(id)?;
        match State::of(&device) {
            State::Live => Ok(device),
            state => Err(invalid(format!("ublk device {id} is {state}; give it a server first"))),
        }
    }

    /// How long deleting should wait: a file system will not let go of the device by itself.
    pub(super) fn patience_for_users(&self, in_use: bool) -> Duration {
        if in_use { MOMENT } else { self.patience }
    }

    pub(super) fn wait_for(
        &self,
        id: u32,
        what: &str,
        mut has_happened: impl FnMut() -> io::Result<bool>,
    ) -> io::Result<()> {
        let deadline = Instant::now() + self.patience;
        while !has_happened()? {
            if Instant::now() >= deadline {
                let why = format!("ublk device {id} still waits for {what}; kill it and try again");
                return Err(io::Error::new(io::ErrorKind::TimedOut, why));
            }
            thread::sleep(RETRY);
        }
        Ok(())
    }
}

fn owner(device: &DeviceInfo) -> Option<(u32, u32)> {
    let is_unprivileged = device.features().contains(Features::UNPRIVILEGED_DEV);
    is_unprivileged.then_some((device.owner_uid, device.owner_gid))
}

/// Fails, with the remedy, unless the device's server can leave without failing a request.
pub(super) fn check_quiescible(device: &DeviceInfo) -> io::Result<()> {
    match Recovery::of(device.features()) {
        Recovery::None => Err(invalid(format!(
            "ublk device {} was added without recovery, so it cannot outlive its server",
            device.id
        ))),
        Recovery::Reissue => Ok(()),
        Recovery::Queue | Recovery::Fail => check_offered(Features::QUIESCE, device.features()),
    }
}

/// Whether a file system, a volume manager or the like has claimed the device or a partition.
///
/// The kernel refuses a second claim at once. Otherwise opening waits, deaf to signals, for any
/// reading of the partition table, and so for a server that may be dead. Hence the thread.
pub(super) fn is_in_use(id: u32) -> io::Result<bool> {
    let (sender, thread_id) = mpsc::channel();
    let probe = thread::Builder::new().name("claim".into()).spawn(move || {
        let _ = sender.send(gettid());
        let claim = File::options().read(true).custom_flags(libc::O_EXCL).open(block_node(id));
        claim.is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
    })?;
    let stat = format!("/proc/self/task/{}/stat", thread_id.recv().map_err(io::Error::other)?);
    let mut asleep = Duration::ZERO;
    while !probe.is_finished() {
        if asleep >= MOMENT {
            return Ok(false);
        }
        // A thread that only waits for a CPU has not had the kernel's answer yet.
        let is_runnable = fs::read_to_string(&stat).is_ok_and(|line| line.contains("(claim) R"));
        asleep = if is_runnable { Duration::ZERO } else { asleep + RETRY };
        thread::sleep(RETRY);
    }
    probe.join().map_err(|_| io::Error::other("a thread died"))
}
