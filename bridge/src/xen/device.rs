//! The XenBus state machine, which block devices and SCSI hosts share.
//!
//! A pass reads the states as they are now and takes the next step, so it can be repeated at
//! will, and a new process carries on where the last one stopped. A step that has to wait ends
//! the pass, and the device's bell starts another.

use std::io;
use std::time::{Duration, Instant};

use ldoms_vio::LogLimit;

use super::backend::Host;
use super::bus::{Bus, Changes, Failure, Outcome, Site, View};
use super::engine::Phase;
use super::link::{Layout, Link};
use super::nodes::{self, Kind};
use super::status::{DeviceStatus, State};
use super::xenstore::Xenstore;

/// A guest that flaps gets one pass in this time, after a burst.
const PASS_COST: Duration = Duration::from_millis(10);
const BURST: Duration = Duration::from_secs(1);
/// How soon a pass that xenstore refused is repeated.
const RETRY: Duration = Duration::from_secs(1);

/// What differs between the kinds of device.
pub(super) trait Class: Send {
    /// Opens the stores, and says whether a frontend can be served.
    fn open(&mut self, bus: &mut Bus) -> Outcome<bool>;

    /// What a frontend must know before it makes its rings.
    fn offer(&mut self, bus: &mut Bus) -> Outcome<Changes>;

    /// Reads what the frontend made of the offer, and readies the engine for it.
    fn negotiate(&mut self, bus: &mut Bus) -> Outcome<Layout>;

    /// What a frontend must know before it sends requests.
    fn describe(&mut self, bus: &mut Bus) -> Outcome<Changes>;

    /// Tells a connected frontend what has changed.
    fn maintain(&mut self, bus: &mut Bus) -> Outcome;

    /// Closes the stores, once the link is down, and says whether that is done.
    fn close(&mut self, bus: &mut Bus) -> bool;

    fn stores(&self) -> Vec<String>;

    /// Whether the next frontend could leave this node of its predecessor's in place unawares.
    fn goes_stale(&self, _node: &str) -> bool {
        false
    }
}

/// What a pass leaves to do.
pub(super) enum Next {
    /// Another pass at the next event, or at this time.
    Wait(Option<Instant>),
    /// Nothing: the device holds no grant and no store.
    Forget,
}

pub(super) struct Device {
    pub(super) site: Site,
    machine: Machine,
    view: View,
    /// The time up to which passes have been paid for, counted from `BURST` ago.
    spent: Instant,
    log: LogLimit,
}

impl Device {
    pub(super) fn new(site: Site, class: Box<dyn Class>) -> Self {
        let machine = Machine {
            class,
            claimed: false,
            removed: false,
            guest_ran: false,
            frontend_connected: false,
            barred: false,
            refusal: None,
            log: LogLimit::default(),
        };
        let (view, log) = Default::default();
        Self { site, machine, view, spent: Instant::now(), log }
    }

    pub(super) fn pass(&mut self, xenstore: &mut Xenstore, host: &Host, stopping: bool) -> Next {
        let now = Instant::now();
        if self.spent > now + BURST {
            return Next::Wait(Some(self.spent - BURST));
        }
        self.spent = self.spent.max(now) + PASS_COST;

        let mut bus = Bus { xenstore, host, site: &self.site, view: self.view, revisit: None };
        let outcome = if stopping { Ok(()) } else { self.machine.step(&mut bus) };
        if (stopping || self.machine.removed) && self.machine.shut(&mut bus) {
            return Next::Forget;
        }
        self.view = bus.view;
        Next::Wait(match outcome {
            Ok(()) => bus.revisit,
            Err(Failure::Overtaken | Failure::Refused(_)) => Some(now),
            Err(Failure::Io(error)) => {
                self.log.warn(now, &self.site.name, error);
                Some(now + RETRY)
            }
        })
    }

    pub(super) fn status(&self) -> DeviceStatus {
        DeviceStatus {
            name: self.site.name.clone(),
            guest: self.site.guest,
            stores: self.machine.class.stores(),
            state: self.view.state,
            frontend_state: self.view.frontend,
            connection: self.site.engine.call(|engine| engine.status()),
        }
    }
}

