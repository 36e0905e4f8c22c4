//! Requests and replies on one connection.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;

use ldoms_vio::reactor::{Activity, Context};
use zerocopy::IntoBytes;

use super::ledger::Ledger;
use crate::nbd::wire::{Abilities, Reply, RequestHeader, command, errno, magic};
use crate::nbd::{Stream, malformed};
use crate::{Buffers, Completion, DiskError, Op, Request};

/// How many requests a server is given at once.
const DEPTH: usize = 128;

pub(super) struct Session {
    pub(super) stream: Stream,
    abilities: Abilities,
    /// By cookie, which is the number of the message.
    unanswered: HashMap<u64, Sent>,
    /// The cookie of the read whose data is coming, and the part of its buffers still to fill.
    filling: Option<(u64, Buffers)>,
}

struct Sent {
    request: Request,
    /// If a flush was sent, for its own sake or in place of FUA: what it covers.
    flush: Option<u64>,
}

pub(super) fn range(request: &Request) -> Range<u64> {
    request.offset..request.offset + request.len()
}

impl Session {
    pub(super) fn new(socket: OwnedFd, abilities: Abilities) -> Self {
        Self { stream: Stream::new(socket), abilities, unanswered: HashMap::new(), filling: None }
    }

    pub(super) fn has_room(&self) -> bool {
        self.unanswered.len() < DEPTH
    }

    pub(super) fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// Queues a request that the server is able to take.
    pub(super) fn start(&mut self, request: Request, ledger: &Ledger) {
        let has_fua = self.abilities.contains(Abilities::SEND_FUA);
        let fua = if request.durable && has_fua { command::FLAG_FUA } else { 0 };
        let (command, flags) = match request.op {
            Op::Read => (command::READ, 0),
            Op::Write => (command::WRITE, fua),
            Op::Discard => (command::TRIM, fua),
            Op::WriteZeroes if request.deallocate => (command::WRITE_ZEROES, fua),
            Op::WriteZeroes => (command::WRITE_ZEROES, fua | command::FLAG_NO_HOLE),
            Op::Flush | Op::Measure => return self.flush_for(request, ledger),
        };
        let payload = if request.op == Op::Write { request.data.clone() } else { Buffers::new() };
        let header = self.header(command, flags, range(&request));
        self.stream.queue(header.as_bytes(), payload);
        self.unanswered.insert(header.cookie.get(), Sent { request, flush: None });
    }

    fn flush_for(&mut self, request: Request, ledger: &Ledger) {
        let header = self.header(command::FLUSH, 0, 0..0);
        self.stream.queue(header.as_bytes(), Buffers::new());
        self.unanswered.insert(header.cookie.get(), Sent { request, flush: Some(ledger.mark()) });
    }

    fn header(&self, command: u16, flags: u16, range: Range<u64>) -> RequestHeader {
        RequestHeader {
            magic: magic::REQUEST.into(),
            flags: flags.into(),
            command: command.into(),
            cookie: self.stream.queued().into(),
            offset: range.start.into(),
            len: ((range.end - range.start) as u32).into(),
        }
    }

    /// Takes the replies that have come, and sends what is queued. An error ends the session.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context,
        ledger: &mut Ledger,
        done: &mut Vec<Completion>,
    ) -> io::Result<Activity> {
        let mut activity = Activity::Idle;
        while let Some((cookie, error)) = self.next_reply(cx)? {
            let sent = self.unanswered.remove(&cookie).expect("the cookie was checked");
            done.extend(self.conclude(sent, error, ledger));
            activity = Activity::Busy;
        }
        Ok(activity | self.stream.send(cx)?)
    }

    /// The cookie and the error of the next reply, once all its data is in.
    fn next_reply(&mut self, cx: &mut Context) -> io::Result<Option<(u64, u32)>> {
        if self.filling.is_none() {
            let Some(reply) = self.stream.peek::<Reply>(cx)? else { return Ok(None) };
            self.stream.skip(size_of::<Reply>());
            let (cookie, error) = (reply.cookie.get(), reply.error.get());
            // Completing a write that is still being sent would give its buffers back too soon.
            let was_sent = cookie < self.stream.queued() - self.stream.unsent() as u64;
            let sent = self.unanswered.get(&cookie).filter(|_| was_sent);
            match sent {
                _ if reply.magic != magic::REPLY => return Err(malformed("a reply is malformed")),
                _ if error == errno::ESHUTDOWN => {
                    return Err(io::Error::other("the server is shutting down"));
                }
                None => return Err(malformed("the server answered what it was not asked")),
                Some(Sent { request, .. }) if request.op == Op::Read && error == 0 => {
                    self.filling = Some((cookie, request.data.clone()));
                }
                Some(_) => return Ok(Some((cookie, error))),
            }
        }
        let (_, rest) = self.filling.as_mut().expect("a read is being filled");
        let is_full = self.stream.receive(cx, rest)?;
        Ok(self.filling.take_if(|_| is_full).map(|(cookie, _)| (cookie, 0)))
    }

    fn conclude(&mut self, sent: Sent, error: u32, ledger: &mut Ledger) -> Option<Completion> {
        let Sent { request, flush } = sent;
        let tag = request.tag;
        if error != 0 {
            let op = if flush.is_some() { Op::Flush } else { request.op };
            return Some(Completion { tag, result: Err(translate(error, op)) });
        }
        // A server that takes no flush claims to have no cache.
        let is_cached = request.op.modifies() && self.abilities.contains(Abilities::SEND_FLUSH);
        match flush {
            Some(mark) => ledger.flushed(mark),
            None if is_cached && !request.durable => ledger.record(range(&request)),
            None if is_cached && !self.abilities.contains(Abilities::SEND_FUA) => {
                self.flush_for(request, ledger);
                return None;
            }
            None => {}
        }
        Some(Completion { tag, result: Ok(()) })
    }

    /// Says goodbye, lets go of all buffers, and gives what was unanswered, oldest first.
    pub(super) fn end(mut self) -> (Stream, impl DoubleEndedIterator<Item = Request>) {
        let farewell = self.header(command::DISC, 0, 0..0);
        self.stream.hang_up(farewell.as_bytes());
        let mut unanswered = Vec::from_iter(self.unanswered);
        unanswered.sort_unstable_by_key(|(cookie, _)| *cookie);
        (self.stream, unanswered.into_iter().map(|(_, sent)| sent.request))
    }
}

fn translate(error: u32, op: Op) -> DiskError {
    let reported = |what: &str| io::Error::other(format!("the NBD server reports {what}"));
    match (error, op) {
        (errno::EPERM, _) if op.modifies() => DiskError::ReadOnly,
        (errno::ENOSPC, _) if op.modifies() => DiskError::NoSpace(reported("that it is full")),
        (errno::ENOTSUP, Op::Discard | Op::WriteZeroes) => DiskError::Unsupported,
        (errno::ENOSPC, _) => DiskError::Io(reported("that it is full")),
        (errno::EIO, _) => DiskError::Io(reported("an I/O error")),
        (errno::ENOMEM, _) => DiskError::Io(reported("a lack of memory")),
        (errno::EINVAL, _) => DiskError::Io(reported("an invalid request")),
        _ => DiskError::Io(reported(&format!("error {error}"))),
    }
}
