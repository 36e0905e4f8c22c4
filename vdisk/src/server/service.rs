//! One disk on one channel.

use std::path::Path;
use std::time::{Duration, Instant};

use ldoms_hv::OpenError;
use ldoms_vio::reactor::{Activity, Context, Sleep, Task};
use ldoms_vio::wire::{Body, DeviceClass, Subtype};
use ldoms_vio::{Config, Event, Port, ProtocolError, ResetCause};

use super::export::Export;
use super::guest::{Arrival, Greeter, Guest};
use super::queue::Queue;
use super::{Counters, ExportOptions, ServiceStatus};
use crate::wire::{Operation, Status, V1_0, V1_2};
use crate::{Completion, Disk, DiskError, Request};

/// The most messages and descriptors that one poll takes. A small batch lets the guest refill
/// its ring while we serve the rest, and is fair to the other channels.
const BATCH: usize = 8;
/// A batch also ends at this many bytes: cached data is copied at once, while the answers wait.
const BATCH_BYTES: u64 = 64 << 10;
/// How often to offer the guest our answers while we take nothing from it.
const RETRY: Duration = Duration::from_millis(5);
/// The tag of what the service asks of the disk for itself.
const OWN_TAG: u64 = u64::MAX - 1;

#[derive(Debug)]
enum Phase {
    /// The last session's I/O is ending. The next must wait, or an old write could land late.
    Draining,
    /// No client has come since.
    Vacant,
    /// A client has come, and its handshake waits for the disk's present size.
    Measuring,
    Serving,
    /// What was taken is being finished, and nothing more is taken.
    Closing,
    Syncing,
    Closed(Result<(), DiskError>),
}

/// Serves a disk on a channel, to one client after another. Poll it as a [`Task`], or give it to
/// a [`Server`](crate::Server).
#[derive(Debug)]
pub struct Service {
    port: Port,
    export: Export,
    guest: Guest,
    queue: Queue,
    phase: Phase,
    counters: Counters,
    bytes_in_batch: u64,
    message: Vec<u8>,
    done: Vec<Completion>,
}

impl Service {
    /// Opens `channel` for clients. They are answered once the service is polled.
    pub fn listen(
        channel: &Path,
        mut disk: Disk,
        options: &ExportOptions,
    ) -> Result<Self, OpenError> {
        let config =
            Config::new(DeviceClass::DISK_SERVER, V1_0..=options.protocol.clamp(V1_0, V1_2));
        disk.moved();
        Ok(Self {
            port: Port::listen(channel, options.socket_mode, config)?,
            export: Export::new(disk, options),
            guest: Guest::default(),
            queue: Queue::default(),
            phase: Phase::Vacant,
            counters: Counters::default(),
            bytes_in_batch: 0,
            message: Vec::new(),
            done: Vec::new(),
        })
    }

    /// The channel.
    pub fn channel(&self) -> &Path {
        self.port.path()
    }

    /// What it is doing.
    pub fn status(&self) -> ServiceStatus {
        ServiceStatus {
            channel: self.channel().into(),
            session: self.port.version().map(|version| (version, self.guest.mode)),
            properties: self.export.disk.properties().clone(),
            write_cache: self.export.unit.write_cache(),
            in_flight: self.queue.len(),
            counters: self.counters,
        }
    }

    /// Takes no more requests. Further polls answer those that were taken, and sync the disk.
    pub fn close(&mut self) {
        if !matches!(self.phase, Phase::Syncing | Phase::Closed(_)) {
            self.phase = Phase::Closing;
        }
    }

    /// Once [closing](Self::close) has ended: whether all that was written is durable.
    pub fn closed(&self) -> Option<Result<(), &DiskError>> {
        let Phase::Closed(result) = &self.phase else { return None };
        Some(result.as_ref().copied())
    }

    #[inline]
    fn takes_input(&self) -> bool {
        let can_answer = !self.guest.is_walking() || self.port.has_room();
        matches!(self.phase, Phase::Vacant | Phase::Serving) && self.queue.has_room() && can_answer
    }

    /// Takes one descriptor or message, and says whether there was one.
    #[inline]
    fn take_input(&mut self, cx: &mut Context, message: &mut Vec<u8>) -> bool {
        let now = cx.now();
        if self.walk_on(now) {
            return true;
        }
        let mut greeter = Greeter { guest: &mut self.guest, export: &mut self.export };
        match self.port.next(cx, &mut greeter, message) {
            None => return false,
            Some(Event::Message(Subtype::Info, body)) => self.receive(now, body),
            Some(Event::Reset(cause)) => self.end_session(&cause),
            Some(Event::Ready) => self.counters.sessions += 1,
            Some(_) if matches!(self.phase, Phase::Vacant) => self.greet(),
            Some(_) => {}
        }
        true
    }

    #[inline]
    fn receive(&mut self, now: Instant, body: Body<'_>) {
        let result = match body {
            Body::Ring(request) => self.guest.begin_walk(request).map_err(ProtocolError::from),
            Body::InBand { sequence, handle, descriptor } => self
                .guest
                .take_in_band(sequence, handle, descriptor)
                .map(|arrival| self.enqueue(arrival)),
            Body::Packet { .. } => Err(ProtocolError::OutOfTurn("PKT_DATA")),
            // A disk has no message of its own, and lends nothing.
            _ => return self.port.send(Subtype::Nack, body),
        };
        match result {
            Ok(()) => _ = self.walk_on(now),
            Err(error) => self.refuse(now, body, error),
        }
    }

