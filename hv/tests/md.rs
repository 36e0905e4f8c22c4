//! The machine description parser: on literal bytes, on damaged ones, and finding ports.

use ldoms_hv::md::{Builder, Description, DeviceKind, Error, Value};
use proptest::prelude::*;

/// A root with a string and an arc, a no-op, and a `cpu` with a number, a list and an arc back.
fn sample() -> Vec<u8> {
    [
        &b"\0\x01\0\0\0\0\0\xb0\0\0\0\x20\0\0\0\x14"[..],
        b"N\x04\0\0\0\0\0\x00\0\0\0\0\0\0\0\x05",
        b"s\x02\0\0\0\0\0\x05\0\0\0\x04\0\0\0\x10",
        b"a\x03\0\0\0\0\0\x08\0\0\0\0\0\0\0\x05",
        b"E\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
        b" \0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
        b"N\x03\0\0\0\0\0\x0c\0\0\0\0\0\0\0\x0a",
        b"v\x02\0\0\0\0\0\x10\x01\x02\x03\x04\x05\x06\x07\x08",
        b"d\x04\0\0\0\0\0\x13\0\0\0\x10\0\0\0\0",
        b"a\x04\0\0\0\0\0\x18\0\0\0\0\0\0\0\0",
        b"E\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
        &[0; 16],
        b"root\0os\0fwd\0cpu\0id\0vids\0back\0\0\0\0",
        b"\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\x01\0sun\0",
    ]
    .concat()
}

fn fault_after(offset: usize, byte: u8) -> String {
    let mut bytes = sample();
    bytes[offset] = byte;
    Description::parse(&bytes).unwrap_err().to_string()
}

#[test]
fn literal_bytes_are_read() {
    let padded = [sample(), vec![0xff; 100]].concat();
    let description = Description::parse(&padded).unwrap();
    let names: Vec<_> = description.nodes().map(|node| (node.index(), node.name())).collect();
    assert_eq!(names, [(0, "root"), (5, "cpu")]);
    assert_eq!(description.root().string("os"), Some(&b"sun"[..]));

    let cpu = description.root().child("cpu").unwrap();
    assert_eq!(cpu.integer("id"), Some(0x0102_0304_0506_0708));
    assert_eq!(cpu.integers("vids").collect::<Vec<_>>(), [7, 256]);
    assert!(matches!(cpu.get("back"), Some(Value::Arc(root)) if root.index() == 0));
    assert_eq!((cpu.children().count(), cpu.string("id"), cpu.integer("os")), (0, None, None));
}

#[test]
fn damage_is_named() {
    let element = |index: usize, byte: usize| 16 + 16 * index + byte;
    for (offset, byte, fault) in [
        (1, 2, "it begins with 0x00020000, not with version 1"),
        (element(1, 7), 31, "element 1 has a bad name"),
        (element(1, 11), 5, "element 1 points outside the data block"),
        (element(2, 15), 6, "element 2 is an arc to no node"),
        (element(3, 0), b' ', "element 5 starts a node inside another"),
        (element(4, 0), b'v', "element 4 is outside any node"),
        (element(6, 0), b'?', "element 6 has an unknown tag"),
        (element(9, 0), 0, "it is cut short"),
    ] {
        assert_eq!(fault_after(offset, byte), fault);
    }
    let whole = sample();
    for len in 0..whole.len() {
        assert_eq!(Description::parse(&whole[..len]).unwrap_err(), Error::Truncated);
    }
}

fn domain() -> Vec<u8> {
    let mut builder = Builder::new();
    for (kind, instance, id, channel) in [
        (DeviceKind::DiskServer, 0, 3, 10),
        (DeviceKind::Disk, 1, 0, 11),
        (DeviceKind::Switch, 2, 7, 12),
        (DeviceKind::Network, 3, 1, 13),
    ] {
        let device = builder.device(kind, instance);
        let port = builder.port(device, kind, id, channel);
        builder.data(port, "options", b"ro\0slice\0");
        let unbound = builder.node(device, "virtual-device-port");
        builder.integer(unbound, "id", 99);
    }
    let console = builder.node(Builder::ROOT, "virtual-device");
    builder.string(console, "name", "console").integer(console, "cfg-handle", 1);
    builder.build()
}

#[test]
fn ports_with_a_channel_are_found_under_the_names_that_linux_gives() {
    let bytes = domain();
    let devices = Description::parse(&bytes).unwrap().devices();
    let ports: Vec<_> = devices.flat_map(|device| device.ports()).collect();
    let found: Vec<_> =
        ports.iter().map(|port| format!("{} {}", port.name(), port.channel)).collect();
    assert_eq!(
        found,
        ["vds-port-0-3 10", "vdc-port-1-0 11", "vsw-port-2-7 12", "vnet-port-3-1 13"]
    );
    assert_eq!(ports[0].node.strings("options").collect::<Vec<_>>(), [&b"ro"[..], b"slice"]);
}

proptest! {
    #[test]
    fn whatever_parses_can_be_walked(edits: Vec<(prop::sample::Index, u8)>, count in 1..6usize) {
        let mut bytes = domain();
        for (place, byte) in edits.into_iter().take(count) {
            *place.get_mut(&mut bytes) = byte;
        }
        if let Ok(description) = Description::parse(&bytes) {
            for node in description.nodes() {
                for (name, _) in node.properties() {
                    prop_assert!(node.get(name).is_some());
                    prop_assert!(node.integers(name).count() + node.strings(name).count() < bytes.len());
                }
            }
            for port in description.devices().flat_map(|device| device.ports()) {
                prop_assert_eq!(port.endpoint.integer("id"), Some(port.channel));
            }
        }
    }
}
