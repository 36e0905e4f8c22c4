//! Keeps each call until it is answered: reconnects, fails over and resends.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use ldoms_hv::{Rights, SharedRegion};
use ldoms_vio::reactor::{Activity, Context, Sleep, Task};
use ldoms_vio::wire::{Body, DeviceClass, Subtype};
use ldoms_vio::{Config, Event, Port, ProtocolError, Refusal, ResetCause};

use super::call::{Answer, Call, check};
use super::probe::{self, Probe, Settings};
use super::slots::{EXPORT_CAPACITY, Slots};
use super::{ClientError, ClientOptions, DiskInfo, ScsiReply};
use crate::wire::{Operation, Status, V1_0, V1_2};

/// The most messages that one poll takes. A small batch gets new requests to the server while it
/// still has work.
const BATCH: usize = 8;
/// A disk has only so many kinds of news to tell before it runs a command.
const MAX_ATTENTIONS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Connecting,
    Probing(Probe),
    Open,
    /// This path has failed a request. The next is tried once nothing is in flight, so that no
    /// write on this one can land after a newer one.
    Leaving,
}

/// Counts the changes that a server acknowledged while it may have been caching them.
#[derive(Debug, Default)]
struct Cached {
    changes: u64,
    flushed: u64,
    lost: bool,
}

#[derive(Debug)]
pub(super) struct Engine {
    port: Port,
    pub(super) paths: usize,
    slots: Slots,
    phase: Phase,
    /// The disk, from the end of the first probing on.
    pub(super) info: Option<DiskInfo>,
    pub(super) settings: Settings,
    waiting: VecDeque<Call>,
    pub(super) answers: Vec<Answer>,
    cached: Cached,
    /// Memory that was lent on connections that have ended.
    spoilt: Vec<SharedRegion>,
    timeout: Option<Duration>,
    /// When to fail what is unanswered.
    deadline: Option<Instant>,
    /// How many attempts to connect have failed, and the last of them, until one succeeds.
    pub(super) failures: usize,
    pub(super) last_failure: Option<ClientError>,
    message: Vec<u8>,
}

impl Engine {
    pub(super) fn new(channel: &Path, options: &ClientOptions) -> Self {
        let mut config = Config::new(DeviceClass::DISK, V1_0..=options.protocol.clamp(V1_0, V1_2));
        config.link.export_capacity = EXPORT_CAPACITY;
        Self {
            port: Port::dial(channel, &options.failover, config),
            paths: 1 + options.failover.len(),
            slots: Slots::new(options.mode),
            phase: Phase::Connecting,
            info: None,
            settings: Settings { write_cache: options.write_cache, claim: None },
            waiting: VecDeque::new(),
            answers: Vec::new(),
            cached: Cached::default(),
            spoilt: Vec::new(),
            timeout: options.timeout,
            deadline: None,
            failures: 0,
            last_failure: None,
            message: Vec::new(),
        }
    }

    /// Accepts a call that is no longer than the disk's limit.
    #[inline]
    pub(super) fn submit(&mut self, call: Call) {
        self.waiting.push_back(call);
    }

    pub(super) fn lend_memory(&mut self, len: usize) -> Option<SharedRegion> {
        let memory = self.port.memory_mut().filter(|_| self.phase == Phase::Open)?;
        let export = memory.export(len, Rights::READ_WRITE).ok()?;
        let region = export.region().clone();
        self.slots.lent.push(export);
        Some(region)
    }

    #[inline]
    fn uses_spoilt_memory(&self, call: &Call) -> bool {
        self.spoilt
            .iter()
            .any(|spoilt| call.data.segments().iter().any(|data| spoilt.offset_of(data).is_some()))
    }

    /// The next poll comes from another loop.
    pub(super) fn moved(&mut self) {
        self.port.moved();
    }

    /// Notes what an operation has done to the write cache; `None` if we cannot tell.
    pub(super) fn set_write_cache(&mut self, known: Option<bool>) {
        self.info.iter_mut().for_each(|info| info.write_cache = known);
    }

    /// The error for a wait of `limit` that was in vain.
    pub(super) fn timed_out(&self, limit: Duration) -> ClientError {
        let silent = || format!("{}: the server does not answer", self.port.path().display());
        ClientError::Timeout(
            limit,
            self.last_failure.as_ref().map_or_else(silent, ToString::to_string),
        )
    }

    #[inline]
    fn take_event(&mut self, cx: &mut Context, message: &mut Vec<u8>) -> bool {
        match self.port.next(cx, &mut self.slots, message) {
            None => return false,
            Some(Event::Message(Subtype::Ack, ack)) => self.receive(cx.now(), &ack),
            Some(Event::Message(Subtype::Nack, Body::Ring(_) | Body::InBand { .. })) => {
                self.lose(cx.now(), ProtocolError::Refused("request").into());
            }
            Some(Event::Ready) => self.probe_after(cx.now(), None),
            Some(Event::Reset(cause)) => self.lose(cx.now(), cause),
            Some(_) => {}
        }
        true
    }

    #[inline]
    fn receive(&mut self, now: Instant, ack: &Body<'_>) {
        let Some((mut call, mut result)) = self.slots.receive(ack) else { return };
        let mut again = false;
        if call.checks_scsi_status {
            result = result.and_then(|reply| {
                let reply = ScsiReply::parse(&call.payload, &reply)?;
                again = reply.is_attention() && call.retries < MAX_ATTENTIONS;
                check(call.operation, reply.equivalent()).map(|()| reply.data)
            });
        }
        // Another path may still reach the storage. A failed flush has lost its data on all of them.
        let path_failed =
            matches!(result, Err(ClientError::Status(_, Status::EIO))) && call.moves_blocks();
        if path_failed && call.retries + 1 < self.paths {
            (again, self.phase) = (true, Phase::Leaving);
        }
        call.retries += usize::from(again);
        match self.phase {
            Phase::Probing(_) if again => self.slots.send(&mut self.port, call),
            Phase::Probing(probe) => {
                if let (Ok(reply), Some(info)) = (result, &mut self.slots.info) {
                    probe.learn(&reply, info);
                }
                self.probe_after(now, Some(probe));
            }
            _ if again => self.waiting.push_front(call),
            _ => self.finish(call, result),
        }
    }

