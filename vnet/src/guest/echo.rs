//! TCP echo (RFC 862): the service, and a client that checks what comes back.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use smoltcp::iface::SocketSet;
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};

use super::Guest;
use crate::Error;

const PORT: u16 = 7;
/// Connections served at once.
const CONNECTIONS: usize = 16;
const BUFFER: usize = 256 << 10;
/// A peer that is silent for this long is given up.
const TIMEOUT: Duration = Duration::from_secs(30);
/// A prime, so that data shifted by any number of segments differ.
const PATTERN_LEN: usize = 65_521;

/// Data that went to an echo service and came back unchanged.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Transfer {
    /// The bytes in each direction.
    pub bytes: u64,
    /// From the connection's start to the last byte.
    pub elapsed: Duration,
}

impl Transfer {
    /// The rate of each direction.
    pub fn bits_per_second(&self) -> f64 {
        self.bytes as f64 * 8.0 / self.elapsed.as_secs_f64()
    }
}

fn new_socket() -> Socket<'static> {
    let mut socket =
        Socket::new(SocketBuffer::new(vec![0; BUFFER]), SocketBuffer::new(vec![0; BUFFER]));
    socket.set_nagle_enabled(false);
    socket.set_ack_delay(None);
    socket
}

#[derive(Debug)]
pub(super) struct Service(Vec<smoltcp::iface::SocketHandle>);

impl Service {
    pub(super) fn new(sockets: &mut SocketSet<'static>) -> Self {
        Self((0..CONNECTIONS).map(|_| sockets.add(new_socket())).collect())
    }

    pub(super) fn poll(&self, sockets: &mut SocketSet<'static>) {
        let mut chunk = [0; 4096];
        for &handle in &self.0 {
            let socket: &mut Socket = sockets.get_mut(handle);
            if socket.state() == State::Closed {
                socket.listen(PORT).expect("a closed socket can listen");
            }
            watch_for_silence(socket);
            while socket.can_recv() && socket.can_send() {
                let room = chunk.len().min(socket.send_capacity() - socket.send_queue());
                let len = socket.recv_slice(&mut chunk[..room]).unwrap_or(0);
                let _ = socket.send_slice(&chunk[..len]);
            }
            if socket.state() == State::CloseWait && !socket.can_recv() {
                socket.close();
            }
        }
    }
}

/// Frees the socket of a peer that has vanished.
fn watch_for_silence(socket: &mut Socket<'_>) {
    if socket.is_active() != socket.timeout().is_some() {
        let timeout = socket.is_active().then_some(TIMEOUT);
        socket.set_timeout(timeout.map(Into::into));
        socket.set_keep_alive(timeout.map(|timeout| (timeout / 3).into()));
    }
}

/// An endless stream of test data, and a place in it.
struct Stream<'a> {
    pattern: &'a [u8],
    position: u64,
    end: u64,
}

impl Stream<'_> {
    fn next(&mut self, at_most: usize) -> &[u8] {
        let rest = &self.pattern[(self.position % PATTERN_LEN as u64) as usize..];
        let len = (rest.len().min(at_most) as u64).min(self.end - self.position);
        self.position += len;
        &rest[..len as usize]
    }

    fn is_done(&self) -> bool {
        self.position == self.end
    }

    fn send(&mut self, socket: &mut Socket<'_>) {
        while socket.can_send() && !self.is_done() {
            let _ = socket.send_slice(self.next(socket.send_capacity() - socket.send_queue()));
        }
    }

    /// False if what has arrived is not the stream's next bytes.
    fn check(&mut self, socket: &mut Socket<'_>) -> bool {
        let mut intact = true;
        while intact && socket.can_recv() && !self.is_done() {
            let compare = |arrived: &mut [u8]| {
                let expected = self.next(arrived.len());
                (expected.len(), arrived.starts_with(expected))
            };
            intact = socket.recv(compare) == Ok(true);
        }
        intact
    }
}

impl Guest {
    /// Sends `bytes` of data through the TCP echo service of `target`, and checks each byte.
    pub fn echo(&mut self, target: IpAddr, bytes: u64) -> Result<Transfer, Error> {
        self.check_target(target)?;
        let (local_port, mut socket) = (0xc000 | self.next_ident(), new_socket());
        let stack = self.driver.face_mut();
        let connected = socket.connect(stack.interface.context(), (target, PORT), local_port);
        connected.map_err(|_| Error::Exchange {
            target,
            problem: "this address takes no connections",
        })?;
        socket.set_timeout(Some(TIMEOUT.into()));
        socket.set_keep_alive(Some((TIMEOUT / 3).into()));
        let handle = stack.sockets.add(socket);

        let pattern: Vec<u8> =
            (0..PATTERN_LEN as u32).map(|n| (n.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
        let [mut sent, mut received] =
            [(); 2].map(|()| Stream { pattern: &pattern, position: 0, end: bytes });
        let (start, mut intact) = (Instant::now(), true);
        let outcome = self.driver.run_until(None, |stack| {
            let socket: &mut Socket = stack.sockets.get_mut(handle);
            sent.send(socket);
            intact = received.check(socket);
            !intact
                || received.is_done()
                || !socket.is_active()
                || socket.state() == State::CloseWait
        });
        let elapsed = start.elapsed();

        self.driver.face_mut().sockets.get_mut::<Socket>(handle).close();
        let limit = Instant::now() + Duration::from_secs(1);
        let _ = self
            .driver
            .run_until(Some(limit), |stack| !stack.sockets.get::<Socket>(handle).is_open());
        self.driver.face_mut().sockets.remove(handle);
        outcome?;
        match (intact, received.is_done()) {
            (true, true) => Ok(Transfer { bytes, elapsed }),
            (false, _) => {
                Err(Error::Exchange { target, problem: "the echoed data differ from those sent" })
            }
            (true, false) => {
                Err(Error::Exchange { target, problem: "TCP port 7 refused, closed or timed out" })
            }
        }
    }
}
