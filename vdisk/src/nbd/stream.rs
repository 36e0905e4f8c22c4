//! A socket that never blocks, and moves payloads straight to and from a request's buffers.
//!
//! A peer may change those at any moment, so they cannot be given to the kernel as slices.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::net::TcpStream;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{io, iter};

use ldoms_hv::SharedRegion;
use ldoms_vio::reactor::{Activity, Context};
use nix::errno::Errno;
use nix::libc::{self, iovec};
use nix::sys::socket::{Shutdown, setsockopt, shutdown, sockopt};
use smallvec::SmallVec;
use zerocopy::FromBytes;

use crate::Buffers;

/// How much is read ahead, and so the most that can be peeked at.
const INPUT_LEN: usize = 64 << 10;
/// The most pieces of memory in one system call.
const MAX_PIECES: usize = 128;
/// For this long after any traffic we read unprompted: a busy loop hears of input late.
const EAGERNESS: Duration = Duration::from_micros(200);

type Vector = SmallVec<[iovec; MAX_PIECES]>;

/// Either end of a connection. The end of the input is [`io::ErrorKind::UnexpectedEof`].
#[derive(Debug)]
pub struct Stream {
    socket: OwnedFd,
    watched: bool,
    last_traffic: Option<Instant>,
    input: Box<[u8]>,
    unread: Range<usize>,
    output: VecDeque<Message>,
    queued: u64,
}

/// What is left to send of a message.
#[derive(Debug)]
struct Message {
    head: SmallVec<[u8; 32]>,
    payload: Buffers,
}

impl Stream {
    /// Takes over a connected stream socket.
    pub fn new(socket: OwnedFd) -> Self {
        Self {
            socket,
            watched: false,
            last_traffic: None,
            input: vec![0; INPUT_LEN].into(),
            unread: 0..0,
            output: VecDeque::new(),
            queued: 0,
        }
    }

    /// The next call comes from another loop or task.
    pub(crate) fn moved(&mut self) {
        self.watched = false;
    }

    /// The next `len` bytes, once all have come. They stay until they are [skipped](Self::skip).
    pub fn peek_bytes(&mut self, cx: &mut Context, len: usize) -> io::Result<Option<&[u8]>> {
        assert!(len <= INPUT_LEN);
        while self.unread.len() < len {
            if !self.read(cx, &mut Buffers::new())? {
                return Ok(None);
            }
        }
        Ok(Some(&self.input[self.unread.start..][..len]))
    }

    /// Like [`peek_bytes`](Self::peek_bytes), for a header.
    pub fn peek<T: FromBytes>(&mut self, cx: &mut Context) -> io::Result<Option<T>> {
        Ok(self.peek_bytes(cx, size_of::<T>())?.and_then(|bytes| T::read_from_bytes(bytes).ok()))
    }

    /// Passes over `len` bytes that have been read ahead, or all if there are fewer.
    pub fn skip(&mut self, len: usize) {
        self.unread.start += len.min(self.unread.len());
    }

    /// Fills `rest` from the front, and cuts off what is filled. Says whether that was all.
    pub fn receive(&mut self, cx: &mut Context, rest: &mut Buffers) -> io::Result<bool> {
        let copied = rest.take_front(self.unread.len()).scatter(&self.input[self.unread.clone()]);
        self.skip(copied);
        while !rest.is_empty() && self.read(cx, rest)? {}
        Ok(rest.is_empty())
    }

    /// Reads once: into `first`, and ahead once that is full. Says whether anything came.
    fn read(&mut self, cx: &mut Context, first: &mut Buffers) -> io::Result<bool> {
        self.watch(cx)?;
        let is_eager = self.last_traffic.is_some_and(|time| cx.now() < time + EAGERNESS);
        if !is_eager && !cx.is_readable(self.socket.as_fd()) {
            return Ok(false);
        }
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let room = &mut self.input[self.unread.end..];
        let ahead = iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
        let mut vector: Vector =
            first.segments().iter().map(piece).chain([ahead]).take(MAX_PIECES).collect();
        let (socket, mut header) = (self.socket.as_raw_fd(), header(&mut vector));
        // SAFETY: the vector describes `first`, which anyone may change, and `room`, which is ours.
        match Errno::result(unsafe { libc::recvmsg(socket, &mut header, libc::MSG_DONTWAIT) }) {
            Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            Ok(len) => {
                self.unread.end += len as usize - first.take_front(len as usize).len();
                self.last_traffic = Some(cx.now());
                Ok(true)
            }
            Err(Errno::EAGAIN) => {
                cx.drained(self.socket.as_fd());
                Ok(false)
            }
            Err(errno) => Err(errno.into()),
        }
    }