struct Machine {
    class: Box<dyn Class>,
    claimed: bool,
    /// Our directory is gone, or is another device's now.
    removed: bool,
    guest_ran: bool,
    /// The frontend has got past `Initialised`, so seeing that again means new rings.
    frontend_connected: bool,
    /// We closed on this frontend, and serve none until it has closed too.
    barred: bool,
    /// Why we are closing, until that is published.
    refusal: Option<String>,
    log: LogLimit,
}

impl Machine {
    fn step(&mut self, bus: &mut Bus) -> Outcome {
        bus.look()?;
        self.removed |= bus.own("state")?.is_none() || self.claimed && !bus.is_claimed("")?;
        if self.removed {
            return Ok(());
        }
        if !self.claimed {
            bus.claim("")?;
            (self.claimed, self.barred) = (true, bus.view.state == State::Closed);
        }
        if self.guest_is_gone(bus)? {
            return self.abandon(bus);
        }
        if self.refusal.is_none() {
            match self.follow(bus) {
                Err(Failure::Refused(why)) => (self.refusal, self.barred) = (Some(why), true),
                outcome => return outcome,
            }
        }
        self.refuse(bus)
    }

    fn guest_is_gone(&mut self, bus: &mut Bus) -> io::Result<bool> {
        // A guest that is still being built is not running either.
        let running = bus.xenstore.is_introduced(bus.site.guest)?;
        self.guest_ran |= running == Some(true) || bus.view.in_use;
        let died = self.guest_ran && running == Some(false);
        Ok(died || bus.xenstore.read(&bus.site.frontend)?.is_none())
    }

    /// Lets go of a device whose guest cannot close it. `xl` removes only its own directories.
    fn abandon(&mut self, bus: &mut Bus) -> Outcome {
        if !self.shut(bus) {
            return Ok(());
        }
        if bus.site.kind == Kind::Tap {
            return settle(bus, State::Closed);
        }
        let (path, claim) = (&bus.site.backend, format!("{}/{}", bus.site.backend, nodes::CLAIMED));
        Ok(bus.xenstore.transaction(|xenstore| match xenstore.read(&claim)? {
            Some(_) => nodes::remove_backend(xenstore, path),
            None => Ok(()),
        })?)
    }

    fn follow(&mut self, bus: &mut Bus) -> Outcome {
        let View { frontend, online, in_use, .. } = bus.view;
        self.barred &= frontend.is_active();
        // A closing frontend may use its rings until it has closed.
        let wanted = !self.barred && (frontend.is_active() || frontend == State::Closing && in_use);
        if !(online || wanted && in_use) {
            return if self.shut(bus) { settle(bus, State::Closed) } else { Ok(()) };
        }
        let ready = self.class.open(bus)?;
        let has_new_rings = self.frontend_connected && frontend == State::Initialised;
        if wanted && !has_new_rings {
            return if ready { self.serve(bus) } else { Ok(()) };
        }
        if !self.disconnect(bus) {
            return Ok(());
        }
        match frontend {
            _ if self.barred => settle(bus, State::Closed),
            State::Initialising | State::InitWait | State::Initialised if ready => self.offer(bus),
            State::Initialising | State::InitWait | State::Initialised => Ok(()),
            State::Closing if bus.view.state != State::Closed => settle(bus, State::Closing),
            _ => self.close(bus),
        }
    }

    fn offer(&mut self, bus: &mut Bus) -> Outcome {
        if bus.view.state != State::InitWait {
            let changes = self.class.offer(bus)?.remove(nodes::IN_USE).remove(nodes::ERROR);
            bus.publish(changes.state(State::InitWait))?;
        }
        self.frontend_connected = false;
        Ok(())
    }

