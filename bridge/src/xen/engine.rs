//! A device's data path: the task that moves requests between its link and its disks.

use std::any::Any;

use ldoms_vio::reactor::{Activity, Context, Sleep, Task};

use super::link::{Intake, Link};
use super::status::Connection;
use super::threads::Doorbell;

/// What gives a ring's requests their meaning. It owns the disks, and outlives each link.
pub(super) trait Protocol: Any + Send {
    /// Starts or answers a request from `queue`. It may wait only while others are in flight.
    fn start(&mut self, link: &mut Link, queue: usize, request: &[u8]) -> Intake;

    /// Polls the disks, and answers what they have finished. Without a link it is idle.
    fn poll(&mut self, cx: &mut Context, link: Option<&mut Link>) -> Activity;

    fn arm(&mut self, cx: &mut Context) -> Sleep;

    /// Whether every request has been answered.
    fn is_idle(&self) -> bool;
}

/// How a link is doing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Phase {
    Down,
    Serving,
    /// It takes no more requests, and goes down after the last response.
    Draining,
    /// The same, because the guest broke a ring.
    Broken(String),
}

pub(super) struct Engine {
    protocol: Box<dyn Protocol>,
    link: Option<Link>,
    phase: Phase,
    bell: Doorbell,
}

impl Engine {
    pub(super) fn new(protocol: Box<dyn Protocol>, bell: Doorbell) -> Self {
        Self { protocol, link: None, phase: Phase::Down, bell }
    }

    pub(super) fn protocol<P: Protocol>(&mut self) -> &mut P {
        (&mut *self.protocol as &mut dyn Any).downcast_mut().expect("a class knows its protocol")
    }

    pub(super) fn phase(&self) -> Phase {
        self.phase.clone()
    }

    pub(super) fn status(&self) -> Option<Connection> {
        self.link.as_ref().map(Link::status)
    }

    pub(super) fn connect(&mut self, link: Link) {
        (self.link, self.phase) = (Some(link), Phase::Serving);
    }

    /// Says whether the link is down and its pages are unmapped. If not, the bell rings later.
    pub(super) fn disconnect(&mut self) -> bool {
        self.phase = if self.protocol.is_idle() { Phase::Down } else { Phase::Draining };
        self.link.take_if(|_| self.phase == Phase::Down);
        self.phase == Phase::Down
    }

    fn consume(&mut self, cx: &mut Context) -> Activity {
        let (Some(link), Phase::Serving) = (&mut self.link, &self.phase) else {
            return Activity::Idle;
        };
        let consumed = link.consume(cx, |link, queue, slot| self.protocol.start(link, queue, slot));
        consumed.unwrap_or_else(|error| {
            self.phase = Phase::Broken(error.to_string());
            self.bell.ring();
            Activity::Busy
        })
    }
}

impl Task for Engine {
    fn poll(&mut self, cx: &mut Context) -> Activity {
        let activity = self.consume(cx) | self.protocol.poll(cx, self.link.as_mut());
        if let Some(link) = &mut self.link {
            link.publish();
        }
        if self.phase == Phase::Draining && self.disconnect() {
            self.bell.ring();
        }
        activity
    }

    fn arm(&mut self, cx: &mut Context) -> Sleep {
        let link = self.link.as_mut().filter(|_| self.phase == Phase::Serving);
        link.map_or(Sleep::Forever, |link| link.arm(cx)).min(self.protocol.arm(cx))
    }
}
