//! The store behind a block device or a SCSI unit: opening it, closing it, and noticing growth.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ldoms_vdisk::{BlockingDisk, Completion, Disk, DiskError, Properties, Request};
use ldoms_vio::reactor::{Activity, Context, Sleep};

use super::bus::{Bus, Changes, Failure, Outcome};
use super::nodes::{self, Source};
use super::threads::Errand;

/// How soon a store that a guest is waiting for is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// The tag of our own measurements. The last one is [`BlockingDisk`]'s.
const MEASURE: u64 = u64::MAX - 1;

enum Stage {
    Closed,
    Opening(Errand<io::Result<Disk>>),
    Waiting(Instant),
    /// An engine has the disk.
    Open,
    /// The errand tells whether writes were lost.
    Closing(Errand<bool>),
    Failed(String),
}

/// The life of the store that a directory names.
pub(super) struct Backing {
    /// The directory, relative to the device's: empty, or ending with a slash.
    prefix: String,
    store: String,
    stage: Stage,
}

impl Backing {
    pub(super) fn new(prefix: &str) -> Self {
        Self { prefix: prefix.to_owned(), store: String::new(), stage: Stage::Closed }
    }

    /// The store's name, while it is open.
    pub(super) fn store(&self) -> Option<&str> {
        matches!(self.stage, Stage::Open).then_some(&self.store)
    }

    pub(super) fn node(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Takes a step towards being open, and gives the disk at the last one.
    ///
    /// If a guest is `using` the disk already, failure would end it for good, so we keep trying.
    pub(super) fn open(&mut self, bus: &mut Bus, using: bool) -> Outcome<Option<Disk>> {
        match &self.stage {
            Stage::Open | Stage::Closing(_) => {}
            Stage::Failed(why) => return Err(Failure::Refused(why.clone())),
            Stage::Waiting(until) if Instant::now() < *until => bus.revisit = Some(*until),
            Stage::Closed | Stage::Waiting(_) => self.start_opening(bus)?,
            Stage::Opening(errand) => match errand.result() {
                None => {}
                Some(Ok(disk)) => return self.accept(bus, disk, using).map(Some),
                Some(Err(error)) if using => {
                    tracing::warn!(
                        "{}: {error}; the guest waits while we try again",
                        bus.site.name
                    );
                    let until = Instant::now() + RETRY;
                    (self.stage, bus.revisit) = (Stage::Waiting(until), Some(until));
                }
                Some(Err(error)) => return Err(self.fail(error.to_string())),
            },
        }
        Ok(None)
    }

    fn start_opening(&mut self, bus: &mut Bus) -> Outcome {
        let directory = format!("{}/{}", bus.site.backend, self.prefix);
        let Source { store, options } =
            Source::read(bus.xenstore, directory.trim_end_matches('/'))?;
        if store.starts_with("vhd:") {
            return Err(self.fail("VHD images are not served; use format=raw".into()));
        }
        let open = Arc::clone(&bus.host.open);
        self.store.clone_from(&store);
        self.stage = Stage::Opening(Errand::start(&bus.site.bell, move || open(&store, &options))?);
        Ok(())
    }

    /// Checks that a guest finds the disk as it left it, and records what the next check needs.
    fn accept(&mut self, bus: &mut Bus, disk: Disk, using: bool) -> Outcome<Disk> {
        self.stage = Stage::Closed;
        let Properties { identity, media, .. } = *disk.properties();
        let before = bus.own(&self.node(nodes::IDENTITY))?;
        if using && before.is_some_and(|before| before != identity.to_string()) {
            let why = "is not the medium that the guest had before the restart; attach it again";
            return Err(self.fail(format!("{:?} {why}", self.store)));
        }
        if using && bus.own(&self.node(nodes::LOST_WRITES))?.is_some() {
            let why = "failed a flush before the restart; check the data, and attach it again";
            return Err(self.fail(format!("{:?} {why}", self.store)));
        }
        let changes = Changes::within(&self.prefix)
            .set(self.node(nodes::IDENTITY), identity)
            .set(self.node(nodes::MEDIA), nodes::media_name(media))
            .remove(self.node(nodes::LOST_WRITES));
        bus.publish(changes)?;
        self.stage = Stage::Open;
        Ok(disk)
    }

    /// Gives up for good. The engine must not have the disk.
    pub(super) fn fail(&mut self, why: String) -> Failure {
        self.stage = Stage::Failed(why.clone());
        Failure::Refused(why)
    }

    /// Takes a step towards being flushed and closed, and says whether it is.
    ///
    /// `take` gets the disk back from the engine, once that has no request left for it.
    pub(super) fn close(&mut self, bus: &mut Bus, take: impl FnOnce() -> Option<Disk>) -> bool {
        let closed = match &self.stage {
            Stage::Closed | Stage::Waiting(_) | Stage::Failed(_) => true,
            Stage::Opening(errand) => errand.result().is_some(),
            Stage::Open => take().is_some_and(|disk| !self.start_closing(bus, disk)),
            Stage::Closing(errand) => {
                errand.result().inspect(|&lost| _ = lost.then(|| self.record_loss(bus))).is_some()
            }
        };
        if closed {
            self.stage = Stage::Closed;
        }
        closed
    }

    /// Says whether there is an errand to wait for.
    fn start_closing(&mut self, bus: &mut Bus, disk: Disk) -> bool {
        let Ok(errand) = Errand::start(&bus.site.bell, move || loses_writes(disk)) else {
            self.record_loss(bus);
            return false;
        };
        self.stage = Stage::Closing(errand);
        true
    }

    /// The next process could not tell: its own flush would succeed.
    fn record_loss(&self, bus: &mut Bus) {
        let (name, store) = (&bus.site.name, &self.store);
        tracing::error!("{name}: cannot flush {store:?}, so cached writes may be lost");
        let changes = Changes::within(&self.prefix).set(self.node(nodes::LOST_WRITES), 1);
        // This fails if the directory is gone, and then nothing will resume it.
        let _ = bus.look().map(|()| bus.publish(changes));
    }
}

fn loses_writes(disk: Disk) -> bool {
    let flush = |disk| BlockingDisk::new(disk)?.flush();
    !disk.properties().read_only && !matches!(flush(disk), Ok(()) | Err(DiskError::Conflict))
}

/// A disk in an engine, which measures itself now and then.
pub(super) struct Volume {
    pub(super) disk: Disk,
    interval: Duration,
    /// `None` while a measurement is under way.
    next_measure: Option<Instant>,
}

impl Volume {
    pub(super) fn new(mut disk: Disk, interval: Duration) -> Self {
        disk.moved();
        Self { disk, interval, next_measure: Some(Instant::now() + interval) }
    }

    /// [`Disk::poll`], for a `done` that is empty.
    pub(super) fn poll(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity {
        if self.next_measure.take_if(|time| *time <= cx.now()).is_some() {
            self.disk.submit(Request::measure(MEASURE));
        }
        let activity = self.disk.poll(cx, done);
        if self.next_measure.is_none()
            && let Some(position) = done.iter().position(|done| done.tag == MEASURE)
        {
            done.remove(position);
            self.next_measure = Some(cx.now() + self.interval);
        }
        activity
    }

    pub(super) fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.disk.arm(cx).min(self.next_measure.into())
    }
}
