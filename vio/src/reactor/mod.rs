//! The poll-then-sleep loop that every worker thread runs.
//!
//! Waking a sleeping CPU costs far more than serving a request, so a task that has just worked
//! is *hot*: it is polled over and over, with no system call. A task that stays idle is *armed*
//! (it asks its peer for a wake-up) and parked, and then costs nothing however many there are.
//! The thread sleeps once every task is parked.
//!
//! ```
//! use ldoms_vio::reactor::{Activity, Context, Reactor, Sleep, Task};
//!
//! struct Countdown(u32);
//!
//! impl Task for Countdown {
//!     fn poll(&mut self, _: &mut Context) -> Activity {
//!         self.0 -= 1;
//!         Activity::Busy
//!     }
//!     fn arm(&mut self, _: &mut Context) -> Sleep {
//!         Sleep::No
//!     }
//! }
//!
//! let (mut reactor, mut task) = (Reactor::new()?, Countdown(3));
//! while task.0 > 0 {
//!     reactor.drive(&mut task, None)?;
//! }
//! # Ok::<(), std::io::Error>(())
//! ```

mod context;
mod remote;
mod spin;
mod stop;

use std::io;
use std::ops::{BitOr, BitOrAssign};
use std::time::{Duration, Instant};

pub use context::Context;
pub use remote::{Inbox, Remote};
use spin::Spin;
pub use stop::Stop;

/// How long hot tasks may keep the loop from looking at descriptors and timers.
const EVENT_INTERVAL: Duration = Duration::from_micros(40);

/// Whether a poll found anything to do. Combine results with `|`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    /// Nothing happened.
    Idle,
    /// Work was done, and more may be waiting.
    Busy,
}

impl Activity {
    /// `Busy` if `worked`.
    pub fn busy_if(worked: bool) -> Self {
        if worked { Self::Busy } else { Self::Idle }
    }
}

impl BitOr for Activity {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self::busy_if(self == Self::Busy || other == Self::Busy)
    }
}

impl BitOrAssign for Activity {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

/// How long an armed task may be left alone. Combine the answers of its parts with `min`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sleep {
    /// Work arrived while arming: poll again.
    No,
    /// Until this time, or until one of its descriptors signals.
    Until(Instant),
    /// Until one of its descriptors signals.
    Forever,
}

impl From<Option<Instant>> for Sleep {
    fn from(deadline: Option<Instant>) -> Self {
        deadline.map_or(Self::Forever, Self::Until)
    }
}

/// One unit of scheduling, usually a channel with whatever serves it.
pub trait Task {
    /// Does a bounded batch of work, without blocking.
    fn poll(&mut self, cx: &mut Context) -> Activity;

    /// Asks for wake-ups, then looks for work once more. Called only after an idle poll.
    fn arm(&mut self, cx: &mut Context) -> Sleep;
}

/// Tasks that share one thread, numbered from 0. They may share state, as a switch's ports do.
pub trait TaskSet {
    /// [`Task::poll`] for task `index`.
    fn poll_task(&mut self, index: usize, cx: &mut Context) -> Activity;

    /// [`Task::arm`] for task `index`.
    fn arm_task(&mut self, index: usize, cx: &mut Context) -> Sleep;
}

impl<T: Task> TaskSet for [T] {
    fn poll_task(&mut self, index: usize, cx: &mut Context) -> Activity {
        self.get_mut(index).map_or(Activity::Idle, |task| task.poll(cx))
    }

    fn arm_task(&mut self, index: usize, cx: &mut Context) -> Sleep {
        self.get_mut(index).map_or(Sleep::Forever, |task| task.arm(cx))
    }
}

/// The loop of one thread. It owns the clock and the epoll descriptor; its caller owns the tasks.
#[derive(Debug)]
pub struct Reactor {
    cx: Context,
    spin: Spin,
    next_events: Instant,
}

impl Reactor {
    /// A loop with no task yet.
    pub fn new() -> io::Result<Self> {
        let cx = Context::new()?;
        Ok(Self { next_events: cx.now(), spin: Spin::from_environment(), cx })
    }

    /// Has task `index` polled in the next turn: a new task, or one given work from outside.
    pub fn wake(&mut self, index: usize) {
        self.cx.wake(index);
    }

    /// Ends any sleep when `stop` is requested.
    pub fn wake_on(&mut self, stop: &Stop) -> io::Result<()> {
        self.cx.watch_for_loop(stop.descriptor())
    }

    /// The time at the start of the last turn.
    pub fn now(&self) -> Instant {
        self.cx.now()
    }

    /// Polls every hot task once. With none, first sleeps until there is one, or until `limit`.
    ///
    /// It never sleeps after a poll, so the caller sees what the poll did before the next sleep.
    pub fn turn<S: TaskSet + ?Sized>(
        &mut self,
        tasks: &mut S,
        limit: Option<Instant>,
    ) -> io::Result<()> {
        self.gather(limit)?;
        self.poll_hot(tasks);
        Ok(())
    }

    /// [`turn`](Self::turn) for a thread with a single task, which is polled before any sleep.
    pub fn drive<T: Task>(&mut self, task: &mut T, limit: Option<Instant>) -> io::Result<()> {
        let tasks = std::slice::from_mut(task);
        if !self.cx.has_hot_tasks() {
            // The caller may have given the task work since it was parked.
            self.wake(0);
            self.cx.tick();
            self.poll_hot(tasks);
            if self.cx.has_hot_tasks() {
                return Ok(());
            }
        }
        self.turn(tasks, limit)
    }

    /// Calls `step` once as task 0, without sleeping: for set-up, and for stepping through a test.
    pub fn step<R>(&mut self, step: impl FnOnce(&mut Context) -> R) -> io::Result<R> {
        self.cx.collect_events(Sleep::No)?;
        self.cx.enter_first();
        Ok(step(&mut self.cx))
    }

    fn gather(&mut self, limit: Option<Instant>) -> io::Result<()> {
        self.cx.tick();
        if !self.cx.has_hot_tasks() {
            self.cx.collect_events(limit.into())?;
        } else if self.cx.now() >= self.next_events {
            self.cx.collect_events(Sleep::No)?;
        } else {
            return Ok(());
        }
        self.next_events = self.cx.now() + EVENT_INTERVAL;
        Ok(())
    }

    fn poll_hot<S: TaskSet + ?Sized>(&mut self, tasks: &mut S) {
        let now = self.cx.now();
        let mut activity = Activity::Idle;
        let mut position = 0;
        while let Some(index) = self.cx.enter(position) {
            if tasks.poll_task(index, &mut self.cx) == Activity::Busy {
                activity = Activity::Busy;
                self.cx.keep_hot(index, now + self.spin.budget());
            } else if self.cx.has_cooled(index) {
                let sleep = tasks.arm_task(index, &mut self.cx);
                if self.cx.park(position, sleep) {
                    continue;
                }
            }
            position += 1;
        }
        self.spin.record(activity, self.cx.has_hot_tasks(), now);
    }
}

#[cfg(test)]
mod tests;
