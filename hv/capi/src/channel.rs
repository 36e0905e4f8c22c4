//! An emulated endpoint that finds a new peer whenever it loses one.

use std::error::Error;
use std::ffi::{CStr, CString};
use std::fmt::Display;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ldoms_hv::emulation::{Emulated, Listener, dial};
use ldoms_hv::{Endpoint, OpenError, RealMemory, SharedRegion, Wake};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

const REDIAL_DELAY: Duration = Duration::from_millis(100);

/// The tokens of the descriptors in the epoll set.
const PEER: u64 = 0;
const SOURCE: u64 = 1;

/// Where peers come from.
pub(crate) enum Source {
    Dial { path: PathBuf, timer: TimerFd },
    Listen(Listener),
}

impl Source {
    pub(crate) fn dial(path: &Path) -> io::Result<Self> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        Ok(Self::Dial { path: path.into(), timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)? })
    }
}

impl AsFd for Source {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Dial { timer, .. } => timer.as_fd(),
            Self::Listen(listener) => listener.as_fd(),
        }
    }
}

/// `ldoms_channel` in the header.
pub(crate) struct Channel {
    pub(crate) endpoint: Emulated,
    memfd: OwnedFd,
    source: Source,
    /// Holds the source and the peer's socket, so that the caller has one descriptor for good.
    events: Epoll,
    why_down: Option<CString>,
}

impl Channel {
    /// A channel for the `size` bytes of `memfd`, which the guest sees at real address `base`.
    pub(crate) fn open(
        source: Source,
        memfd: OwnedFd,
        base: u64,
        size: u64,
    ) -> Result<Self, Box<dyn Error>> {
        let memory =
            RealMemory::new(base, SharedRegion::map_sealed(memfd.as_fd(), size.try_into()?)?);
        // An endpoint always has a socket. The other end of its first one is closed.
        let (nobody, _) = UnixStream::pair()?;
        let endpoint = Emulated::with_memory(nobody.into(), memory, memfd.as_fd())?;
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        events.add(&source, EpollEvent::new(EpollFlags::EPOLLIN, SOURCE))?;
        let why_down = Some(c"no guest has connected".into());
        let mut channel = Self { endpoint, memfd, source, events, why_down };
        if let Source::Dial { path, .. } = &channel.source {
            match dial(path) {
                Ok(socket) => channel.attach(socket)?,
                Err(absent @ OpenError::NoServer(_)) => channel.go_down(absent),
                Err(mistake) => return Err(mistake.into()),
            }
        }
        Ok(channel)
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.events.0.as_fd()
    }

    pub(crate) fn why_down(&self) -> Option<&CStr> {
        self.why_down.as_deref()
    }

    /// Serves the descriptor, and says whether the receive interrupt is due.
    pub(crate) fn poll(&mut self) -> bool {
        let mut events = [EpollEvent::empty(); 2];
        // Whatever an interrupted call missed leaves the descriptor readable.
        let count = self.events.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        let ready = |token| events[..count].iter().any(|event| event.data() == token);
        // The old peer goes first, so that its successor is not refused.
        if ready(PEER)
            && let Err(hangup) = self.endpoint.take_wakeups()
        {
            let _ = self.events.delete(self.endpoint.descriptor());
            self.go_down(hangup);
        }
        if ready(SOURCE)
            && let Err(cause) = self.find_peer()
            && self.why_down.is_some()
        {
            self.go_down(cause);
        }
        !self.endpoint.arm(Wake::PACKETS)
    }

    fn find_peer(&mut self) -> Result<(), Box<dyn Error>> {
        let socket = match &self.source {
            Source::Dial { path, timer } => {
                timer.unset()?;
                dial(path)?
            }
            Source::Listen(listener) => match listener.accept()? {
                Some(guest) if self.why_down.is_some() => guest.into(),
                Some(second_guest) => {
                    second_guest.refuse();
                    return Ok(());
                }
                None => return Ok(()),
            },
        };
        Ok(self.attach(socket)?)
    }

    fn attach(&mut self, socket: OwnedFd) -> io::Result<()> {
        self.events.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, PEER))?;
        self.endpoint.reconnect(socket, self.memfd.as_fd())?;
        self.why_down = None;
        Ok(())
    }

    fn go_down(&mut self, why: impl Display) {
        self.why_down = Some(c_text(why));
        if let Source::Dial { timer, .. } = &self.source {
            let delay = Expiration::OneShot(REDIAL_DELAY.into());
            timer.set(delay, TimerSetTimeFlags::empty()).expect("the timer and delay are valid");
        }
    }
}

pub(crate) fn c_text(text: impl Display) -> CString {
    CString::new(text.to_string().replace('\0', "")).unwrap_or_default()
}