    #[inline]
    fn finish(&mut self, call: Call, mut result: Result<Vec<u8>, ClientError>) {
        self.deadline = None;
        let may_be_cached = self.info.as_ref().is_none_or(|info| info.write_cache != Some(false));
        if call.modifies && may_be_cached && result.is_ok() {
            self.cached.changes += 1;
            if call.durable {
                return self.waiting.push_back(Call::flush(call.tag));
            }
        } else if call.operation == Operation::FLUSH {
            result = self.flushed(call.covers, result);
        } else if let (Operation::GET_CAPACITY, Ok(reply), Some(info)) =
            (call.operation, &result, &mut self.info)
        {
            Probe::Capacity.learn(reply, info);
        }
        self.answers.push(Answer { tag: call.tag, result });
    }

    fn flushed(
        &mut self,
        covers: u64,
        result: Result<Vec<u8>, ClientError>,
    ) -> Result<Vec<u8>, ClientError> {
        match result {
            _ if self.cached.lost => return Err(ClientError::LostWrites),
            // Solaris's client takes these to mean that there is nothing to flush.
            Err(ClientError::Status(_, status))
                if status.is_unsupported() || status == Status::EROFS => {}
            result => _ = result?,
        }
        self.cached.flushed = self.cached.flushed.max(covers);
        Ok(Vec::new())
    }

    #[cold]
    fn probe_after(&mut self, now: Instant, last: Option<Probe>) {
        let Some(info) = &self.slots.info else { return };
        if let Some((probe, call)) = Probe::next(last, info, &self.settings) {
            self.phase = Phase::Probing(probe);
            return self.slots.send(&mut self.port, call);
        }
        match probe::vet(info, self.info.as_ref()) {
            Err(why) => self.lose(now, ProtocolError::from(Refusal::new(why)).into()),
            Ok(()) => {
                if self.info.replace(info.clone()).is_some() {
                    self.port.warn(now, "connected again");
                }
                (self.phase, self.failures, self.last_failure) = (Phase::Open, 0, None);
            }
        }
    }

    #[cold]
    fn lose(&mut self, now: Instant, cause: ResetCause) {
        if self.info.is_some() && (self.failures == 0 || cause.is_fault()) {
            self.port.warn(now, format_args!("{cause}; connecting again"));
        }
        // The port has dropped its connection by itself after the other causes.
        if let ResetCause::Protocol(_) = cause {
            self.port.hang_up(now);
        }
        self.failures += 1;
        self.last_failure = Some(ClientError::Connect(self.port.path().into(), cause));
        self.forget_connection();
    }

    fn forget_connection(&mut self) {
        let was_probing = matches!(self.phase, Phase::Probing(_));
        self.spoilt.extend(self.slots.lent.iter().map(|lent| lent.region().clone()));
        for call in self.slots.reset().rev().filter(|_| !was_probing) {
            self.waiting.push_front(call);
        }
        self.cached.lost |= self.cached.changes > self.cached.flushed;
        self.phase = Phase::Connecting;
    }

    #[inline]
    fn send_waiting(&mut self) -> Activity {
        let mut activity = Activity::Idle;
        while self.phase == Phase::Open
            && self.slots.has_room()
            && let Some(mut call) = self.waiting.pop_front()
        {
            call.covers = self.cached.changes;
            if self.uses_spoilt_memory(&call) {
                self.answers.push(Answer { tag: call.tag, result: Err(ClientError::LostMemory) });
            } else {
                self.slots.send(&mut self.port, call);
            }
            activity = Activity::Busy;
        }
        activity
    }

    #[inline]
    fn check_deadline(&mut self, now: Instant) -> Activity {
        let in_use =
            matches!(self.phase, Phase::Open | Phase::Leaving) && self.slots.in_flight() > 0;
        let Some(limit) = self.timeout.filter(|_| in_use || !self.waiting.is_empty()) else {
            return Activity::Idle;
        };
        if now < *self.deadline.get_or_insert_with(|| now + limit) {
            return Activity::Idle;
        }
        if self.phase != Phase::Connecting {
            self.port.hang_up(now);
            self.forget_connection();
        }
        while let Some(Call { tag, .. }) = self.waiting.pop_front() {
            self.answers.push(Answer { tag, result: Err(self.timed_out(limit)) });
        }
        self.deadline = None;
        Activity::Busy
    }
}

impl Task for Engine {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        let mut message = std::mem::take(&mut self.message);
        let sent = self.send_waiting() | self.port.flush(cx);
        let taken = (0..BATCH).take_while(|_| self.take_event(cx, &mut message)).count();
        self.message = message;
        if self.phase == Phase::Leaving && self.slots.in_flight() == 0 {
            self.port.warn(cx.now(), "a request failed; trying the next channel");
            self.port.hang_up(cx.now());
            self.forget_connection();
        }
        sent | Activity::busy_if(taken > 0) | self.check_deadline(cx.now()) | self.port.flush(cx)
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let can_send =
            self.phase == Phase::Open && self.slots.has_room() && !self.waiting.is_empty();
        if can_send { Sleep::No } else { self.port.arm(cx).min(self.deadline.into()) }
    }
}
