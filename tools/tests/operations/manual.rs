//! docs/ldc-trace.md says what the program does.

use crate::harness::Folder;

const MANUAL: &str = include_str!("../../../docs/ldc-trace.md");

#[test]
fn the_walk_through_is_what_the_program_prints() {
    let folder = Folder::new();
    folder.write("stalled.pcapng", include_bytes!("../../../docs/stalled.pcapng"));
    for line in ["ldc-trace check stalled.pcapng", "ldc-trace show stalled.pcapng --layer vio"] {
        let transcript = format!("$ {line}\n{}```", folder.outcome(line).1);
        assert!(MANUAL.contains(&transcript), "{transcript}");
    }
    folder.run("ldc-trace export stalled.pcapng --svg stalled.svg");
    assert!(folder.read("stalled.svg") == include_bytes!("../../../docs/stalled.svg"));
}

#[test]
fn every_rule_is_explained() {
    let rules =
        Vec::from_iter(include_str!("../../src/trace/check/rule.rs").split(" = \"").skip(2));
    assert!(rules.len() > 40);
    for (name, _) in rules.iter().filter_map(|rest| rest.split_once('"')) {
        assert!(MANUAL.contains(&format!("| `{name}` |")), "{name}");
    }
}
