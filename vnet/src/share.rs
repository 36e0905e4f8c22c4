//! Hybrid I/O: lending a device to a client through DDS (the VIO specification, 1.1.6.5).
//!
//! These are the two state machines. They do no I/O, and do not care what is lent.

use std::time::{Duration, Instant};

use crate::MacAddress;

/// How long a client has to answer a request.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a client may do with its share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ShareAccess {
    /// Send through it.
    pub transmit: bool,
    /// Receive from it.
    pub receive: bool,
}

impl ShareAccess {
    /// Both directions, as a new share has.
    pub const FULL: Self = Self { transmit: true, receive: true };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Add,
    Delete,
    Release,
    Modify(ShareAccess),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) id: u32,
    pub(crate) operation: Operation,
    pub(crate) address: MacAddress,
    pub(crate) cookie: u64,
}

/// The switch's side, for one session.
#[derive(Debug)]
pub(crate) struct Lender {
    client: MacAddress,
    last_id: u32,
    /// Names the share, and is new for each loan.
    cookie: u64,
    lent: Option<ShareAccess>,
    unanswered: Option<(Request, Instant)>,
    /// The client said no, so it is left alone until the share has been withdrawn and offered anew.
    declined: bool,
}

/// The client has not given up a share that was withdrawn, so its channel must be reset.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the client does not give back its hybrid share")]
pub(crate) struct Withheld;

impl Lender {
    pub(crate) fn new(client: MacAddress) -> Self {
        Self { client, last_id: 0, cookie: 0, lent: None, unanswered: None, declined: false }
    }

    /// The request, if any, that brings the loan closer to `wanted`.
    pub(crate) fn next_request(
        &mut self,
        wanted: Option<ShareAccess>,
        now: Instant,
    ) -> Result<Option<Request>, Withheld> {
        match self.unanswered {
            Some((request, deadline)) if now >= deadline => self.answered(request.id, false)?,
            Some(_) => return Ok(None),
            None => {}
        }
        self.declined &= wanted.is_some();
        let operation = match (self.lent, wanted.filter(|_| !self.declined)) {
            (None, Some(_)) => Operation::Add,
            (Some(_), None) => Operation::Delete,
            (Some(lent), Some(wanted)) if lent != wanted => Operation::Modify(wanted),
            _ => return Ok(None),
        };
        self.cookie += u64::from(operation == Operation::Add);
        self.last_id = self.last_id.wrapping_add(1);
        let request =
            Request { id: self.last_id, operation, address: self.client, cookie: self.cookie };
        self.unanswered = Some((request, now + PATIENCE));
        Ok(Some(request))
    }

    /// Takes the client's ACK or NACK. One for no open request is ignored.
    pub(crate) fn answered(&mut self, id: u32, accepted: bool) -> Result<(), Withheld> {
        let Some((request, _)) = self.unanswered.take_if(|(request, _)| request.id == id) else {
            return Ok(());
        };
        match (request.operation, accepted) {
            (Operation::Add, true) => self.lent = Some(ShareAccess::FULL),
            (Operation::Modify(access), true) => self.lent = Some(access),
            (Operation::Delete, true) => self.lent = None,
            (Operation::Delete, false) => return Err(Withheld),
            _ => self.declined = true,
        }
        Ok(())
    }

    /// Takes a request of the client's, and says whether it succeeded.
    pub(crate) fn requested(&mut self, request: &Request) -> bool {
        let is_ours = (request.address, request.cookie) == (self.client, self.cookie);
        let released = request.operation == Operation::Release && is_ours && self.lent.is_some();
        if released {
            // A request of ours that crossed this one no longer matters.
            (self.lent, self.unanswered, self.declined) = (None, None, true);
        }
        released
    }

    pub(crate) fn lent(&self) -> Option<ShareAccess> {
        self.lent
    }

    /// Whether the client may be using the share, or is about to.
    pub(crate) fn is_active(&self) -> bool {
        self.lent.is_some() || self.unanswered.is_some()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.unanswered.map(|(_, deadline)| deadline)
    }
}

/// The client's side.
#[derive(Debug)]
pub(crate) struct Borrower<R> {
    loan: Option<Loan<R>>,
    last_id: u32,
}

#[derive(Debug)]
pub(crate) struct Loan<R> {
    pub(crate) resource: R,
    pub(crate) access: ShareAccess,
    address: MacAddress,
    cookie: u64,
}

impl<R> Borrower<R> {
    pub(crate) fn new() -> Self {
        Self { loan: None, last_id: 0 }
    }

