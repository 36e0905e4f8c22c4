//! `vioctl status`, for people.

use serde_json::Value;

use crate::cli;
use crate::daemon::status::{State, Status, Unit};

/// A line about the daemon, a table of its units, and one of the frames that they dropped.
pub(super) fn tables(status: &Status) -> String {
    let Status { program, version, pid, uptime_seconds, units } = status;
    let mut parts = vec![cli::printable(&format!(
        "{program} {version}, process {pid}, up for {uptime_seconds} s"
    ))];
    parts.extend(units.chunk_by(|one, other| one.kind == other.kind).map(unit_table));
    let drops = units.iter().flat_map(|unit| {
        let seen = unit.drops.iter().filter(|drops| drops.count > 0);
        seen.map(|drops| {
            vec![
                unit.name.clone(),
                drops.direction.clone(),
                drops.reason.clone(),
                drops.count.to_string(),
            ]
        })
    });
    let drops: Vec<_> = drops.collect();
    if !drops.is_empty() {
        parts.push(cli::table(&["PORT", "DIRECTION", "REASON", "DROPPED"], drops));
    }
    parts.join("\n\n")
}

/// The other details are left to `--json`.
const DETAILS: [&str; 2] = ["store", "peer"];

/// `units` are of one kind, and there is at least one.
fn unit_table(units: &[Unit]) -> String {
    let is_used = |name: &&str| units.iter().any(|unit| unit.details.contains_key(*name));
    let counters = units[0].counters.keys().map(String::as_str);
    let columns: Vec<_> = DETAILS.into_iter().filter(is_used).chain(counters).collect();
    let heads = [units[0].kind.as_str(), "state", "protocol", "mode"]
        .into_iter()
        .chain(columns.iter().copied());
    let heads: Vec<_> = heads.map(str::to_uppercase).collect();
    let rows = units.iter().map(|unit| {
        let state = if unit.state == State::Up { "up" } else { "waiting" };
        let fixed =
            [Some(unit.name.clone()), Some(state.into()), unit.protocol.clone(), unit.mode.clone()];
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        let others = columns
            .iter()
            .map(|name| unit.details.get(*name).or(unit.counters.get(*name)).map(text));
        fixed.into_iter().chain(others).map(|cell| cell.unwrap_or("-".into())).collect()
    });
    cli::table(&Vec::from_iter(heads.iter().map(String::as_str)), rows)
}
