//! One end of a VIO channel, through any number of connections.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use ldoms_hv::emulation::Incoming;
use ldoms_hv::{Endpoint, OpenError};
use ldoms_ldc::Memory;

use crate::reactor::{Activity, Context, Sleep};
use crate::session::Session;
use crate::source::{Acceptor, Dialler, Source};
use crate::wire::{Body, ProcessingState, RingData, RingRegistration, Subtype, Version};
use crate::{Config, Device, Event, LogLimit, ProtocolError, ResetCause};

/// One end of a VIO channel. It outlives its peers: a listening port takes the next guest, and a
/// dialling one dials again.
///
/// In a task's `poll`, call [`next`](Self::next) a bounded number of times, send what is due,
/// and [`flush`](Self::flush) once. In its `arm`, call [`arm`](Self::arm).
///
/// What is sent while the port is not ready is lost, like all that is in flight at a reset.
#[derive(Debug)]
pub struct Port {
    path: PathBuf,
    config: Config,
    source: Source,
    /// Whoever dials has a user to tell of faults; a service has only its log.
    is_service: bool,
    connection: Option<Connection>,
    /// A guest that took the place of one that left. It is served after the reset is reported.
    successor: Option<Incoming>,
    log: LogLimit,
}

#[derive(Debug)]
struct Connection {
    session: Session,
    watched: bool,
}

impl Port {
    /// Serves the channel at `path`. A socket gets permissions `mode`, and is removed on drop.
    ///
    /// A device is simply held open. If its port is taken away, it is opened again on its return.
    pub fn listen(path: &Path, mode: u32, config: Config) -> Result<Self, OpenError> {
        let port = if ldoms_hv::device::is_device(path) {
            Self::connect(path, config)?
        } else {
            Self::new(path, Source::Listening(Acceptor::bind(path, mode)?), config)
        };
        Ok(Self { is_service: true, ..port })
    }

    /// Opens the channel at `path`, and fails if nothing serves it now.
    pub fn connect(path: &Path, config: Config) -> Result<Self, OpenError> {
        let mut port = Self::dial(path, &[], config);
        port.attach(ldoms_hv::connect(path, port.config.link.memory_size())?)?;
        Ok(port)
    }

    /// Opens `first` or, whenever a channel cannot be opened or is lost, the next of `others`,
    /// round and round. Each failure is an [`Event::Reset`].
    pub fn dial(first: &Path, others: &[PathBuf], config: Config) -> Self {
        Self::new(first, Source::Dialling(Dialler::new(first.into(), others)), config)
    }

    fn new(path: &Path, source: Source, config: Config) -> Self {
        Self {
            path: path.into(),
            config,
            source,
            is_service: false,
            connection: None,
            successor: None,
            log: LogLimit::default(),
        }
    }

    /// The channel in use, or last tried.
    pub fn path(&self) -> &Path {
        match &self.source {
            Source::Listening(_) => &self.path,
            Source::Dialling(dialler) => dialler.path(),
        }
    }

    /// The agreed version, while the port is ready.
    #[inline]
    pub fn version(&self) -> Option<Version> {
        self.connection.as_ref()?.session.handshake.completed()
    }

    /// The shared memory of the present connection.
    #[inline]
    pub fn memory(&self) -> Option<&Memory> {
        Some(self.connection.as_ref()?.session.channel.memory())
    }

    /// As [`memory`](Self::memory), to export or to lend.
    pub fn memory_mut(&mut self) -> Option<&mut Memory> {
        Some(self.connection.as_mut()?.session.channel.memory_mut())
    }

