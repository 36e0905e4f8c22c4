//! Played frontends. They lay out their bytes by hand, and share no structure with the backend.

use std::sync::atomic::{Ordering, fence};

use ldoms_hv::SharedRegion;
use ldoms_vdisk::mock::Mock;

use super::hypervisor::Guest;
use super::xenstore::Daemon;
use super::{World, plain, wait_until};

pub(super) const READ: u8 = 0;
pub(super) const WRITE: u8 = 1;
pub(super) const BARRIER: u8 = 2;
pub(super) const FLUSH: u8 = 3;

/// The frontend's half of a ring. It signals and listens only as `io/ring.h` says.
pub(super) struct FrontRing {
    guest: Guest,
    pub(super) pages: Vec<u32>,
    pub(super) port: usize,
    pub(super) shared: SharedRegion,
    slot_size: usize,
    produced: u32,
    consumed: u32,
}

impl FrontRing {
    pub(super) fn new(guest: &Guest, pages: usize, slot_size: usize) -> Self {
        let pages = guest.grant(&vec![0; pages * 4096]);
        let (shared, port, guest) = (guest.pages(&pages), guest.open_port(), guest.clone());
        let ring = Self { guest, pages, port, shared, slot_size, produced: 0, consumed: 0 };
        ring.store(4, 1);
        ring.store(12, 1);
        ring
    }

    pub(super) fn load(&self, at: usize) -> u32 {
        u32::from_le(self.shared.load(at).unwrap())
    }

    pub(super) fn store(&self, at: usize, value: u32) {
        self.shared.store(at, value.to_le()).unwrap();
        fence(Ordering::SeqCst);
    }

    fn slot(&self, index: u32) -> usize {
        let slots = self.pages.len() * if self.slot_size == 252 { 16 } else { 32 };
        64 + index as usize % slots * self.slot_size
    }

    /// What the request leaves of its slot is filled with 0xee.
    pub(super) fn push(&mut self, request: &[u8]) {
        let mut slot = request.to_vec();
        slot.resize(self.slot_size, 0xee);
        self.shared.write(self.slot(self.produced), &slot).unwrap();
        self.produced += 1;
        self.store(0, self.produced);
        if self.load(4) == self.produced {
            self.guest.signal(self.port);
        }
    }

    #[track_caller]
    pub(super) fn pop(&mut self) -> Vec<u8> {
        let signals = || self.guest.signals(self.port).0;
        let mut before = signals();
        self.store(12, self.consumed + 1);
        while !self.has_response() {
            wait_until("a signal", || signals() > before);
            before += 1;
        }
        let mut slot = vec![0; self.slot_size];
        self.shared.read(self.slot(self.consumed), &mut slot).unwrap();
        self.consumed += 1;
        slot
    }

    pub(super) fn has_response(&self) -> bool {
        self.load(8) != self.consumed
    }
}

/// Both directories of a device, as its guest sees them.
pub(super) struct Nodes {
    store: Daemon,
    pub(super) front: String,
    pub(super) back: String,
}

impl Nodes {
    pub(super) fn of(world: &World, guest: &Guest, device: &str) -> Self {
        let front = format!("/local/domain/{}/device/{device}", guest.id);
        let back = world.store.get(&format!("{front}/backend")).unwrap();
        Self { store: world.store.clone(), front, back }
    }

    pub(super) fn set(&self, node: &str, value: impl ToString) {
        self.store.set(&format!("{}/{node}", self.front), value);
    }

    /// A node of the backend's; empty if it is missing.
    pub(super) fn get(&self, node: &str) -> String {
        self.store.get(&format!("{}/{node}", self.back)).unwrap_or_default()
    }

    #[track_caller]
    pub(super) fn expect(&self, node: &str, value: &str) {
        self.store.await_value(&format!("{}/{node}", self.back), Some(value));
    }

    /// Enters a state, and waits for the backend's answer.
    #[track_caller]
    pub(super) fn step(&self, ours: u8, theirs: u8) {
        self.set("state", ours);
        self.expect("state", &theirs.to_string());
    }
}

/// How a block frontend sets itself up.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) wide: bool,
    pub(super) queues: usize,
    pub(super) pages: usize,
    /// Gives the ring's size as a count, and not as an order.
    pub(super) counts_pages: bool,
    pub(super) persistent: bool,
}

pub(super) const SIMPLE: Shape =
    Shape { wide: true, queues: 1, pages: 1, counts_pages: false, persistent: false };

/// A grant, and its first and last sector.
pub(super) type Segment = (u32, u8, u8);

pub(super) fn whole(pages: &[u32]) -> Vec<Segment> {
    pages.iter().map(|&page| (page, 0, 7)).collect()
}

pub(super) fn segment_bytes(segments: &[Segment]) -> Vec<u8> {
    let bytes = |&(page, first, last): &Segment| [page.to_le_bytes(), [first, last, 0xee, 0xee]];
    segments.iter().flat_map(bytes).flatten().collect()
}

pub(super) struct BlockFront {
    pub(super) guest: Guest,
    pub(super) nodes: Nodes,
    pub(super) rings: Vec<FrontRing>,
    wide: bool,
}

