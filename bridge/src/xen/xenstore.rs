//! A blocking client of xenstore's wire protocol (`io/xs_wire.h`).

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use zerocopy::IntoBytes;

use super::hypervisor::DomainId;

const DIRECTORY: u32 = 1;
const READ: u32 = 2;
const WATCH: u32 = 4;
const UNWATCH: u32 = 5;
const TRANSACTION_START: u32 = 6;
const TRANSACTION_END: u32 = 7;
const WRITE: u32 = 11;
const MKDIR: u32 = 12;
const RM: u32 = 13;
const SET_PERMS: u32 = 14;
const WATCH_EVENT: u32 = 15;
const ERROR: u32 = 16;
const IS_DOMAIN_INTRODUCED: u32 = 17;
const DIRECTORY_PART: u32 = 22;

const MAX_PAYLOAD: usize = 4096;
/// How often a transaction is tried. A guest that keeps changing a node must not hold us for ever.
const ATTEMPTS: usize = 16;
/// How many events one call reads, for the same reason.
const EVENT_BATCH: usize = 1024;
/// How many parts of a long directory are read, new starts included.
const MAX_PARTS: usize = 256;
const KEEPS_CHANGING: &str = "the nodes in xenstore keep changing; try again";
/// The token of a watch whose events are told apart by their paths.
pub(super) const BY_PATH: &str = "by-path";

/// One connection to xenstore.
#[derive(Debug)]
pub(super) struct Xenstore {
    stream: File,
    transaction: u32,
    /// Tokens that fired. Merging them bounds the memory that a guest's writes can take.
    events: BTreeSet<String>,
    lost: bool,
}

