//! What the disks on one medium share: lost writes, and who may read and write.
//!
//! Rights change under a lock, and each change is published as two flags for every initiator, so
//! the data path only loads a flag.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::persistent::Persistent;
use crate::{Identity, Op};

static MEDIA: Mutex<BTreeMap<Identity, Weak<Medium>>> = Mutex::new(BTreeMap::new());

/// Locks a mutex whose data stays valid even if another holder panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tells initiators apart. None is ever reused.
pub(crate) type InitiatorId = u64;

bitflags::bitflags! {
    /// Events that an initiator has yet to hear of, most urgent first.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Attention: u8 {
        const RESET = 1;
        const RESERVATIONS_PREEMPTED = 2;
        const RESERVATIONS_RELEASED = 4;
        const REGISTRATIONS_PREEMPTED = 8;
        const CAPACITY_CHANGED = 16;
        const LUNS_CHANGED = 32;
        const MEDIUM_CHANGED = 64;
    }
}

#[derive(Default)]
struct Medium {
    lost_writes: AtomicBool,
    rights: Mutex<Rights>,
}

/// An initiator as the others see it. Each has cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Member {
    id: InitiatorId,
    alone: bool,
    read_denied: AtomicBool,
    write_denied: AtomicBool,
    writes_in_flight: AtomicUsize,
    attentions: AtomicU8,
}

impl Member {
    fn tell(&self, attention: Attention) {
        self.attentions.fetch_or(attention.bits(), SeqCst);
    }
}

/// Exclusive access, which is also what SCSI's RESERVE takes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Holder {
    pub(crate) id: InitiatorId,
    pub(crate) survives_reset: bool,
}

/// The reservations on a medium.
#[derive(Default)]
pub(crate) struct Rights {
    members: Vec<Arc<Member>>,
    /// While there is one, it alone decides who has access.
    pub(crate) holder: Option<Holder>,
    pub(crate) persistent: Persistent,
}

impl Rights {
    /// Whether an initiator other than `id` has exclusive access.
    pub(crate) fn is_held_against(&self, id: InitiatorId) -> bool {
        self.holder.is_some_and(|holder| holder.id != id)
    }

    pub(super) fn tell_all(&self, attention: Attention) {
        self.members.iter().for_each(|member| member.tell(attention));
    }

    fn publish(&mut self) {
        for member in &self.members {
            let (read_denied, write_denied) = match self.holder {
                Some(holder) => (holder.id != member.id, holder.id != member.id),
                None => self.persistent.bars(member.id),
            };
            member.read_denied.store(read_denied, SeqCst);
            member.write_denied.store(write_denied, SeqCst);
            let news = self.persistent.news.iter().filter(|(id, _)| *id == member.id);
            news.for_each(|(_, attention)| member.tell(*attention));
        }
        self.persistent.news.clear();
    }
}

/// One disk's membership of a medium.
pub(crate) struct Initiator {
    medium: Arc<Medium>,
    member: Arc<Member>,
}

impl Initiator {
    /// Joins the disks on medium `key`, unless they or we want to be `alone`.
    pub(super) fn join(key: Identity, alone: bool) -> io::Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let mut media = lock(&MEDIA);
        media.retain(|_, medium| medium.strong_count() > 0);
        let medium = media.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        media.insert(key, Arc::downgrade(&medium));

        let member = Arc::new(Member { id: NEXT_ID.fetch_add(1, SeqCst), alone, ..<_>::default() });
        let mut rights = lock(&medium.rights);
        if rights.members.iter().any(|other| alone || other.alone) {
            return Err(exclusive_clash());
        }
        rights.members.push(Arc::clone(&member));
        rights.publish();
        drop(rights);
        Ok(Self { medium, member })
    }

    /// Looks at the rights or changes them, given our id.
    pub(crate) fn with_rights<T>(&self, act: impl FnOnce(&mut Rights, InitiatorId) -> T) -> T {
        let mut rights = lock(&self.medium.rights);
        let result = act(&mut rights, self.member.id);
        rights.publish();
        result
    }

    /// Whether our rights allow `op`.
    #[inline]
    pub(crate) fn may(&self, op: Op) -> bool {
        match op {
            Op::Measure => true,
            Op::Read => !self.member.read_denied.load(SeqCst),
            _ => !self.member.write_denied.load(SeqCst),
        }
    }

    /// Admits a request, which must then be [ended](Self::end).
    #[inline]
    pub(super) fn begin(&self, op: Op) -> bool {
        // We count and then look; a preemptor denies and then reads the count. So either this
        // write is refused or the preemptor waits for it.
        if op.modifies() {
            self.member.writes_in_flight.fetch_add(1, SeqCst);
        }
        let allowed = self.may(op);
        if !allowed {
            self.end(op);
        }
        allowed
    }

    #[inline]
    pub(super) fn end(&self, op: Op) {
        if op.modifies() {
            self.member.writes_in_flight.fetch_sub(1, SeqCst);
        }
    }

    /// Whether an initiator that has lost the right to write still has a write in flight.
    pub(super) fn losers_are_writing(&self) -> bool {
        lock(&self.medium.rights).members.iter().any(|member| {
            member.write_denied.load(SeqCst) && member.writes_in_flight.load(SeqCst) > 0
        })
    }

    pub(crate) fn tell(&self, attention: Attention) {
        self.member.tell(attention);
    }

    /// Removes the most urgent of those `among` that this initiator has yet to hear of.
    #[inline]
    pub(crate) fn take_attention(&self, among: Attention) -> Option<Attention> {
        let pending = Attention::from_bits_truncate(self.member.attentions.load(SeqCst));
        let first = (pending & among).iter().next()?;
        self.member.attentions.fetch_and(!first.bits(), SeqCst);
        Some(first)
    }

    pub(super) fn record_lost_writes(&self) {
        self.medium.lost_writes.store(true, SeqCst);
    }

    pub(super) fn has_lost_writes(&self) -> bool {
        self.medium.lost_writes.load(SeqCst)
    }
}

impl Drop for Initiator {
    fn drop(&mut self) {
        self.with_rights(|rights, id| {
            rights.members.retain(|member| member.id != id);
            rights.holder.take_if(|holder| holder.id == id);
        });
    }
}

pub(crate) fn exclusive_clash() -> io::Error {
    let why = "this process already serves the disk, and one of the two exports is exclusive";
    io::Error::new(io::ErrorKind::ResourceBusy, why)
}
