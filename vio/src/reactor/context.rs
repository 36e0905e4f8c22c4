//! What a task sees of its loop: the time, its descriptors and the other tasks.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::Sleep;

#[derive(Debug, Clone, Copy, Default)]
struct Slot {
    /// While the task is hot: when it may be parked.
    hot_until: Option<Instant>,
    /// While it is parked: when it must be polled.
    timer: Option<Instant>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Descriptor {
    task: Option<usize>,
    readable: bool,
    writable: bool,
}

/// The loop, as the task being polled sees it.
///
/// Readiness is remembered: a descriptor counts as readable from the time it signals until the
/// task says that it is [`drained`](Self::drained). Closing a descriptor ends its watch.
#[derive(Debug)]
pub struct Context {
    poll: Poll,
    events: Events,
    now: Instant,
    current: usize,
    hot: Vec<usize>,
    slots: Vec<Slot>,
    /// No timer is earlier than this.
    next_timer: Sleep,
    /// Indexed by descriptor number.
    descriptors: Vec<Descriptor>,
}

impl Context {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            events: Events::with_capacity(256),
            now: Instant::now(),
            current: 0,
            hot: Vec::new(),
            slots: Vec::new(),
            next_timer: Sleep::Forever,
            descriptors: Vec::new(),
        })
    }

    /// The time at the start of this turn.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Has task `index` polled soon, because this task gave it something to do.
    #[inline]
    pub fn wake(&mut self, index: usize) {
        if index >= self.slots.len() {
            self.slots.resize(index + 1, Slot::default());
        }
        if self.slots[index].hot_until.is_none() {
            self.slots[index] = Slot { hot_until: Some(self.now), timer: None };
            self.hot.push(index);
        }
    }

    /// Wakes this task whenever `fd` gets input. It starts out as readable.
    pub fn watch(&mut self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.register(fd, Some(self.current), Interest::READABLE)
    }

    /// Like [`watch`](Self::watch), and also wakes this task when `fd` has room for output.
    pub fn watch_duplex(&mut self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.register(fd, Some(self.current), Interest::READABLE | Interest::WRITABLE)
    }

    /// Whether reading `fd` may give something: input, an error or the end.
    #[inline]
    pub fn is_readable(&self, fd: BorrowedFd<'_>) -> bool {
        self.descriptors.get(number(fd)).is_some_and(|known| known.readable)
    }

    /// Whether writing to `fd` may get somewhere.
    #[inline]
    pub fn is_writable(&self, fd: BorrowedFd<'_>) -> bool {
        self.descriptors.get(number(fd)).is_some_and(|known| known.writable)
    }

    /// Records that reading `fd` would block.
    pub fn drained(&mut self, fd: BorrowedFd<'_>) {
        if let Some(known) = self.descriptors.get_mut(number(fd)) {
            known.readable = false;
        }
    }

    /// Records that writing to `fd` would block.
    pub fn filled(&mut self, fd: BorrowedFd<'_>) {
        if let Some(known) = self.descriptors.get_mut(number(fd)) {
            known.writable = false;
        }
    }

    pub(super) fn watch_for_loop(&mut self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.register(fd, None, Interest::READABLE)
    }

    fn register(
        &mut self,
        fd: BorrowedFd<'_>,
        task: Option<usize>,
        interest: Interest,
    ) -> io::Result<()> {
        let (registry, token) = (self.poll.registry(), Token(number(fd)));
        let source = &mut SourceFd(&fd.as_raw_fd());
        registry.register(source, token, interest).or_else(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => registry.reregister(source, token, interest),
            _ => Err(error),
        })?;
        if token.0 >= self.descriptors.len() {
            self.descriptors.resize(token.0 + 1, Descriptor::default());
        }
        self.descriptors[token.0] = Descriptor { task, readable: true, writable: true };
        Ok(())
    }

    pub(super) fn tick(&mut self) {
        self.now = Instant::now();
    }

    pub(super) fn has_hot_tasks(&self) -> bool {
        !self.hot.is_empty()
    }

    /// Makes the hot task at `position` the current one.
    pub(super) fn enter(&mut self, position: usize) -> Option<usize> {
        self.current = *self.hot.get(position)?;
        Some(self.current)
    }

    pub(super) fn enter_first(&mut self) {
        self.wake(0);
        self.current = 0;
    }

    pub(super) fn keep_hot(&mut self, index: usize, until: Instant) {
        self.slots[index].hot_until = Some(until);
    }

    pub(super) fn has_cooled(&self, index: usize) -> bool {
        self.slots[index].hot_until.is_none_or(|until| self.now >= until)
    }

    /// Takes the task at `position` off the hot list, unless it cannot sleep.
    pub(super) fn park(&mut self, position: usize, sleep: Sleep) -> bool {
        let timer = match sleep {
            Sleep::No => return false,
            Sleep::Until(time) => Some(time),
            Sleep::Forever => None,
        };
        self.next_timer = self.next_timer.min(sleep);
        self.slots[self.hot.swap_remove(position)] = Slot { hot_until: None, timer };
        true
    }

    /// Waits no longer than `limit`, and wakes the tasks whose descriptors or timers fired.
    pub(super) fn collect_events(&mut self, limit: Sleep) -> io::Result<()> {
        let timeout = match limit.min(self.next_timer) {
            Sleep::No => Some(Duration::ZERO),
            Sleep::Until(time) => Some(time.saturating_duration_since(self.now)),
            Sleep::Forever => None,
        };
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => self.tick(),
        }
        let events = std::mem::replace(&mut self.events, Events::with_capacity(0));
        for event in &events {
            let known = &mut self.descriptors[event.token().0];
            known.readable |= event.is_readable() || event.is_read_closed() || event.is_error();
            known.writable |= event.is_writable() || event.is_write_closed() || event.is_error();
            if let Some(index) = known.task {
                self.wake(index);
            }
        }
        self.events = events;
        if self.next_timer <= Sleep::Until(self.now) {
            self.fire_timers();
        }
        Ok(())
    }

    fn fire_timers(&mut self) {
        self.next_timer = Sleep::Forever;
        for index in 0..self.slots.len() {
            match self.slots[index].timer {
                Some(time) if time <= self.now => self.wake(index),
                timer => self.next_timer = self.next_timer.min(timer.into()),
            }
        }
    }
}

fn number(fd: BorrowedFd<'_>) -> usize {
    fd.as_raw_fd() as usize
}
