//! The daemon's end of the control socket. Each connection has a thread, apart from the data path.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, bail, ensure};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{Mode, fchmod};
use serde_json::{Value, json};

use super::{Reply, Request, VERSION};
use crate::cli;
use crate::daemon::status::{Status, Unit};
use crate::daemon::{Service, reload};
use crate::trace::{Recorder, Selection};

const MAX_CONNECTIONS: usize = 32;
/// Each has a buffer, and makes the data path copy every record once more.
const MAX_RECORDINGS: usize = 4;
const MAX_REQUEST: u64 = 64 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How soon a recording notices that the daemon stops.
const TICK: Duration = Duration::from_millis(50);
/// How long a daemon that stops waits for its recorders to take the rest.
const FAREWELL: Duration = Duration::from_secs(2);

/// A socket that takes connections, and does not answer them yet. It is removed on drop.
pub(in crate::daemon) struct Socket {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Socket {
    pub(in crate::daemon) fn bind(path: &Path) -> anyhow::Result<Self> {
        let bound = clear(path).and_then(|()| Ok((listen(path)?, path.symlink_metadata()?.ino())));
        let (listener, inode) =
            bound.with_context(|| format!("cannot make the control socket {}", path.display()))?;
        Ok(Self { listener, path: path.into(), inode })
    }

    pub(in crate::daemon) fn serve(
        self,
        program: &'static str,
        service: &Arc<dyn Service>,
    ) -> io::Result<Server> {
        let desk = Arc::new(Desk {
            program,
            service: Arc::downgrade(service),
            started: Instant::now(),
            is_stopping: AtomicBool::new(false),
            recordings: Arc::new(()),
        });
        let (listener, shared) = (self.listener.try_clone()?, desk.clone());
        cli::spawn("control", move || accept(&listener, &shared))?;
        Ok(Server { desk, _socket: self })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.path.symlink_metadata().is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Removes the socket of a daemon that died.
fn clear(path: &Path) -> anyhow::Result<()> {
    let Ok(file) = path.symlink_metadata() else { return Ok(()) };
    ensure!(file.file_type().is_socket(), "something else is there; choose another path");
    match UnixStream::connect(path) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            Ok(fs::remove_file(path)?)
        }
        _ => bail!("it is in use; stop that daemon, or choose another path"),
    }
}

fn listen(path: &Path) -> anyhow::Result<UnixListener> {
    let address = UnixAddr::new(path).context("the path is longer than 107 bytes")?;
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    // The file takes this mode, so there is no moment at which others could connect.
    fchmod(&fd, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket::bind(fd.as_raw_fd(), &address).map_err(io::Error::from)?;
    socket::listen(&fd, Backlog::new(64)?)?;
    Ok(fd.into())
}

pub(in crate::daemon) struct Server {
    desk: Arc<Desk>,
    _socket: Socket,
}

impl Drop for Server {
    fn drop(&mut self) {
        self.desk.is_stopping.store(true, Ordering::Relaxed);
        let start = Instant::now();
        while Arc::strong_count(&self.desk.recordings) > 1 && start.elapsed() < FAREWELL {
            thread::sleep(TICK / 10);
        }
    }
}

/// What the connections share.
struct Desk {
    program: &'static str,
    /// The daemon decides when its service ends.
    service: Weak<dyn Service>,
    started: Instant,
    is_stopping: AtomicBool,
    /// Each recording holds a clone.
    recordings: Arc<()>,
}

fn accept(listener: &UnixListener, desk: &Arc<Desk>) {
    for stream in listener.incoming() {
        match stream {
            Ok(stream) if Arc::strong_count(desk) > MAX_CONNECTIONS => {
                let _ = reply(
                    &stream,
                    Err(anyhow::anyhow!("the daemon has too many connections; try again")),
                );
            }
            Ok(stream) => {
                let desk = desk.clone();
                let _ = cli::spawn("control", move || desk.attend(&stream));
            }
            // Out of descriptors, most likely.
            Err(_) => thread::sleep(TICK),
        }
    }
}

fn reply(mut stream: &UnixStream, outcome: anyhow::Result<Value>) -> io::Result<()> {
    let reply = outcome.map_or_else(|error| Reply::Error(format!("{error:#}")), Reply::Ok);
    stream.set_write_timeout(Some(REQUEST_TIMEOUT))?;
    stream.write_all(format!("{}\n", json!(reply)).as_bytes())
}

fn read_request(stream: &UnixStream) -> anyhow::Result<Request> {
    let mut line = Vec::new();
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    BufReader::new(stream.take(MAX_REQUEST)).read_until(b'\n', &mut line)?;
    let request: Value = serde_json::from_slice(&line).context("expected a line of JSON")?;
    ensure!(
        request["version"] == VERSION,
        "this daemon speaks version {VERSION} of the control protocol; use its own vioctl"
    );
    Ok(serde_json::from_value(request)?)
}

impl Desk {
    fn attend(&self, stream: &UnixStream) -> io::Result<()> {
        match read_request(stream) {
            Ok(Request::Record(selection)) => self.record(stream, selection),
            request => reply(stream, request.and_then(|request| self.answer(request))),
        }
    }

    fn service(&self) -> anyhow::Result<Arc<dyn Service>> {
        self.service.upgrade().context("the daemon is stopping")
    }

    fn answer(&self, request: Request) -> anyhow::Result<Value> {
        let service = self.service()?;
        match request {
            Request::Add { kind, settings, folder } => {
                service.add(&kind, settings, &folder).map(Value::from)
            }
            Request::Remove { kind, channel, folder } => {
                service.remove(&kind, &channel, &folder).map(Value::from)
            }
            Request::Reload => reload(&*service).map(Value::from),
            Request::Status | Request::Record(_) => Ok(json!(Status {
                program: self.program.into(),
                version: env!("CARGO_PKG_VERSION").into(),
                pid: std::process::id(),
                uptime_seconds: self.started.elapsed().as_secs(),
                units: service.units()?,
            })),
        }
    }

    fn record(&self, mut stream: &UnixStream, selection: Selection) -> io::Result<()> {
        let _slot = self.recordings.clone();
        if let Err(error) = self.may_record(&selection) {
            return reply(stream, Err(error));
        }
        // The client is told only once nothing more can be missed.
        let mut recorder = Recorder::attach(selection);
        reply(stream, Ok(Value::Null))?;
        stream.set_write_timeout(None)?;
        stream.set_read_timeout(Some(TICK))?;
        recorder.write_to(stream.try_clone()?)?;
        while !self.is_stopping.load(Ordering::Relaxed) && !recorder.is_broken() {
            let is_silence = |error: io::Error| {
                matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
            };
            if !stream.read(&mut [0]).is_err_and(is_silence) {
                break;
            }
        }
        recorder.finish().map(drop)
    }

    fn may_record(&self, selection: &Selection) -> anyhow::Result<()> {
        let others = Arc::strong_count(&self.recordings) - 2;
        ensure!(others < MAX_RECORDINGS, "{others} recordings are running; end one of them");
        if let Some(channel) = &selection.channel {
            let units = self.service()?.units()?;
            ensure!(
                units.iter().flat_map(Unit::channels).any(|name| selection.includes(name)),
                "there is no channel {channel}; `vioctl status` lists them"
            );
        }
        Ok(())
    }
}
