//! The threads beside the one that talks to xenstore, which waits for neither a guest nor a store.
//!
//! Workers run the devices' engines. Errands open and close stores, which can take seconds.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Remote, Sleep, Task, TaskSet};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::engine::{Engine, Protocol};

/// The devices whose bells have rung. Its descriptor signals at each ring.
#[derive(Clone)]
pub(super) struct Bells(Arc<(Mutex<BTreeSet<String>>, EventFd)>);

impl Bells {
    pub(super) fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self(Arc::new((Mutex::default(), event))))
    }

    pub(super) fn bell(&self, device: &str) -> Doorbell {
        Doorbell { bells: self.clone(), device: device.to_owned() }
    }

    pub(super) fn take(&self) -> BTreeSet<String> {
        std::mem::take(&mut self.0.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl AsFd for Bells {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.1.as_fd()
    }
}

/// Has one device's state machine run soon. Ringing never waits for it.
#[derive(Clone)]
pub(super) struct Doorbell {
    bells: Bells,
    device: String,
}

impl Doorbell {
    pub(super) fn ring(&self) {
        let (rung, event) = &*self.bells.0;
        rung.lock().unwrap_or_else(PoisonError::into_inner).insert(self.device.clone());
        // Each write is an edge, so the counter is never read; it cannot fill in a lifetime.
        let _ = event.write(1);
    }
}

/// Slow work on a thread of its own, which rings when it is done.
pub(super) struct Errand<T>(mpsc::Receiver<T>);

impl<T: Send + 'static> Errand<T> {
    pub(super) fn start(
        bell: &Doorbell,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Self> {
        let ((sender, result), bell) = (mpsc::channel(), bell.clone());
        thread::Builder::new().name("xen-errand".into()).spawn(move || {
            let _ = sender.send(work());
            bell.ring();
        })?;
        Ok(Self(result))
    }

    pub(super) fn result(&self) -> Option<T> {
        self.0.try_recv().ok()
    }
}

/// What a worker owns.
struct Loop {
    reactor: Reactor,
    engines: Engines,
    ending: bool,
}

#[derive(Default)]
struct Engines(Vec<Option<Engine>>);

impl TaskSet for Engines {
    fn poll_task(&mut self, index: usize, cx: &mut Context) -> Activity {
        self.0[index].as_mut().map_or(Activity::Idle, |engine| engine.poll(cx))
    }

    fn arm_task(&mut self, index: usize, cx: &mut Context) -> Sleep {
        self.0[index].as_mut().map_or(Sleep::Forever, |engine| engine.arm(cx))
    }
}

impl Loop {
    fn run(mut self, inbox: Inbox<Self>) {
        while !self.ending {
            self.reactor.turn(&mut self.engines, None).expect("waiting on epoll cannot fail");
            while let Some(call) = inbox.take() {
                call(&mut self);
            }
        }
    }

    fn add(&mut self, engine: Engine) -> usize {
        let places = &mut self.engines.0;
        let index = places.iter().position(Option::is_none).unwrap_or(places.len());
        places.resize_with(places.len().max(index + 1), || None);
        places[index] = Some(engine);
        index
    }
}

pub(super) struct Worker {
    /// Each of its engines' handles holds a clone.
    remote: Arc<Remote<Loop>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(super) fn start() -> io::Result<Self> {
        let mut reactor = Reactor::new()?;
        let inbox = Inbox::new(&mut reactor)?;
        let remote = Arc::new(inbox.remote());
        let state = Loop { reactor, engines: Engines::default(), ending: false };
        let thread = thread::Builder::new().name("xen-worker".into()).spawn(|| state.run(inbox))?;
        Ok(Self { remote, thread: Some(thread) })
    }

    pub(super) fn load(&self) -> usize {
        Arc::strong_count(&self.remote)
    }

    pub(super) fn adopt(&self, engine: Engine) -> EngineHandle {
        let index = self.remote.call(|state| state.add(engine)).expect(ALIVE);
        EngineHandle { remote: Arc::clone(&self.remote), index }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.remote.call(|state| state.ending = true);
        self.thread.take().map(JoinHandle::join);
    }
}

const ALIVE: &str = "a worker outlives its devices";

/// An engine on a worker. Calls run between two of its polls, so the data path needs no lock.
pub(super) struct EngineHandle {
    remote: Arc<Remote<Loop>>,
    index: usize,
}

impl EngineHandle {
    pub(super) fn call<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> R + Send + 'static,
    ) -> R {
        let index = self.index;
        let result = self.remote.call(move |state| {
            state.reactor.wake(index);
            state.engines.0[index].as_mut().map(work)
        });
        result.flatten().expect(ALIVE)
    }

    pub(super) fn with_protocol<P: Protocol, R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut P) -> R + Send + 'static,
    ) -> R {
        self.call(|engine| work(engine.protocol()))
    }
}

impl Drop for EngineHandle {
    fn drop(&mut self) {
        let index = self.index;
        self.remote.call(move |state| state.engines.0[index] = None);
    }
}
