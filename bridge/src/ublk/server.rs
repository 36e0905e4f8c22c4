//! The life of a device under one server: add or recover, serve, and stop or hand over.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use ldoms_vdisk::{Disk, Properties};
use ldoms_vio::reactor::{Activity, Context, Reactor, Sleep, Stop, Task};

use super::abi::{DeviceInfo, Features, Params, SECTOR};
use super::config::{self, Config};
use super::control::{Driver, block_node};
use super::crew::Crew;
use super::mailbox::{self, Letter, Mailbox};
use super::manage::{State, check_quiescible, is_in_use};
use super::{RETRY, invalid};

/// How a server's work ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The block device is gone.
    Removed,
    /// The block device stays, and waits for [`Server::recover`].
    HandedOver,
}

/// The server of one block device. Its threads serve from the moment that it is made.
///
/// Dropping it without [`run`](Self::run) leaves the device as the server's death would.
pub struct Server {
    driver: Driver,
    device: DeviceInfo,
    crew: Crew,
    mailbox: Mailbox,
}

impl Server {
    /// Makes a block device. When this returns, the device is ready; if it fails, there is none.
    ///
    /// The `disks` must all be on the same medium. Each gets a thread and a share of the queues.
    pub fn add(driver: Driver, disks: Vec<Disk>, config: &Config) -> io::Result<Self> {
        let disk = common_properties(&disks)?;
        let wish = config.plan(driver.offered, &disk, disks[0].file().is_some())?;
        let device = driver.add(wish)?;
        match launch(&driver, &device, &wish, disks) {
            Ok((crew, mailbox)) => Ok(Self { driver, device, crew, mailbox }),
            Err(error) if driver.delete(&device, driver.patience).is_ok() => Err(error),
            Err(error) => Err(io::Error::new(
                error.kind(),
                format!("{error}; then have root run `vio-bridge ublk remove {}`", device.id),
            )),
        }
    }

    /// Takes over device `id`, whose server has died or was quiesced.
    ///
    /// The disks must be on the medium that the device was made on. With `force`, any will do
    /// that has the device's shape.
    pub fn recover(driver: Driver, id: u32, disks: Vec<Disk>, force: bool) -> io::Result<Self> {
        let (disk, device) = (common_properties(&disks)?, driver.recoverable(id)?);
        check_shape(&disk, &driver.params(&device)?)?;
        if device.server_flags != config::stamp(disk.identity) && !force {
            return Err(invalid(format!(
                "ublk device {id} was made on another store; name that one, or give --force if \
                 this one holds the same data"
            )));
        }
        let mailbox = Mailbox::open(id)?;
        driver.wait_for(id, "its last server to end", || driver.start_recovery(&device))?;
        let crew = Crew::start(&device, disks)?;
        driver.end_recovery(&device)?;
        Ok(Self { driver, device, crew, mailbox })
    }

    /// The N of `/dev/ublkbN`.
    pub fn id(&self) -> u32 {
        self.device.id
    }

    /// The block device.
    pub fn path(&self) -> PathBuf {
        block_node(self.device.id)
    }

    /// Answers other processes, who know the store as `name`, until the device is removed or
    /// quiesced, or `stop` is requested. The disks have been flushed when this returns.
    ///
    /// A stop removes the device. But one that is mounted is handed over if it can be, since
    /// removing it would lose what the file system has not written yet.
    pub fn run(self, name: &str, stop: &Stop) -> io::Result<Ending> {
        let mut reactor = Reactor::new()?;
        reactor.wake_on(stop)?;
        reactor.wake_on(&self.crew.ended)?;
        reactor.step(|cx| cx.watch(self.mailbox.as_fd()))??;
        let mut desk = Desk { server: self, name, quiesced: false };
        while !(stop.is_requested() || desk.quiesced || desk.server.crew.ended.is_requested()) {
            reactor.turn(std::slice::from_mut(&mut desk), None)?;
        }
        let Desk { server, quiesced, .. } = desk;
        if quiesced || server.crew.ended.is_requested() {
            return server.leave();
        }
        let in_use = is_in_use(server.id()).unwrap_or(true);
        if in_use && server.quiesce().is_ok() { server.leave() } else { server.remove(in_use) }
    }

    /// Ends the threads. Whoever has stopped the device also deletes it.
    fn leave(mut self) -> io::Result<Ending> {
        let state = self.driver.info(self.id()).map(|device| State::of(&device));
        self.crew.dismiss()?;
        Ok(if state.is_ok_and(|state| state != State::Stopped) {
            Ending::HandedOver
        } else {
            Ending::Removed
        })
    }

