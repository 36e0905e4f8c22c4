//! The machine description parser, and every way to walk what it accepts.
#![no_main]

use ldoms_hv::md::{Builder, Description, DeviceKind, Value};

ldoms_fuzz::target!();

fn run(data: &[u8]) -> bool {
    let Ok(description) = Description::parse(data) else { return false };
    assert_eq!(
        description.nodes().next().map(|node| node.index()),
        Some(description.root().index())
    );
    for node in description.nodes() {
        for (name, value) in node.properties() {
            assert!(node.get(name).is_some());
            assert!(node.integers(name).count() + node.strings(name).count() < data.len());
            if let Value::Arc(target) = value {
                assert!(description.nodes().any(|node| node.index() == target.index()));
            }
        }
    }
    let ports = description.devices().flat_map(|device| device.ports());
    let checked = ports.inspect(|port| {
        assert_eq!(port.endpoint.integer("id"), Some(port.channel));
        assert!(port.name().to_string().ends_with(&port.id.to_string()));
    });
    checked.count() > 0
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |kind| {
        let mut builder = Builder::new();
        let device = builder.device(kind, 1);
        let port = builder.port(device, kind, 2, 3);
        builder.data(port, "options", b"ro\0slice\0").data(port, "vids", &7u64.to_be_bytes());
        builder.build()
    };
    [DeviceKind::DiskServer, DeviceKind::Disk, DeviceKind::Switch, DeviceKind::Network]
        .map(seed)
        .into()
}
