//! A store for tests, which does what it is told.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ldoms_vio::reactor::{Activity, Context, Sleep};

use super::{Identity, Properties, Store};
use crate::disk::medium::lock;
use crate::{Completion, Disk, DiskError, Op, Options, Request};

const SECTOR: usize = 512;
/// How often a store with held requests looks whether another thread has let them go.
const LOOK_INTERVAL: Duration = Duration::from_millis(1);

/// A request as the store saw it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Seen {
    /// The operation.
    pub op: Op,
    /// Where the range starts.
    pub offset: u64,
    /// How long it is.
    pub len: u64,
    /// Whether it asked to be durable.
    pub durable: bool,
}

impl From<&Request> for Seen {
    fn from(request: &Request) -> Self {
        let Request { op, offset, durable, .. } = *request;
        Self { op, offset, len: request.len(), durable }
    }
}

/// A medium with a volatile cache, and the controls of a test. Clones share it, across threads.
///
/// ```
/// use ldoms_vdisk::BlockingDisk;
/// use ldoms_vdisk::mock::Mock;
///
/// let mock = Mock::new(1 << 20);
/// let mut disk = BlockingDisk::new(mock.disk())?;
/// disk.write(0, &[1; 512])?;
/// mock.cut_power();
/// assert_eq!(disk.read(0, 512)?, [0; 512]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Mock(Arc<Mutex<State>>);

type Sectors = BTreeMap<u64, [u8; SECTOR]>;

#[derive(Debug)]
struct State {
    properties: Properties,
    visible: Sectors,
    stable: Sectors,
    log: Vec<Seen>,
    holding: bool,
    held: Vec<Held>,
    failures: Vec<(Op, DiskError)>,
    /// By the number of the store.
    done: Vec<Vec<Completion>>,
}

#[derive(Debug)]
struct Held {
    store: usize,
    request: Request,
    /// For a flush: the sectors that it covers, which are those changed before it was submitted.
    covers: Vec<u64>,
}

impl Mock {
    /// A writable medium of `size` zero bytes, which can discard.
    pub fn new(size: u64) -> Self {
        Self::with(Properties { discard: true, ..Properties::new(size, Identity::random()) })
    }

    /// A medium with these properties.
    pub fn with(properties: Properties) -> Self {
        let (visible, stable, log, held, failures, done) = Default::default();
        let state =
            State { properties, visible, stable, log, holding: false, held, failures, done };
        Self(Arc::new(Mutex::new(state)))
    }

    /// A new store on this medium.
    pub fn store(&self) -> impl Store + use<> {
        let mut state = lock(&self.0);
        state.done.push(Vec::new());
        let (number, properties) = (state.done.len() - 1, state.properties.clone());
        MockStore { mock: self.clone(), number, properties, measuring: false }
    }

    /// A new disk on this medium, with the default options.
    ///
    /// # Panics
    /// If the properties are impossible, or another disk is exclusive.
    pub fn disk(&self) -> Disk {
        Disk::new(self.store(), &Options::default()).expect("the mock can be opened")
    }

    /// The requests that have been carried out or failed since the last call, in that order.
    pub fn take_log(&self) -> Vec<Seen> {
        std::mem::take(&mut lock(&self.0).log)
    }

    /// From now on, requests wait until they are [completed](Self::complete).
    pub fn hold(&self) {
        lock(&self.0).holding = true;
    }

    /// The requests that wait, oldest first.
    pub fn held(&self) -> Vec<Seen> {
        lock(&self.0).held.iter().map(|held| Seen::from(&held.request)).collect()
    }

    /// Carries out the request at `index` of [`held`](Self::held).
    ///
    /// # Panics
    /// If there is none.
    pub fn complete(&self, index: usize) {
        let mut state = lock(&self.0);
        let held = state.held.remove(index);
        state.run(held);
    }

    /// Carries out all that wait, and stops holding.
    pub fn resume(&self) {
        let mut state = lock(&self.0);
        state.holding = false;
        std::mem::take(&mut state.held).into_iter().for_each(|held| state.run(held));
    }

