//! The state machine of a Xen device, under a frontend that writes anything to its nodes. The
//! backend runs on its own threads, so this target is slow, and an input may not repeat exactly.
#![no_main]

use ldoms_bridge::xen::fuzzing::Bus;
use ldoms_fuzz::{script, steps};

ldoms_fuzz::target!();

const NODES: &[&str] = &[
    "state",
    "protocol",
    "ring-ref",
    "event-channel",
    "feature-persistent",
    "ring-page-order",
    "num-ring-pages",
    "ring-ref0",
    "ring-ref1",
    "multi-queue-num-queues",
    "queue-0/ring-ref",
    "queue-0/event-channel",
    "queue-1/ring-ref",
    "queue-1/event-channel",
];

/// A step names a node, and gives its value. Without one, the node is removed.
fn run(data: &[u8]) -> bool {
    let (mut settings, steps) = steps(data);
    let (bus, mut has_connected) = (Bus::new(settings.flag()), false);
    for mut step in steps {
        let (node, value) = (step.pick(NODES), String::from_utf8_lossy(step.take(1000)));
        bus.change(node, Some(&*value).filter(|value| !value.is_empty()));
        has_connected |= bus.backend_node("state") == "4";
        // The administrator's tools print it.
        let error = bus.backend_node("error");
        assert!(error.len() < 2000 && !error.contains(char::is_control), "{error:?}");
    }
    has_connected
}

fn seeds() -> Vec<Vec<u8>> {
    let change = |change: &str| {
        let (node, value) = change.split_once('=').unwrap();
        [&[NODES.iter().position(|known| *known == node).unwrap() as u8], value.as_bytes()].concat()
    };
    let seed = |(scsi, rings): (u8, &str)| {
        let changes = format!("state=1 {rings} state=3 state=4 state=4 state=5 state=6 state=1");
        script(&[scsi], &Vec::from_iter(changes.split(' ').map(change)))
    };
    [
        (1, "ring-ref=0 event-channel=0"),
        (0, "ring-ref=0 event-channel=0 protocol=x86_64-abi feature-persistent=1"),
        (0, "ring-page-order=1 ring-ref0=0 ring-ref1=1 event-channel=0"),
        (0, "multi-queue-num-queues=2 queue-0/ring-ref=0 queue-0/event-channel=0 queue-1/ring-ref=1 queue-1/event-channel=1"),
    ]
    .map(seed)
    .into()
}
