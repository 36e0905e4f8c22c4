//! Options of the form `CHANNEL,key=value,...`, and the network settings that they hold.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

/// Splits `text` into its channel, and settings that `apply` takes or does not know.
pub(crate) fn parse<T>(
    text: &str,
    keys: &str,
    new: impl FnOnce(PathBuf) -> T,
    mut apply: impl FnMut(&mut T, &str, &str) -> Result<bool, String>,
) -> Result<T, String> {
    let mut parts = text.split(',');
    let channel = parts.next().filter(|channel| !channel.is_empty());
    let mut target = new(channel.ok_or("the channel's path must come first")?.into());
    let mut seen = Vec::new();
    for part in parts {
        let (key, value) = part.split_once('=').unwrap_or((part, ""));
        let key = key.trim();
        if !apply(&mut target, key, value).map_err(|error| format!("{key}: {error}"))? {
            let hint = if key.parse::<u16>().is_ok() { " (join VLAN ids with colons)" } else { "" };
            return Err(format!("'{key}' is not a setting{hint}; use {keys}"));
        } else if seen.contains(&key) {
            return Err(format!("{key} is given twice"));
        }
        seen.push(key);
    }
    Ok(target)
}

/// Reads a value, with its error as text.
pub(crate) fn value<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

/// Reads the values between separators.
pub(crate) fn list<T>(
    text: &str,
    separator: char,
    item: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    text.split(separator).map(item).collect()
}

/// A station's MAC address.
pub(crate) fn station(text: &str) -> Result<ldoms_vnet::MacAddress, String> {
    ldoms_vnet::MacAddress::parse_station(text).map_err(|error| error.to_string())
}

/// An ethertype: `0x88b5`, or the same in decimal.
pub(crate) fn ethertype(text: &str) -> Result<u16, String> {
    let digits = text.trim().to_ascii_lowercase();
    match digits
        .strip_prefix("0x")
        .map_or_else(|| digits.parse(), |hex| u16::from_str_radix(hex, 16))
    {
        Ok(ethertype @ 0x0600..) => Ok(ethertype),
        _ => Err(format!("'{text}' is not an ethertype: use 0x0600 to 0xffff")),
    }
}

/// `ldm`'s `linkprop`: whether the link's state follows the physical link's.
pub(crate) fn linkprop(text: &str) -> Result<bool, String> {
    match text.trim() {
        "phys-state" => Ok(true),
        "" | "none" => Ok(false),
        _ => Err(format!("'{text}' is not a link property: use phys-state or none")),
    }
}
