//! The loop of a thread that has one client, or a few, and nothing else to do.

use std::time::Instant;

use ldoms_vio::reactor::{Activity, Context, Reactor, Sleep, Stop, Task};

use crate::Error;

/// A [`Task`] that can fail.
pub(crate) trait Face {
    fn poll(&mut self, cx: &mut Context) -> Result<Activity, Error>;
    fn arm(&mut self, cx: &mut Context) -> Sleep;
}

#[derive(Debug)]
pub(crate) struct Driver<F> {
    reactor: Reactor,
    stop: Stop,
    task: Fallible<F>,
}

#[derive(Debug)]
struct Fallible<F> {
    face: F,
    error: Option<Error>,
}

impl<F: Face> Task for Fallible<F> {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        self.face.poll(cx).unwrap_or_else(|error| {
            self.error = Some(error);
            Activity::Busy
        })
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.face.arm(cx)
    }
}

impl<F: Face> Driver<F> {
    pub(crate) fn new(face: F, stop: &Stop) -> Result<Self, Error> {
        let mut reactor = Reactor::new()?;
        reactor.wake_on(stop)?;
        Ok(Self { reactor, stop: stop.clone(), task: Fallible { face, error: None } })
    }

    pub(crate) fn face(&self) -> &F {
        &self.task.face
    }

    pub(crate) fn face_mut(&mut self) -> &mut F {
        &mut self.task.face
    }

    /// Runs until `done`, which may give the face work, is true. False if `limit` came first.
    pub(crate) fn run_until(
        &mut self,
        limit: Option<Instant>,
        mut done: impl FnMut(&mut F) -> bool,
    ) -> Result<bool, Error> {
        while !done(&mut self.task.face) {
            if self.stop.is_requested() {
                return Err(Error::Stopped);
            } else if limit.is_some_and(|limit| self.reactor.now() >= limit) {
                return Ok(false);
            }
            self.reactor.drive(&mut self.task, limit)?;
            self.task.error.take().map_or(Ok(()), Err)?;
        }
        Ok(true)
    }

    pub(crate) fn run_until_stopped(&mut self) -> Result<(), Error> {
        match self.run_until(None, |_| false) {
            Ok(_) | Err(Error::Stopped) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
