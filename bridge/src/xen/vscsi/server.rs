//! Carries vscsiif's requests to the disk core's SCSI target.

use std::collections::BTreeMap;

use ldoms_vdisk::scsi::{self, Data, LogicalUnit};
use ldoms_vdisk::{Buffers, Completion, Disk};
use ldoms_vio::reactor::{Activity, Context, Sleep};
use zerocopy::{FromBytes, IntoBytes};

use super::wire::{self, Request, Response, Segment};
use crate::xen::address::UnitAddress;
use crate::xen::backing::Volume;
use crate::xen::engine::Protocol;
use crate::xen::hypervisor::Direction;
use crate::xen::link::{Intake, Link};
use crate::xen::memory::{Setback, Transfer};
use crate::xen::threads::Doorbell;

/// The most segments of a command that lists them in granted pages.
pub(super) const MAX_SEGMENTS: usize = 256;
/// A host has one ring.
const QUEUE: usize = 0;

struct Unit {
    volume: Volume,
    logic: LogicalUnit,
    /// The setting that the control thread has been told of.
    write_cache: bool,
    /// It takes no more commands, and is removed after its last.
    leaving: bool,
}

/// A command in flight. Tags rise, so a lower one is an earlier command's.
struct Command {
    tag: u64,
    rqid: u16,
    address: UnitAddress,
    direction: Direction,
    transfer: Transfer,
    len: usize,
}

/// An abort or a reset. I/O cannot be called back, so it waits for the commands that it concerns.
struct Management {
    rqid: u16,
    address: UnitAddress,
    /// The first tag that is later than it.
    horizon: u64,
    /// The command to abort; `None` for a reset.
    victim: Option<u16>,
}

impl Management {
    fn waits_for(&self, command: &Command) -> bool {
        let named = self.victim.is_none_or(|rqid| rqid == command.rqid);
        named && command.address == self.address && command.tag < self.horizon
    }
}

/// The ring has 16 slots, which bounds both lists.
pub(in crate::xen) struct Server {
    units: BTreeMap<UnitAddress, Unit>,
    commands: Vec<Command>,
    waiting: Vec<Management>,
    next_tag: u64,
    done: Vec<Completion>,
    ended: Vec<scsi::Response>,
    bell: Doorbell,
}

impl Server {
    pub(in crate::xen) fn new(bell: &Doorbell) -> Self {
        let (units, commands, waiting, done, ended) = Default::default();
        Self { units, commands, waiting, next_tag: 0, done, ended, bell: bell.clone() }
    }

    /// Adds a unit whose write cache starts as `default`, and is `write_cache` now.
    pub(in crate::xen) fn add(
        &mut self,
        address: UnitAddress,
        volume: Volume,
        default: bool,
        write_cache: bool,
    ) {
        let mut luns = self.luns_beside(address);
        luns.insert(luns.partition_point(|&lun| lun < address.lun), address.lun);
        self.tell_luns(address, &luns);
        let mut logic = LogicalUnit::new(&volume.disk, default).with_luns(&luns);
        logic.set_write_cache(write_cache);
        self.units.insert(address, Unit { volume, logic, write_cache, leaving: false });
    }

    /// Gives a unit's disk back or, if it has commands in flight, rings after the last.
    pub(super) fn remove(&mut self, address: UnitAddress) -> Option<Disk> {
        let unit = self.units.get_mut(&address)?;
        unit.leaving = true;
        let idle = unit.logic.in_flight() == 0;
        self.tell_luns(address, &self.luns_beside(address));
        idle.then(|| self.units.remove(&address))?.map(|unit| unit.volume.disk)
    }

    /// Whether a unit caches writes. The bell rings when the guest changes that.
    pub(super) fn write_cache(&self, address: UnitAddress) -> Option<bool> {
        self.units.get(&address).map(|unit| unit.write_cache)
    }

    /// Forgets the settings of a frontend that has gone.
    pub(super) fn forget_frontend(&mut self) {
        self.units.values_mut().for_each(|unit| unit.logic.forget_initiator(&mut unit.volume.disk));
    }

    fn luns_beside(&self, address: UnitAddress) -> Vec<u16> {
        let present =
            self.units.iter().filter(|(at, unit)| at.shares_target(address) && !unit.leaving);
        present.map(|(at, _)| at.lun).collect()
    }

    fn tell_luns(&mut self, address: UnitAddress, luns: &[u16]) {
        for (_, unit) in self.units.iter_mut().filter(|(at, _)| at.shares_target(address)) {
            unit.logic.set_luns(&unit.volume.disk, luns);
        }
    }

    fn command(&mut self, link: &mut Link, request: &Request) -> Result<(), Setback> {
        let cdb = request.cmnd.get(..request.cmd_len.into());
        let cdb = cdb.ok_or(Setback::Malformed("its CDB is too long"))?;
        let direction = match (request.sc_data_direction, request.nr_segments) {
            (wire::TO_DEVICE, _) => Direction::FromGuest,
            (wire::FROM_DEVICE, _) | (wire::NO_DATA, 0) => Direction::ToGuest,
            _ => return Err(Setback::Malformed("its data has no direction")),
        };
        let (transfer, buffers) = reach(link, direction, request)?;
        let (tag, rqid, address) = (self.next_tag, request.rqid.get(), request.address());
        self.next_tag += 1;
        self.commands.push(Command { tag, rqid, address, direction, transfer, len: buffers.len() });

        let data =
            if direction == Direction::ToGuest { Data::In(buffers) } else { Data::Out(buffers) };
        let ending = match self.units.get_mut(&address).filter(|unit| !unit.leaving) {
            Some(unit) => unit.logic.submit(&mut unit.volume.disk, tag, cdb, data),
            None => {
                Some(scsi::Response::for_absent_unit(tag, cdb, data, &self.luns_beside(address)))
            }
        };
        ending.inspect(|ending| self.finish(link, ending));
        Ok(())
    }

