//! A request to stop that reaches every loop.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::eventfd::{EfdFlags, EventFd};

/// A flag that any thread can raise, and that wakes the loops given to
/// [`Reactor::wake_on`](super::Reactor::wake_on). Clones share it.
#[derive(Debug, Clone)]
pub struct Stop(Arc<(AtomicBool, EventFd)>);

impl Stop {
    /// A flag that is not raised.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self(Arc::new((AtomicBool::new(false), event))))
    }

    /// Raises the flag.
    pub fn request(&self) {
        self.0.0.store(true, Ordering::Release);
        // Only a counter that is full fails, and that one has signalled already.
        let _ = self.0.1.write(1);
    }

    /// Whether the flag is raised.
    #[inline]
    pub fn is_requested(&self) -> bool {
        self.0.0.load(Ordering::Acquire)
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.0.1.as_fd()
    }
}
