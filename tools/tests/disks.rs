//! `vds` and `vdc` as their users meet them. What needs other people's tools is in `tools/rigs/disk`.

mod common;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Stdio};

use common::{Folder, Running};
use serde_json::{Value, json};

const MIB: usize = 1 << 20;

fn pattern(seed: u8, len: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).map(|byte| byte ^ seed).collect();
    period.repeat(len.div_ceil(251))[..len].to_vec()
}

/// Serves "image", which holds `bytes`, on the channel "disk".
fn served(bytes: &[u8], options: &str) -> (Folder, Running) {
    let folder = Folder::new();
    folder.write("image", bytes);
    let vds = folder.start(format!("vds --listen disk image {options}").trim_end());
    (folder, vds)
}

#[track_caller]
fn report(folder: &Folder, command: &str) -> Value {
    serde_json::from_str(&folder.succeeds(&format!("vdc {command} --json"))).unwrap()
}

fn piped(folder: &Folder, line: &str) -> Child {
    folder.command(line).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

#[test]
fn info_has_the_promised_fields_and_sigterm_removes_the_private_socket() {
    let (folder, mut vds) = served(&[0; MIB], "");
    assert_eq!(folder.mode("disk"), 0o600);
    let info = report(&folder, "info disk --protocol 1.1 --mode desc");
    let fields = ["size_bytes", "block_size", "read_only", "media", "protocol", "mode"]
        .map(|name| &info[name]);
    assert_eq!(json!(fields), json!([MIB, 512, false, "fixed", "1.1", "desc"]));
    assert!(
        report(&folder, "bench disk --op read --block-size 4k --depth 4 --seconds 0.1")["iops"]
            .as_f64()
            > Some(0.0)
    );
    vds.terminate();
    assert_eq!(folder.names(), ["image"]);
}

#[test]
fn any_offset_and_length_leaves_the_neighbours_alone() {
    for options in ["--engine auto", "--engine pool --block-size 4k"] {
        let mut expected = pattern(0, 3 * MIB);
        let (folder, _vds) = served(&expected, options);
        let ranges =
            [(0, 1), (511, 2), (700, 5), (4096, 4096), (1001, MIB + 3), (3 * MIB - 1, 1), (9, 0)];
        for (seed, (offset, len)) in (1..).zip(ranges) {
            expected[offset..][..len].copy_from_slice(&pattern(seed, len));
            folder.write("in", pattern(seed, len));
            folder.succeeds(&format!("vdc write disk --offset {offset} --input in"));
            assert!(folder.read("image") == expected, "{len} bytes at {offset}");
            folder
                .succeeds(&format!("vdc read disk --offset {offset} --length {len} --output out"));
            assert!(folder.read("out") == pattern(seed, len), "{len} bytes at {offset}");
        }
        assert!(folder.command("vdc read disk").output().unwrap().stdout == expected);
    }
}

#[test]
fn a_range_past_the_end_changes_nothing() {
    let (folder, _vds) = served(&[7; 4096], "");
    folder.write("in", [1; 4000]);
    folder.refuses("vdc write disk --offset 97 --input in", 1, "past the end");
    folder.refuses("vdc read disk --offset 4k --length 1 --output out", 1, "past the end");
    folder.refuses("vdc read disk --output image", 1, "a server has open");
    let mut vdc = piped(&folder, "vdc write disk");
    vdc.stdin.take().unwrap().write_all(&[1; 4097]).unwrap();
    assert_eq!(vdc.wait().unwrap().code(), Some(1));
    assert_eq!(folder.read("image"), [7; 4096]);
}

#[test]
fn a_read_only_disk_or_a_missing_input_is_refused() {
    let (folder, _vds) = served(&[7; 4096], "--read-only");
    folder.write("in", [1; 512]);
    folder.refuses("vdc write disk --input in", 1, "read-only");
    folder.refuses("vdc write disk --input absent", 1, "cannot read absent");
    assert_eq!(report(&folder, "info disk")["read_only"], true);
}

#[test]
fn what_is_no_disk_or_no_channel_is_refused_in_one_line() {
    let folder = Folder::new();
    fs::create_dir(folder.path("folder")).unwrap();
    folder.write("empty", "");
    folder.write("image", [0; 512]);
    folder.write("notes", "keep me");
    folder.write("qcow", [&b"QFI\xfb\0\0\0\x03"[..], &[0; 504]].concat());
    for (arguments, message) in [
        ("disk absent", "No such file"),
        ("disk folder", "directory"),
        ("disk empty", "empty"),
        ("disk notes", "less than one block"),
        ("disk qcow", "qcow2"),
        ("disk mem:lots", "number of bytes"),
        ("notes image", "not a socket"),
        ("absent/disk image", "folder does not exist"),
        (&format!("{} image", "x".repeat(108)), "longer than 107"),
    ] {
        folder.refuses(&format!("vds --listen {arguments}"), 1, message);
    }
    assert_eq!(folder.read("notes"), b"keep me");
    folder.refuses("vdc info disk", 1, "no server is listening");
    folder.refuses("vdc info disk --protocol 1.3", 2, "1.0, 1.1 or 1.2");
    folder.refuses("vds --listen disk", 2, "required");
    folder.start("vds --listen disk qcow --format raw").terminate();
}

#[test]
fn a_live_servers_socket_and_image_are_left_alone_and_a_dead_ones_reused() {
    let (folder, vds) = served(&[0; 4096], "");
    folder.refuses("vds --listen disk mem:1M", 1, "in use");
    folder.refuses("vds --listen other image", 1, "another process is using the image");
    assert_eq!(report(&folder, "info disk")["size_bytes"], 4096);
    drop(vds);
    assert_eq!(folder.names(), ["disk", "image"]);
    let _again = folder.start("vds --listen disk image");
    folder.succeeds("vdc flush disk");
}

#[test]
fn a_ragged_image_is_served_up_to_its_last_whole_block() {
    let folder = Folder::new();
    folder.write("image", [0; 1100]);
    let vds = folder.spawn("vds --listen disk image");
    assert!(vds.await_log("ready").concat().contains("the last 76 bytes"));
    assert_eq!(report(&folder, "info disk")["size_bytes"], 1024);
}

#[test]
fn a_sparse_input_stays_sparse_and_its_holes_replace_old_data() {
    let (folder, _vds) = served(&pattern(0, 8 * MIB), "");
    let input = File::create(folder.path("in")).unwrap();
    input.set_len(8 * MIB as u64).unwrap();
    input.write_all_at(b"data", 5_000_000).unwrap();
    folder.succeeds("vdc write disk --input in");
    assert!(folder.read("image") == folder.read("in"));
    let used = |name| fs::metadata(folder.path(name)).unwrap().blocks() * 512;
    assert!(used("image") <= used("in") + MIB as u64);
}

/// Kills `vds` while `vdc` is part of the way through a stream, and checks the image afterwards.
fn write_through_a_kill(
    folder: &Folder,
    vds: Running,
    line: &str,
    recover: impl FnOnce() -> Option<Running>,
) {
    // `vdc` writes nothing until it has seen 64 MiB, and holes are quick.
    let (holes, bytes) = (vec![0; 63 * MIB], pattern(1, 8 * MIB));
    let (mut vdc, image) = (piped(folder, line), File::open(folder.path("image")).unwrap());
    let mut input = vdc.stdin.take().unwrap();
    input.write_all(&holes).unwrap();
    input.write_all(&bytes[..4 * MIB]).unwrap();
    drop(vds);
    let _vds = recover();
    input.write_all(&bytes[4 * MIB..]).unwrap();
    drop(input);
    let output = vdc.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("connected again"), "{output:?}");
    let mut stored = vec![0; bytes.len()];
    image.read_exact_at(&mut stored, holes.len() as u64).unwrap();
    assert!(stored == bytes);
}

