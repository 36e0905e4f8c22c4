//! ICMP echo.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use smoltcp::socket::icmp::{Endpoint, PacketBuffer, PacketMetadata, Socket};
use smoltcp::wire::Icmpv4Packet;

use super::Guest;
use crate::Error;

const HEADER_LEN: usize = 8;
const IPV4_TYPES: [u8; 2] = [8, 0];
const IPV6_TYPES: [u8; 2] = [128, 129];

impl Guest {
    /// Sends one echo request with `size` bytes of data, and waits for the same data to come back.
    ///
    /// It returns the round trip's time, or `None` once `timeout` has passed.
    pub fn ping(
        &mut self,
        target: IpAddr,
        size: usize,
        timeout: Duration,
    ) -> Result<Option<Duration>, Error> {
        self.check_target(target)?;
        let ip_header = if target.is_ipv4() { 20 } else { 40 };
        if size > usize::from(self.agreement.mtu().get()) - ip_header - HEADER_LEN {
            return Err(Error::Exchange {
                target,
                problem: "the ping does not fit in the MTU; make it smaller",
            });
        }
        let [request_type, reply_type] = if target.is_ipv4() { IPV4_TYPES } else { IPV6_TYPES };
        let ident = self.next_ident();
        let mut request = vec![request_type, 0, 0, 0];
        request.extend([ident, 1].iter().flat_map(|word| word.to_be_bytes()));
        request.extend((0..size).map(|index| index as u8));
        if target.is_ipv4() {
            Icmpv4Packet::new_unchecked(&mut request).fill_checksum();
        }

        let buffer =
            || PacketBuffer::new(vec![PacketMetadata::EMPTY; 4], vec![0; 4 * request.len()]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.bind(Endpoint::Ident(ident)).expect("a new socket can be bound");
        socket.send_slice(&request, target.into()).expect("the buffer holds the request");
        let handle = self.driver.face_mut().sockets.add(socket);

        let start = Instant::now();
        let answered = self.driver.run_until(Some(start + timeout), |stack| {
            let socket: &mut Socket = stack.sockets.get_mut(handle);
            let is_reply = |(reply, source): (&[u8], _)| {
                source == target.into()
                    && reply.first() == Some(&reply_type)
                    && reply.get(4..) == request.get(4..)
            };
            std::iter::from_fn(|| socket.recv().ok().map(is_reply)).any(|is_reply| is_reply)
        });
        self.driver.face_mut().sockets.remove(handle);
        Ok(answered?.then(|| start.elapsed()))
    }
}