    /// Fails the next `op` that is carried out with an I/O error.
    pub fn fail_next(&self, op: Op) {
        self.fail_next_with(op, DiskError::Io(io::Error::other("injected failure")));
    }

    /// Fails the next `op` that is carried out with `error`.
    pub fn fail_next_with(&self, op: Op, error: DiskError) {
        lock(&self.0).failures.push((op, error));
    }

    /// Forgets every change that was neither durable nor flushed.
    pub fn cut_power(&self) {
        let mut state = lock(&self.0);
        state.visible = state.stable.clone();
    }

    /// Changes the size, which stores notice when they measure it.
    pub fn resize(&self, size: u64) {
        lock(&self.0).properties.size = size;
    }

    /// What a read of any range would give.
    pub fn contents(&self, offset: u64, len: usize) -> Vec<u8> {
        lock(&self.0).read(offset, len)
    }
}

impl State {
    fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let skip = offset as usize % SECTOR;
        let starts = (offset - skip as u64..offset + len as u64).step_by(SECTOR);
        let sectors: Vec<_> =
            starts.map(|at| *self.visible.get(&at).unwrap_or(&[0; SECTOR])).collect();
        sectors.as_flattened().get(skip..skip + len).unwrap_or_default().to_vec()
    }

    fn run(&mut self, Held { store, request, covers }: Held) {
        self.log.push(Seen::from(&request));
        let failure = self.failures.iter().position(|(op, _)| *op == request.op);
        let result = failure.map_or(Ok(()), |position| Err(self.failures.remove(position).1));
        if result.is_ok() {
            let changed = self.apply(&request);
            for at in if request.durable { changed } else { covers } {
                self.stable.insert(at, *self.visible.get(&at).unwrap_or(&[0; SECTOR]));
            }
        }
        self.done[store].push(Completion { tag: request.tag, result });
    }

    /// Gives the sectors that changed.
    fn apply(&mut self, request: &Request) -> Vec<u64> {
        let range = request.offset..request.offset + request.len();
        match request.op {
            Op::Read => _ = request.data.scatter(&self.read(range.start, request.data.len())),
            Op::Write => {
                let sectors = request.data.to_vec().as_chunks().0.to_vec();
                self.visible.extend(range.clone().step_by(SECTOR).zip(sectors));
            }
            Op::Discard | Op::WriteZeroes => {
                self.visible.range_mut(range.clone()).for_each(|(_, sector)| sector.fill(0));
            }
            Op::Flush | Op::Measure => {}
        }
        let changed = self.visible.range(range).filter(|_| request.op.modifies());
        changed.map(|(at, _)| *at).collect()
    }
}

struct MockStore {
    mock: Mock,
    number: usize,
    properties: Properties,
    measuring: bool,
}

impl Store for MockStore {
    fn properties(&self) -> &Properties {
        &self.properties
    }

    fn submit(&mut self, request: Request) {
        let mut state = lock(&self.mock.0);
        self.measuring |= request.op == Op::Measure;
        let dirty = state.visible.iter().filter(|(at, now)| state.stable.get(at) != Some(now));
        let covers =
            if request.op == Op::Flush { dirty.map(|(at, _)| *at).collect() } else { vec![] };
        let held = Held { store: self.number, request, covers };
        if state.holding { state.held.push(held) } else { state.run(held) }
    }

    fn poll(&mut self, _: &mut Context, done: &mut Vec<Completion>) -> Activity {
        let mut state = lock(&self.mock.0);
        if std::mem::take(&mut self.measuring) {
            self.properties.size = state.properties.size;
        }
        let activity = Activity::busy_if(!state.done[self.number].is_empty());
        done.append(&mut state.done[self.number]);
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let state = lock(&self.mock.0);
        if !state.done[self.number].is_empty() {
            return Sleep::No;
        }
        (!state.held.is_empty()).then(|| cx.now() + LOOK_INTERVAL).into()
    }
}
