//! vscsiif: a SCSI host's nodes in xenstore, and how its units come and go.
//!
//! The toolstack adds a unit as `Initialising`, and removes one by making it `Closing`. We then
//! lead the frontend through `Reconfiguring`, where it lets go of the closing units, and
//! `Reconfigured`, where it scans those that we have made `Initialised`.

mod server;
mod wire;

use std::collections::BTreeMap;

use self::server::MAX_SEGMENTS;
pub(super) use self::server::Server;
use super::address::{Address, UnitAddress};
use super::backing::{Backing, Volume};
use super::bus::{Bus, Changes, Failure, Outcome};
use super::device::Class;
use super::link::Layout;
use super::nodes::{self, flag};
use super::status::State;

/// The write cache's setting as the guest has left it, which must outlive a restart.
const CURRENT_CACHE: &str = "write-cache-now";

struct Unit {
    address: UnitAddress,
    backing: Backing,
    state: State,
    /// It was `Closing` before the frontend was told to look, so the frontend has let go of it.
    announced: bool,
    /// Its directory is gone, or is another unit's now.
    removed: bool,
}

impl Unit {
    fn is_open(&self) -> bool {
        self.backing.store().is_some()
    }

    fn open(&mut self, bus: &mut Bus) -> Outcome {
        let using = bus.view.in_use && self.state != State::Initialising;
        let default = bus.own_number(&self.backing.node(nodes::WRITE_CACHE))? != Some(0);
        let current = bus.own_number::<u8>(&self.backing.node(CURRENT_CACHE))?.filter(|_| using);
        if let Some(disk) = self.backing.open(bus, using)? {
            let (address, volume) =
                (self.address, Volume::new(disk, bus.host.config.measure_interval));
            let current = current.map_or(default, |on| on != 0);
            bus.site
                .engine
                .with_protocol(move |it: &mut Server| it.add(address, volume, default, current));
        }
        Ok(())
    }

    fn close(&mut self, bus: &mut Bus) -> bool {
        let (engine, address) = (&bus.site.engine, self.address);
        self.backing.close(bus, || engine.with_protocol(move |it: &mut Server| it.remove(address)))
    }

    /// Records the write cache's setting, if the guest has changed it.
    fn record_cache(&self, bus: &mut Bus, prefix: &str) -> Outcome {
        let (address, node) = (self.address, self.backing.node(CURRENT_CACHE));
        match bus.site.engine.with_protocol(move |it: &mut Server| it.write_cache(address)) {
            Some(on) if !self.removed && bus.own(&node)? != Some(flag(on)) => {
                bus.publish(Changes::within(prefix).set(node, flag(on)))
            }
            _ => Ok(()),
        }
    }
}

/// A SCSI host adapter.
#[derive(Default)]
pub(super) struct Adapter {
    /// By directory, relative to the host's and with a slash at the end.
    units: BTreeMap<String, Unit>,
    /// A frontend has been served, or could have been.
    started: bool,
}

impl Adapter {
    /// Brings `units` into line with the directories.
    fn survey(&mut self, bus: &mut Bus) -> Outcome {
        for (prefix, unit) in &mut self.units {
            unit.removed |= !bus.is_claimed(prefix)?;
            unit.state = if unit.removed { State::Unknown } else { bus.own_state(prefix)? };
        }
        self.units.retain(|_, unit| !(unit.removed && unit.close(bus)));
        for name in bus.xenstore.list(&format!("{}/{}", bus.site.backend, nodes::UNITS))? {
            let prefix = format!("{}/{name}/", nodes::UNITS);
            if !self.units.contains_key(&prefix) {
                self.discover(bus, prefix)?;
            }
        }
        Ok(())
    }

    fn discover(&mut self, bus: &mut Bus, prefix: String) -> Outcome {
        let state = bus.own_state(&prefix)?;
        if matches!(state, State::Unknown | State::Closed) {
            return Ok(());
        }
        let address = bus.own(&format!("{prefix}v-dev"))?.and_then(|text| text.parse().ok());
        let Some((_, address)) = address.and_then(Address::unit) else {
            return fail(bus, &prefix, state, "its v-dev is no address such as 0:0:0:1");
        };
        match self.units.values().find(|unit| unit.address == address) {
            // It rings when it has closed.
            Some(rival) if rival.removed => Ok(()),
            Some(rival) if rival.state != State::Closed => {
                fail(bus, &prefix, state, "another unit has its address; choose a free one")
            }
            _ => {
                bus.claim(&prefix)?;
                let backing = Backing::new(&prefix);
                let unit = Unit { address, backing, state, announced: false, removed: false };
                self.units.insert(prefix, unit);
                Ok(())
            }
        }
    }

