//! Calls from other threads into whatever a loop owns.

use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};
use std::{fmt, io};

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::Reactor;

type Call<T> = Box<dyn FnOnce(&mut T) + Send>;

/// Lets any thread use a `T` between two turns of its loop, so that the data path needs no lock.
pub struct Remote<T> {
    calls: mpsc::Sender<Call<T>>,
    bell: Arc<EventFd>,
}

impl<T> Remote<T> {
    /// Runs `work` on the loop's thread, and waits for its result. `None` if the `T` is gone.
    ///
    /// It waits for as long as the loop does not turn, so never call it from the loop's thread.
    pub fn call<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Option<R> {
        let (reply, result) = mpsc::sync_channel(1);
        self.calls.send(Box::new(move |target| _ = reply.send(work(target)))).ok()?;
        // Each write is an edge, so the counter is never read; it cannot fill in a lifetime.
        let _ = self.bell.write(1);
        result.recv().ok()
    }
}

impl<T> Clone for Remote<T> {
    fn clone(&self) -> Self {
        Self { calls: self.calls.clone(), bell: Arc::clone(&self.bell) }
    }
}

impl<T> fmt::Debug for Remote<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Remote").finish_non_exhaustive()
    }
}

/// The loop's end of its [`Remote`]s. After each turn, run what [`take`](Self::take) gives.
#[derive(Debug)]
pub struct Inbox<T> {
    calls: mpsc::Receiver<Call<T>>,
    remote: Remote<T>,
}

impl<T> Inbox<T> {
    /// An inbox whose calls end the sleep of `reactor`.
    pub fn new(reactor: &mut Reactor) -> io::Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        reactor.cx.watch_for_loop(bell.as_fd())?;
        let (sender, calls) = mpsc::channel();
        Ok(Self { calls, remote: Remote { calls: sender, bell: Arc::new(bell) } })
    }

    /// A handle for another thread.
    pub fn remote(&self) -> Remote<T> {
        self.remote.clone()
    }

    /// The next call, if one is waiting.
    #[inline]
    pub fn take(&self) -> Option<impl FnOnce(&mut T) + use<T>> {
        self.calls.try_recv().ok()
    }
}