    fn finish(&mut self, link: &mut Link, ending: &scsi::Response) {
        let position = self.commands.iter().position(|command| command.tag == ending.tag);
        let Command { rqid, address, direction, transfer, len, .. } =
            self.commands.swap_remove(position.expect("a command ends once"));
        ending.error.as_ref().inspect(|error| link.note_failure(error));
        match direction {
            Direction::ToGuest => link.counters.bytes_read += ending.transferred as u64,
            Direction::FromGuest => link.counters.bytes_written += ending.transferred as u64,
        }
        match link.memory.finish(transfer, ending.transferred) {
            Ok(()) => link.respond(QUEUE, Response::of_command(rqid, ending, len).as_bytes()),
            Err(setback) => reject(link, rqid, &setback),
        }
        if self.units.get(&address).is_some_and(|unit| unit.leaving) {
            self.bell.ring();
        }
    }

    fn answer_management(&mut self, link: &mut Link) {
        let is_due =
            |it: &mut Management| !self.commands.iter().any(|command| it.waits_for(command));
        for Management { rqid, address, victim, .. } in self.waiting.extract_if(.., is_due) {
            let result = self.units.get_mut(&address).map_or(wire::MANAGEMENT_FAILED, |unit| {
                if victim.is_none() {
                    unit.logic.reset(&mut unit.volume.disk);
                }
                wire::MANAGEMENT_DONE
            });
            link.respond(QUEUE, Response::new(rqid, result).as_bytes());
        }
    }
}

fn reject(link: &mut Link, rqid: u16, setback: &Setback) {
    link.note_failure(setback);
    link.respond(QUEUE, Response::new(rqid, wire::HOST_ERROR).as_bytes());
}

/// The memory of a command's segments. A list in granted pages is copied once, like the request.
fn reach(
    link: &mut Link,
    direction: Direction,
    request: &Request,
) -> Result<(Transfer, Buffers), Setback> {
    const TOO_MANY: Setback = Setback::Malformed("it has too many segments");
    let count = usize::from(request.nr_segments & !wire::LISTED);
    let mut segments = request.seg.get(..count).ok_or(TOO_MANY)?;
    let mut fetched;
    if request.nr_segments & wire::LISTED != 0 {
        if segments.iter().any(|piece| piece.len() % size_of::<Segment>() != 0) {
            return Err(Setback::Malformed("a piece of its segment list holds part of a segment"));
        }
        fetched = [Segment::default(); MAX_SEGMENTS];
        let count = segments.iter().map(Segment::len).sum::<usize>() / size_of::<Segment>();
        let list = fetched.get_mut(..count).ok_or(TOO_MANY)?;
        link.memory.fetch(segments.iter().map(Segment::span), list.as_mut_bytes())?;
        segments = list;
    }
    link.counters.most_segments = link.counters.most_segments.max(segments.len());
    link.memory.begin(direction, segments.iter().map(Segment::span))
}

impl Protocol for Server {
    fn start(&mut self, link: &mut Link, _queue: usize, slot: &[u8]) -> Intake {
        let request = Request::read_from_bytes(slot).expect("a slot holds a request");
        let rqid = request.rqid.get();
        let result = match request.act {
            wire::COMMAND => self.command(link, &request),
            // Both still carry the CDB and the direction of an old command.
            wire::ABORT | wire::RESET => {
                let victim = (request.act == wire::ABORT).then_some(request.ref_rqid.get());
                let (address, horizon) = (request.address(), self.next_tag);
                self.waiting.push(Management { rqid, address, horizon, victim });
                self.answer_management(link);
                Ok(())
            }
            _ => Err(Setback::Malformed("its action is unknown")),
        };
        match result {
            Ok(()) => {}
            Err(Setback::Later) => return Intake::Later,
            Err(setback) => reject(link, rqid, &setback),
        }
        Intake::Taken
    }

    fn poll(&mut self, cx: &mut Context, link: Option<&mut Link>) -> Activity {
        let mut activity = Activity::Idle;
        for Unit { volume, logic, write_cache, .. } in self.units.values_mut() {
            activity |= volume.poll(cx, &mut self.done);
            self.ended
                .extend(self.done.drain(..).filter_map(|it| logic.resume(&mut volume.disk, it)));
            if std::mem::replace(write_cache, logic.write_cache()) != logic.write_cache() {
                self.bell.ring();
            }
        }
        if let Some(link) = link {
            let mut ended = std::mem::take(&mut self.ended);
            ended.drain(..).for_each(|ending| self.finish(link, &ending));
            self.ended = ended;
            self.answer_management(link);
        }
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        self.units.values_mut().map(|unit| unit.volume.arm(cx)).min().unwrap_or(Sleep::Forever)
    }

    fn is_idle(&self) -> bool {
        self.commands.is_empty() && self.waiting.is_empty()
    }
}
