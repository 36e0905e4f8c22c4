//! A disk on an NBD server, which may go away and come back.

mod dial;
mod ledger;
mod session;

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use ldoms_vio::LogLimit;
use ldoms_vio::reactor::{Activity, Context, Sleep};

use self::dial::{Export, dial};
use self::ledger::Ledger;
use self::session::{Session, range};
use super::{Identity, Properties, Store};
use crate::disk::check_size;
use crate::nbd::wire::{Abilities, MAX_PAYLOAD};
use crate::nbd::{Address, Stream, Uri};
use crate::{Completion, Disk, DiskError, Op, Options, Request};

/// The least time between the starts of two attempts to connect.
const REDIAL_INTERVAL: Duration = Duration::from_millis(200);
/// How often to look whether an attempt has ended.
const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// Keeps one discard from holding up the server for long.
const MAX_EXTENT: u32 = 1 << 30;

const LOST_WRITES: &str = "the NBD server was lost while it held writes in its cache, and they \
    may be gone; check the data, then open the disk again";

pub(super) fn open_disk(uri: &[u8], options: &Options) -> io::Result<Disk> {
    let mut uri = Uri::parse(uri)?;
    // The identity, and the next connection, must not depend on the working folder.
    if let Address::Unix(path) = &mut uri.address
        && !path.as_os_str().as_bytes().starts_with(b"\0")
    {
        *path = std::path::absolute(&path)?;
    }
    let (socket, export) = dial(&uri)?;
    let disk = Disk::new(NbdStore::new(uri, socket, export), options)?;
    check_size(export.size, disk.properties().block_size)?;
    Ok(disk)
}

enum Link {
    Open(Box<Session>),
    /// We have hung up, and wait for the server to do so too. Until then it may still carry out
    /// an old write, which must not land on top of one from the next connection.
    Leaving(Stream),
    Down,
    /// Looking up a host blocks, so each attempt has a thread.
    Dialing(JoinHandle<io::Result<(OwnedFd, Export)>>),
}

struct NbdStore {
    uri: Uri,
    name: String,
    export: Export,
    properties: Properties,
    link: Link,
    ledger: Ledger,

    waiting: VecDeque<Request>,
    /// Whether a request has come since the last poll.
    has_news: bool,
    /// When to fail all that is unanswered.
    deadline: Option<Instant>,
    next_dial: Option<Instant>,
    /// Why there is no connection.
    trouble: Option<String>,
    log: LogLimit,
}

impl NbdStore {
    fn new(uri: Uri, socket: OwnedFd, export: Export) -> Self {
        let name = uri.to_string();
        Self {
            properties: describe(&export, Identity::from_name(&name)),
            link: Link::Open(Session::new(socket, export.abilities).into()),
            uri,
            name,
            export,
            ledger: Ledger::default(),
            waiting: VecDeque::new(),
            has_news: false,
            deadline: None,
            next_dial: None,
            trouble: None,
            log: LogLimit::default(),
        }
    }

    /// The result of a request that the server need not or must not see.
    fn answer_alone(&self, request: &Request) -> Option<Result<(), DiskError>> {
        let lacks = |ability| !self.export.abilities.contains(ability);
        let lost = || Err(DiskError::Io(io::Error::other(LOST_WRITES)));
        match request.op {
            Op::Read if self.ledger.doubts(&range(request)) => Some(lost()),
            Op::Flush if self.ledger.has_doubts() => Some(lost()),
            Op::Flush if lacks(Abilities::SEND_FLUSH) => Some(Ok(())),
            Op::WriteZeroes if lacks(Abilities::SEND_WRITE_ZEROES) => {
                Some(Err(DiskError::Unsupported))
            }
            // An export keeps its size.
            Op::Measure => Some(Ok(())),
            _ => None,
        }
    }

    fn start_waiting(&mut self, done: &mut Vec<Completion>) {
        while let Some(request) = self.waiting.pop_front() {
            match (self.answer_alone(&request), &mut self.link) {
                (Some(result), _) => done.push(Completion { tag: request.tag, result }),
                (None, Link::Open(session)) if session.has_room() => {
                    session.start(request, &self.ledger);
                }
                _ => return self.waiting.push_front(request),
            }
        }
    }