#[test]
fn a_write_outlives_a_killed_server_or_a_lost_path() {
    let folder = Folder::new();
    let fresh_image = || File::create(folder.path("image")).unwrap().set_len(80 << 20).unwrap();
    fresh_image();
    let start = || folder.start("vds --listen disk image --cache writeback --shared");
    write_through_a_kill(&folder, start(), "vdc write disk --timeout 120", || Some(start()));
    fresh_image();
    let _second = folder.start("vds --listen second image --shared");
    write_through_a_kill(&folder, start(), "vdc write disk --failover second", || None);
}

#[test]
fn a_file_serves_many_disks_from_its_own_folder() {
    let folder = Folder::new();
    fs::create_dir(folder.path("étc")).unwrap();
    folder.write("étc/my dísk.img", [0; 8192]);
    folder.write(
        "étc/vds.toml",
        "\u{feff}[[disk]]\r\nchannel = 'a'\r\nstore = 'my dísk.img'\r\nread-only = true\r\n\
         [[disk]]\r\nchannel = 'b'\r\nstore = 'mem:1M'\r\nblock-size = '4k'\r\nprotocol = 1.1\r\nsocket-mode = '660'\r\n",
    );
    let _vds = folder.start("vds --config étc/vds.toml");
    let (a, b) = (report(&folder, "info étc/a"), report(&folder, "info étc/b"));
    assert_eq!(
        json!([a["size_bytes"], a["read_only"], b["block_size"], b["protocol"]]),
        json!([8192, true, 4096, "1.1"])
    );
    assert_eq!(folder.mode("étc/b"), 0o660);
}