impl BlockFront {
    /// A new guest whose xvda is a new medium, and is connected.
    pub(super) fn start(world: &World, id: u16, shape: Shape) -> (Self, Mock) {
        let guest = world.guest(id);
        let medium = world.attach(&guest, "xvda", &plain(&format!("disk-{id}")));
        (Self::prepare(world, &guest, shape).connect(), medium)
    }

    /// Makes and publishes rings for xvda, once the backend waits for them.
    pub(super) fn prepare(world: &World, guest: &Guest, shape: Shape) -> Self {
        let nodes = Nodes::of(world, guest, "vbd/51712");
        nodes.step(1, 2);
        nodes.set("protocol", if shape.wide { "x86_64-abi" } else { "x86_32-abi" });
        nodes.set("feature-persistent", u8::from(shape.persistent));
        match shape.pages {
            1 => {}
            pages if shape.counts_pages => nodes.set("num-ring-pages", pages),
            pages => nodes.set("ring-page-order", pages.ilog2()),
        }
        if shape.queues > 1 {
            nodes.set("multi-queue-num-queues", shape.queues);
        }
        let ring = |queue| {
            let ring = FrontRing::new(guest, shape.pages, if shape.wide { 112 } else { 108 });
            let prefix = if shape.queues > 1 { format!("queue-{queue}/") } else { String::new() };
            for (number, page) in ring.pages.iter().enumerate() {
                let number = if shape.pages > 1 { number.to_string() } else { String::new() };
                nodes.set(&format!("{prefix}ring-ref{number}"), page);
            }
            nodes.set(&format!("{prefix}event-channel"), ring.port);
            ring
        };
        let rings = (0..shape.queues).map(ring).collect();
        Self { guest: guest.clone(), nodes, rings, wide: shape.wide }
    }

    #[track_caller]
    pub(super) fn connect(self) -> Self {
        self.nodes.step(3, 4);
        self.nodes.set("state", 4);
        self
    }

    /// The id is the sector's complement, so that a response says which request it is for.
    pub(super) fn request(&self, start: [u8; 4], sector: u64, rest: &[u8]) -> Vec<u8> {
        let padding = &[0xee; 4][..if self.wide { 4 } else { 0 }];
        [&start, padding, &(!sector).to_le_bytes(), &sector.to_le_bytes(), rest].concat()
    }

    pub(super) fn direct(&self, operation: u8, sector: u64, segments: &[Segment]) -> Vec<u8> {
        self.request([operation, segments.len() as u8, 0, 0xca], sector, &segment_bytes(segments))
    }

    pub(super) fn indirect(&self, operation: u8, sector: u64, count: u16, list: u32) -> Vec<u8> {
        let [low, high] = count.to_le_bytes();
        let rest = [[0, 0xca, 0xee, 0xee], list.to_le_bytes()];
        self.request([6, operation, low, high], sector, rest.as_flattened())
    }

    pub(super) fn discard(&self, sector: u64, count: u64) -> Vec<u8> {
        self.request([5, 0, 0, 0xca], sector, &count.to_le_bytes())
    }

    /// The sector, the operation and the status of a queue's next response.
    #[track_caller]
    pub(super) fn response(&mut self, queue: usize) -> (u64, u8, i16) {
        let slot = self.rings[queue].pop();
        assert!(slot[9] == 0 && (!self.wide || slot[12..16] == [0; 4]), "padding in {slot:?}");
        let id = u64::from_le_bytes(slot[..8].try_into().unwrap());
        (!id, slot[8], i16::from_le_bytes([slot[10], slot[11]]))
    }

    /// Sends a request on the first queue, and gives its status.
    #[track_caller]
    pub(super) fn call(&mut self, request: &[u8]) -> i16 {
        self.rings[0].push(request);
        let (_, operation, status) = self.response(0);
        assert_eq!(operation, request[usize::from(request[0] == 6)]);
        status
    }

    pub(super) fn begin_write(&mut self, operation: u8, sector: u64, bytes: &[u8]) {
        let request = self.direct(operation, sector, &whole(&self.guest.grant(bytes)));
        self.rings[0].push(&request);
    }

    #[track_caller]
    pub(super) fn write(&mut self, sector: u64, bytes: &[u8]) -> i16 {
        self.begin_write(WRITE, sector, bytes);
        self.response(0).2
    }

    #[track_caller]
    pub(super) fn flush(&mut self) -> i16 {
        // Linux leaves this in the sector field.
        self.call(&self.direct(FLUSH, u64::MAX, &[]))
    }

    /// Writes a page and reads it back.
    #[track_caller]
    pub(super) fn prove_alive(&mut self) {
        let page = self.guest.grant(&[0; 4096]);
        let bytes = super::pattern(page[0] as u8, 4096);
        assert_eq!(self.write(800, &bytes), 0);
        assert_eq!(self.call(&self.direct(READ, 800, &whole(&page))), 0);
        assert_eq!(self.guest.read(&page), bytes);
    }
}
