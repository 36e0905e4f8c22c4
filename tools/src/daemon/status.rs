//! What a daemon tells of itself. `vioctl status --json` prints it as it is.

use std::fmt::Display;
use std::path::Path;

use ldoms_vdisk::Properties;
use ldoms_vnet::{Agreement, Counters, DropReason};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) program: String,
    pub(crate) version: String,
    pub(crate) pid: u32,
    pub(crate) uptime_seconds: u64,
    pub(crate) units: Vec<Unit>,
}

/// A disk, a port or the like.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub(crate) struct Unit {
    pub(crate) kind: String,
    /// Its channel, or what it has in place of one.
    pub(crate) name: String,
    pub(crate) state: State,
    /// What was agreed with the client, while there is one.
    pub(crate) protocol: Option<String>,
    pub(crate) mode: Option<String>,
    /// Facts of the moment. The numbers among them are gauges.
    pub(crate) details: Map<String, Value>,
    /// Totals that only grow.
    pub(crate) counters: Map<String, Value>,
    pub(crate) drops: Vec<Drops>,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    /// For a client, or for the end of its handshake.
    #[default]
    Waiting,
    Up,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Drops {
    pub(crate) direction: String,
    pub(crate) reason: String,
    pub(crate) count: u64,
}

impl Unit {
    pub(crate) fn new(kind: &str, name: impl Display) -> Self {
        Self { kind: kind.into(), name: name.to_string(), ..Self::default() }
    }

    pub(crate) fn disk(name: impl Display, store: &Path, properties: &Properties) -> Self {
        let mut unit = Self::new("disk", name);
        unit.detail("store", store.to_string_lossy());
        unit.detail("size_bytes", properties.size);
        unit.detail("block_size_bytes", properties.block_size);
        unit.detail("read_only", properties.read_only);
        unit
    }

    pub(crate) fn port(
        name: impl Display,
        agreement: Option<&Agreement>,
        counters: &Counters,
    ) -> Self {
        let mut unit = Self::new("port", name);
        if let Some(agreement) = agreement {
            unit.connect(agreement.protocol, agreement.mode);
            unit.detail("peer", agreement.peer.to_string());
            unit.detail("max_frame_bytes", agreement.max_frame);
        }
        for (direction, traffic) in [("received", counters.received), ("sent", counters.sent)] {
            unit.count(&format!("{direction}_frames"), traffic.frames);
            unit.count(&format!("{direction}_bytes"), traffic.bytes);
            unit.drops.extend(DropReason::ALL.iter().map(|&reason| Drops {
                direction: direction.into(),
                reason: reason.to_string(),
                count: traffic.dropped(reason),
            }));
        }
        unit
    }

    pub(crate) fn connect(&mut self, protocol: impl Display, mode: impl Display) {
        (self.state, self.protocol, self.mode) =
            (State::Up, Some(protocol.to_string()), Some(mode.to_string()));
    }

    /// Its own channel, and those of a store that is a remote disk.
    pub(super) fn channels(&self) -> impl Iterator<Item = &str> {
        let remote =
            self.details.get("store").and_then(|store| store.as_str()?.strip_prefix("ldc:"));
        remote.into_iter().flat_map(|list| list.split(',')).chain([self.name.as_str()])
    }

    pub(crate) fn detail(&mut self, name: &str, value: impl Into<Value>) {
        self.details.insert(name.into(), value.into());
    }

    pub(crate) fn count_requests(&mut self, requests: u64, errors: u64, read: u64, written: u64) {
        self.count("requests", requests);
        self.count("errors", errors);
        self.count("read_bytes", read);
        self.count("written_bytes", written);
    }

    pub(crate) fn count(&mut self, name: &str, total: u64) {
        self.counters.insert(name.into(), total.into());
    }
}