#[test]
fn a_configuration_error_names_file_line_and_key() {
    let folder = Folder::new();
    for (rest, message) in [
        ("readonly = true", "vds.toml:4: readonly: unknown field"),
        ("cache = 'none'", "vds.toml:4: cache: "),
        ("block-size = 1000", "vds.toml:4: block-size: "),
        ("shared = true\nexclusive = true", "vds.toml:5: exclusive: "),
        ("[[disk]]\nchannel = 'a'\nstore = 'mem:1M'", "vds.toml:5: channel: "),
        ("[[disk]]\nchannel = 'b'", "vds.toml:4: disk: missing field `store`"),
        ("[[disk]]\nchannel = 'b'\nstore = 'absent'", "vds.toml:6: store: cannot open"),
        ("[[disk]]\nchannel = 'vds.toml'\nstore = 'mem:1M'", "vds.toml:5: channel: "),
    ] {
        folder.write("vds.toml", format!("[[disk]]\nchannel = 'a'\nstore = 'mem:1M'\n{rest}\n"));
        folder.refuses("vds --config vds.toml", 1, message);
    }
}

#[test]
fn labels_go_in_and_come_out_as_json() {
    let (folder, _vds) = served(&vec![0; 4 * MIB], "");
    assert_eq!(report(&folder, "label disk"), json!({ "kind": "none", "partitions": [] }));
    let slices = json!([{ "index": 1, "start": 600, "blocks": 1200, "tag": 2, "flags": 0 }]);
    folder.write("sun", json!({ "text": "\x1b[2J", "partitions": slices }).to_string());
    report(&folder, "set-vtoc disk --input sun");
    let label = report(&folder, "label disk");
    assert_eq!((&label["kind"], &label["partitions"]), (&json!("sun"), &slices));
    assert_eq!(label["geometry"], report(&folder, "geometry disk"));
    assert!(!folder.succeeds("vdc vtoc disk").contains('\x1b'));

    folder.write(
        "odd",
        json!({ "partitions": [{ "index": 0, "start": 7, "blocks": 1 }] }).to_string(),
    );
    folder.refuses("vdc set-vtoc disk --input odd", 1, "must start at a cylinder");

    let partition = json!({ "index": 2, "start": 2048, "blocks": 100, "type": "0fc63daf-8483-4772-8e79-3d69d8477de4" });
    folder.write("gpt", json!({ "partitions": [partition] }).to_string());
    assert_eq!(report(&folder, "set-efi disk --input gpt"), report(&folder, "label disk"));
    assert!(report(&folder, "efi disk")["data"].as_str().unwrap().starts_with("4546492050415254"));
}

#[test]
fn each_other_operation_has_a_command() {
    let (folder, mut vds) = served(&[7; 65536], "--listen second");
    assert_eq!(report(&folder, "cache disk on"), json!({ "write_cache": true }));
    assert_eq!(report(&folder, "cache disk"), json!({ "write_cache": false }));
    assert_eq!(report(&folder, "capacity disk")["blocks"], 128);
    assert_eq!(
        report(&folder, "scsi disk 25 00 00000000 0000 00 00 --data-in 8")["data"],
        "0000007f00000200"
    );
    report(&folder, "discard disk --offset 32k --length 32k");
    assert_eq!(folder.read("image"), [[7; 32768], [0; 32768]].concat());

    let holder = folder.spawn("vdc set-access second exclusive --hold 600");
    let allowed = || report(&folder, "access disk")["allowed"] == true;
    assert!((0..2000).any(|_| !allowed()));
    report(&folder, "reset disk");
    assert!(allowed());
    drop(holder);

    let id = report(&folder, "devid disk");
    vds.terminate();
    let _again = folder.start("vds --listen disk ./image");
    assert_eq!(report(&folder, "devid disk"), id);
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn every_thread_of_a_daemon_is_confined_unless_that_is_declined() {
    let filters = |task: &std::path::Path| {
        let status = fs::read_to_string(task.join("status")).unwrap();
        status
            .split("Seccomp_filters:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    let (folder, inherited) = (Folder::new(), filters("/proc/self".as_ref()));
    for (line, added) in
        [("vds --listen a mem:1M", 1), ("vsw --port b", 1), ("vsw --port c --no-sandbox", 0)]
    {
        let daemon = folder.start(line);
        for task in fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap() {
            assert_eq!(filters(&task.unwrap().path()), inherited + added, "{line}");
        }
    }
}
