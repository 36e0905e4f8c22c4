//! The rules of persistent reservations, as in SPC-4, section 5.13.

use super::medium::{Attention, InitiatorId};

/// Registrations outlive their disks, so their number needs a bound.
const MAX_REGISTRATIONS: usize = 256;

/// A reservation's type, by its code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Kind(u8);

impl Kind {
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        matches!(code, 1 | 3 | 5..=8).then_some(Self(code))
    }

    pub(crate) fn code(self) -> u8 {
        self.0
    }

    /// "Exclusive access", as against "write exclusive".
    fn bars_reading(self) -> bool {
        matches!(self.0, 3 | 6 | 8)
    }

    /// "Registrants only" or "all registrants".
    fn admits_registrants(self) -> bool {
        self.0 >= 5
    }

    /// "All registrants": each of them is a holder.
    pub(crate) fn is_collective(self) -> bool {
        self.0 >= 7
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    Conflict,
    /// A release named another type than the reservation has.
    WrongKind,
    /// A preemption named no key.
    ZeroKey,
    Full,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Registration {
    pub(crate) id: InitiatorId,
    pub(crate) key: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Persistent {
    pub(crate) generation: u32,
    pub(crate) registrations: Vec<Registration>,
    /// Who took the reservation, and its type.
    pub(crate) reservation: Option<(InitiatorId, Kind)>,
    /// What others have yet to be told.
    pub(super) news: Vec<(InitiatorId, Attention)>,
}

impl Persistent {
    pub(crate) fn key_of(&self, id: InitiatorId) -> Option<u64> {
        self.registrations.iter().find(|entry| entry.id == id).map(|entry| entry.key)
    }

    /// The type of the reservation, if `id` holds it.
    pub(crate) fn held_by(&self, id: InitiatorId) -> Option<Kind> {
        let (taker, kind) = self.reservation?;
        (if kind.is_collective() { self.key_of(id).is_some() } else { taker == id }).then_some(kind)
    }

    /// Whether `id` is barred from reading, and from writing.
    pub(super) fn bars(&self, id: InitiatorId) -> (bool, bool) {
        let Some((_, kind)) = self.reservation else { return (false, false) };
        let admitted =
            self.held_by(id).is_some() || (kind.admits_registrants() && self.key_of(id).is_some());
        (!admitted && kind.bars_reading(), !admitted)
    }

    /// Registers or changes a key; a key of zero unregisters.
    pub(crate) fn register(&mut self, id: InitiatorId, key: u64) -> Result<(), Refusal> {
        match self.registrations.iter().position(|entry| entry.id == id) {
            Some(position) if key != 0 => self.registrations[position].key = key,
            Some(position) => {
                let is_last = self.registrations.len() == 1;
                if self.held_by(id).is_some_and(|kind| is_last || !kind.is_collective()) {
                    self.end_reservation(id);
                }
                self.registrations.remove(position);
            }
            None if key == 0 => {}
            None if self.registrations.len() == MAX_REGISTRATIONS => return Err(Refusal::Full),
            None => self.registrations.push(Registration { id, key }),
        }
        self.advance()
    }

    pub(crate) fn reserve(&mut self, id: InitiatorId, kind: Kind) -> Result<(), Refusal> {
        self.reservation.get_or_insert((id, kind));
        if self.held_by(id) == Some(kind) { Ok(()) } else { Err(Refusal::Conflict) }
    }

    pub(crate) fn release(&mut self, id: InitiatorId, kind: Kind) -> Result<(), Refusal> {
        match self.held_by(id) {
            Some(held) if held != kind => return Err(Refusal::WrongKind),
            Some(_) => self.end_reservation(id),
            None => {}
        }
        Ok(())
    }

    pub(crate) fn clear(&mut self, id: InitiatorId) -> Result<(), Refusal> {
        self.tell_others(id, Attention::RESERVATIONS_PREEMPTED);
        self.registrations.clear();
        self.reservation = None;
        self.advance()
    }

    /// Removes the others who have key `victim`, and takes the reservation if it was theirs.
    pub(crate) fn preempt(
        &mut self,
        id: InitiatorId,
        victim: u64,
        kind: Kind,
    ) -> Result<(), Refusal> {
        let taken = self.reservation.filter(|&(taker, old)| match old.is_collective() {
            true => victim == 0,
            false => self.key_of(taker) == Some(victim),
        });
        if taken.is_none() && victim == 0 {
            return Err(Refusal::ZeroKey);
        }
        let is_named = |entry: &Registration| victim == 0 || entry.key == victim;
        if !self.registrations.iter().any(is_named) {
            return Err(Refusal::Conflict);
        }
        let removed = self.registrations.extract_if(.., |entry| entry.id != id && is_named(entry));
        self.news.extend(removed.map(|entry| (entry.id, Attention::REGISTRATIONS_PREEMPTED)));
        if let Some((_, old)) = taken {
            self.reservation = Some((id, kind));
            if old != kind {
                self.tell_others(id, Attention::RESERVATIONS_RELEASED);
            }
        }
        self.advance()
    }

    fn end_reservation(&mut self, id: InitiatorId) {
        if self.reservation.take().is_some_and(|(_, kind)| kind.admits_registrants()) {
            self.tell_others(id, Attention::RESERVATIONS_RELEASED);
        }
    }

    fn tell_others(&mut self, id: InitiatorId, attention: Attention) {
        let others = self.registrations.iter().filter(|entry| entry.id != id);
        self.news.extend(others.map(|entry| (entry.id, attention)));
    }

    fn advance(&mut self) -> Result<(), Refusal> {
        self.generation = self.generation.wrapping_add(1);
        Ok(())
    }
}
