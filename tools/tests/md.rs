//! `vioctl md`, and the daemons' `--md`, on descriptions in files.

use std::process::Command;

use ldoms_hv::md::{Builder, DeviceKind};
use serde_json::json;

/// Runs `program` with a file of `bytes` as its last argument. Gives stdout, or on failure stderr.
fn run(program: &str, arguments: &[&str], bytes: &[u8]) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let output = Command::new(program).args(arguments).arg(file.path()).output().unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap()),
        Some(1) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

fn vioctl(arguments: &[&str], bytes: &[u8]) -> Result<String, String> {
    run(env!("CARGO_BIN_EXE_vioctl"), arguments, bytes)
}

#[test]
fn the_tree_shows_each_node_once_and_keeps_text_as_text() {
    let mut md = Builder::new();
    let first = md.node(Builder::ROOT, "first\x1b[2J");
    let second = md.node(Builder::ROOT, "second");
    md.link(second, first).link(first, Builder::ROOT);
    md.string(first, "text", "a\n\"b").integer(first, "id", 17);
    md.data(second, "names", b"ro\0excl\0").data(second, "ids", &300u64.to_be_bytes());
    md.data(second, "odd", &[1, 255, 0]);
    let tree = r#"root #0
  first\u{1b}[2J #5
    text = "a\n\"b"
    id = 0x11
    root #0 (see above)
  second #12
    names = ["ro", "excl"]
    ids = [0x12c]
    odd = <01ff00>
    first\u{1b}[2J #5 (see above)
"#;
    assert_eq!(vioctl(&["md"], &md.build()).unwrap(), tree);
}

#[test]
fn a_long_chain_of_nodes_takes_no_stack_and_little_output() {
    let mut md = Builder::new();
    (0..20_000).fold(Builder::ROOT, |parent, _| md.node(parent, "n"));
    let tree = vioctl(&["md"], &md.build()).unwrap();
    assert_eq!(tree.lines().filter(|line| line.len() < 80).count(), 20_001);
}

#[test]
fn ports_are_listed_and_in_the_json() {
    let mut md = Builder::new();
    let server = md.device(DeviceKind::DiskServer, 1);
    let port = md.port(server, DeviceKind::DiskServer, 2, 9);
    md.string(port, "vds-block-device", "/srv/a.img");
    let listed = vioctl(&["md", "--ports"], &md.build()).unwrap();
    assert_eq!(listed, "/dev/ldc/vds-port-1-2  channel 9  \"/srv/a.img\"\n");

    let all: serde_json::Value =
        serde_json::from_str(&vioctl(&["md", "--json"], &md.build()).unwrap()).unwrap();
    let node = &all["nodes"][4];
    let port = json!({"device": "/dev/ldc/vds-port-1-2", "kind": "vds", "instance": 1, "id": 2,
        "channel": 9, "node": node["index"]});
    assert_eq!(all["ports"], json!([port]));
    assert_eq!(node["properties"][4], json!({"name": "vds-block-device", "string": "/srv/a.img"}));
}

#[test]
fn another_kind_of_file_is_refused() {
    let error = vioctl(&["md"], b"node root root {\n}\n").unwrap_err();
    assert!(
        error.contains("is not a binary machine description: it begins with 0x6e6f"),
        "{error}"
    );
}
