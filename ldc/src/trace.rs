//! Watching every channel of this process, as a packet capture does.
//!
//! An [`Observer`] can be [`attach`]ed at any time. While there is none, each point of
//! observation costs one load and one branch.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use ldoms_hv::{Region, SharedRegion};

use crate::{Config, Cookie, Memory, Mode, Role, cookie};

/// A network handshake has 16 messages.
const MAX_HISTORY: usize = 32;

static OBSERVED: AtomicBool = AtomicBool::new(false);
static NEXT_ID: AtomicU64 = AtomicU64::new(0);
static REGISTRY: RwLock<Registry> =
    RwLock::new(Registry { observers: Vec::new(), channels: BTreeMap::new() });

struct Registry {
    observers: Vec<(u64, Arc<dyn Observer>)>,
    channels: BTreeMap<u64, Arc<Subject>>,
}

/// Something that is told all that happens on channels.
pub trait Observer: Send + Sync {
    /// Called on the thread that serves the channel, so it must neither block nor use channels.
    fn observe(&self, channel: &Subject, flow: Flow, event: Event<'_>);
}

/// Which end acted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// Ours.
    Sent,
    /// The peer.
    Received,
}

/// What happened.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The channel was opened.
    Opened,
    /// The channel was open before the observer came.
    Joined,
    /// A handshake message of the layer above that passed before the observer came.
    Earlier(&'a [u8]),
    /// Such a message, as it passes. Its packets are events too.
    Handshake(&'a [u8]),
    /// A link packet.
    Packet(&'a [u8]),
    /// A descriptor of a ring changed hands.
    Descriptor {
        /// The address in the ring's first cookie.
        ring: u64,
        /// Its place in the ring.
        index: u32,
        /// Its content, from the header on.
        bytes: &'a [u8],
        /// The memory of the ring's owner.
        buffers: Buffers<'a>,
    },
    /// A descriptor passed in a message. Its packets are events too.
    InBand {
        /// The descriptor.
        bytes: &'a [u8],
        /// The memory of whoever made the request.
        buffers: Buffers<'a>,
    },
    /// Why our end gives up on the connection.
    Failure(&'a dyn Display),
    /// The queues were reset.
    Reset,
    /// The channel was closed. Nothing follows.
    Closed,
}

/// The memory that a descriptor's cookies name.
#[derive(Debug, Clone, Copy)]
pub struct Buffers<'a>(Owner<'a>);

#[derive(Debug, Clone, Copy)]
enum Owner<'a> {
    /// The pages that can be exported. A cookie's address is an offset in them.
    Us(&'a Region),
    Peer(&'a Memory),
}

impl<'a> Buffers<'a> {
    /// The peer's exports.
    pub fn of_peer(memory: &'a Memory) -> Self {
        Self(Owner::Peer(memory))
    }

    /// Whether we export them.
    pub fn are_ours(&self) -> bool {
        matches!(self.0, Owner::Us(_))
    }

    /// Fills `into` from `offset` in `cookies`, and says whether that was possible.
    pub fn read(&self, cookies: &[Cookie], offset: usize, into: &mut [u8]) -> bool {
        let pages = match self.0 {
            Owner::Us(pages) => pages,
            Owner::Peer(memory) => {
                return memory.copy_in(cookies, offset, Region::from_mut(into)).is_ok();
            }
        };
        let copied = cookie::parts(cookies, offset, into.len()).try_fold(0, |done, part| {
            let end = done + part.size() as usize;
            pages.read(part.address().try_into().ok()?, &mut into[done..end]).ok().map(|()| end)
        });
        copied == Some(into.len())
    }
}

/// An open channel, as observers know it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Subject {
    /// No other channel of this process has had this number.
    pub id: u64,
    /// From its [`Config`].
    pub name: String,
    /// From its [`Config`].
    pub role: Role,
    /// From its [`Config`].
    pub mode: Mode,
    history: Mutex<VecDeque<(Flow, Vec<u8>)>>,
}

impl Subject {
    fn history(&self) -> MutexGuard<'_, VecDeque<(Flow, Vec<u8>)>> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keeps an observer attached. Once it is dropped, the observer is not called again.
#[derive(Debug)]
#[must_use]
pub struct Attachment(u64);

/// Tells `observer` of the channels that are open, and from then on of all that happens.
pub fn attach(observer: Arc<dyn Observer>) -> Attachment {
    let (id, mut registry) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), registry_mut());
    for channel in registry.channels.values() {
        observer.observe(channel, Flow::Sent, Event::Joined);
        for (flow, message) in channel.history().iter() {
            observer.observe(channel, *flow, Event::Earlier(message));
        }
    }
    registry.observers.push((id, observer));
    OBSERVED.store(true, Ordering::Relaxed);
    Attachment(id)
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut registry = registry_mut();
        registry.observers.retain(|(id, _)| *id != self.0);
        OBSERVED.store(!registry.observers.is_empty(), Ordering::Relaxed);
    }
}

