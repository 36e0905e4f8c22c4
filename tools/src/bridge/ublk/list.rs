//! `vio-bridge ublk list`.

use std::io::ErrorKind;

use ldoms_bridge::ublk::{Driver, Status};
use serde_json::{Value, json};

use crate::cli::{self, print_line};

pub(super) fn run(driver: &Driver, json: bool) -> anyhow::Result<()> {
    let mut devices = Vec::new();
    for id in driver.ids()? {
        match driver.status(id) {
            Ok(status) => devices.push((status, driver.store_name(id))),
            // It has just been removed.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => tracing::warn!("{error}"),
        }
    }
    if json {
        return print_line(cli::json(&devices.into_iter().map(as_json).collect()));
    }
    let heads = ["ID", "STATE", "BYTES", "QUEUES", "DATA-PATH", "RECOVERY", "PID", "STORE"];
    print_line(cli::table(&heads, devices.into_iter().map(as_row)))
}

fn as_json((status, store): (Status, Option<String>)) -> Value {
    json!({
        "id": status.id,
        "path": status.path,
        "state": status.state.to_string(),
        "size_bytes": status.size,
        "block_size": status.block_size,
        "read_only": status.read_only,
        "queues": status.queues,
        "depth": status.depth,
        "data_path": status.data_path.to_string(),
        "recovery": status.recovery.to_string(),
        "owner": status.owner.map(|(user, _)| user),
        "pid": status.server,
        "store": store,
    })
}

fn as_row((status, store): (Status, Option<String>)) -> Vec<String> {
    vec![
        status.id.to_string(),
        status.state.to_string(),
        status.size.to_string(),
        format!("{}x{}", status.queues, status.depth),
        status.data_path.to_string(),
        status.recovery.to_string(),
        status.server.map_or("-".into(), |pid| pid.to_string()),
        store.unwrap_or("-".into()),
    ]
}
