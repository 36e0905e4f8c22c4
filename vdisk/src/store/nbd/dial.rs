//! Connecting to a server and choosing an export. All of it blocks, up to a deadline.

use std::io::{self, ErrorKind};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr};
use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use crate::nbd::wire::{
    Abilities, BlockSizes, ExportInfo, Greeting, MAX_OPTION, OptionHeader, OptionReply, PADDING,
    handshake, info, magic, option, reply,
};
use crate::nbd::{Address, Uri, malformed, tune_tcp};

/// The longest that one attempt takes.
const PATIENCE: Duration = Duration::from_secs(20);

/// What a server says of an export.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Export {
    pub(super) size: u64,
    pub(super) abilities: Abilities,
    pub(super) blocks: Option<BlockSizes>,
}

/// Gives a socket that is ready for requests.
pub(super) fn dial(uri: &Uri) -> io::Result<(OwnedFd, Export)> {
    let patience = uri.timeout.unwrap_or(PATIENCE).min(PATIENCE);
    let socket = match &uri.address {
        Address::Tcp(host, port) => connect_tcp(host, *port, patience),
        Address::Unix(path) => connect_unix(path, patience),
    };
    let talk = socket.map(|socket| Talk { socket, deadline: Instant::now() + patience });
    talk.and_then(|talk| talk.choose(&uri.export).map(|export| (talk.socket, export)))
        .map_err(explain)
}

fn explain(error: io::Error) -> io::Error {
    let why = match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused if error.raw_os_error().is_some() => {
            "no server is listening; start one, or check the address"
        }
        ErrorKind::PermissionDenied => "permission denied; check the socket's mode and owner",
        ErrorKind::TimedOut | ErrorKind::WouldBlock => {
            "the server does not answer; check the address, and that it takes one more client \
             (qemu-nbd needs --shared)"
        }
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            "the server hung up; check the export's name, and see the server's log"
        }
        _ if error.raw_os_error().is_some() => &format!("{error}; check the address"),
        _ => return error,
    };
    io::Error::new(error.kind(), why)
}