    /// The next event, if there is one now. A message borrows from `buffer`, which is worth keeping.
    #[inline]
    pub fn next<'a>(
        &mut self,
        cx: &mut Context,
        device: &mut dyn Device,
        buffer: &'a mut Vec<u8>,
    ) -> Option<Event<'a>> {
        let event = match self.tend_connection(cx) {
            Ok(Activity::Busy) => Event::Handled,
            Ok(Activity::Idle) => {
                self.connection.as_mut()?.session.next(cx.now(), device, buffer)?
            }
            Err(cause) => {
                if let Some(connection) = &self.connection {
                    connection.session.report_failure(&cause);
                }
                self.hang_up(cx.now());
                Event::Reset(cause)
            }
        };
        if let Event::Ready | Event::Reset(_) = event {
            self.note(cx.now(), &event);
        }
        Some(event)
    }

    /// Sends a message as it is: a reply, or a control message of the device's own.
    #[inline]
    pub fn send(&mut self, subtype: Subtype, body: Body<'_>) {
        if let Some(session) = self.ready_session() {
            session.send(subtype, body);
        }
    }

    /// Asks the peer to process descriptors of our ring `ident`; without `end`, all that are ready.
    #[inline]
    pub fn send_ring(&mut self, ident: u64, start: u32, end: Option<u32>) {
        if let Some(session) = self.ready_session() {
            let data = RingData {
                sequence: session.next_sequence(),
                ident,
                start,
                end,
                state: ProcessingState::NONE,
            };
            session.send(Subtype::Info, Body::Ring(data));
        }
    }

    /// Sends a descriptor in-band. The peer's reply repeats `handle`.
    #[inline]
    pub fn send_in_band(&mut self, handle: u64, descriptor: &[u8]) {
        if let Some(session) = self.ready_session() {
            let sequence = session.next_sequence();
            session.send(Subtype::Info, Body::InBand { sequence, handle, descriptor });
        }
    }

    /// Sends `data` in the message itself.
    #[inline]
    pub fn send_packet(&mut self, data: &[u8]) {
        if let Some(session) = self.ready_session() {
            let sequence = session.next_sequence();
            session.send(Subtype::Info, Body::Packet { sequence, data });
        }
    }

    /// Registers one more ring. [`Device::ring_registered`] brings the answer.
    pub fn register_ring(&mut self, ring: RingRegistration) {
        if let Some(session) = self.ready_session() {
            session.handshake.register(ring);
            session.send_handshake_messages();
        }
    }

    /// Unregisters our ring `ident`. Few peers answer, and Solaris's switch resets.
    pub fn unregister_ring(&mut self, ident: u64) {
        self.send(Subtype::Info, Body::Unregister(ident));
    }

    /// Whether the port is ready, and the peer is keeping up with what we send.
    #[inline]
    pub fn has_room(&self) -> bool {
        let session = self.connection.as_ref().map(|connection| &connection.session);
        session.is_some_and(|session| {
            session.handshake.completed().is_some() && session.channel.has_room()
        })
    }

    /// Hands over what has been sent, with at most one wake-up.
    #[inline]
    pub fn flush(&mut self, cx: &Context) -> Activity {
        Activity::busy_if(
            self.connection
                .as_mut()
                .is_some_and(|connection| connection.session.channel.flush(cx.now())),
        )
    }

    /// Ends the session, because the peer broke a rule. What has been sent, such as a NACK, still
    /// goes out. The next event is the reset.
    pub fn fail(&mut self, now: Instant, error: impl Into<ProtocolError>) {
        if let Some(connection) = &mut self.connection {
            connection.session.fail(now, error.into());
        }
    }

    /// Drops the connection, with no event. A dialling port goes on to its next path.
    pub fn hang_up(&mut self, now: Instant) {
        self.connection = None;
        if let Source::Dialling(dialler) = &mut self.source {
            dialler.failed(now);
        }
    }

    /// Says that the port is now polled by another loop or task, which must watch it afresh.
    pub fn moved(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.watched = false;
        }
        if let Source::Listening(acceptor) = &mut self.source {
            acceptor.watched = false;
        }
    }

    /// Logs a warning that names this channel, unless there have been too many.
    pub fn warn(&mut self, now: Instant, what: impl Display) {
        let subject = self.path().display().to_string();
        self.log.warn(now, &subject, what);
    }

    /// Asks for wake-ups, and says how long the port can be left alone.
    pub fn arm(&mut self, cx: &Context) -> Sleep {
        let source = match &self.source {
            _ if self.successor.is_some() => Sleep::No,
            Source::Listening(acceptor) => acceptor.sleep(cx),
            Source::Dialling(_) if self.connection.is_some() => Sleep::Forever,
            Source::Dialling(dialler) => dialler.sleep(),
        };
        source.min(self.connection.as_mut().map_or(Sleep::Forever, |connection| connection.arm(cx)))
    }

    #[inline]
    fn ready_session(&mut self) -> Option<&mut Session> {
        let session = &mut self.connection.as_mut()?.session;
        session.handshake.completed().map(|_| session)
    }

    /// Notices a peer that left, and finds one when there is none.
    #[inline]
    fn tend_connection(&mut self, cx: &mut Context) -> Result<Activity, ResetCause> {
        if let Some(connection) = &mut self.connection {
            connection.take_wakeups(cx, &self.path, false)?;
        }
        let memory_size = || self.config.link.memory_size();
        let endpoint: Box<dyn Endpoint> = match &mut self.source {
            Source::Dialling(_) if self.connection.is_some() => return Ok(Activity::Idle),
            Source::Dialling(dialler) => match dialler.dial(cx.now(), memory_size()) {
                Some(endpoint) => endpoint?,
                None => return Ok(Activity::Idle),
            },
            Source::Listening(acceptor) => match self
                .successor
                .take()
                .map_or_else(|| acceptor.accept(cx), |next| Ok(Some(next)))
            {
                Ok(Some(guest)) if self.connection.is_none() => Box::new(
                    guest.open(memory_size()).map_err(|cause| io_error(&self.path, cause))?,
                ),
                Ok(Some(guest)) => return self.refuse_unless_vacant(cx, guest),
                Ok(None) => return Ok(Activity::Idle),
                Err(cause) => {
                    self.warn(cx.now(), format_args!("cannot accept a client: {cause}"));
                    return Ok(Activity::Idle);
                }
            },
        };
        self.attach(endpoint)?;
        Ok(Activity::Busy)
    }

    fn refuse_unless_vacant(
        &mut self,
        cx: &mut Context,
        guest: Incoming,
    ) -> Result<Activity, ResetCause> {
        // The last guest may have left since the loop looked at its socket.
        if let Some(Err(cause)) =
            self.connection.as_mut().map(|connection| connection.take_wakeups(cx, &self.path, true))
        {
            self.successor = Some(guest);
            return Err(cause);
        }
        guest.refuse();
        self.warn(cx.now(), "refused a second client");
        Ok(Activity::Busy)
    }

    fn attach(&mut self, endpoint: Box<dyn Endpoint>) -> Result<(), OpenError> {
        self.config.link.name = self.path().display().to_string();
        let session = Session::new(endpoint, &self.config);
        let session = session.map_err(|status| io_error(self.path(), io::Error::other(status)))?;
        self.connection = Some(Connection { session, watched: false });
        Ok(())
    }

    #[cold]
    fn note(&mut self, now: Instant, event: &Event<'_>) {
        match (event, &mut self.source) {
            (Event::Ready, Source::Dialling(dialler)) => dialler.succeeded(),
            // The port's removal has been logged, once.
            (Event::Reset(ResetCause::Unreachable(OpenError::NoPort(_))), _) => {}
            (Event::Reset(cause), _) if self.is_service && cause.is_fault() => {
                self.warn(now, cause)
            }
            _ => {}
        }
        if let Event::Reset(ResetCause::Link(ldoms_ldc::ResetCause::Hypercall(_))) = event {
            self.hang_up(now);
        }
    }
}

impl Connection {
    #[inline]
    fn take_wakeups(
        &mut self,
        cx: &mut Context,
        path: &Path,
        always: bool,
    ) -> Result<(), ResetCause> {
        let endpoint = self.session.channel.memory_mut().endpoint_mut();
        if !self.watched {
            cx.watch(endpoint.descriptor()).map_err(|cause| io_error(path, cause))?;
            self.watched = true;
        }
        if (always || cx.is_readable(endpoint.descriptor())) && endpoint.take_wakeups()? {
            cx.drained(endpoint.descriptor());
        }
        Ok(())
    }

    fn arm(&mut self, cx: &Context) -> Sleep {
        let unread = cx.is_readable(self.session.channel.memory().endpoint().descriptor());
        if !self.watched || unread || !self.session.arm() {
            return Sleep::No;
        }
        self.session.deadline(cx.now()).into()
    }
}

fn io_error(path: &Path, cause: io::Error) -> OpenError {
    OpenError::Io { path: path.into(), cause }
}
