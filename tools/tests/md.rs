//! `vioctl md`, and the daemons' `--md`, on descriptions in files.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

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

/// A daemon that follows the file `md` in its folder, and has its sockets there.
struct Follower {
    folder: tempfile::TempDir,
    process: Child,
    log: mpsc::Receiver<String>,
}

impl Follower {
    fn start(program: &str, flags: &[&str], description: &Builder) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("md"), description.build()).unwrap();
        let mut command = Command::new(program);
        command
            .args(["--md", "md", "--md-ports", "."])
            .args(flags)
            .current_dir(&folder)
            .env_remove("RUST_LOG");
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, (sender, log)) = (process.stderr.take().unwrap(), mpsc::channel());
        let mut lines = BufReader::new(stderr).lines().map_while(Result::ok);
        std::thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        Self { folder, process, log }
    }

    fn update(&self, bytes: &[u8]) {
        let [draft, file] = ["draft", "md"].map(|name| self.folder.path().join(name));
        std::fs::write(&draft, bytes).and_then(|()| std::fs::rename(draft, file)).unwrap();
    }

    #[track_caller]
    fn await_log(&self, text: &str) {
        let mut seen = Vec::new();
        while !seen.last().is_some_and(|line: &String| line.contains(text)) {
            let line = self.log.recv_timeout(Duration::from_secs(120));
            seen.push(line.unwrap_or_else(|_| panic!("no {text:?} in {seen:#?}")));
        }
    }

    /// What `vdc COMMAND` prints for a port.
    fn vdc(&self, command: &str, port: &str) -> Vec<u8> {
        let mut vdc = Command::new(env!("CARGO_BIN_EXE_vdc"));
        let output =
            vdc.args(command.split(' ')).arg(port).current_dir(&self.folder).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        output.stdout
    }

    fn has_port(&self, name: &str) -> bool {
        self.folder.path().join(name).exists()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn switch_with(ports: &[(u64, u64)]) -> Builder {
    let mut md = Builder::new();
    let switch = md.device(DeviceKind::Switch, 0);
    for &(id, pvid) in ports {
        let port = md.port(switch, DeviceKind::Switch, id, id);
        md.integer(port, "remote-port-vlan-id", pvid);
    }
    md
}

#[test]
fn the_switch_follows_its_description_and_outlives_bad_updates() {
    let vsw =
        Follower::start(env!("CARGO_BIN_EXE_vsw"), &[], &switch_with(&[(0, 1), (1, 4095), (2, 1)]));
    vsw.await_log("vsw-port-0-1: remote-port-vlan-id: '4095' is not a VLAN id");
    vsw.await_log("ready; ports: 2");

    vsw.update(b"damaged");
    vsw.await_log("the ports stay as they are");
    vsw.update(&switch_with(&[(0, 5000), (1, 7)]).build());
    vsw.await_log("vsw-port-0-0: remote-port-vlan-id: '5000'");
    let ports = ["vsw-port-0-0", "vsw-port-0-1", "vsw-port-0-2"];
    assert_eq!(ports.map(|name| vsw.has_port(name)), [false, true, false]);

    vsw.update(&switch_with(&[(0, 1), (1, 8)]).build());
    vsw.await_log("vsw-port-0-1: removed");
    vsw.await_log("vsw-port-0-1: added");
}

#[test]
fn the_switch_needs_exactly_one_service() {
    let vsw = |arguments, md: &Builder| run(env!("CARGO_BIN_EXE_vsw"), arguments, &md.build());
    let mut md = switch_with(&[]);
    let second = md.device(DeviceKind::Switch, 4);
    md.string(second, "svc-name", "primary-vsw1");
    let error = vsw(&["--md"], &md).unwrap_err();
    assert!(error.ends_with("--md-instance: 0 (no name), 4 (primary-vsw1)\n"), "{error}");
    let error = vsw(&["--md-instance", "3", "--md"], &md).unwrap_err();
    assert!(error.contains("has no vsw 3; add one with ldm add-vsw"), "{error}");
}

/// Ports 0, 1 and so on, each with the name of an image in `images` and a list of options.
fn server_with(images: &Path, volumes: &[(&str, &str)]) -> Builder {
    let mut md = Builder::new();
    let server = md.device(DeviceKind::DiskServer, 0);
    for (id, (image, options)) in (0..).zip(volumes) {
        let port = md.port(server, DeviceKind::DiskServer, id, id);
        if !image.is_empty() {
            md.string(port, "vds-block-device", images.join(image).to_str().unwrap());
        }
        md.data(port, "vds-block-device-opts", options.as_bytes());
    }
    md
}

/// A folder of images, each full of its name.
fn images(names: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in names.chars().map(String::from) {
        std::fs::write(folder.path().join(&name), name.repeat(1 << 20)).unwrap();
    }
    folder
}

#[test]
fn disks_take_their_options_from_the_description_and_the_flags() {
    let images = images("abc");
    let volumes = [("a", ""), ("b", "ro\0slice\0"), ("c", "excl\0"), ("c", "ro\0"), ("", "")];
    let md = server_with(images.path(), &volumes);
    let vds = Follower::start(env!("CARGO_BIN_EXE_vds"), &["--protocol", "1.1", "--shared"], &md);
    vds.await_log("vds-port-0-3: cannot open");
    vds.await_log("vds-port-0-4: it has no vds-block-device");
    vds.await_log("ready; ports: 3");

    let info = |port| {
        let info: serde_json::Value =
            serde_json::from_slice(&vds.vdc("info --json", port)).unwrap();
        let has_made_up_label = info["size_bytes"] != 1 << 20;
        json!([info["read_only"], has_made_up_label, info["protocol"]])
    };
    assert_eq!(info("vds-port-0-0"), json!([false, false, "1.1"]));
    assert_eq!(info("vds-port-0-1"), json!([true, true, "1.1"]));
}

#[test]
fn a_port_gets_its_new_disk_and_never_keeps_its_old_one() {
    let images = images("ab");
    let describe = |volumes: &[_]| server_with(images.path(), volumes);
    let md = describe(&[("a", "excl"), ("b", "excl"), ("late", "")]);
    let vds = Follower::start(env!("CARGO_BIN_EXE_vds"), &[], &md);
    let first_byte = |port| vds.vdc("read --length 512", port)[0];
    vds.await_log("ready; ports: 2");
    assert_eq!(["vds-port-0-0", "vds-port-0-1"].map(first_byte), *b"ab");

    vds.update(&describe(&[("b", "excl"), ("a", "excl"), ("late", "")]).build());
    vds.await_log("vds-port-0-1: added");
    assert_eq!(["vds-port-0-0", "vds-port-0-1"].map(first_byte), *b"ba");

    vds.update(&describe(&[("b", "excl"), ("a", "frozen"), ("late", "")]).build());
    vds.await_log("vds-port-0-1: vds-block-device-opts: \"frozen\" is unknown");
    assert!(!vds.has_port("vds-port-0-1"));

    std::fs::rename(images.path().join("a"), images.path().join("late")).unwrap();
    vds.await_log("vds-port-0-2: added");
    assert_eq!(first_byte("vds-port-0-2"), b'a');
}

#[test]
fn an_option_of_md_is_wrong_usage_without_it() {
    let (vds, vsw) = (env!("CARGO_BIN_EXE_vds"), env!("CARGO_BIN_EXE_vsw"));
    let folder = tempfile::tempdir().unwrap();
    for (program, rest) in [(vds, "--listen a b"), (vds, "--config a"), (vsw, "--port a/b")] {
        for option in ["--md-instance=1", "--md-ports=."] {
            let mut command = Command::new(program);
            let output = command.arg(option).args(rest.split(' ')).current_dir(&folder).output();
            assert_eq!(output.unwrap().status.code(), Some(2), "{command:?}");
        }
    }
}
