//! The TAP that a hybrid port lends to its client.

use std::os::fd::AsFd;
use std::time::Instant;

use crate::host::Tap;
use crate::link::Link;
use crate::share::{Lender, Operation, Withheld};
use crate::{Agreement, Error, InterfaceName, Mode, Mtu, Protocol, ShareAccess};

#[derive(Debug)]
pub(super) struct Hybrid {
    tap: Tap,
    /// Setting the interface down withdraws the share.
    is_up: bool,
    has_carrier: bool,
    pub(super) allowed: Option<ShareAccess>,
    /// Present during a session that can have a share.
    pub(super) lender: Option<Lender>,
}

impl Hybrid {
    pub(super) fn new(name: &InterfaceName, mtu: Mtu) -> Result<Self, Error> {
        let tap = Tap::open(name, mtu, None, false)?;
        let allowed = Some(ShareAccess::FULL);
        Ok(Self { is_up: tap.is_up(), tap, has_carrier: false, allowed, lender: None })
    }

    pub(super) fn begin(&mut self, agreed: &Agreement, can_lend: bool) {
        let has_ring = matches!(agreed.mode, Mode::Dring | Mode::RxDringData);
        let possible = can_lend && has_ring && agreed.protocol >= Protocol::VLANS_AND_DDS;
        self.lender = possible.then(|| Lender::new(agreed.peer));
    }

    /// Looks at the interface again, and says whether it has changed.
    pub(super) fn refresh(&mut self) -> bool {
        let is_up = self.tap.is_up();
        std::mem::replace(&mut self.is_up, is_up) != is_up
    }

    /// Sends the request that is due, if any.
    pub(super) fn advance(&mut self, link: &mut Link, now: Instant) -> Result<(), Withheld> {
        let wanted = self.allowed.filter(|_| self.is_up);
        let next = self.lender.as_mut().map(|lender| lender.next_request(wanted, now));
        let request = next.transpose()?.flatten();
        // Without a carrier, a bridge forgets the client's address here and tries the uplink.
        let carrier = self.lender.as_ref().is_some_and(|lender| {
            lender.is_active() && lender.lent().is_none_or(|access| access.receive)
        });
        if std::mem::replace(&mut self.has_carrier, carrier) != carrier {
            let _ = self.tap.set_carrier(carrier);
        }
        if let Some(request) = request {
            if request.operation == Operation::Add {
                // If this fails the client finds nothing to claim, and declines.
                let _ = link.lend(request.cookie, self.tap.as_fd());
            }
            link.request_share(&request);
        }
        Ok(())
    }
}
