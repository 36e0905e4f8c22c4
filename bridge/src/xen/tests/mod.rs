//! The whole backend, between a played Xen and played frontends.

// The fuzzer needs only some of what the tests share.
#![cfg_attr(not(test), allow(dead_code, unused_imports))]

#[cfg(test)]
mod block;
mod frontend;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod hostile;
mod hypervisor;
#[cfg(test)]
pub(super) mod layout;
#[cfg(test)]
mod lifecycle;
#[cfg(test)]
mod scsi;
mod xenstore;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::{Disk, Op, Options};
use ldoms_vio::reactor::Stop;

use self::hypervisor::{Guest, Xen};
use self::xenstore::Daemon;
use super::backend::Host;
use super::{Attachment, Backend, Config, Connection, Monitor, Toolstack};

const PATIENCE: Duration = Duration::from_secs(120);
const SIZE: u64 = 8 << 20;

#[track_caller]
fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    wait_for(what, || is_so().then_some(()));
}

/// Bytes in which no sector is like another.
fn pattern(seed: u8, len: usize) -> Vec<u8> {
    (0..len).map(|at| ((at + at / 512 * 7 + (at >> 17)) as u8).wrapping_add(seed)).collect()
}

/// Whether nobody has the medium open.
fn is_released(medium: &Mock) -> bool {
    let mut options = Options::default();
    options.exclusive = true;
    Disk::new(medium.store(), &options).is_ok()
}

#[track_caller]
fn await_held(medium: &Mock, ops: &[Op]) {
    wait_until("requests at the store", || medium.held().len() >= ops.len());
    assert_eq!(medium.held().iter().map(|seen| seen.op).collect::<Vec<_>>(), ops);
}

fn plain(store: &str) -> Attachment {
    Attachment::new(store, Options::default())
}

/// A host with a running backend.
struct World {
    store: Daemon,
    xen: Xen,
    config: Config,
    media: Arc<Mutex<BTreeMap<String, Mock>>>,
    running: Option<(Stop, Monitor, JoinHandle<io::Result<()>>)>,
}

impl World {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        // Measurements would show among a medium's requests.
        let mut config = Config { measure_interval: PATIENCE * 100, ..Config::default() };
        adjust(&mut config);
        let (store, xen, media) = Default::default();
        let mut world = Self { store, xen, config, media, running: None };
        world.start();
        world
    }

    fn start(&mut self) {
        let media = Arc::clone(&self.media);
        let open = Arc::new(move |name: &str, options: &Options| {
            let medium = media.lock().unwrap().get(name).cloned();
            Disk::new(medium.ok_or(io::Error::other("no such medium"))?.store(), options)
        });
        let hypervisor = Box::new(self.xen.clone());
        let host = Host { config: self.config.clone(), hypervisor, open };
        let backend = Backend::on(self.store.connect(), host).unwrap();
        let (stop, monitor) = (Stop::new().unwrap(), backend.monitor());
        self.running =
            Some((stop.clone(), monitor, std::thread::spawn(move || backend.run(&stop))));
    }

    fn request_stop(&self) {
        self.running.as_ref().unwrap().0.request();
    }

    fn stop(&mut self) {
        self.request_stop();
        self.join().unwrap();
    }

    fn join(&mut self) -> io::Result<()> {
        let (_, _, thread) = self.running.take().unwrap();
        wait_until("the backend to end", || thread.is_finished());
        thread.join().unwrap()
    }

    fn monitor(&self) -> &Monitor {
        &self.running.as_ref().unwrap().1
    }

    /// The rings of the only device.
    fn connection(&self) -> Connection {
        self.monitor().devices()[0].connection.unwrap()
    }

    fn toolstack(&self) -> Toolstack {
        Toolstack::on(self.store.connect(), PATIENCE)
    }

    fn guest(&self, id: u16) -> Guest {
        self.store.set(&format!("/local/domain/{id}/name"), format!("guest-{id}"));
        self.store.set_running(id, true);
        self.xen.guest(id)
    }

    fn add_medium(&self, name: &str, medium: Mock) -> Mock {
        self.media.lock().unwrap().insert(name.into(), medium.clone());
        medium
    }

    /// Attaches a new medium, under the name that `disk` has for it.
    fn attach(&self, guest: &Guest, address: &str, disk: &Attachment) -> Mock {
        let medium = self.add_medium(&disk.store, Mock::new(SIZE));
        self.toolstack().attach(guest.id, address.parse().unwrap(), disk).unwrap();
        medium
    }

    /// Detaches on another thread, since the guest has to play its part meanwhile.
    fn begin_detach(&self, guest: &Guest, address: &str) -> JoinHandle<io::Result<()>> {
        let (mut toolstack, id, address) = (self.toolstack(), guest.id, address.parse().unwrap());
        std::thread::spawn(move || toolstack.detach(id, address, false))
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if self.running.is_some() && !std::thread::panicking() {
            self.stop();
            assert!(self.xen.is_untouched(), "the backend has left a page mapped or a port bound");
        }
    }
}
