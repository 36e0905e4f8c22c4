//! The hypervisor, emulated between two processes with no broker.
//!
//! One `SOCK_SEQPACKET` socket is one channel. Each end hands the other two memfds: its real
//! memory, and a control page with the state that a hypervisor would keep for it. A hypercall
//! then runs in the caller's process, on those mappings. `docs/emulation.md` has the protocol.

mod calls;
mod closer;
mod control;
mod listener;
mod pages;
mod queues;
mod socket;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{Ordering, fence};

use closer::Foreign;
use control::{Control, Field};
pub(crate) use listener::connect;
pub use listener::{Incoming, Listener, dial};
use pages::MapIns;
use queues::{RxQueue, TxQueue};
use socket::{Received, Socket};

use crate::{
    ChannelState, Endpoint, Hangup, PAGE_SIZE, RealMemory, Region, Rights, SharedRegion, Status,
    Table, Wake, Window,
};

/// Where the memory that we make starts, as in a real guest. Not 0, so that nobody can mistake
/// an offset for an address.
const MEMORY_BASE: u64 = 0x8000_0000;
/// The most memory that a peer may make us map.
const MAX_MEMORY_SIZE: u64 = 64 << 30;
/// A map table entry has room for this many bits of address.
const ADDRESS_LIMIT: u64 = 1 << 56;
const MESSAGES_PER_BATCH: usize = 32;
const MAX_UNCLAIMED: usize = 4;

/// Two ends of one channel in this process, each with `memory_size` bytes of real memory.
pub fn pair(memory_size: usize) -> io::Result<(Emulated, Emulated)> {
    let (a, b) = socket::pair()?;
    let (mut a, mut b) =
        (Emulated::on_socket(a, memory_size)?, Emulated::on_socket(b, memory_size)?);
    a.take_wakeups().and(b.take_wakeups()).map_err(io::Error::other)?;
    Ok((a, b))
}

/// One end of an emulated channel. Its channel id is 0.
#[derive(Debug)]
pub struct Emulated {
    memory: RealMemory,
    negotiated: bool,
    tx: TxQueue,
    rx: RxQueue,
    map_table: Table,
    map_ins: MapIns,
    connection: Connection,
}

/// All that lasts only as long as one socket.
#[derive(Debug)]
struct Connection {
    socket: Socket,
    control: Control,
    /// Present from the peer's hello until it hangs up.
    peer: Option<Peer>,
    hangup: Option<Hangup>,
    /// The state of the peer's receive queue when we last reported on it. `None` forces a reset.
    reported_rx_state: Option<u64>,
    sleeps: u64,
    unclaimed: VecDeque<(u64, Foreign)>,
}

#[derive(Debug)]
struct Peer {
    memory: RealMemory,
    control: Control,

    /// The sleep that we last ended, so that each takes one wake-up.
    woken_sleep: u64,
    packets_taken: u64,
}

impl Emulated {
    /// An end with `memory_size` bytes of new memory, on a connected socket.
    pub fn on_socket(socket: OwnedFd, memory_size: usize) -> io::Result<Self> {
        Self::with_new_memory(Socket::unnamed(socket), memory_size)
    }

    fn with_new_memory(socket: Socket, memory_size: usize) -> io::Result<Self> {
        let (region, memfd) = SharedRegion::sealed(memory_size.next_multiple_of(PAGE_SIZE))?;
        Self::greet(socket, RealMemory::new(MEMORY_BASE, region), memfd.as_fd())
    }

    /// An end whose real memory is the caller's: `memory` is a mapping of the sealed `memfd`.
    pub fn with_memory(
        socket: OwnedFd,
        memory: RealMemory,
        memfd: BorrowedFd<'_>,
    ) -> io::Result<Self> {
        Self::greet(Socket::unnamed(socket), memory, memfd)
    }

    fn greet(socket: Socket, memory: RealMemory, memfd: BorrowedFd<'_>) -> io::Result<Self> {
        check_memory(memory.base(), memory.region().len() as u64).map_err(io::Error::other)?;
        let (connection, control_fd) = Connection::new(socket)?;
        connection.socket.send_hello(&memory, memfd, control_fd.as_fd())?;
        let (tx, rx, map_table) = Default::default();
        let map_ins = MapIns::above(&memory);
        Ok(Self { memory, negotiated: false, tx, rx, map_table, map_ins, connection })
    }

    /// Moves to a new socket and keeps the queues and the map table, as a domain does while its
    /// peer reboots. `memfd` is the one given to [`with_memory`](Self::with_memory).
    pub fn reconnect(&mut self, socket: OwnedFd, memfd: BorrowedFd<'_>) -> io::Result<()> {
        let (mut connection, control_fd) =
            Connection::new(self.connection.socket.successor(socket)?)?;
        // A caller that has not seen the old peer go down must see a reset.
        connection.reported_rx_state =
            self.connection.reported_rx_state.filter(|state| *state == 0);
        self.tx.note_taken(self.connection.peer.as_ref());
        self.tx.publish(&connection.control);
        self.rx.publish(&connection.control);
        connection.control.set_table(Field::MapTable, self.map_table);
        connection.socket.send_hello(&self.memory, memfd, control_fd.as_fd())?;
        self.connection = connection;
        Ok(())
    }

    /// The `len` bytes at an address that `mapin` gave.
    pub fn mapped(&self, address: u64, len: usize) -> Result<&Region, Status> {
        self.map_ins.at(address, len)
    }
}