    pub(crate) fn loan(&self) -> Option<&Loan<R>> {
        self.loan.as_ref()
    }

    pub(crate) fn loan_mut(&mut self) -> Option<&mut Loan<R>> {
        self.loan.as_mut()
    }

    /// Takes a request of the switch's, and says whether it succeeded. `claim` fetches a new share.
    pub(crate) fn requested(
        &mut self,
        request: &Request,
        claim: impl FnOnce() -> Option<R>,
    ) -> bool {
        let Request { address, cookie, .. } = *request;
        match (request.operation, &mut self.loan) {
            (Operation::Add, None) => {
                let access = ShareAccess::FULL;
                self.loan = claim().map(|resource| Loan { resource, access, address, cookie });
                return self.loan.is_some();
            }
            (_, Some(loan)) if loan.cookie != cookie => return false,
            (Operation::Delete, Some(_)) => self.loan = None,
            (Operation::Modify(access), Some(loan)) => loan.access = access,
            _ => return false,
        }
        true
    }

    /// Drops the share at once, whatever the switch will answer to the request that is returned.
    pub(crate) fn release(&mut self) -> Option<Request> {
        let Loan { address, cookie, .. } = self.loan.take()?;
        self.last_id = self.last_id.wrapping_add(1);
        Some(Request { id: self.last_id, operation: Operation::Release, address, cookie })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: Option<ShareAccess> = Some(ShareAccess::FULL);
    const RECEIVE_ONLY: Option<ShareAccess> = Some(ShareAccess { transmit: false, receive: true });

    struct Pair {
        lender: Lender,
        borrower: Borrower<()>,
        now: Instant,
    }

    impl Pair {
        fn new() -> Self {
            Self {
                lender: Lender::new(MacAddress::random()),
                borrower: Borrower::new(),
                now: Instant::now(),
            }
        }

        /// Exchanges messages until there are none, and returns what the switch asked.
        fn settle(&mut self, wanted: Option<ShareAccess>, resource: Option<()>) -> Vec<Operation> {
            let mut asked = Vec::new();
            while let Some(request) = self.lender.next_request(wanted, self.now).unwrap() {
                let accepted = self.borrower.requested(&request, || resource);
                self.lender.answered(request.id, accepted).unwrap();
                asked.push(request.operation);
            }
            assert_eq!(self.lender.lent(), self.borrower.loan().map(|loan| loan.access));
            asked
        }
    }

    #[test]
    fn a_share_is_added_modified_and_deleted() {
        let mut pair = Pair::new();
        assert_eq!(pair.settle(FULL, Some(())), [Operation::Add]);
        assert_eq!(pair.settle(RECEIVE_ONLY, None), [Operation::Modify(RECEIVE_ONLY.unwrap())]);
        assert_eq!(pair.lender.lent(), RECEIVE_ONLY);
        assert_eq!(pair.settle(None, None), [Operation::Delete]);
    }

    #[test]
    fn a_client_that_declines_or_releases_is_left_alone_until_the_next_offer() {
        let mut pair = Pair::new();
        assert_eq!(pair.settle(FULL, None), [Operation::Add]);
        assert_eq!(pair.settle(FULL, Some(())), []);
        pair.settle(None, None);
        assert_eq!(pair.settle(FULL, Some(())), [Operation::Add]);

        let release = pair.borrower.release().unwrap();
        assert!(
            !pair.lender.requested(&Request { cookie: 1, ..release }),
            "the first loan's cookie"
        );
        assert!(pair.lender.requested(&release));
        assert!(!pair.lender.requested(&release));
        assert_eq!(pair.settle(FULL, Some(())), []);
    }

    #[test]
    fn a_release_that_crosses_a_delete_resets_nothing() {
        let mut pair = Pair::new();
        pair.settle(FULL, Some(()));
        let delete = pair.lender.next_request(None, pair.now).unwrap().unwrap();
        assert!(pair.lender.requested(&pair.borrower.release().unwrap()));
        assert!(!pair.borrower.requested(&delete, || None));
        assert_eq!(pair.lender.answered(delete.id, false), Ok(()));
    }

    #[test]
    fn only_the_right_request_id_counts_and_a_share_that_is_kept_ends_the_session() {
        let mut pair = Pair::new();
        pair.settle(FULL, Some(()));
        let delete = pair.lender.next_request(None, pair.now).unwrap().unwrap();
        pair.lender.answered(delete.id - 1, true).unwrap();
        assert_eq!(pair.lender.next_request(None, pair.now), Ok(None));
        assert_eq!(pair.lender.next_request(None, pair.now + PATIENCE), Err(Withheld));
    }
}
