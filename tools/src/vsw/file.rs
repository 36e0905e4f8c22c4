//! The switch's configuration file.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::bail;
use ldoms_vnet::{PortConfig, SwitchConfig};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::settings::{PORT_KEYS, SWITCH_KEYS, set_port, set_switch};
use crate::cli::channel_option::linkprop;
use crate::cli::config::ConfigFile;

const NO_PHYSICAL_LINK: &str =
    "there is no link to follow; name an interface with physical-link, above the ports";

type Table = BTreeMap<String, Spanned<Value>>;

#[derive(Deserialize)]
struct Ports {
    #[serde(default)]
    port: Vec<Spanned<Table>>,
}

/// Reads the switch and its ports, and checks them against each other.
pub(super) fn read(path: &Path) -> anyhow::Result<(SwitchConfig, Vec<PortConfig>)> {
    let file = ConfigFile::read(path)?;
    let (mut top, Ports { port: tables }) = (file.parse::<Table>()?, file.parse()?);
    top.remove("port");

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
        return Err(file.error(top["linkprop"].span(), NO_PHYSICAL_LINK));
    }
    if tables.is_empty() {
        bail!("{}: there is no port; add a [[port]] table with a channel", path.display());
    }
    let ports =
        tables.iter().map(|table| port(&file, table, &switch, follows_link.unwrap_or(true)));
    let ports = ports.collect::<anyhow::Result<_>>()?;
    Ok((switch, ports))
}

fn port(
    file: &ConfigFile,
    table: &Spanned<Table>,
    switch: &SwitchConfig,
    follows_link: bool,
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
    if let Some(setting) = table.get_ref().get("linkprop")
        && port.physical_link
        && switch.physical_link.is_none()
    {
        return Err(file.error(setting.span(), NO_PHYSICAL_LINK));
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
    for (key, value) in table {
        let applied =
            text_of(key, value.get_ref()).and_then(|text| apply(&key.replace('_', "-"), &text));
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
        Value::Array(items) => {
            let items: Result<Vec<_>, _> = items.iter().map(|item| text_of(key, item)).collect();
            Ok(items?.join(","))
        }
        _ => Err("expected text, a number or a list; each port begins with [[port]]".into()),
    }
}
