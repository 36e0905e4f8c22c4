//! A client with a TCP/IP stack of its own, which needs no privilege.

mod device;
mod echo;
mod ping;

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::{Duration, Instant};

use device::Nic;
pub use echo::Transfer;
use ldoms_vio::reactor::{Activity, Context, Sleep, Stop};
use smoltcp::iface::{Config, Interface, PollResult, SocketSet};
use smoltcp::wire::{EthernetAddress, IpCidr};

use crate::driver::{Driver, Face};
use crate::{Agreement, Client, ClientConfig, Error, InvalidValue, MacAddress};

/// A host's IP address, with the length of its network's prefix: `10.0.0.1/24`, `fd00::1/64`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HostAddress(IpCidr);

impl HostAddress {
    /// The address alone.
    pub fn ip(self) -> IpAddr {
        self.0.address().into()
    }

    /// The groups that IPv6 neighbour discovery uses: all nodes, and the solicited node.
    fn groups(self) -> Vec<MacAddress> {
        let IpAddr::V6(address) = self.ip() else { return Vec::new() };
        let [.., a, b, c] = address.octets();
        [[0x33, 0x33, 0, 0, 0, 1], [0x33, 0x33, 0xff, a, b, c]].map(MacAddress::new).into()
    }
}

impl FromStr for HostAddress {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let parse = || {
            let (address, prefix) = text.trim().split_once('/')?;
            let (address, prefix): (IpAddr, u8) = (address.parse().ok()?, prefix.parse().ok()?);
            let fits = prefix <= if address.is_ipv4() { 32 } else { 128 };
            (fits && is_host(address)).then(|| Self(IpCidr::new(address.into(), prefix)))
        };
        let wanted = "a host's address and prefix length, such as 10.0.0.1/24 or fd00::1/64";
        parse().ok_or_else(|| InvalidValue::new(text, wanted))
    }
}

impl fmt::Display for HostAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.ip(), self.0.prefix_len())
    }
}

fn is_host(address: IpAddr) -> bool {
    smoltcp::wire::IpAddress::from(address).is_unicast()
}

/// A host on a switch's network. Whenever one of its calls runs, it answers pings and serves TCP
/// echo on port 7.
#[derive(Debug)]
pub struct Guest {
    driver: Driver<Stack>,
    address: HostAddress,
    /// That of the first handshake.
    agreement: Agreement,
    last_ident: u16,
}

impl Guest {
    /// Connects to a switch and waits for the handshake. `stop` ends this and any later call.
    pub fn connect(config: ClientConfig, address: HostAddress, stop: &Stop) -> Result<Self, Error> {
        let mut client = Client::connect(config)?;
        client.set_groups(address.groups());
        let mut nic = Nic::new(client, address.ip().is_ipv6());
        let (epoch, interface) = (Instant::now(), new_interface(&mut nic, address));
        let mut sockets = SocketSet::new(Vec::new());
        let echo = echo::Service::new(&mut sockets);
        let mut driver = Driver::new(Stack { nic, interface, sockets, echo, epoch }, stop)?;
        driver.run_until(None, |stack| stack.nic.client.agreement().is_some())?;

        let stack = driver.face_mut();
        let agreement = *stack.nic.client.agreement().expect("the handshake has just ended");
        stack.nic.adopt_agreed_mtu();
        stack.interface = new_interface(&mut stack.nic, address);
        Ok(Self { driver, address, agreement, last_ident: MacAddress::random().word() as u16 })
    }

    /// What the first handshake agreed.
    pub fn agreement(&self) -> Agreement {
        self.agreement
    }

    /// The client under the stack.
    pub fn client(&self) -> &Client {
        &self.driver.face().nic.client
    }

    /// Serves until the stop is requested.
    pub fn serve(&mut self) -> Result<(), Error> {
        self.driver.run_until_stopped()
    }

    /// Serves for a while.
    pub fn serve_for(&mut self, time: Duration) -> Result<(), Error> {
        self.driver.run_until(Some(Instant::now() + time), |_| false).map(drop)
    }

    fn check_target(&self, target: IpAddr) -> Result<(), Error> {
        let problem = if !is_host(target) || !self.address.0.contains_addr(&target.into()) {
            "this is not a host on the guest's network; check the addresses and the prefix length"
        } else if target == self.address.ip() {
            "this is the guest's own address; give the guest another"
        } else {
            return Ok(());
        };
        Err(Error::Exchange { target, problem })
    }

    /// Tells one exchange from the last.
    fn next_ident(&mut self) -> u16 {
        self.last_ident = self.last_ident.wrapping_add(1);
        self.last_ident
    }
}

fn new_interface(nic: &mut Nic, address: HostAddress) -> Interface {
    let mut config = Config::new(EthernetAddress(nic.client.address().octets()).into());
    config.random_seed = MacAddress::random().word();
    let mut interface = Interface::new(config, nic, smoltcp::time::Instant::ZERO);
    interface.update_ip_addrs(|addresses| addresses.extend([address.0]));
    interface
}

struct Stack {
    nic: Nic,
    interface: Interface,
    sockets: SocketSet<'static>,
    echo: echo::Service,
    epoch: Instant,
}

impl Stack {
    fn clock(&self, cx: &Context) -> smoltcp::time::Instant {
        smoltcp::time::Instant::ZERO + cx.now().saturating_duration_since(self.epoch).into()
    }
}

impl Face for Stack {
    fn poll(&mut self, cx: &mut Context) -> Result<Activity, Error> {
        let (activity, now) = (self.nic.poll(cx)?, self.clock(cx));
        self.echo.poll(&mut self.sockets);
        let changed = self.interface.poll(now, &mut self.nic, &mut self.sockets);
        Ok(activity | Activity::busy_if(changed == PollResult::SocketStateChanged))
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let sleep = self.nic.client.arm(cx);
        let delay = self.interface.poll_delay(self.clock(cx), &self.sockets).map(Duration::from);
        // A socket that cannot send stays due, and still has timeouts to keep.
        let least = Duration::from_millis(if self.nic.client.has_room() { 0 } else { 100 });
        sleep.min(delay.map(|delay| cx.now() + delay.max(least)).into())
    }
}

impl fmt::Debug for Stack {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Stack").field("nic", &self.nic).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_needs_a_prefix_and_must_be_a_hosts() {
        for text in ["10.0.0.1/24", "fd00::1/64"] {
            assert_eq!(text.parse::<HostAddress>().unwrap().to_string(), text);
        }
        for text in ["10.0.0.1", "10.0.0.1/33", "224.0.0.1/4", "0.0.0.0/0", "ff02::1/64", "host/24"]
        {
            assert!(text.parse::<HostAddress>().is_err(), "{text}");
        }
    }
}
