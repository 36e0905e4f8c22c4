//! Blocking system calls on threads that start when needed and end when idle.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ldoms_vio::reactor::{Context, Sleep};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::job::{Finished, Job, Runner};
use crate::disk::medium::lock;

const MAX_THREADS: usize = 32;
const IDLE_LIFE: Duration = Duration::from_secs(5);
const STACK_SIZE: usize = 256 << 10;
/// How often to look for results if the loop cannot watch our descriptor.
const RETRY: Duration = Duration::from_millis(2);

pub(super) struct Pool {
    shared: Arc<Shared>,
    /// Jobs of this batch, which the threads cannot see yet.
    batch: Vec<Job>,
    threads: Vec<JoinHandle<()>>,
    outstanding: usize,
    watched: bool,
}

struct Shared {
    file: Arc<File>,
    is_device: bool,
    state: Mutex<State>,
    work: Condvar,
    /// Lets a spinning loop look for results without the lock.
    has_finished: AtomicBool,
    wake_up: EventFd,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    finished: Vec<Finished>,
    threads: usize,
    busy: usize,
    loop_sleeps: bool,
    closing: bool,
}

impl Pool {
    pub(super) fn new(file: Arc<File>, is_device: bool) -> io::Result<Self> {
        let wake_up = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let (state, work, has_finished) = Default::default();
        let shared = Arc::new(Shared { file, is_device, state, work, has_finished, wake_up });
        Ok(Self { shared, batch: Vec::new(), threads: Vec::new(), outstanding: 0, watched: false })
    }

    fn hand_over(&mut self) {
        let jobs = self.batch.len();
        let mut state = lock(&self.shared.state);
        state.queue.extend(self.batch.drain(..));
        while state.threads < (state.busy + state.queue.len()).min(MAX_THREADS) {
            let shared = Arc::clone(&self.shared);
            let builder = thread::Builder::new().name("disk-io".into()).stack_size(STACK_SIZE);
            match builder.spawn(move || shared.serve()) {
                Ok(thread) => {
                    self.threads.retain(|thread| !thread.is_finished());
                    self.threads.push(thread);
                    state.threads += 1;
                }
                Err(_) if state.threads > 0 => break,
                Err(error) => {
                    while let Some(job) = state.queue.pop_front() {
                        let why = io::Error::other(format!("cannot start an I/O thread: {error}"));
                        self.shared.finish(&mut state, (job, Err(why)));
                    }
                }
            }
        }
        let to_wake = jobs.min(state.threads - state.busy);
        drop(state);
        (0..to_wake).for_each(|_| self.shared.work.notify_one());
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = lock(&self.state);
        loop {
            let idle = |state: &mut State| state.queue.is_empty() && !state.closing;
            let woken = self.work.wait_timeout_while(state, IDLE_LIFE, idle);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
            let Some(job) = state.queue.pop_front() else { break };
            state.busy += 1;
            drop(state);
            let outcome = job.run(&self.file, self.is_device);
            state = lock(&self.state);
            state.busy -= 1;
            self.finish(&mut state, (job, outcome));
        }
        state.threads -= 1;
    }

    fn finish(&self, state: &mut State, finished: Finished) {
        state.finished.push(finished);
        self.has_finished.store(true, Ordering::Relaxed);
        if std::mem::take(&mut state.loop_sleeps) {
            // Each write is a fresh edge for the loop, so the counter need never be read.
            let _ = self.wake_up.write(1);
        }
    }
}

impl Runner for Pool {
    fn start(&mut self, job: Job) {
        self.outstanding += 1;
        self.batch.push(job);
    }

    fn poll(&mut self, _: &mut Context, finished: &mut Vec<Finished>) {
        if !self.batch.is_empty() {
            self.hand_over();
        }
        if self.shared.has_finished.load(Ordering::Relaxed) {
            let mut state = lock(&self.shared.state);
            self.shared.has_finished.store(false, Ordering::Relaxed);
            state.loop_sleeps = false;
            self.outstanding -= state.finished.len();
            finished.append(&mut state.finished);
        }
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        if self.outstanding == 0 {
            return Sleep::Forever;
        }
        self.watched = self.watched || cx.watch(self.shared.wake_up.as_fd()).is_ok();
        let mut state = lock(&self.shared.state);
        if !self.batch.is_empty() || !state.finished.is_empty() {
            return Sleep::No;
        }
        state.loop_sleeps = true;
        (!self.watched).then(|| cx.now() + RETRY).into()
    }

    fn moved(&mut self) {
        self.watched = false;
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        state.closing = true;
        state.queue.clear();
        drop(state);
        self.shared.work.notify_all();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