    /// Adds to `changes` a move of the open units that are in `from`.
    fn advance(&self, changes: Changes, from: State, to: State) -> Changes {
        let moving = self.units.iter().filter(|(_, unit)| unit.state == from && unit.is_open());
        moving.fold(changes, |changes, (prefix, _)| changes.advance(prefix, from, to))
    }

    fn has_open(&self, state: State) -> bool {
        self.units.values().any(|unit| unit.state == state && unit.is_open())
    }

    /// Ends `Reconfiguring`, once the units that the frontend has let go of are closed.
    fn reconfigure(&mut self, bus: &mut Bus) -> Outcome {
        let (mut changes, mut all_closed) = (Changes::default(), true);
        for (prefix, unit) in &mut self.units {
            if unit.announced && unit.state == State::Closing {
                all_closed &= unit.close(bus);
                changes = changes.advance(prefix, State::Closing, State::Closed);
            }
        }
        if !all_closed {
            return Ok(());
        }
        let changes = self.advance(changes, State::Initialising, State::Initialised);
        bus.publish(changes.state(State::Reconfigured))
    }
}

/// Gives up on one unit, and leaves the others alone.
fn fail(bus: &mut Bus, prefix: &str, state: State, why: &str) -> Outcome {
    let why: String = why.chars().take(400).collect();
    let changes = Changes::default().set(format!("{prefix}{}", nodes::ERROR), &why);
    bus.publish(changes.advance(prefix, state, State::Closed))?;
    tracing::warn!("{}/{prefix}: {why}", bus.site.name);
    Ok(())
}

impl Class for Adapter {
    /// A frontend is served once every unit that it knows or will scan is open or has failed.
    fn open(&mut self, bus: &mut Bus) -> Outcome<bool> {
        self.survey(bus)?;
        let mut ready = true;
        for (prefix, unit) in &mut self.units {
            match unit.state {
                State::Unknown | State::Closed => _ = unit.close(bus),
                State::Closing if !bus.view.in_use => {
                    if unit.close(bus) {
                        bus.publish(Changes::default().advance(prefix, unit.state, State::Closed))?;
                    }
                }
                _ if unit.announced || unit.is_open() => {}
                state => match unit.open(bus) {
                    Err(Failure::Refused(why)) => fail(bus, prefix, state, &why)?,
                    outcome => ready &= outcome.map(|()| unit.is_open())?,
                },
            }
        }
        self.started |= ready;
        Ok(self.started)
    }

    fn offer(&mut self, _: &mut Bus) -> Outcome<Changes> {
        Ok(Changes::default().set("feature-sg-grant", MAX_SEGMENTS))
    }

    fn negotiate(&mut self, bus: &mut Bus) -> Outcome<Layout> {
        let queues = vec![(vec![bus.required("ring-ref")?], bus.required("event-channel")?)];
        if !bus.view.in_use {
            bus.site.engine.with_protocol(Server::forget_frontend);
        }
        Ok(Layout { queues, slot_size: size_of::<wire::Request>(), persistent_grants: 0 })
    }

    /// A frontend scans only the units that are `Initialised`.
    fn describe(&mut self, _: &mut Bus) -> Outcome<Changes> {
        let changes = self.advance(Changes::default(), State::Initialising, State::Initialised);
        Ok(self.advance(changes, State::Connected, State::Initialised))
    }

    fn maintain(&mut self, bus: &mut Bus) -> Outcome {
        use State::{Closing, Connected, Initialised, Initialising, Reconfigured, Reconfiguring};
        self.units.iter().try_for_each(|(prefix, unit)| unit.record_cache(bus, prefix))?;
        let scanned = self.advance(Changes::default(), Initialised, Connected);
        let any_closing = self.units.values().any(|unit| unit.state == Closing);
        match (bus.view.state, bus.view.frontend) {
            (Reconfigured, Connected) => bus.publish(scanned.state(Connected)),
            (Connected, Connected) if self.has_open(Initialised) => bus.publish(scanned),
            (Connected, Connected) if any_closing || self.has_open(Initialising) => {
                bus.publish(Changes::default().state(Reconfiguring))?;
                self.units.values_mut().for_each(|unit| unit.announced = unit.state == Closing);
                Ok(())
            }
            (Reconfiguring, Reconfiguring) => self.reconfigure(bus),
            _ => Ok(()),
        }
    }

    fn close(&mut self, bus: &mut Bus) -> bool {
        self.started = false;
        let mut all_closed = true;
        for (prefix, unit) in &mut self.units {
            // This fails if the directory is gone, and then nothing will resume it.
            let _ = bus.look().map(|()| unit.record_cache(bus, prefix));
            all_closed &= unit.close(bus);
        }
        all_closed
    }

    fn stores(&self) -> Vec<String> {
        self.units.values().filter_map(|unit| unit.backing.store().map(str::to_owned)).collect()
    }
}
