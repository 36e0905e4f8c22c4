//! blkif: a block device's nodes in xenstore.

mod server;
mod wire;

use ldoms_vdisk::{Media, Properties};

pub(super) use self::server::Server;
use self::server::{MAX_SEGMENTS, Terms};
use self::wire::{Abi, SECTOR};
use super::backing::{Backing, Volume};
use super::bus::{Bus, Changes, Outcome, absurd};
use super::device::Class;
use super::hypervisor::{PAGE, Port};
use super::link::Layout;
use super::nodes::{self, flag};
use super::status::State;

const MAX_RING_ORDER: u8 = 4;

/// Bits of the `info` node.
const CDROM: u32 = 1;
const READ_ONLY: u32 = 4;

/// A virtual block device.
pub(super) struct Vbd {
    backing: Backing,
    /// As they were when the store was opened.
    properties: Option<Properties>,
}

impl Vbd {
    pub(super) fn new() -> Self {
        Self { backing: Backing::new(""), properties: None }
    }

    fn properties(&self) -> &Properties {
        self.properties.as_ref().expect("the store is opened first")
    }
}

impl Class for Vbd {
    fn open(&mut self, bus: &mut Bus) -> Outcome<bool> {
        if let Some(disk) = self.backing.open(bus, bus.view.in_use)? {
            let block_size = self.properties.insert(disk.properties().clone()).block_size;
            if block_size as usize > PAGE {
                let why =
                    format!("blkif cannot carry blocks of {block_size} bytes; use 4096 or less");
                return Err(self.backing.fail(why));
            }
            let volume = Volume::new(disk, bus.host.config.measure_interval);
            bus.site.engine.with_protocol(|server: &mut Server| server.install(volume));
        }
        Ok(self.backing.store().is_some())
    }

    fn offer(&mut self, bus: &mut Bus) -> Outcome<Changes> {
        let (config, properties) = (&bus.host.config, self.properties());
        let order = config.max_ring_order.min(MAX_RING_ORDER);
        let persistent =
            config.persistent_grants > 0 && bus.own_number(nodes::PERSISTENT)? != Some(0);
        let discard = properties.discard && bus.own_number("discard-enable")? != Some(0);
        Ok(Changes::default()
            .set("max-ring-page-order", order)
            .set("max-ring-pages", 1 << order)
            .set("multi-queue-max-queues", config.max_queues.max(1))
            .set("feature-max-indirect-segments", MAX_SEGMENTS)
            .set("feature-persistent", flag(persistent))
            .set("feature-barrier", 1)
            .set("feature-flush-cache", 1)
            .set("feature-discard", flag(discard))
            .set("discard-granularity", properties.physical_block_size)
            .set("discard-alignment", 0)
            // No store can promise that every copy of the data is gone.
            .set("discard-secure", 0))
    }

    /// The limits are read from our nodes, since it may be an earlier process that offered them.
    fn negotiate(&mut self, bus: &mut Bus) -> Outcome<Layout> {
        let protocol = bus.theirs("protocol")?;
        let abi = Abi::named(protocol.as_deref());
        let abi =
            abi.ok_or_else(|| absurd("protocol", &protocol.unwrap_or_default(), "a known ABI"))?;
        let pages = ring_pages(bus)?;
        let queues = match queue_count(bus)? {
            1 => vec![queue(bus, "", pages)?],
            count => (0..count)
                .map(|index| queue(bus, &format!("queue-{index}/"), pages))
                .collect::<Outcome<_>>()?,
        };
        let persistent = bus.own_number("feature-persistent")? == Some(1)
            && bus.their_number("feature-persistent")?.is_some_and(|on| on != 0);
        let persistent_grants =
            if persistent { bus.host.config.persistent_grants.into() } else { 0 };

        let discard = bus.own_number("feature-discard")? == Some(1);
        let terms =
            Terms { abi, discard, write_cache: bus.own_number(nodes::WRITE_CACHE)? != Some(0) };
        bus.site.engine.with_protocol(move |server: &mut Server| server.greet(terms));
        Ok(Layout { queues, slot_size: abi.slot_size(), persistent_grants })
    }

