//! Closes a peer's descriptors on another thread.
//!
//! `close` can block for as long as the peer likes: on a lingering socket, on a file of its own
//! FUSE server, or on a socket that holds one of those unread.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;

use nix::fcntl::{FcntlArg, fcntl};

/// With this many waiting, the channel takes nothing that could bring more.
const MAX_WAITING: usize = 64;

/// What one channel has yet to close. It has a thread only while there is something.
#[derive(Debug, Default, Clone)]
pub(super) struct Closer(Arc<Mutex<Backlog>>);

#[derive(Debug, Default)]
struct Backlog {
    waiting: Vec<OwnedFd>,
    has_thread: bool,
}

impl Closer {
    /// The one for all connections at `path`, so that a peer gains nothing by reconnecting.
    pub(super) fn of_channel(path: &Path) -> Self {
        static IN_USE: Mutex<Vec<(PathBuf, Weak<Mutex<Backlog>>)>> = Mutex::new(Vec::new());
        let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        in_use.retain(|(_, backlog)| backlog.strong_count() > 0);
        let of_path = in_use.iter().filter(|(known, _)| known == path);
        let existing = of_path.filter_map(|(_, backlog)| backlog.upgrade()).next();
        existing.map(Self).unwrap_or_else(|| {
            let closer = Self::default();
            in_use.push((path.into(), Arc::downgrade(&closer.0)));
            closer
        })
    }

    pub(super) fn adopt(&self, fd: OwnedFd) -> Foreign {
        Foreign { fd: Some(fd), closer: self.clone() }
    }

    pub(super) fn check_room(&self) -> io::Result<()> {
        if self.with(|backlog| backlog.waiting.len()) < MAX_WAITING {
            return Ok(());
        }
        Err(io::Error::other("a peer has passed descriptors that will not close; end that peer"))
    }

    fn close(&self, fd: OwnedFd) {
        let has_thread = self.with(|backlog| {
            backlog.waiting.push(fd);
            std::mem::replace(&mut backlog.has_thread, true)
        });
        if has_thread {
            return;
        }
        let closer = self.clone();
        let thread = thread::Builder::new().name("closer".into());
        if thread.spawn(move || closer.close_all()).is_err() {
            self.close_all();
        }
    }

    fn close_all(&self) {
        while let Some(fd) = self.with(|backlog| {
            backlog.has_thread = !backlog.waiting.is_empty();
            backlog.has_thread.then(|| backlog.waiting.remove(0))
        }) {
            drop(fd);
        }
    }

    fn with<R>(&self, action: impl FnOnce(&mut Backlog) -> R) -> R {
        action(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// A descriptor that the peer chose, or can send descriptors to. Dropping it never blocks.
#[derive(Debug)]
pub(super) struct Foreign {
    fd: Option<OwnedFd>,
    pub(super) closer: Closer,
}

impl Foreign {
    pub(super) fn take_over(mut self) -> OwnedFd {
        self.fd.take().expect("it is there until the end")
    }
}

impl AsFd for Foreign {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("it is there until the end").as_fd()
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        // Only memory has seals, and it closes at once.
        if let Some(fd) = self.fd.take().filter(|fd| fcntl(fd, FcntlArg::F_GET_SEALS).is_err()) {
            self.closer.close(fd);
        }
    }
}