    #[inline]
    fn walk_on(&mut self, now: Instant) -> bool {
        match self.port.memory().and_then(|memory| self.guest.walk_on(memory)) {
            None => return false,
            Some(Ok(arrival)) => self.enqueue(arrival),
            Some(Err((request, error))) => self.refuse(now, Body::Ring(request), error.into()),
        }
        true
    }

    #[inline]
    fn enqueue(&mut self, arrival: Arrival) {
        if let Arrival::Request(request, _) = &arrival {
            self.bytes_in_batch += request.size.min(BATCH_BYTES);
        }
        if let (Some(version), Some(memory)) = (self.port.version(), self.port.memory()) {
            self.queue.push(arrival, &self.guest.cookies, &mut self.export, version, memory);
        }
    }

    #[cold]
    fn refuse(&mut self, now: Instant, body: Body<'_>, error: ProtocolError) {
        self.port.send(Subtype::Nack, body);
        self.fail(now, error);
    }

    #[cold]
    fn fail(&mut self, now: Instant, error: ProtocolError) {
        self.port.fail(now, error);
        self.queue.abandon();
        self.guest = Guest::default();
    }

    #[cold]
    fn end_session(&mut self, cause: &ResetCause) {
        self.counters.faults += u64::from(cause.is_fault());
        self.queue.abandon();
        (self.guest, self.phase) = (Guest::default(), Phase::Draining);
        if let ResetCause::Restart = cause {
            // The new handshake has begun, so no other sign of it comes before its attributes.
            self.export.disk.submit(Request::measure(OWN_TAG));
        }
    }

    #[cold]
    fn greet(&mut self) {
        self.export.disk.submit(Request::measure(OWN_TAG));
        self.phase = Phase::Measuring;
    }

    #[inline]
    fn poll_disk(&mut self, cx: &mut Context) -> Activity {
        let activity = self.export.disk.poll(cx, &mut self.done);
        for completion in self.done.drain(..) {
            match (&self.phase, self.port.memory()) {
                (Phase::Syncing, _) => self.phase = Phase::Closed(completion.result),
                (_, Some(memory)) => self.queue.complete(completion, &mut self.export, memory),
                (_, None) => {}
            }
        }
        if let Some(error @ (DiskError::Io(_) | DiskError::NoSpace(_))) = self.queue.failure.take()
        {
            self.port.warn(cx.now(), format_args!("a request failed: {error}"));
        }
        let began =
            self.port.memory().is_some_and(|memory| self.queue.begin_job(&mut self.export, memory));
        activity | Activity::busy_if(began)
    }

    #[inline]
    fn answer_finished(&mut self, now: Instant) {
        while let Some(arrival) = self.queue.pop_finished() {
            match arrival {
                Arrival::End(ack) => self.port.send(Subtype::Ack, Body::Ring(ack)),
                Arrival::Request(request, origin) => {
                    self.counters.requests += 1;
                    self.counters.errors += u64::from(request.status != Status::OK);
                    match request.operation {
                        Operation::BREAD => self.counters.bytes_read += request.size,
                        Operation::BWRITE => self.counters.bytes_written += request.size,
                        _ => {}
                    }
                    if let Err(error) = self.guest.answer(&mut self.port, &request, origin) {
                        self.fail(now, error.into());
                    }
                }
            }
        }
    }

    /// Leaves a phase that waited for the disk to fall idle.
    #[inline]
    fn advance_phase(&mut self) -> Activity {
        let disk = &mut self.export.disk;
        self.phase = match self.phase {
            _ if disk.in_flight() > 0 || self.queue.len() > 0 => return Activity::Idle,
            Phase::Draining => {
                self.export.renew();
                Phase::Vacant
            }
            Phase::Measuring => Phase::Serving,
            // One that is shut out may not flush, and the holder's service syncs the same store.
            Phase::Closing if !disk.has_unflushed_changes() || !disk.has_access() => {
                Phase::Closed(Ok(()))
            }
            Phase::Closing => {
                disk.submit(Request::flush(OWN_TAG));
                Phase::Syncing
            }
            _ => return Activity::Idle,
        };
        Activity::Busy
    }
}

impl Task for Service {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        let mut message = std::mem::take(&mut self.message);
        self.bytes_in_batch = 0;
        let taken = (0..BATCH)
            .take_while(|_| {
                self.bytes_in_batch < BATCH_BYTES
                    && self.takes_input()
                    && self.take_input(cx, &mut message)
            })
            .count();
        self.message = message;
        let activity = Activity::busy_if(taken > 0) | self.poll_disk(cx);
        self.answer_finished(cx.now());
        activity | self.advance_phase() | self.port.flush(cx)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let port = match self.takes_input() {
            true if self.guest.is_walking() => Sleep::No,
            true => self.port.arm(cx),
            false => Sleep::Until(cx.now() + RETRY),
        };
        port.min(self.export.disk.arm(cx))
    }
}
