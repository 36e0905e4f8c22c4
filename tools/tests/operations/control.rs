//! `vioctl` and the control socket; logs, readiness and manuals.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use ldoms_vio::mock::eventually;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Folder, Running, objects};

#[test]
fn the_socket_is_private_and_belongs_to_one_daemon() {
    let folder = Folder::new();
    folder.fail("vioctl status --control ctl", "ctl: no daemon is listening");
    let first = folder.start("vds --listen d mem:1M --control ctl");
    assert_eq!(folder.path("ctl").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    folder.fail("vds --listen e mem:1M --control ctl", "it is in use");
    folder.fail("vioctl status --control d", "this is a channel");
    // Killed, it leaves the socket behind.
    drop(first);
    folder.start("vds --listen d mem:1M --control ctl").stop();
    assert!(!folder.path("ctl").exists());
}

#[test]
fn a_bad_request_is_answered_and_a_silent_client_holds_up_no_one() {
    let folder = Folder::new();
    let _server = folder.start("vds --listen d mem:1M --control ctl");
    let _silent = UnixStream::connect(folder.path("ctl")).unwrap();
    for (request, expected) in [
        ("status\n", "expected a line of JSON"),
        ("{\"version\":2,\"command\":\"status\"}\n", "speaks version 1"),
        ("{\"version\":1,\"command\":\"dance\"}\n", "unknown variant"),
    ] {
        let (mut stream, mut reply) =
            (UnixStream::connect(folder.path("ctl")).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert!(objects(&reply)[0]["error"].as_str().unwrap().contains(expected), "{reply}");
    }
    assert_eq!(folder.unit("d")["state"], "waiting");
}

#[test]
fn disks_come_and_go_while_another_is_in_use() {
    let folder = Folder::new();
    let _server = folder.start("vds --listen d mem:1M --control ctl");
    let _client =
        Running::new(folder.command(
            "vdc bench d --op read --block-size 4k --depth 1 --seconds 600 --protocol 1.1",
        ));
    eventually(|| (folder.unit("d")["state"] == "up").then_some(()));

    // Paths are the user's, not the daemon's.
    std::fs::create_dir(folder.path("sub")).unwrap();
    folder.write("sub/image", [7; 8192]);
    let mut add =
        folder.command("vioctl add-disk --control ../ctl e image --read-only --protocol 1.0");
    assert!(add.current_dir(folder.path("sub")).status().unwrap().success());
    let info = objects(&folder.run("vdc info sub/e --json")).remove(0);
    assert_eq!(
        json!([info["size_bytes"], info["read_only"], info["protocol"]]),
        json!([8192, true, "1.0"])
    );
    folder.fail("vioctl add-disk --control ctl sub/e mem:1M", "has a disk already");
    folder.fail("vioctl add-disk --control ctl f missing.img", "missing.img");
    folder.fail("vioctl add-port --control ctl f", "cannot add or remove a port");
    folder.run("vioctl remove-disk --control ctl sub/e");
    folder.fail("vioctl remove-disk --control ctl sub/e", "there is no disk on sub/e");
    assert!(!folder.path("sub/e").exists() && !folder.path("f").exists());

    let disk = folder.unit("d");
    assert_eq!(
        json!([disk["state"], disk["protocol"], disk["mode"], disk["counters"]["sessions"]]),
        json!(["up", "1.1", "dring", 1])
    );
}

#[test]
fn ports_come_and_go_and_drops_have_reasons() {
    let folder = Folder::new();
    let _switch = folder.start("vsw --port a --control ctl");
    let _host = folder.start("vnet up a --ip 192.0.2.1/24 --control host");
    folder.run("vioctl add-port --control ctl b");
    folder.run("vnet ping b --ip 192.0.2.2/24 192.0.2.1 --count 1 --timeout 100");
    let counted = "ldoms_port_received_frames_total{name=\"a\"} 0";
    eventually(|| (!folder.run("vioctl metrics --control host").contains(counted)).then_some(()));
    folder.run("vioctl remove-port --control ctl b");
    assert!(folder.unit("b").is_null() && folder.unit("a")["state"] == "up");
    assert_eq!(folder.outcome("vioctl add-port --control ctl b,pvid=5000").0, 2);

    // Its client has another address than the one that the port is held to.
    folder.run("vioctl add-port --control ctl c,mac=2:0:0:0:0:1,protection=mac-nospoof");
    let _liar =
        Running::new(folder.command("vnet ping c --ip 192.0.2.2/24 192.0.2.1 --timeout 100"));
    let is_spoofed =
        |line: &str| line.split_whitespace().skip(1).take(2).eq(["received", "spoofed"]);
    eventually(|| folder.run("vioctl status --control ctl").lines().any(is_spoofed).then_some(()));
    let metrics = folder.run("vioctl metrics --control ctl");
    let spoofed =
        metrics.lines().find(|line| line.contains(r#"/c",direction="received",reason="spoofed"}"#));
    assert!(!spoofed.unwrap().ends_with(" 0"));
}

#[test]
fn a_bridge_is_counted_and_its_remote_disk_is_recorded() {
    let folder = Folder::new();
    let _server = folder.start("vds --listen d mem:1M");
    let bridge = folder.start("vio-bridge nbd --listen nbd ldc:d --control ctl");
    let status =
        || objects(&folder.run("vioctl status --control ctl --json"))[0]["units"][0].clone();
    assert_eq!(
        json!([status()["state"], status()["details"]["size_bytes"]]),
        json!(["waiting", 1 << 20])
    );
    let recorder = folder.start("ldc-trace record --control ctl --channel d -o x");
    let _client = folder.start("vds --listen e nbd+unix:///?socket=nbd");
    folder.write("data", [7; 4096]);
    folder.run("vdc write e --input data --offset 8k");
    assert_eq!(
        json!([status()["state"], status()["counters"]["written_bytes"]]),
        json!(["up", 4096])
    );
    bridge.signal(Signal::SIGHUP);
    bridge.await_log("started without a configuration file");
    recorder.stop();
    assert!(folder.run("ldc-trace show x").contains("op=BWRITE block=16 size=4096 status=0"));
    folder.run("ldc-trace check x");
    bridge.stop();
}

#[test]
fn names_stay_text_in_tables_and_metrics() {
    let folder = Folder::new();
    let _server = folder.start("vds --listen d\"\\\n\x1b mem:1M --control ctl");
    folder.run("vdc read d\"\\\n\x1b --length 4k");
    let (table, metrics) =
        (folder.run("vioctl status --control ctl"), folder.run("vioctl metrics --control ctl"));
    assert!(table.lines().last().unwrap().starts_with(r#"d"\\n\u{1b}  "#), "{table}");
    let expected = r#"# TYPE ldoms_disk_read_bytes_total counter
ldoms_disk_read_bytes_total{name="d\"\\\n\\u{1b}"} 4096"#;
    assert!(metrics.contains(expected), "{metrics}");
}

#[test]
fn readiness_is_told_once_the_daemon_answers() {
    for line in ["vds --listen d mem:1M --control ctl", "vsw --port d --control ctl"] {
        let folder = Folder::new();
        let manager = UnixDatagram::bind(folder.path("notify")).unwrap();
        manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let hear = || {
            let mut state = [0; 64];
            let len = manager.recv(&mut state).unwrap();
            String::from_utf8_lossy(&state[..len]).into_owned()
        };
        let mut command = folder.command(line);
        command.env("NOTIFY_SOCKET", folder.path("notify"));
        let daemon = Running::new(command);
        assert_eq!(hear(), "READY=1");
        assert_eq!(folder.unit("d")["state"], "waiting");
        daemon.stop();
        assert_eq!(hear(), "STOPPING=1");
    }
}

#[test]
fn logs_can_be_json_to_the_last_line() {
    let folder = Folder::new();
    let log = objects(&folder.start("vds --listen d mem:1M --log-format json").stop());
    assert_eq!(json!([log[0]["level"], log[0]["message"]]), json!(["INFO", "ready; disks: 1"]));
    let (status, _, log) =
        folder.outcome("vds --listen d mem:1M --log-format json --user no-such-user");
    assert!(
        status == 1
            && objects(&log)[0]["message"].as_str().unwrap().starts_with("there is no user")
    );
}

#[test]
fn the_doctor_has_a_remedy_for_all_that_is_missing() {
    let report = objects(&Folder::new().run("vioctl doctor --json")).remove(0);
    assert_eq!(report["emulation"]["available"], true);
    for name in ["io_uring", "tap", "ublk", "xen", "sun4v"] {
        assert_eq!(report[name]["available"], report[name]["remedy"].is_null(), "{name}");
    }
}

/// In a debug build this also has clap check every subcommand's options against each other.
#[test]
fn every_program_writes_its_manuals() {
    let folder = Folder::new();
    for program in ["vds", "vdc", "vsw", "vnet", "vio-bridge", "vioctl", "ldc-trace"] {
        folder.run(&format!("{program} --write-manuals share"));
        for file in
            [format!("man/man1/{program}.1"), format!("bash-completion/completions/{program}")]
        {
            assert!(
                String::from_utf8(folder.read(&format!("share/{file}")))
                    .unwrap()
                    .contains("payloads")
            );
        }
    }
    assert!(folder.path("share/man/man1/vioctl-add-disk.1").exists());
}