fn connect_tcp(host: &str, port: u16, patience: Duration) -> io::Result<OwnedFd> {
    let addresses = (host, port)
        .to_socket_addrs()
        .map_err(|error| io::Error::other(format!("{error}; check the host's name")))?;
    let mut failure = io::Error::other("the host has no address; check its name");
    for address in addresses {
        match TcpStream::connect_timeout(&address, patience) {
            Ok(socket) => return tune_tcp(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn connect_unix(path: &Path, patience: Duration) -> io::Result<OwnedFd> {
    let address = match path.as_os_str().as_bytes().strip_prefix(b"\0") {
        Some(name) => UnixAddr::new_abstract(name),
        None => UnixAddr::new(path),
    }?;
    let socket =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    let socket = UnixStream::from(socket);
    // This also limits the wait for a place in the server's backlog.
    socket.set_write_timeout(Some(patience))?;
    match socket::connect(socket.as_raw_fd(), &address) {
        Err(Errno::EPROTOTYPE) => {
            Err(malformed("this is no NBD socket; if it is a channel, write ldc:CHANNEL"))
        }
        outcome => Ok(outcome.map(|()| socket.into())?),
    }
}

struct Talk {
    socket: OwnedFd,
    deadline: Instant,
}

impl Talk {
    fn choose(&self, name: &str) -> io::Result<Export> {
        let greeting: Greeting = self.header()?;
        match (greeting.magic.get(), greeting.style.get()) {
            (magic::GREETING, magic::OPTION) => {}
            (magic::GREETING, magic::OLDSTYLE) => {
                return Err(malformed("the server speaks oldstyle NBD; have it speak newstyle"));
            }
            _ => return Err(malformed("this is no NBD server; check the address")),
        }
        let flags = greeting.flags.get() & (handshake::FIXED_NEWSTYLE | handshake::NO_ZEROES);
        self.send(&u32::from(flags).to_be_bytes())?;
        if flags & handshake::FIXED_NEWSTYLE != 0
            && let Some(export) = self.go(name)?
        {
            return Ok(export);
        }
        self.ask(option::EXPORT_NAME, name.as_bytes())?;
        let export = self.header()?;
        if flags & handshake::NO_ZEROES == 0 {
            self.header::<[u8; PADDING]>()?;
        }
        check(export, None)
    }

    /// Chooses the export with GO, unless the server is too old to know that.
    fn go(&self, name: &str) -> io::Result<Option<Export>> {
        let (len, wishes) =
            ((name.len() as u32).to_be_bytes(), [1, info::BLOCK_SIZE].map(U16::new));
        self.ask(option::GO, &[&len, name.as_bytes(), wishes.as_bytes()].concat())?;
        let (mut export, mut blocks) = (None, None);
        loop {
            let (kind, data) = self.reply_to(option::GO)?;
            match (kind, U16::read_from_prefix(&data).map(|(about, rest)| (about.get(), rest))) {
                (reply::INFO, Ok((info::EXPORT, rest))) => export = Some(exactly(rest)?),
                (reply::INFO, Ok((info::BLOCK_SIZE, rest))) => blocks = Some(exactly(rest)?),
                (reply::INFO, Ok(_)) => {}
                (reply::ACK, _) => return check(export.ok_or_else(garbled)?, blocks).map(Some),
                (reply::ERR_UNSUP, _) => return Ok(None),
                _ if kind & reply::ERROR != 0 => {
                    let _ = self.ask(option::ABORT, &[]);
                    return Err(refusal(kind, name, &data));
                }
                _ => return Err(garbled()),
            }
        }
    }

    fn ask(&self, option: u32, data: &[u8]) -> io::Result<()> {
        let len = (data.len() as u32).into();
        let header = OptionHeader { magic: magic::OPTION.into(), option: option.into(), len };
        self.send(&[header.as_bytes(), data].concat())
    }

    fn reply_to(&self, option: u32) -> io::Result<(u32, Vec<u8>)> {
        let header: OptionReply = self.header()?;
        let len = header.len.get() as usize;
        if header.magic != magic::OPTION_REPLY || header.option != option || len > MAX_OPTION {
            return Err(garbled());
        }
        Ok((header.kind.get(), self.receive(len)?))
    }

    fn header<T: FromBytes>(&self) -> io::Result<T> {
        exactly(&self.receive(size_of::<T>())?)
    }

    fn receive(&self, len: usize) -> io::Result<Vec<u8>> {
        let (mut bytes, mut done) = (vec![0; len], 0);
        while done < len {
            done += self.when(PollFlags::POLLIN, |flags| {
                socket::recv(self.socket.as_raw_fd(), &mut bytes[done..], flags)
            })?;
        }
        Ok(bytes)
    }

    fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let sent = self.when(PollFlags::POLLOUT, |flags| {
                socket::send(self.socket.as_raw_fd(), bytes, flags | MsgFlags::MSG_NOSIGNAL)
            })?;
            bytes = &bytes[sent..];
        }
        Ok(())
    }

    /// Waits until the socket is `ready`, and gives the number of bytes that `transfer` then moves.
    fn when(
        &self,
        ready: PollFlags,
        transfer: impl FnOnce(MsgFlags) -> nix::Result<usize>,
    ) -> io::Result<usize> {
        let left = self.deadline.checked_duration_since(Instant::now());
        let left = PollTimeout::try_from(left.ok_or(ErrorKind::TimedOut)?);
        let polled =
            poll(&mut [PollFd::new(self.socket.as_fd(), ready)], left.unwrap_or(PollTimeout::MAX));
        match polled.and_then(|_| transfer(MsgFlags::MSG_DONTWAIT)) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(0),
            outcome => Ok(outcome?),
        }
    }
}

fn exactly<T: FromBytes>(bytes: &[u8]) -> io::Result<T> {
    T::read_from_bytes(bytes).map_err(|_| garbled())
}

fn garbled() -> io::Error {
    malformed("the server's handshake is malformed; try it with another client, such as nbdinfo")
}

fn refusal(kind: u32, name: &str, message: &[u8]) -> io::Error {
    let said = String::from_utf8_lossy(&message[..message.len().min(200)]);
    let remedy = match kind {
        reply::ERR_UNKNOWN => "`nbdinfo --list` shows those that it has",
        reply::ERR_TLS_REQD => "it requires TLS, which is not supported; use a tunnel instead",
        _ => "see its log",
    };
    io::Error::other(format!("the server refuses the export {name:?}, saying {said:?}; {remedy}"))
}

fn check(export: ExportInfo, blocks: Option<BlockSizes>) -> io::Result<Export> {
    let is_possible = |blocks: BlockSizes| {
        let least = blocks.minimum.get();
        least.is_power_of_two() && least <= 65536 && blocks.maximum.get() >= least.max(512)
    };
    if export.size.get() > i64::MAX as u64 || !blocks.is_none_or(is_possible) {
        return Err(garbled());
    }
    let abilities = Abilities::from_bits_truncate(export.abilities.get());
    Ok(Export { size: export.size.get(), abilities, blocks })
}
