//! Any disk as an NBD export, for QEMU and its tools, libnbd and the kernel's client.
//!
//! It speaks the fixed newstyle handshake and simple replies, without TLS. The
//! [crate's example](crate) uses it.

mod connection;
mod listener;
mod negotiate;
mod pool;
mod translate;

use std::io;
use std::time::{Duration, Instant};

use ldoms_vdisk::nbd::Uri;
use ldoms_vdisk::nbd::wire::MAX_NAME;
use ldoms_vdisk::{Completion, Disk, Properties};
use ldoms_vio::LogLimit;
use ldoms_vio::reactor::{Activity, Context, Inbox, Reactor, Remote, Sleep, Stop, Task};

use connection::Connection;
pub use listener::Listener;

/// Each may hold 32 MiB of buffers.
const MAX_CONNECTIONS: usize = 64;
/// How long to wait after a connection could not be accepted.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves one disk to many clients, on one thread. A flush by any of them covers all.
#[derive(Debug)]
pub struct Server {
    reactor: Reactor,
    inbox: Inbox<Self>,
    clients: Clients,
    uri: Uri,
}

/// What a server is doing.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// The disk.
    pub properties: Properties,
    /// How many connections are open.
    pub clients: usize,
    /// Totals since the server began.
    pub counters: Counters,
}

/// Totals of all connections.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Requests answered.
    pub requests: u64,
    /// Those of them that failed.
    pub errors: u64,
    /// Bytes that went to clients.
    pub bytes_read: u64,
    /// Bytes that came from them.
    pub bytes_written: u64,
}

/// The server's one task.
#[derive(Debug)]
struct Clients {
    /// Until the server is stopping.
    listener: Option<Listener>,
    next_accept: Option<Instant>,
    export: Export,
    /// A request's tag, modulo [`MAX_CONNECTIONS`], is the place of its connection.
    connections: Vec<Option<Connection>>,
    done: Vec<Completion>,
}

/// What the connections share.
#[derive(Debug)]
struct Export {
    disk: Disk,
    name: Option<String>,
    log: LogLimit,
    counters: Counters,
}

impl Server {
    /// Offers `disk` as the default export, and as `name`. Without one, every name will do.
    pub fn new(listener: Listener, disk: Disk, name: Option<String>) -> io::Result<Self> {
        let shown = name.as_deref().unwrap_or_default();
        if shown.len() > MAX_NAME {
            let why = format!("an export's name has at most {MAX_NAME} bytes; shorten it");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        let (uri, mut reactor) = (Uri::new(listener.address.clone(), shown), Reactor::new()?);
        let clients = Clients {
            listener: Some(listener),
            next_accept: None,
            export: Export { disk, name, log: LogLimit::default(), counters: Counters::default() },
            connections: Vec::new(),
            done: Vec::new(),
        };
        Ok(Self { inbox: Inbox::new(&mut reactor)?, reactor, clients, uri })
    }

    /// What it is doing.
    pub fn status(&self) -> Status {
        let Clients { export, connections, .. } = &self.clients;
        let (properties, clients) =
            (export.disk.properties().clone(), connections.iter().flatten().count());
        Status { properties, clients, counters: export.counters }
    }

    /// A handle by which other threads look at the server while it runs.
    pub fn remote(&self) -> Remote<Self> {
        self.inbox.remote()
    }

    /// What to give to clients.
    pub fn uri(&self) -> String {
        self.uri.to_string()
    }

    /// Serves until `stop` is requested. Then it answers the requests in hand, and flushes.
    pub fn run(mut self, stop: &Stop) -> io::Result<()> {
        self.reactor.wake_on(stop)?;
        self.clients.export.disk.moved();
        self.reactor.step(|cx| {
            self.clients.listener.iter().try_for_each(|listener| listener.watch(cx))
        })??;
        while !stop.is_requested() {
            self.reactor.turn(std::slice::from_mut(&mut self.clients), None)?;
            while let Some(call) = self.inbox.take() {
                call(&mut self);
            }
        }

        let Self { mut reactor, mut clients, .. } = self;
        clients.listener = None;
        clients.connections.iter_mut().flatten().for_each(|client| client.end(reactor.now()));
        reactor.wake(0);
        while clients.connections.iter().any(Option::is_some) {
            reactor.turn(std::slice::from_mut(&mut clients), None)?;
        }
        crate::flush_and_close(clients.export.disk)
    }
}

impl Clients {
    fn accept(&mut self, cx: &mut Context) -> Activity {
        self.next_accept.take_if(|time| *time <= cx.now());
        let Some(listener) = self.listener.as_ref().filter(|_| self.next_accept.is_none()) else {
            return Activity::Idle;
        };
        let (socket, peer) = match listener.accept(cx) {
            Ok(None) => return Activity::Idle,
            Ok(Some(accepted)) => accepted,
            Err(error) => {
                self.export.log.warn(cx.now(), "cannot accept a client", error);
                self.next_accept = Some(cx.now() + ACCEPT_PAUSE);
                return Activity::Idle;
            }
        };
        if self.connections.len() < MAX_CONNECTIONS && self.connections.iter().all(Option::is_some)
        {
            self.connections.push(None);
        }
        match self.connections.iter().position(Option::is_none) {
            Some(place) => match Connection::new(socket, peer, place, cx.now()) {
                Ok(connection) => self.connections[place] = Some(connection),
                Err(error) => self.export.log.warn(cx.now(), "cannot accept a client", error),
            },
            None => {
                let why = format_args!("turned away, since there are {MAX_CONNECTIONS} already");
                self.export.log.warn(cx.now(), &peer, why);
            }
        }
        Activity::Busy
    }
}

impl Task for Clients {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        let mut activity = Activity::Idle;
        for connection in self.connections.iter_mut().flatten() {
            activity |= connection.receive(cx, &mut self.export);
        }
        activity |= self.export.disk.poll(cx, &mut self.done);
        for completion in self.done.drain(..) {
            let owner = self.connections[completion.tag as usize % MAX_CONNECTIONS].as_mut();
            let owner = owner.expect("a connection outlives its requests");
            owner.complete(cx.now(), completion, &mut self.export);
        }
        for place in &mut self.connections {
            if let Some(connection) = place {
                activity |= connection.send(cx);
            }
            place.take_if(|connection| connection.is_over(cx.now()));
        }
        activity | self.accept(cx)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let deadlines = self.connections.iter().flatten().filter_map(Connection::deadline);
        self.export.disk.arm(cx).min(deadlines.chain(self.next_accept).min().into())
    }
}