    fn describe(&mut self, bus: &mut Bus) -> Outcome<Changes> {
        let (size, _) = bus.site.engine.with_protocol(|server: &mut Server| server.news());
        let Properties { block_size, physical_block_size, read_only, media, .. } =
            *self.properties();
        let fits = size.is_multiple_of(physical_block_size.into());
        let bit = |on, bit| if on { bit } else { 0 };
        Ok(Changes::default()
            .set("sectors", size / SECTOR)
            .set("sector-size", block_size)
            .set("physical-sector-size", if fits { physical_block_size } else { block_size })
            .set("info", bit(media != Media::Fixed, CDROM) | bit(read_only, READ_ONLY)))
    }

    fn maintain(&mut self, bus: &mut Bus) -> Outcome {
        let (size, flush_failed) =
            bus.site.engine.with_protocol(|server: &mut Server| server.news());
        if flush_failed && bus.own(nodes::LOST_WRITES)?.is_none() {
            bus.publish(Changes::default().set(nodes::LOST_WRITES, 1))?;
        }
        if bus.view.state == State::Connected && bus.own_number("sectors")? != Some(size / SECTOR) {
            tracing::info!("{}: the size is now {size} bytes", bus.site.name);
            // Writing the same state again is what makes a frontend look.
            bus.publish(Changes::default().set("sectors", size / SECTOR).state(State::Connected))?;
        }
        Ok(())
    }

    fn close(&mut self, bus: &mut Bus) -> bool {
        let engine = &bus.site.engine;
        self.backing.close(bus, || engine.with_protocol(Server::take_disk))
    }

    fn stores(&self) -> Vec<String> {
        self.backing.store().map(str::to_owned).into_iter().collect()
    }

    /// A frontend writes each of these only if it uses the feature, and none removes them.
    fn goes_stale(&self, node: &str) -> bool {
        matches!(
            node,
            "multi-queue-num-queues"
                | "ring-page-order"
                | "num-ring-pages"
                | "ring-ref"
                | "feature-persistent"
        )
    }
}

fn queue_count(bus: &mut Bus) -> Outcome<u32> {
    let most = bus.own_number("multi-queue-max-queues")?.unwrap_or(1);
    match bus.their_number("multi-queue-num-queues")?.unwrap_or(1) {
        count if (1..=most).contains(&count) => Ok(count),
        count => Err(absurd("multi-queue-num-queues", &count, &format!("from 1 to {most}"))),
    }
}

/// Citrix's frontends give a ring's size as an order, and Red Hat's and Amazon's as a count.
fn ring_pages(bus: &mut Bus) -> Outcome<u32> {
    let most: u32 = bus.own_number("max-ring-pages")?.unwrap_or(1);
    let pages = match bus.their_number("ring-page-order")? {
        Some(order) => 1u32.checked_shl(order).unwrap_or(u32::MAX),
        None => bus.their_number("num-ring-pages")?.unwrap_or(1),
    };
    if !pages.is_power_of_two() || pages > most {
        return Err(absurd(
            "number of ring pages",
            &pages,
            &format!("a power of two up to {most}"),
        ));
    }
    Ok(pages)
}

fn queue(bus: &mut Bus, prefix: &str, pages: u32) -> Outcome<(Vec<u32>, Port)> {
    let only_page = if pages == 1 { bus.their_number(&format!("{prefix}ring-ref"))? } else { None };
    let grants = match only_page {
        Some(grant) => vec![grant],
        None => (0..pages)
            .map(|page| bus.required(&format!("{prefix}ring-ref{page}")))
            .collect::<Outcome<_>>()?,
    };
    Ok((grants, bus.required(&format!("{prefix}event-channel"))?))
}

#[cfg(fuzzing)]
impl Server {
    /// A server as the state machine leaves it for a frontend that has connected.
    pub(super) fn negotiated(
        bell: &super::threads::Doorbell,
        volume: Volume,
        wide: bool,
        write_cache: bool,
    ) -> Self {
        let (mut server, discard) = (Self::new(bell), volume.disk.properties().discard);
        server.install(volume);
        server.greet(Terms {
            abi: if wide { Abi::Wide } else { Abi::X86_32 },
            discard,
            write_cache,
        });
        server
    }
}