impl Xenstore {
    /// Connects where Xen's own tools do: to the daemon's socket, or else through the kernel.
    pub(super) fn open() -> io::Result<Self> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from);
        let folder = variable("XENSTORED_RUNDIR").unwrap_or("/run/xenstored".into());
        let usual = [folder.join("socket"), "/dev/xen/xenbus".into(), "/proc/xen/xenbus".into()];
        let path = variable("XENSTORED_PATH").or(usual.into_iter().find(|path| path.exists()));
        let missing = "xenstore was not found; run this on a Xen host, in dom0 or a driver domain";
        let path = path.ok_or(io::Error::new(ErrorKind::NotFound, missing))?;
        connect(&path).map(Self::on).map_err(|error| {
            let why = format!("cannot reach xenstore at {path:?}: {error}");
            io::Error::new(error.kind(), format!("{why}; start xenstored, and run this as root"))
        })
    }

    pub(super) fn on(stream: OwnedFd) -> Self {
        Self { stream: stream.into(), transaction: 0, events: BTreeSet::new(), lost: false }
    }

    /// Whether the connection has failed, as opposed to a request.
    pub(super) fn is_lost(&self) -> bool {
        self.lost
    }

    /// A node's value; `None` if it is missing or hidden from us.
    pub(super) fn read(&mut self, path: &str) -> io::Result<Option<String>> {
        let value = if_present(self.call(READ, &[path, ""]))?;
        Ok(value.map(|value| String::from_utf8_lossy(&value).into_owned()))
    }

    /// The names of a node's children; none if it is missing.
    pub(super) fn list(&mut self, path: &str) -> io::Result<Vec<String>> {
        match if_present(self.call(DIRECTORY, &[path, ""])) {
            Err(error) if error.kind() == ErrorKind::ArgumentListTooLong => self.list_long(path),
            reply => Ok(strings(&reply?.unwrap_or_default())),
        }
    }

    /// Each part opens with the directory's generation, and the last ends with an empty name.
    fn list_long(&mut self, path: &str) -> io::Result<Vec<String>> {
        let (mut names, mut generation) = (Vec::<String>::new(), None);
        for _ in 0..MAX_PARTS {
            let offset = names.iter().map(|name| name.len() + 1).sum::<usize>().to_string();
            let mut part = strings(&self.call(DIRECTORY_PART, &[path, &offset, ""])?).into_iter();
            let current = part.next();
            if names.is_empty() || current == generation {
                names.extend(part);
            } else {
                names.clear();
            }
            generation = current;
            if names.pop_if(|name| name.is_empty()).is_some() {
                return Ok(names);
            }
        }
        Err(io::Error::other(KEEPS_CHANGING))
    }

    pub(super) fn write(&mut self, path: &str, value: &str) -> io::Result<()> {
        self.call(WRITE, &[path, value]).map(drop)
    }

    /// Removes a node and all below it, if it exists.
    pub(super) fn remove(&mut self, path: &str) -> io::Result<()> {
        match self.call(RM, &[path, ""]) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    /// Makes a directory that `owner` may change and `reader` may read, as may its later children.
    pub(super) fn make_directory(
        &mut self,
        path: &str,
        owner: DomainId,
        reader: DomainId,
    ) -> io::Result<()> {
        self.call(MKDIR, &[path, ""])?;
        self.call(SET_PERMS, &[path, &format!("n{owner}"), &format!("r{reader}"), ""]).map(drop)
    }

    /// Whether a domain is running; `None` if we may not ask.
    pub(super) fn is_introduced(&mut self, domain: DomainId) -> io::Result<Option<bool>> {
        let reply = if_present(self.call(IS_DOMAIN_INTRODUCED, &[&domain.to_string(), ""]))?;
        Ok(reply.map(|reply| reply.starts_with(b"T")))
    }

    /// Runs `work` atomically, and again if another writer got in between. An error undoes it.
    pub(super) fn transaction<T>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..ATTEMPTS {
            let id = strings(&self.call(TRANSACTION_START, &["", ""])?).concat().parse();
            self.transaction = id.map_err(io::Error::other)?;
            let result = work(self);
            let ended = self.call(TRANSACTION_END, &[if result.is_ok() { "T" } else { "F" }, ""]);
            self.transaction = 0;
            match ended {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                ended => return result.and_then(|value| ended.map(|_| value)),
            }
        }
        Err(io::Error::other(KEEPS_CHANGING))
    }

    /// Has changes at or below `path` reported as `token`. It fires once at the start.
    pub(super) fn watch(&mut self, path: &str, token: &str) -> io::Result<()> {
        self.call(WATCH, &[path, token, ""]).map(drop)
    }

    pub(super) fn unwatch(&mut self, path: &str, token: &str) -> io::Result<()> {
        self.call(UNWATCH, &[path, token, ""]).map(drop)
    }

    /// Whether an event is waiting, or comes within `patience`.
    pub(super) fn has_events(&self, patience: Duration) -> bool {
        !self.events.is_empty() || self.is_readable(patience)
    }

    /// The tokens that have fired or, for [`BY_PATH`], the paths. It does not wait.
    pub(super) fn take_events(&mut self) -> io::Result<BTreeSet<String>> {
        for _ in 0..EVENT_BATCH {
            if !self.is_readable(Duration::ZERO) {
                break;
            }
            self.receive().map_err(|error| self.lose(error))?;
        }
        Ok(std::mem::take(&mut self.events))
    }

    fn is_readable(&self, patience: Duration) -> bool {
        let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
    }

    /// Sends `parts` with a NUL between each two, and waits for the reply.
    fn call(&mut self, kind: u32, parts: &[&str]) -> io::Result<Vec<u8>> {
        let payload = parts.join("\0");
        if payload.len() > MAX_PAYLOAD || parts.iter().any(|part| part.contains('\0')) {
            let why = "xenstore takes no NUL, and 4096 bytes at most; use a shorter name";
            return Err(io::Error::new(ErrorKind::InvalidInput, why));
        }
        let header = [kind, 1, self.transaction, payload.len() as u32];
        let reply = self.exchange(&[header.as_bytes(), payload.as_bytes()].concat());
        match reply.map_err(|error| self.lose(error))? {
            (ERROR, name) => Err(refusal(parts[0], &strings(&name).concat())),
            (_, reply) => Ok(reply),
        }
    }

    fn exchange(&mut self, request: &[u8]) -> io::Result<(u32, Vec<u8>)> {
        self.stream.write_all(request)?;
        loop {
            if let Some(reply) = self.receive()? {
                return Ok(reply);
            }
        }
    }

    /// Reads one message, and gives it unless it is an event.
    fn receive(&mut self) -> io::Result<Option<(u32, Vec<u8>)>> {
        let mut header = [0u32; 4];
        self.stream.read_exact(header.as_mut_bytes())?;
        let [kind, _, _, len] = header;
        if len as usize > MAX_PAYLOAD {
            return Err(io::Error::other(format!("it sent a message of {len} bytes")));
        }
        let mut payload = vec![0; len as usize];
        self.stream.read_exact(&mut payload)?;
        if kind != WATCH_EVENT {
            return Ok(Some((kind, payload)));
        }
        if let Ok([path, token]) = <[String; 2]>::try_from(strings(&payload)) {
            self.events.insert(if token == BY_PATH { path } else { token });
        }
        Ok(None)
    }

    fn lose(&mut self, error: io::Error) -> io::Error {
        self.lost = true;
        io::Error::other(format!("the connection to xenstore is lost ({error}); check xenstored"))
    }
}

impl AsFd for Xenstore {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

fn connect(path: &Path) -> io::Result<OwnedFd> {
    if path.metadata()?.file_type().is_socket() {
        UnixStream::connect(path).map(OwnedFd::from)
    } else {
        File::options().read(true).write(true).open(path).map(OwnedFd::from)
    }
}

fn strings(payload: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(payload).split_terminator('\0').map(str::to_owned).collect()
}

fn refusal(subject: &str, name: &str) -> io::Error {
    let known = [Errno::ENOENT, Errno::EACCES, Errno::EPERM, Errno::EAGAIN, Errno::E2BIG];
    let errno = known.into_iter().find(|errno| format!("{errno:?}") == name);
    let kind = errno.map_or(ErrorKind::Other, |errno| io::Error::from(errno).kind());
    io::Error::new(kind, format!("xenstore answered {name} for {subject:?}"))
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}
