//! The played Xen, for `tools/fuzz`.

use std::os::unix::net::UnixStream;

use ldoms_hv::SharedRegion;
use ldoms_vdisk::Disk;
use ldoms_vio::reactor::{Activity, Reactor, Task};

use super::frontend::{FrontRing, Nodes};
use super::hypervisor::{Guest, Xen};
use super::{PATIENCE, World, plain};
use crate::xen::address::UnitAddress;
use crate::xen::backing::Volume;
use crate::xen::engine::{Engine, Phase, Protocol};
use crate::xen::hypervisor::PAGE;
use crate::xen::link::{Layout, Link};
use crate::xen::threads::{Bells, Doorbell};
use crate::xen::xenstore::{BY_PATH, Xenstore};
use crate::xen::{blkif, vscsi};

/// A connected device's data path on the caller's thread, with its frontend.
pub struct DataPath {
    reactor: Reactor,
    engine: Engine,
    guest: Guest,
    ring: FrontRing,
    /// The guest's first pages. All are granted, the last only for reading.
    pub memory: SharedRegion,
}

impl DataPath {
    /// How many pages [`memory`](Self::memory) has.
    pub const PAGES: usize = 16;

    /// A blkif device, which keeps up to `persistent_grants` pages mapped.
    pub fn block(disk: Disk, wide: bool, write_cache: bool, persistent_grants: usize) -> Self {
        let bell = Bells::new().unwrap().bell("vbd");
        let server =
            blkif::Server::negotiated(&bell, Volume::new(disk, PATIENCE), wide, write_cache);
        Self::connect(Box::new(server), bell, if wide { 112 } else { 108 }, persistent_grants)
    }

    /// A vscsiif host, whose LUNs count from 0.
    pub fn scsi(disks: impl IntoIterator<Item = Disk>) -> Self {
        let bell = Bells::new().unwrap().bell("vscsi");
        let mut server = vscsi::Server::new(&bell);
        for (lun, disk) in (0..).zip(disks) {
            let address = UnitAddress { channel: 0, target: 0, lun };
            server.add(address, Volume::new(disk, PATIENCE), true, true);
        }
        Self::connect(Box::new(server), bell, 252, 0)
    }

    fn connect(
        protocol: Box<dyn Protocol>,
        bell: Doorbell,
        slot_size: usize,
        persistent_grants: usize,
    ) -> Self {
        let xen = Xen::default();
        let guest = xen.guest(1);
        let pages = guest.grant(&[0; Self::PAGES * PAGE]);
        let ring = FrontRing::new(&guest, 1, slot_size);
        let queues = vec![(ring.pages.clone(), ring.port as u32)];
        let layout = Layout { queues, slot_size, persistent_grants };
        let mut engine = Engine::new(protocol, bell);
        engine.connect(Link::connect(&xen, guest.id, "fuzzed", &layout, false).unwrap());
        guest.protect(pages[Self::PAGES - 1]);
        // No read may land in the ring, or its responses could not be counted.
        guest.protect(ring.pages[0]);
        Self { reactor: Reactor::new().unwrap(), engine, memory: guest.pages(&pages), guest, ring }
    }

    /// Puts a request in the next slot, whether or not that is free.
    pub fn push(&mut self, request: &[u8]) {
        self.ring.push(request);
    }

    /// The ring's page.
    pub fn ring(&self) -> &SharedRegion {
        &self.ring.shared
    }

    /// Polls once, and arms if that found nothing to do.
    pub fn poll(&mut self) -> Activity {
        let turn = self.reactor.step(|cx| {
            let activity = self.engine.poll(cx);
            if activity == Activity::Idle {
                self.engine.arm(cx);
            }
            activity
        });
        turn.unwrap()
    }

    /// Disconnects, and says whether that left nothing in flight, mapped or bound.
    pub fn disconnect(&mut self) -> bool {
        self.engine.disconnect();
        self.engine.phase() == Phase::Down && self.guest.is_untouched()
    }
}

/// The xenstore client.
pub struct StoreClient(Xenstore);

impl StoreClient {
    /// A client on `stream`.
    pub fn on(stream: UnixStream) -> Self {
        Self(Xenstore::on(stream.into()))
    }

    /// Makes the call that `choice` selects, and says whether it succeeded.
    pub fn call(&mut self, choice: u8) -> bool {
        let store = &mut self.0;
        match choice % 9 {
            0 => store.read("/a").is_ok(),
            1 => store.list("/a").is_ok(),
            2 => store.write("/a", "b").is_ok(),
            3 => store.remove("/a").is_ok(),
            4 => store.make_directory("/a", 0, 1).is_ok(),
            5 => store.is_introduced(1).is_ok(),
            6 => store.transaction(|store| store.read("/a")).is_ok(),
            7 => store.watch("/a", BY_PATH).is_ok(),
            _ => store.take_events().is_ok(),
        }
    }

    /// Whether it has given up its connection.
    pub fn is_lost(&self) -> bool {
        self.0.is_lost()
    }
}

/// A whole backend on its threads, with one device. Dropping it checks that the backend ends, and
/// leaves nothing mapped or bound.
pub struct Bus {
    world: World,
    nodes: Nodes,
}

impl Bus {
    /// The guest has granted pages 0 to 3, and opened ports 0 to 3.
    pub fn new(scsi: bool) -> Self {
        let world = World::new();
        let guest = world.guest(1);
        (0..4).for_each(|_| drop(FrontRing::new(&guest, 1, 112)));
        let (address, device) = if scsi { ("0:0:0:0", "vscsi/0") } else { ("xvda", "vbd/51712") };
        world.attach(&guest, address, &plain("disk"));
        Self { nodes: Nodes::of(&world, &guest, device), world }
    }

    /// Writes or removes a node of the frontend's, and gives the backend a turn.
    pub fn change(&self, node: &str, value: Option<&str>) {
        match value {
            Some(value) => self.nodes.set(node, value),
            None => self.world.store.remove(&format!("{}/{node}", self.nodes.front)),
        }
        self.world.store.deliver_events();
        // The first call may be answered after a turn that began before the event came.
        (0..2).for_each(|_| drop(self.world.monitor().devices()));
    }

    /// A node of the backend's; empty if it is missing.
    pub fn backend_node(&self, node: &str) -> String {
        self.nodes.get(node)
    }
}