fn check_memory(base: u64, size: u64) -> Result<(), &'static str> {
    if size == 0 || !(base | size).is_multiple_of(PAGE_SIZE as u64) {
        Err("the memory's address and size must be multiples of 8 KiB")
    } else if size > MAX_MEMORY_SIZE || base > ADDRESS_LIMIT - size {
        Err("the memory must be at most 64 GiB, and end below 2^56")
    } else {
        Ok(())
    }
}

impl Connection {
    fn new(socket: Socket) -> io::Result<(Self, OwnedFd)> {
        let (control, control_fd) = Control::new()?;

        Ok((
            Self {
                socket,
                control,
                peer: None,
                hangup: None,
                reported_rx_state: Some(0),
                sleeps: 0,
                unclaimed: VecDeque::new(),
            },
            control_fd,
        ))
    }

    fn receive_batch(&mut self) -> Result<bool, Hangup> {
        for _ in 0..MESSAGES_PER_BATCH {
            match (self.socket.receive()?, &self.peer) {
                (Received::Nothing, _) => return Ok(true),
                (Received::Hello { base, size, memory, control }, None) => {
                    let peer = Peer::map(base, size, &memory, &control);
                    self.peer = Some(peer.map_err(|why| Hangup::BadSetup(why.to_string()))?);
                    // It may have gone to sleep while we could not yet see that.
                    self.wake_peer(Wake::empty());
                }
                (_, None) | (Received::Hello { .. }, Some(_)) => {
                    return Err(Hangup::BadSetup("the hello must come first, and once".into()));
                }
                (Received::Resource { name, resource }, Some(_)) => {
                    self.unclaimed.push_front((name, resource));
                    self.unclaimed.truncate(MAX_UNCLAIMED);
                }
                (Received::WakeUp, Some(_)) => {}
            }
        }
        Ok(false)
    }

    /// Wakes the peer if it sleeps and asked for `event`. An empty one is a change of state.
    #[inline]
    fn wake_peer(&mut self, event: Wake) {
        let Some(peer) = &mut self.peer else { return };
        // Pairs with the fence in `arm`: either it sees our news, or we see it sleep.
        fence(Ordering::SeqCst);
        let sleep = peer.control.get(Field::Sleep);
        if sleep != peer.woken_sleep && Wake::from_bits_truncate(sleep as u8).contains(event) {
            peer.woken_sleep = sleep;
            self.socket.send_wakeup();
        }
    }

    #[inline]
    fn peer_rx_state(&self) -> u64 {
        self.peer.as_ref().map_or(0, |peer| peer.control.get(Field::RxState))
    }

    #[inline]
    fn report_state(&mut self) -> ChannelState {
        let state = self.peer_rx_state();
        let changes = self.reported_rx_state.replace(state).map(|reported| reported >> 1);
        match (state & 1 == 1, changes == Some(state >> 1)) {
            (false, _) => ChannelState::Down,
            (true, true) => ChannelState::Up,
            (true, false) => ChannelState::Reset,
        }
    }
}

impl Peer {
    fn map(base: u64, size: u64, memory: &Foreign, control: &Foreign) -> io::Result<Self> {
        check_memory(base, size).map_err(io::Error::other)?;
        let region =
            SharedRegion::map_sealed(memory.as_fd(), size.try_into().map_err(io::Error::other)?)?;
        Ok(Self {
            memory: RealMemory::new(base, region),
            control: Control::map(control.as_fd())?,

            woken_sleep: 0,
            packets_taken: 0,
        })
    }
}

impl Endpoint for Emulated {
    fn channel(&self) -> u64 {
        0
    }

    fn real_memory(&self) -> &RealMemory {
        &self.memory
    }

    fn can_map(&self) -> bool {
        true
    }

    fn window(&self, cookie: u64, len: usize, rights: Rights) -> Result<Window<'_>, Status> {
        self.peer()?.window(cookie, len as u64, rights)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.connection.socket.as_fd()
    }

    fn take_wakeups(&mut self) -> Result<bool, Hangup> {
        let connection = &mut self.connection;
        if let Some(hangup) = &connection.hangup {
            return Err(hangup.clone());
        }
        connection.receive_batch().inspect_err(|hangup| {
            self.tx.note_taken(connection.peer.take().as_ref());
            connection.hangup = Some(hangup.clone());
            connection.socket.shut_down();
        })
    }

    fn arm(&mut self, events: Wake) -> bool {
        let connection = &mut self.connection;
        connection.sleeps += 1;
        connection.control.set(Field::Sleep, connection.sleeps << 8 | u64::from(events.bits()));
        fence(Ordering::SeqCst);
        let changed = connection.reported_rx_state != Some(connection.peer_rx_state());
        let Some(peer) = &connection.peer else { return !changed };
        let packets = events.contains(Wake::PACKETS) && self.rx.has_packets(peer);
        let space = events.contains(Wake::SPACE) && self.tx.has_new_space(peer);
        !(changed || packets || space)
    }

    fn can_lend(&self) -> bool {
        true
    }

    fn lend(&mut self, name: u64, resource: BorrowedFd<'_>) -> io::Result<()> {
        self.connection.socket.send_resource(name, resource)
    }

    fn claim(&mut self, name: u64) -> Option<OwnedFd> {
        // The packet that names it travels in memory, and can overtake the socket.
        self.take_wakeups().ok()?;
        let unclaimed = &mut self.connection.unclaimed;
        let position = unclaimed.iter().position(|(lent, _)| *lent == name)?;
        unclaimed.remove(position).map(|(_, resource)| resource.take_over())
    }
}
