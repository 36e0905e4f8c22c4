//! SIGHUP, `vioctl reload` and `--check`.

use ldoms_vio::mock::eventually;
use nix::sys::signal::Signal;

use crate::harness::{Folder, objects};

fn disks(list: &[(&str, &str)]) -> String {
    list.iter()
        .map(|(channel, store)| format!("[[disk]]\nchannel = '{channel}'\nstore = '{store}'\n"))
        .collect()
}

fn size(folder: &Folder, channel: &str) -> u64 {
    objects(&folder.run(&format!("vdc info {channel} --json")))[0]["size_bytes"].as_u64().unwrap()
}

/// A disk in memory shows whether it has been closed: it would come back empty.
fn mark(folder: &Folder, channel: &str) {
    folder.write("mark", [b'm'; 512]);
    folder.run(&format!("vdc write {channel} --input mark"));
}

fn is_marked(folder: &Folder, channel: &str) -> bool {
    folder.run(&format!("vdc read {channel} --length 512")) == "m".repeat(512)
}

#[test]
fn a_hangup_disturbs_only_the_disks_that_changed() {
    let folder = Folder::new();
    folder.write("image", [0; 4096]);
    folder.write("vds.toml", disks(&[("kept", "mem:1M"), ("grown", "mem:1M"), ("old", "image")]));
    let server = folder.start("vds --config vds.toml --control ctl");
    folder.run("vioctl add-disk --control ctl added mem:1M");
    ["kept", "added"].iter().for_each(|channel| mark(&folder, channel));

    // The image is locked until its old channel has gone.
    folder.write("vds.toml", disks(&[("new", "image"), ("kept", "mem:1M"), ("grown", "mem:2M")]));
    server.signal(Signal::SIGHUP);
    server.await_log("reloaded; disks opened: 2, closed: 2, untouched: 2");
    assert!(
        is_marked(&folder, "kept") && is_marked(&folder, "added") && !folder.path("old").exists()
    );
    assert_eq!([size(&folder, "grown"), size(&folder, "new")], [2 << 20, 4096]);
    assert_eq!(
        folder.run("vioctl reload --control ctl"),
        "disks opened: 0, closed: 0, untouched: 4\n"
    );
}

#[test]
fn a_bad_file_leaves_every_disk_as_it_was() {
    let folder = Folder::new();
    folder.write("qcow2", [&b"QFI\xfb\0\0\0\x03"[..], &[0; 4088]].concat());
    folder.write("vds.toml", disks(&[("a", "mem:1M")]));
    let server = folder.start("vds --config vds.toml --control ctl");
    mark(&folder, "a");
    for (text, message) in [
        ("[[disk]\n".into(), "vds.toml:1"),
        (String::new(), "there is no [[disk]]"),
        (disks(&[("a", "missing")]), "cannot open missing"),
        (disks(&[("a", "qcow2")]), "qcow2"),
        (disks(&[("b", "mem:1M"), ("c", "qcow2")]), "qcow2"),
        (disks(&[("b", "mem:1M"), ("qcow2", "mem:1M")]), "qcow2"),
        (disks(&[("nowhere/b", "mem:1M")]), "its folder does not exist"),
    ] {
        folder.write("vds.toml", &text);
        folder.fail("vioctl reload --control ctl", message);
        assert!(is_marked(&folder, "a") && !folder.path("b").exists(), "{text}");
    }
    server.stop();
}

#[test]
fn a_change_that_fails_halfway_is_taken_back() {
    let folder = Folder::new();
    folder.write("image", [0; 4096]);
    folder.write("vds.toml", disks(&[("a", "image")]));
    let _server = folder.start("vds --config vds.toml --control ctl");
    folder.write(
        "vds.toml",
        disks(&[("b", "image")]) + "exclusive = true\n" + &disks(&[("c", "image")]),
    );
    folder.fail("vioctl reload --control ctl", "not reloaded");
    assert!(size(&folder, "a") == 4096 && !folder.path("b").exists());
}

#[test]
fn a_switch_reloads_its_ports_and_not_its_own_settings() {
    let folder = Folder::new();
    let ports = |second| {
        format!("[[port]]\nchannel = 'a'\n[[port]]\nchannel = '{second}'\nmac = '2:0:0:0:0:1'\n")
    };
    folder.write("vsw.toml", ports("b"));
    let _switch = folder.start("vsw --config vsw.toml --control ctl");
    let _host = folder.start("vnet up a --ip 192.0.2.1/24");
    let ping = |port| {
        folder.run(&format!(
            "vnet ping {port} --ip 192.0.2.2/24 192.0.2.1 --count 1 --timeout 100 --mac 2:0:0:0:0:1"
        ))
    };
    ping("b");
    folder.write("vsw.toml", ports("c"));
    assert_eq!(
        folder.run("vioctl reload --control ctl"),
        "ports opened: 1, closed: 1, untouched: 1\n"
    );
    eventually(|| (folder.unit("a")["counters"]["sent_frames"] != 0).then_some(()));
    folder.write("vsw.toml", "mtu = 9000\n".to_owned() + &ports("d"));
    folder.fail("vioctl reload --control ctl", "that takes a restart");
    ping("c");
}

#[test]
fn checking_a_file_makes_nothing() {
    let folder = Folder::new();
    folder.write("vds.toml", disks(&[("a", "mem:1M")]));
    folder.write("vsw.toml", "[[port]]\nchannel = 'a'\n");
    assert_eq!(
        folder.run("vds --config vds.toml --check --control ctl"),
        "the file is good; disks: 1\n"
    );
    assert_eq!(
        folder.run("vsw --config vsw.toml --check --control ctl"),
        "the file is good; ports: 1\n"
    );
    assert!(!folder.path("a").exists() && !folder.path("ctl").exists());
    assert_eq!(
        [
            folder.outcome("vds --listen a mem:1M --check").0,
            folder.outcome("vsw --port a --check").0
        ],
        [2, 2]
    );

    for (program, text, message) in [
        ("vds", disks(&[("a", "missing")]), "cannot open missing"),
        ("vds", disks(&[("a", "mem:lots")]), "mem:lots"),
        ("vds", disks(&[("a", "mem:1M"), ("./a", "mem:1M")]), "an earlier disk has this channel"),
        ("vsw", "[[port]]\nchannel = 'a'\n".repeat(2), "an earlier port has this channel"),
        ("vsw", "[[port]]\nchannel = 'a'\npvid = 5000".into(), "bad.toml:3: pvid"),
    ] {
        folder.write("bad.toml", text);
        folder.fail(&format!("{program} --config bad.toml --check"), message);
    }
}
