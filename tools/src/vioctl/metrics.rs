//! `vioctl metrics`: a daemon's status in Prometheus's text format.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::cli::printable;
use crate::daemon::status::{State, Status, Unit};

type Label<'a> = (&'a str, &'a str);

/// The lines of each metric. The format wants them together.
#[derive(Default)]
struct Metrics(BTreeMap<String, Vec<String>>);

pub(super) fn text(status: &Status) -> String {
    let (mut metrics, program) = (Metrics::default(), ("program", status.program.as_str()));
    metrics.add("build_info", "The daemon's version", &[program, ("version", &status.version)], 1);
    metrics.add(
        "uptime_seconds",
        "The time since the daemon started",
        &[program],
        status.uptime_seconds,
    );
    status.units.iter().for_each(|unit| metrics.add_unit(unit));
    metrics.0.into_values().flatten().collect::<Vec<_>>().join("\n")
}

impl Metrics {
    fn add_unit(&mut self, unit: &Unit) {
        let (kind, name) = (&unit.kind, ("name", unit.name.as_str()));
        let help = |what: &str| format!("The {kind}'s {}", what.replace('_', " "));
        self.add(
            &format!("{kind}_up"),
            &help("state: 1 if it has a client"),
            &[name],
            (unit.state == State::Up).into(),
        );

        let agreed = [("protocol", &unit.protocol), ("mode", &unit.mode)];
        let mut facts = vec![name];
        facts.extend(agreed.iter().filter_map(|(label, text)| Some((*label, text.as_deref()?))));
        for (key, value) in &unit.details {
            if let Some(number) = value.as_u64().or(value.as_bool().map(u64::from)) {
                self.add(&format!("{kind}_{key}"), &help(key), &[name], number);
            } else if let Value::String(text) = value {
                facts.push((key, text));
            }
        }
        self.add(&format!("{kind}_info"), &help("settings, as labels"), &facts, 1);

        for (key, total) in &unit.counters {
            self.add(
                &format!("{kind}_{key}_total"),
                &help(key),
                &[name],
                total.as_u64().unwrap_or(0),
            );
        }
        for drops in &unit.drops {
            let labels = [name, ("direction", &drops.direction), ("reason", &drops.reason)];
            self.add(
                &format!("{kind}_dropped_frames_total"),
                &help("dropped frames"),
                &labels,
                drops.count,
            );
        }
    }

    fn add(&mut self, name: &str, help: &str, labels: &[Label<'_>], value: u64) {
        let (name, kind) =
            (format!("ldoms_{name}"), if name.ends_with("_total") { "counter" } else { "gauge" });
        let head = || vec![format!("# HELP {name} {help}."), format!("# TYPE {name} {kind}")];
        let labels = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text)));
        let line = format!("{name}{{{}}} {value}", labels.collect::<Vec<_>>().join(","));
        self.0.entry(name.clone()).or_insert_with(head).push(line);
    }
}

/// The format has an escape for a line end, and none for other control characters.
fn escape(text: &str) -> String {
    let lines =
        text.split('\n').map(|line| printable(line).replace('\\', "\\\\").replace('"', "\\\""));
    lines.collect::<Vec<_>>().join("\\n")
}
