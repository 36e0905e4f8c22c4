//! The switch's configuration file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::bail;
use ldoms_vnet::{PortConfig, SwitchConfig};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::settings::{PORT_KEYS, SWITCH_KEYS, set_port, set_switch};
use crate::cli::channel_option::linkprop;
use crate::cli::config::ConfigFile;

const LISTS: [&str; 3] = ["alt-mac-addrs", "vid", "priority-ether-types"];

type Table = BTreeMap<String, Spanned<Value>>;

#[derive(Deserialize)]
struct Ports {
    #[serde(default)]
    port: Vec<Spanned<Table>>,
}

/// Reads the switch and its ports, and checks them against each other.
pub(super) fn read(path: &Path) -> anyhow::Result<(SwitchConfig, Vec<PortConfig>)> {
    let file = ConfigFile::read(path)?;
    let mut top: Table = file.parse()?;
    if let Some(port) = top.remove("port").filter(|port| !port.get_ref().is_array()) {
        return Err(file.error(port.span(), "begin each port with [[port]]"));
    }
    let Ports { port: tables } = file.parse()?;

    let (mut switch, mut follows_link) = (SwitchConfig::default(), None);
    for_each_setting(&file, &top, SWITCH_KEYS, |key, text| match key {
        "linkprop" => linkprop(text).map(|wanted| follows_link = Some(wanted)).map(|()| true),
        _ => set_switch(&mut switch, key, text),
    })?;
    if switch.uplink_vlans.is_some() && switch.uplink.is_none() {
        let setting = top.get("pvid").or(top.get("vid")).map_or(0..0, Spanned::span);
        return Err(file.error(
            setting,
            "this is the uplink's, and there is none; set uplink, or move it to a port",
        ));
    }
    if follows_link == Some(true) && switch.physical_link.is_none() {
        let problem = "there is no link to follow; name an interface with physical-link";
        return Err(file.error(top["linkprop"].span(), problem));
    }
    if tables.is_empty() {
        bail!("{}: there is no port; add a [[port]] table with a channel", path.display());
    }
    let ports = tables.iter().map(|table| port(&file, table, &switch, follows_link));
    let ports = ports.collect::<anyhow::Result<_>>()?;
    Ok((switch, ports))
}

fn port(
    file: &ConfigFile,
    table: &Spanned<Table>,
    switch: &SwitchConfig,
    follows_link: Option<bool>,
) -> anyhow::Result<PortConfig> {
    let mut port = PortConfig::new("");
    port.physical_link = follows_link;
    for_each_setting(
        file,
        table.get_ref(),
        &format!("channel, {PORT_KEYS}"),
        |key, text| match key {
            "channel" if text.is_empty() => Err("the path is empty".into()),
            "channel" => {
                port.channel = file.resolve(text);
                Ok(true)
            }
            _ => set_port(&mut port, key, text, ','),
        },
    )?;
    if port.channel.as_os_str().is_empty() {
        return Err(file.error(table.span(), "the port has no channel; add channel = \"PATH\""));
    }
    port.check(switch).map_err(|error| file.error(table.span(), error))?;
    Ok(port)
}

/// Gives `apply` each value as a flag would have it, so that both are read by the same code.
fn for_each_setting(
    file: &ConfigFile,
    table: &Table,
    keys: &str,
    mut apply: impl FnMut(&str, &str) -> Result<bool, String>,
) -> anyhow::Result<()> {
    let mut seen = BTreeSet::new();
    for (key, value) in table {
        let key =
            if key == "mac-addr" || key == "mac_addr" { "mac" } else { key }.replace('_', "-");
        let text = match value.get_ref() {
            _ if !seen.insert(key.clone()) => Err("this is set twice, in two spellings".into()),
            // As a number, version 1.10 would be 1.1.
            Value::Float(_) => Ok(file.text_at(value.span()).into()),
            value => text_of(&key, value),
        };
        let applied = text.and_then(|text| apply(&key, &text));
        if !applied.map_err(|error| file.error(value.span(), error))? {
            return Err(
                file.error(value.span(), format_args!("there is no such setting here; use {keys}"))
            );
        }
    }
    Ok(())
}

fn text_of(key: &str, value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        // 0o660 and 432 are the same number, and 660 is another.
        Value::Integer(_) if key.starts_with("socket") => {
            Err("write the mode in quotes, such as \"660\"".into())
        }
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(format!("{number:?}")),
        Value::Boolean(flag) => Ok(flag.to_string()),
        Value::Array(_) if !LISTS.contains(&key) => Err("expected one value, not a list".into()),
        Value::Array(items) => {
            let items: Result<Vec<_>, _> = items.iter().map(|item| text_of(key, item)).collect();
            Ok(items?.join(","))
        }
        _ => Err("expected text, a number or a list; each port begins with [[port]]".into()),
    }
}