    fn serve(&mut self, bus: &mut Bus) -> Outcome {
        let View { frontend, online, in_use, .. } = bus.view;
        if !in_use {
            self.offer(bus)?;
            if awaits_script(bus)? {
                return Ok(());
            }
        }
        match bus.site.engine.call(|engine| engine.phase()) {
            Phase::Down => self.connect(bus)?,
            Phase::Serving => {}
            Phase::Draining => return Ok(()),
            Phase::Broken(why) => return Err(Failure::Refused(why)),
        }
        if !in_use {
            let changes = self.class.describe(bus)?.set(nodes::IN_USE, 1);
            return bus.publish(changes.state(State::Connected));
        }
        self.frontend_connected |= frontend != State::Initialised;
        if (!online || frontend == State::Closing) && bus.view.state != State::Closing {
            bus.publish(Changes::default().state(State::Closing))?;
        }
        self.class.maintain(bus)
    }

    fn connect(&mut self, bus: &mut Bus) -> Outcome {
        let layout = self.class.negotiate(bus)?;
        let (Site { guest, name, engine, .. }, resuming) = (bus.site, bus.view.in_use);
        let link = Link::connect(&*bus.host.hypervisor, *guest, name, &layout, resuming);
        let link = link.map_err(|error| Failure::Refused(error.to_string()))?;
        engine.call(|engine| engine.connect(link));
        if self.log.admit(Instant::now()).is_some() {
            tracing::info!("{name}: {}", if resuming { "resumed" } else { "connected" });
        }
        Ok(())
    }

    /// Says whether the link is down.
    fn disconnect(&mut self, bus: &mut Bus) -> bool {
        let (serving, down) = bus.site.engine.call(|engine| {
            (engine.status().filter(|_| engine.phase() != Phase::Draining), engine.disconnect())
        });
        if let Some(connection) = serving.filter(|_| self.log.admit(Instant::now()).is_some()) {
            tracing::info!("{}: disconnecting: {connection}", bus.site.name);
        }
        down
    }

    /// Says whether the link is down and the stores are closed.
    fn shut(&mut self, bus: &mut Bus) -> bool {
        self.disconnect(bus) && self.class.close(bus)
    }

    /// Follows a frontend that has closed, and tidies up for the next.
    fn close(&mut self, bus: &mut Bus) -> Outcome {
        if bus.view.state != State::Closed {
            let frontend = &bus.site.frontend;
            // A driver domain may not do this, and then manages without, as the kernel does.
            let _ = bus.xenstore.transaction(|xenstore| {
                let state = State::parse(xenstore.read(&format!("{frontend}/state"))?.as_deref());
                let mut stale = xenstore.list(frontend)?;
                stale.retain(|node| state == State::Closed && self.class.goes_stale(node));
                stale.iter().try_for_each(|node| xenstore.remove(&format!("{frontend}/{node}")))
            });
        }
        settle(bus, State::Closed)
    }

    fn refuse(&mut self, bus: &mut Bus) -> Outcome {
        if !self.disconnect(bus) {
            return Ok(());
        }
        // `xl` runs the script only from `InitWait`, and the script reports our error.
        let state = if awaits_script(bus)? { State::InitWait } else { State::Closed };
        let why: String = self.refusal.iter().flat_map(|why| why.chars()).take(400).collect();
        if bus.view.state != state || bus.own(nodes::ERROR)?.as_ref() != Some(&why) {
            bus.publish(
                Changes::default().set(nodes::ERROR, &why).remove(nodes::IN_USE).state(state),
            )?;
            self.log.warn(Instant::now(), &bus.site.name, why);
        }
        self.refusal = None;
        Ok(())
    }
}

/// Enters a state in which no ring is served.
fn settle(bus: &mut Bus, state: State) -> Outcome {
    if bus.view.state == state && !bus.view.in_use {
        return Ok(());
    }
    bus.publish(Changes::default().remove(nodes::IN_USE).state(state))
}

/// `xl` waits for exactly `InitWait`, so we stay there until its hotplug script has run.
fn awaits_script(bus: &mut Bus) -> io::Result<bool> {
    Ok(bus.site.kind == Kind::Tap && bus.own("hotplug-status")?.is_none())
}
