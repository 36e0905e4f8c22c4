//! Grants that stay mapped from one request to the next.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use ldoms_hv::SharedRegion;

use crate::xen::hypervisor::{Grants, Span};

/// How many more pages all devices together may map. Each is a mapping, of which Linux allows a
/// process 65530 by default, and a process that has none left cannot allocate memory.
static ALLOWANCE: AtomicUsize = AtomicUsize::new(32768);

/// One page of the allowance.
struct Permit(());

impl Permit {
    fn take() -> Option<Self> {
        let less = |left: usize| left.checked_sub(1);
        ALLOWANCE.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less).ok().map(|_| Self(()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        ALLOWANCE.fetch_add(1, Ordering::Relaxed);
    }
}

struct Mapped {
    permit: Permit,
    page: SharedRegion,
    /// How many spans of requests in flight lie in it.
    users: usize,
    last_use: u64,
}

/// Never more than `capacity` pages are mapped, those in use included.
pub(super) struct PersistentGrants {
    mapped: HashMap<u32, Mapped>,
    capacity: usize,
    clock: u64,
}

impl PersistentGrants {
    pub(super) fn new(capacity: usize) -> Self {
        Self { mapped: HashMap::new(), capacity, clock: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.mapped.len()
    }

    /// The span's memory, until it is [released](Self::release). `None` if it cannot be mapped.
    pub(super) fn hold(&mut self, grants: &mut dyn Grants, span: Span) -> Option<SharedRegion> {
        if !self.mapped.contains_key(&span.grant()) {
            let permit = self.make_room()?;
            let page = grants.map(&[span.grant()]).ok()?;
            self.mapped.insert(span.grant(), Mapped { permit, page, users: 0, last_use: 0 });
        }
        let mapped = self.mapped.get_mut(&span.grant())?;
        let piece = mapped.page.part(span.offset(), span.len()).ok()?;
        self.clock += 1;
        (mapped.users, mapped.last_use) = (mapped.users + 1, self.clock);
        Some(piece)
    }

    pub(super) fn release(&mut self, spans: &[Span]) {
        for span in spans {
            self.mapped.get_mut(&span.grant()).expect("a page in use stays mapped").users -= 1;
        }
    }

    /// May unmap the least recently used page. Searching for it costs less than unmapping it does.
    fn make_room(&mut self) -> Option<Permit> {
        (self.mapped.len() < self.capacity).then(Permit::take).flatten().or_else(|| {
            let idle = self.mapped.iter().filter(|(_, mapped)| mapped.users == 0);
            let (&oldest, _) = idle.min_by_key(|(_, mapped)| mapped.last_use)?;
            self.mapped.remove(&oldest).map(|mapped| mapped.permit)
        })
    }
}
