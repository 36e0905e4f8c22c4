//! Where a port's endpoints come from: a socket that guests connect to, or paths that we dial.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ldoms_hv::emulation::{Incoming, Listener};
use ldoms_hv::{Endpoint, OpenError};

use crate::reactor::{Context, Sleep};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(crate) enum Source {
    Listening(Acceptor),
    Dialling(Dialler),
}

#[derive(Debug)]
pub(crate) struct Acceptor {
    listener: Listener,
    pub(crate) watched: bool,
    /// Set after a failure, such as a lack of descriptors, which signals no end.
    retry: Option<Instant>,
}

impl Acceptor {
    pub(crate) fn bind(path: &Path, mode: u32) -> Result<Self, OpenError> {
        Ok(Self { listener: Listener::bind(path, mode)?, watched: false, retry: None })
    }

    #[inline]
    pub(crate) fn accept(&mut self, cx: &mut Context) -> io::Result<Option<Incoming>> {
        let due = self.retry.is_none_or(|time| time <= cx.now());
        if !due || (self.watched && !cx.is_readable(self.listener.as_fd())) {
            return Ok(None);
        }
        self.retry = Some(cx.now() + LONGEST_PAUSE);
        if !self.watched {
            cx.watch(self.listener.as_fd())?;
            self.watched = true;
        }
        let incoming = self.listener.accept()?;
        if incoming.is_none() {
            cx.drained(self.listener.as_fd());
        }
        self.retry = None;
        Ok(incoming)
    }

    pub(crate) fn sleep(&self, cx: &Context) -> Sleep {
        match self.retry {
            None if !self.watched || cx.is_readable(self.listener.as_fd()) => Sleep::No,
            retry => retry.into(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Dialler {
    paths: Vec<PathBuf>,
    current: usize,
    retry: Option<Instant>,
    pause: Duration,
}

impl Dialler {
    pub(crate) fn new(first: PathBuf, others: &[PathBuf]) -> Self {
        Self { paths: [&[first], others].concat(), current: 0, retry: None, pause: Duration::ZERO }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.paths[self.current]
    }

    /// Tries the current path, if it is time to.
    pub(crate) fn dial(
        &mut self,
        now: Instant,
        memory_size: usize,
    ) -> Option<Result<Box<dyn Endpoint>, OpenError>> {
        if self.retry.is_some_and(|time| time > now) {
            return None;
        }
        if self.retry.take().is_some() {
            self.current = (self.current + 1) % self.paths.len();
        }
        Some(ldoms_hv::connect(self.path(), memory_size))
    }

    /// The current path is lost: the next is tried, after a pause that grows with each round.
    pub(crate) fn failed(&mut self, now: Instant) {
        if self.current + 1 == self.paths.len() {
            self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
        self.retry = Some(now + self.pause);
    }

    pub(crate) fn succeeded(&mut self) {
        self.pause = Duration::ZERO;
    }

    pub(crate) fn sleep(&self) -> Sleep {
        self.retry.map_or(Sleep::No, Sleep::Until)
    }
}