    fn poll_link(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity {
        match &mut self.link {
            Link::Open(session) => match session.poll(cx, &mut self.ledger, done) {
                Ok(activity) => return activity,
                Err(error) => self.leave(cx.now(), error.to_string()),
            },
            Link::Leaving(stream) => match stream.peek::<u8>(cx) {
                Ok(None) => return Activity::Idle,
                Ok(Some(_)) => stream.skip(usize::MAX),
                Err(_) => self.link = Link::Down,
            },
            Link::Down if self.waiting.is_empty() || self.next_dial > Some(cx.now()) => {
                return Activity::Idle;
            }
            Link::Down => self.redial(cx.now()),
            Link::Dialing(attempt) if !attempt.is_finished() => return Activity::Idle,
            Link::Dialing(_) => self.end_attempt(cx.now()),
        }
        Activity::Busy
    }

    /// Ends the session, if there is one. What it left unanswered waits for the next.
    fn leave(&mut self, now: Instant, why: String) {
        self.link = match mem::replace(&mut self.link, Link::Down) {
            Link::Open(session) => {
                let (stream, unanswered) = session.end();
                unanswered.rev().for_each(|request| self.waiting.push_front(request));
                self.note_trouble(now, why);
                if self.ledger.lose_cache() {
                    self.log.warn(now, &self.name, LOST_WRITES);
                }
                Link::Leaving(stream)
            }
            other => other,
        };
    }

    fn redial(&mut self, now: Instant) {
        self.next_dial = Some(now + REDIAL_INTERVAL);
        let uri = self.uri.clone();
        match thread::Builder::new().name("nbd-dial".into()).spawn(move || dial(&uri)) {
            Ok(attempt) => self.link = Link::Dialing(attempt),
            Err(error) => self.note_trouble(now, format!("cannot start a thread: {error}")),
        }
    }

    fn end_attempt(&mut self, now: Instant) {
        let Link::Dialing(attempt) = mem::replace(&mut self.link, Link::Down) else { return };
        let dialed = attempt.join().unwrap_or_else(|_| Err(io::Error::other("a thread died")));
        match dialed.and_then(|(socket, export)| self.check_same(&export).map(|()| socket)) {
            Ok(socket) => {
                self.link = Link::Open(Session::new(socket, self.export.abilities).into());
                self.trouble = None;
                self.log.warn(now, &self.name, "connected again");
            }
            Err(error) => self.note_trouble(now, error.to_string()),
        }
    }

    /// NBD gives a disk no name of its own, so its shape is all that tells it from another.
    fn check_same(&self, export: &Export) -> io::Result<()> {
        let relevant = |export: &Export| export.abilities - Abilities::CAN_MULTI_CONN;
        let change = if export.size != self.export.size {
            format!("{} bytes, not {}", export.size, self.export.size)
        } else if relevant(export) != relevant(&self.export)
            || describe(export, self.properties.identity) != self.properties
        {
            "other flags or block sizes".into()
        } else {
            return Ok(());
        };
        Err(io::Error::other(format!(
            "the export now has {change}; serve the same disk as before, or open the disk again"
        )))
    }

    fn note_trouble(&mut self, now: Instant, why: String) {
        if self.trouble.as_ref() != Some(&why) {
            self.log.warn(now, &self.name, &why);
            self.trouble = Some(why);
        }
    }

    fn has_requests(&self) -> bool {
        !self.waiting.is_empty() || matches!(&self.link, Link::Open(session) if !session.is_idle())
    }

    fn give_up(&mut self, now: Instant, done: &mut Vec<Completion>) {
        self.leave(now, "the server does not answer".into());
        let (timeout, trouble) = (self.uri.timeout.unwrap_or_default(), self.trouble.as_deref());
        let why =
            format!("{}: gave up after {timeout:?}: {}", self.name, trouble.unwrap_or("no server"));
        done.extend(self.waiting.drain(..).map(|request| {
            let error = io::Error::new(io::ErrorKind::TimedOut, why.clone());
            Completion { tag: request.tag, result: Err(DiskError::Io(error)) }
        }));
    }
}

impl Store for NbdStore {
    fn properties(&self) -> &Properties {
        &self.properties
    }

    fn submit(&mut self, request: Request) {
        self.waiting.push_back(request);
        self.has_news = true;
    }

    fn poll(&mut self, cx: &mut Context, done: &mut Vec<Completion>) -> Activity {
        let before = done.len();
        self.has_news = false;
        self.start_waiting(done);
        let answered_alone = done.len();
        let activity = self.poll_link(cx, done);
        // Only an answer counts as progress: a request may bring down every new connection.
        if done.len() > answered_alone || !self.has_requests() {
            self.deadline = None;
        }
        if self.deadline.take_if(|deadline| cx.now() >= *deadline).is_some() {
            self.give_up(cx.now(), done);
        } else if self.deadline.is_none() && self.has_requests() {
            self.deadline = self.uri.timeout.map(|timeout| cx.now() + timeout);
        }
        activity | Activity::busy_if(done.len() > before)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let link = match self.link {
            _ if self.has_news => Sleep::No,
            Link::Dialing(_) => Sleep::Until(cx.now() + LOOK_INTERVAL),
            Link::Down if !self.waiting.is_empty() => {
                self.next_dial.map_or(Sleep::No, Sleep::Until)
            }
            _ => Sleep::Forever,
        };
        link.min(self.deadline.into())
    }

    fn moved(&mut self) {
        match &mut self.link {
            Link::Open(session) => session.stream.moved(),
            Link::Leaving(stream) => stream.moved(),
            Link::Down | Link::Dialing(_) => {}
        }
    }
}

impl Drop for NbdStore {
    fn drop(&mut self) {
        if let Link::Open(session) = mem::replace(&mut self.link, Link::Down) {
            drop(session.end());
        }
    }
}

fn describe(export: &Export, identity: Identity) -> Properties {
    let block_size = export.blocks.map_or(512, |blocks| blocks.minimum.get().max(512));
    // What a server prefers beyond a page says nothing of sectors, and confuses guests.
    let prefers_pages = export.blocks.is_some_and(|blocks| blocks.preferred.get() >= 4096);
    let maximum = export.blocks.map_or(u32::MAX, |blocks| blocks.maximum.get());
    Properties {
        block_size,
        physical_block_size: if prefers_pages { block_size.max(4096) } else { block_size },
        read_only: export.abilities.contains(Abilities::READ_ONLY),
        discard: export.abilities.contains(Abilities::SEND_TRIM),
        max_transfer: Some(maximum.min(MAX_PAYLOAD).into()),
        max_extent: Some(maximum.min(MAX_EXTENT).into()),
        ..Properties::new(export.size, identity)
    }
}