    fn remove(self, in_use: bool) -> io::Result<Ending> {
        let Self { driver, device, mut crew, .. } = self;
        let patience = driver.patience_for_users(in_use);
        let outcome = driver.stop(&device).and(crew.dismiss());
        // Deleting waits for the character device to be closed.
        drop(crew);
        outcome.and(driver.delete(&device, patience)).map(|()| Ending::Removed)
    }

    /// Makes it safe for the threads to leave.
    fn quiesce(&self) -> io::Result<()> {
        check_quiescible(&self.device)?;
        match self.device.features().contains(Features::QUIESCE) {
            true => self.driver.quiesce(&self.device),
            // Whatever we leave unanswered goes to the next server.
            false => Ok(()),
        }
    }

    fn resize(&self) -> io::Result<u64> {
        config::check_offered(Features::UPDATE_SIZE, self.device.features())?;
        let size = self.crew.measure(self.driver.patience)?;
        // Resizing a device that has stopped crashes Linux 6.16 to 6.19.
        self.driver.live(self.id())?;
        self.driver.update_size(&self.device, size / SECTOR)?;
        Ok(size)
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server").field("id", &self.id()).finish_non_exhaustive()
    }
}

/// Takes a device that was just added up to the point where its block device is ready.
fn launch(
    driver: &Driver,
    device: &DeviceInfo,
    wish: &DeviceInfo,
    disks: Vec<Disk>,
) -> io::Result<(Crew, Mailbox)> {
    // The kernel silently drops what it does not have.
    config::check_offered(wish.features(), device.features())?;
    let params = config::params(disks[0].properties(), device);
    let mailbox = Mailbox::open(device.id)?;
    // This waits for udev, without which the commands below would have no rights either.
    let crew = Crew::start(device, disks)?;
    driver.set_params(device, params)?;
    driver.start(device)?;
    if !driver.offered.contains(Features::QUIESCE) {
        shorten_request_timeout(device);
    }
    Ok((crew, mailbox))
}

/// If a server ends while it holds every tag, older kernels notice only when a request times out,
/// after 30 s. While a privileged server lives, a timeout does nothing but start again.
fn shorten_request_timeout(device: &DeviceInfo) {
    let setting = format!("/sys/block/ublkb{}/queue/io_timeout", device.id);
    if !device.features().contains(Features::UNPRIVILEGED_DEV)
        && let Err(error) = std::fs::write(&setting, "1000")
    {
        tracing::warn!("cannot set {setting}: {error}; a recovery may take 30 s longer");
    }
}

fn common_properties(disks: &[Disk]) -> io::Result<Properties> {
    let first = disks.first().ok_or_else(|| invalid("a device needs a disk"))?.properties();
    if disks.iter().any(|disk| disk.properties() != first) {
        return Err(invalid("the store changed while it was being opened; try again"));
    }
    Ok(first.clone())
}

/// Fails if `disk` could not serve every request of a device with these parameters.
fn check_shape(disk: &Properties, device: &Params) -> io::Result<()> {
    let problem = if disk.size < device.size() {
        format!("has {} bytes, and the device {}", disk.size, device.size())
    } else if disk.block_size > device.block_size() {
        format!(
            "has blocks of {} bytes, and the device of {}",
            disk.block_size,
            device.block_size()
        )
    } else if disk.read_only && !device.is_read_only() {
        "is read-only, and the device is not".into()
    } else {
        return Ok(());
    };
    Err(invalid(format!("the store {problem}; give the store and options that it was added with")))
}

/// The main thread's task: it answers letters.
struct Desk<'a> {
    server: Server,
    name: &'a str,
    quiesced: bool,
}

impl Desk<'_> {
    fn answer(&mut self, letter: Letter) {
        let outcome = match letter.word.as_str() {
            mailbox::STORE => Ok(self.name.into()),
            mailbox::RESIZE => self.server.resize().map(|size| size.to_string()),
            mailbox::QUIESCE => self.server.quiesce().map(|()| {
                self.quiesced = true;
                String::new()
            }),
            _ => Err(invalid("the server does not know this command; upgrade it")),
        };
        letter.answer(outcome);
    }
}

impl Task for Desk<'_> {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        match self.server.mailbox.take() {
            Ok(Some(letter)) => self.answer(letter),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                cx.drained(self.server.mailbox.as_fd());
            }
            Ok(None) | Err(_) => {}
        }
        Activity::Idle
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        // One call at a time, so that callers cannot keep this thread spinning.
        cx.is_readable(self.server.mailbox.as_fd()).then(|| cx.now() + RETRY).into()
    }
}
