//! The three servers, as their control sockets see them.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use ldoms_bridge::{nbd, ublk, xen};
use ldoms_vio::reactor::Remote;

use crate::daemon::Service;
use crate::daemon::status::Unit;

const PATIENCE: Duration = Duration::from_secs(30);
/// The unit of the kernel's statistics, whatever the device's block size.
const SECTOR: u64 = 512;

pub(super) struct NbdExport {
    pub(super) server: Remote<nbd::Server>,
    pub(super) store: PathBuf,
}

impl Service for NbdExport {
    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        let (uri, status) = self
            .server
            .call(|server| (server.uri(), server.status()))
            .context("the server has stopped")?;
        let mut unit = Unit::disk(uri, &self.store, &status.properties);
        if status.clients > 0 {
            unit.connect("nbd", "simple-replies");
        }
        unit.detail("clients", status.clients);
        let counters = status.counters;
        unit.count_requests(
            counters.requests,
            counters.errors,
            counters.bytes_read,
            counters.bytes_written,
        );
        Ok(vec![unit])
    }
}

pub(super) struct UblkDevice {
    pub(super) id: u32,
    pub(super) store: String,
}

impl Service for UblkDevice {
    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        let status = ublk::Driver::open(PATIENCE)?.status(self.id)?;
        let mut unit = Unit::new("disk", format_args!("/dev/ublkb{}", self.id));
        if status.state == ublk::State::Live {
            unit.connect("ublk", status.data_path);
        }
        unit.detail("store", &*self.store);
        unit.detail("size_bytes", status.size);
        unit.detail("block_size_bytes", status.block_size);
        unit.detail("read_only", status.read_only);
        unit.detail("queues", status.queues);
        // The kernel counts for us: Documentation/block/stat.rst.
        let figures = std::fs::read_to_string(format!("/sys/block/ublkb{}/stat", self.id))
            .unwrap_or_default();
        let figures: Vec<u64> =
            figures.split_whitespace().map_while(|figure| figure.parse().ok()).collect();
        if let [reads, _, read, _, writes, _, written, ..] = figures[..] {
            unit.count("requests", reads + writes);
            unit.count("read_bytes", read * SECTOR);
            unit.count("written_bytes", written * SECTOR);
        }
        Ok(vec![unit])
    }
}

impl Service for xen::Monitor {
    fn units(&self) -> anyhow::Result<Vec<Unit>> {
        Ok(self.devices().iter().map(xen_unit).collect())
    }
}

fn xen_unit(device: &xen::DeviceStatus) -> Unit {
    let mut unit = Unit::new("disk", &device.name);
    unit.detail("store", device.stores.join(","));
    unit.detail("guest", device.guest.to_string());
    unit.detail("backend_state", device.state.to_string());
    unit.detail("frontend_state", device.frontend_state.to_string());
    if let Some(connection) = device.connection {
        let protocol = if device.name.starts_with("vscsi/") { "vscsiif" } else { "blkif" };
        unit.connect(
            protocol,
            if connection.persistent_grants > 0 { "persistent" } else { "copy" },
        );
        unit.detail("queues", connection.queues);
        unit.detail("persistent_grants", connection.persistent_grants);
    }
    let counters = device.connection.map(|connection| connection.counters).unwrap_or_default();
    unit.count_requests(
        counters.requests,
        counters.failures,
        counters.bytes_read,
        counters.bytes_written,
    );
    unit
}
