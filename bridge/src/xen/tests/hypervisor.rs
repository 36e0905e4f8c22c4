//! A played Xen. A guest's grant reference is the number of its page.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard};

use ldoms_hv::{Region, SharedRegion};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::xen::hypervisor::{Direction, EventChannel, Grants, Hypervisor, PAGE, Span, pieces};

const PAGES: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct Xen(Arc<Mutex<BTreeMap<u16, Guest>>>);

impl Xen {
    pub(super) fn guest(&self, id: u16) -> Guest {
        let memory = || SharedRegion::anonymous(PAGES * PAGE).unwrap();
        let new = || Guest { id, memory: memory(), tables: Arc::default() };
        self.0.lock().unwrap().entry(id).or_insert_with(new).clone()
    }

    pub(super) fn is_untouched(&self) -> bool {
        self.0.lock().unwrap().values().all(Guest::is_untouched)
    }
}

impl Hypervisor for Xen {
    fn grants(&self, guest: u16) -> io::Result<Box<dyn Grants>> {
        Ok(Box::new(self.guest(guest)))
    }

    fn bind(&self, guest: u16, port: u32) -> io::Result<Box<dyn EventChannel>> {
        let (guest, port) = (self.guest(guest), port as usize);
        let event = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK)?);
        match guest.tables().ports.get_mut(port) {
            Some(free @ Port { bound: None, .. }) => {
                (free.bound, free.masked) = (Some(Arc::clone(&event)), false);
            }
            _ => return Err(io::ErrorKind::InvalidInput.into()),
        }
        Ok(Box::new(Binding { guest, port, event }))
    }
}

#[derive(Default)]
struct Tables {
    /// By page: whether it is granted for writing too.
    writable: Vec<bool>,
    /// A page is here once for each mapping.
    mapped: Vec<u32>,
    ports: Vec<Port>,
}

#[derive(Default)]
struct Port {
    bound: Option<Arc<EventFd>>,
    masked: bool,
    pending: bool,
    to_guest: u64,
    to_backend: u64,
}

impl Port {
    fn deliver(&mut self) {
        if let Some(event) = self.bound.as_ref().filter(|_| self.pending && !self.masked) {
            event.write(1).unwrap();
            (self.pending, self.masked, self.to_backend) = (false, true, self.to_backend + 1);
        }
    }
}

#[derive(Clone)]
pub(super) struct Guest {
    pub(super) id: u16,
    memory: SharedRegion,
    tables: Arc<Mutex<Tables>>,
}

impl Guest {
    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().unwrap()
    }

    /// Grants new pages, one after the other, that hold `bytes`.
    pub(super) fn grant(&self, bytes: &[u8]) -> Vec<u32> {
        let mut tables = self.tables();
        let pages = tables.writable.len()..tables.writable.len() + bytes.len().div_ceil(PAGE);
        tables.writable.resize(pages.end, true);
        self.memory.write(pages.start * PAGE, bytes).unwrap();
        pages.map(|page| page as u32).collect()
    }

    pub(super) fn protect(&self, page: u32) {
        self.tables().writable[page as usize] = false;
    }

    pub(super) fn pages(&self, pages: &[u32]) -> SharedRegion {
        assert!(pages.windows(2).all(|pair| pair[0] + 1 == pair[1]), "pages out of order");
        self.memory.part(pages[0] as usize * PAGE, pages.len() * PAGE).unwrap()
    }

    pub(super) fn read(&self, pages: &[u32]) -> Vec<u8> {
        let mut bytes = vec![0; pages.len() * PAGE];
        self.pages(pages).read(0, &mut bytes).unwrap();
        bytes
    }

    pub(super) fn is_mapped(&self, page: u32) -> bool {
        self.tables().mapped.contains(&page)
    }

    pub(super) fn is_untouched(&self) -> bool {
        let tables = self.tables();
        tables.mapped.is_empty() && tables.ports.iter().all(|port| port.bound.is_none())
    }

    pub(super) fn open_port(&self) -> usize {
        let mut tables = self.tables();
        tables.ports.push(Port::default());
        tables.ports.len() - 1
    }

    pub(super) fn signal(&self, port: usize) {
        let port = &mut self.tables().ports[port];
        port.pending = port.bound.is_some();
        port.deliver();
    }

    /// How many signals have reached the guest, and how many the backend.
    pub(super) fn signals(&self, port: usize) -> (u64, u64) {
        let port = &self.tables().ports[port];
        (port.to_guest, port.to_backend)
    }

    fn check(&self, page: u32, writing: bool) -> io::Result<()> {
        let allowed = self.tables().writable.get(page as usize).is_some_and(|&may| may || !writing);
        if allowed { Ok(()) } else { Err(io::ErrorKind::PermissionDenied.into()) }
    }
}

struct Mapping(Guest, Vec<u32>);

impl Drop for Mapping {
    fn drop(&mut self) {
        let mapped = &mut self.0.tables().mapped;
        for page in &self.1 {
            mapped.swap_remove(mapped.iter().position(|it| it == page).unwrap());
        }
    }
}

impl Grants for Guest {
    // Only a region with an owner of our own tells when it is dropped.
    #[allow(unsafe_code)]
    fn map(&mut self, grants: &[u32]) -> io::Result<SharedRegion> {
        grants.iter().try_for_each(|&page| self.check(page, true))?;
        if grants.windows(2).any(|pair| pair[0] + 1 != pair[1]) {
            return Err(io::Error::other("the played Xen maps only consecutive pages"));
        }
        self.tables().mapped.extend(grants);
        let (pages, owner) = (self.pages(grants), Mapping(self.clone(), grants.to_vec()));
        // SAFETY: the owner holds the guest's memory.
        Ok(unsafe { SharedRegion::from_raw(pages.as_ptr(), pages.len(), Arc::new(owner)) })
    }

    fn copy(&mut self, direction: Direction, spans: &[Span], local: &Region) -> io::Result<()> {
        for (span, ours) in pieces(spans, local) {
            self.check(span.grant(), direction == Direction::ToGuest)?;
            let theirs = self.pages(&[span.grant()]).part(span.offset(), span.len()).unwrap();
            match direction {
                Direction::ToGuest => theirs.copy_from(0, ours).unwrap(),
                Direction::FromGuest => ours.copy_from(0, &theirs).unwrap(),
            }
        }
        Ok(())
    }
}

struct Binding {
    guest: Guest,
    port: usize,
    event: Arc<EventFd>,
}

impl AsFd for Binding {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

impl EventChannel for Binding {
    fn notify(&mut self) {
        self.guest.tables().ports[self.port].to_guest += 1;
    }

    fn take(&mut self) -> bool {
        self.event.read().is_ok()
    }

    fn unmask(&mut self) {
        let port = &mut self.guest.tables().ports[self.port];
        port.masked = false;
        port.deliver();
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        self.guest.tables().ports[self.port].bound = None;
    }
}