/// Whether there is an observer. Ask before doing any work for one.
#[inline]
pub fn is_observed() -> bool {
    OBSERVED.load(Ordering::Relaxed)
}

/// Where the layers of one channel report their events.
#[derive(Debug, Clone)]
pub struct Probe {
    subject: Arc<Subject>,
    exports: SharedRegion,
}

impl Probe {
    pub(crate) fn new(config: &Config, exports: SharedRegion) -> Self {
        let subject = Subject {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            name: config.name.clone(),
            role: config.role,
            mode: config.mode,
            history: Mutex::default(),
        };
        Self { subject: Arc::new(subject), exports }
    }

    /// Tells the observers, if there are any.
    #[inline]
    pub fn report(&self, flow: Flow, event: Event<'_>) {
        if is_observed() {
            self.report_now(flow, event);
        }
    }

    /// Reports a handshake message, and keeps it until the next reset for observers yet to come.
    pub fn report_handshake(&self, flow: Flow, message: &[u8]) {
        let registry = registry();
        registry.tell(&self.subject, flow, Event::Handshake(message));
        let mut history = self.subject.history();
        if history.len() == MAX_HISTORY {
            history.pop_front();
        }
        history.push_back((flow, message.to_vec()));
    }

    /// Our exports.
    pub fn buffers(&self) -> Buffers<'_> {
        Buffers(Owner::Us(&self.exports))
    }

    pub(crate) fn open(&self) {
        let mut registry = registry_mut();
        registry.channels.insert(self.subject.id, self.subject.clone());
        registry.tell(&self.subject, Flow::Sent, Event::Opened);
    }

    pub(crate) fn forget_handshake(&self) {
        self.subject.history().clear();
    }

    pub(crate) fn report_reset(&self, flow: Flow) {
        self.forget_handshake();
        self.report(flow, Event::Reset);
    }

    pub(crate) fn close(&self) {
        let mut registry = registry_mut();
        registry.tell(&self.subject, Flow::Sent, Event::Closed);
        registry.channels.remove(&self.subject.id);
    }

    #[cold]
    fn report_now(&self, flow: Flow, event: Event<'_>) {
        registry().tell(&self.subject, flow, event);
    }
}

impl Registry {
    fn tell(&self, channel: &Subject, flow: Flow, event: Event<'_>) {
        // A ring can outlive its channel.
        if self.channels.contains_key(&channel.id) {
            self.observers.iter().for_each(|(_, observer)| observer.observe(channel, flow, event));
        }
    }
}

fn registry() -> RwLockReadGuard<'static, Registry> {
    REGISTRY.read().unwrap_or_else(PoisonError::into_inner)
}

fn registry_mut() -> RwLockWriteGuard<'static, Registry> {
    REGISTRY.write().unwrap_or_else(PoisonError::into_inner)
}