    /// Adds a message to those that [`send`](Self::send) sends.
    pub fn queue(&mut self, head: &[u8], payload: Buffers) {
        self.output.push_back(Message { head: SmallVec::from_slice(head), payload });
        self.queued += 1;
    }

    /// How many messages have ever been queued.
    pub(crate) fn queued(&self) -> u64 {
        self.queued
    }

    /// How many of the latest messages have not been sent in full.
    pub fn unsent(&self) -> usize {
        self.output.len()
    }

    /// Sends as much as the socket takes.
    pub fn send(&mut self, cx: &mut Context) -> io::Result<Activity> {
        self.watch(cx)?;
        let mut activity = Activity::Idle;
        while !self.output.is_empty() && cx.is_writable(self.socket.as_fd()) {
            match self.write() {
                Ok(()) => (activity, self.last_traffic) = (Activity::Busy, Some(cx.now())),
                Err(Errno::EAGAIN) => cx.filled(self.socket.as_fd()),
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(activity)
    }

    fn write(&mut self) -> nix::Result<()> {
        let pieces = self.output.iter().flat_map(|Message { head, payload }| {
            let head = iovec { iov_base: head.as_ptr().cast_mut().cast(), iov_len: head.len() };
            iter::once(head).chain(payload.segments().iter().map(piece))
        });
        let mut vector: Vector = pieces.take(MAX_PIECES).collect();
        let (socket, flags) = (self.socket.as_raw_fd(), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        // SAFETY: the vector describes `output`, which outlives the call and is only read.
        let sent = unsafe { libc::sendmsg(socket, &header(&mut vector), flags) };
        let mut sent = Errno::result(sent)? as usize;
        while let Some(Message { head, payload }) = self.output.front_mut() {
            sent -= head.drain(..sent.min(head.len())).len();
            sent -= payload.take_front(sent).len();
            if !head.is_empty() || !payload.is_empty() {
                break;
            }
            self.output.pop_front();
        }
        Ok(())
    }

    /// Forgets what is unsent and ends our output, with `farewell` if that can go at once.
    pub(crate) fn hang_up(&mut self, farewell: &[u8]) {
        // In the middle of a payload it would be taken for data.
        if self.output.is_empty() {
            self.queue(farewell, Buffers::new());
            let _ = self.write();
        }
        self.output.clear();
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Write);
    }

    fn watch(&mut self, cx: &mut Context) -> io::Result<()> {
        if !self.watched {
            cx.watch_duplex(self.socket.as_fd())?;
            self.watched = true;
        }
        Ok(())
    }
}

fn piece(segment: &SharedRegion) -> iovec {
    iovec { iov_base: segment.as_ptr().cast(), iov_len: segment.len() }
}

fn header(vector: &mut [iovec]) -> libc::msghdr {
    // SAFETY: the struct holds only numbers and pointers, which may be zero.
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    (header.msg_iov, header.msg_iovlen) = (vector.as_mut_ptr(), vector.len() as _);
    header
}

/// Has small messages go at once, and an idle peer that has vanished noticed within two minutes.
pub fn tune_tcp(socket: TcpStream) -> io::Result<OwnedFd> {
    socket.set_nodelay(true)?;
    setsockopt(&socket, sockopt::KeepAlive, &true)?;
    setsockopt(&socket, sockopt::TcpKeepIdle, &30)?;
    setsockopt(&socket, sockopt::TcpKeepInterval, &10)?;
    Ok(socket.into())
}
