//! `vsw` and `vnet` as their users meet them. What needs a TAP is in `tools/rigs/net`.

mod common;

use std::fs;

use common::Folder;

const PING: &str = "--ip 192.0.2.2/24 192.0.2.1 --count 1 --timeout 100";

#[test]
fn a_ping_crosses_and_sigterm_reports_the_counters_and_removes_the_sockets() {
    let folder = Folder::new();
    let mut vsw = folder.start("vsw --port a --port b");
    assert_eq!(folder.mode("a"), 0o600);
    let mut host = folder.start("vnet up a --ip 192.0.2.1/24 --protocol 1.0 --mode desc");
    let said = folder.succeeds(&format!("vnet ping b {PING} --protocol 1.6 --mode rx-dring-data"));
    assert!(
        said.ends_with("1 sent, 1 received (protocol 1.6, rx-dring-data, MTU 1500)\n"),
        "{said}"
    );
    host.terminate();
    vsw.terminate();
    vsw.await_log("a: received ");
    assert_eq!(folder.names(), [""; 0]);
}

#[test]
fn a_ping_that_gets_no_reply_fails() {
    let folder = Folder::new();
    let _vsw = folder.start("vsw --port a,pvid=10 --port b,pvid=20");
    let _host = folder.start("vnet up a --ip 192.0.2.1/24");
    let ping = "vnet ping b --ip 192.0.2.2/24 192.0.2.1 --count 2 --timeout 0.2";
    folder.refuses(ping, 1, "192.0.2.1: 2 of 2 requests got no reply");
}

#[test]
fn the_benchmark_prints_what_it_measured() {
    let folder = Folder::new();
    let _vsw = folder.start("vsw --port a --port b --port c,pvid=2 --port d");
    let said = folder.succeeds("vnet bench a b --frame-size 1k --seconds 0.1 --mode pkt --json");
    let report: serde_json::Value = serde_json::from_str(&said).unwrap();
    assert_eq!((&report["frame_size"], &report["mode"]), (&1024.into(), &"pkt".into()));
    let [rate, received, seconds] =
        ["received_pps", "received", "seconds"].map(|key| report[key].as_f64().unwrap());
    assert!(received > 0.0 && (rate - received / seconds).abs() <= 1.0, "{report}");
    folder.refuses("vnet bench c d --seconds 0.1", 1, "on one switch and in one VLAN?");
}

#[test]
fn a_bad_value_is_wrong_usage_and_is_named() {
    for (line, message) in [
        ("vsw --port a,pvid=0", "pvid: '0' is not a VLAN id: use 1 to 4094"),
        ("vsw --port a,vid=10:4095", "vid: '4095' is not a VLAN id"),
        ("vsw --port a,mac=0:14:4f:f9:8a", "mac: '0:14:4f:f9:8a' is not a MAC address"),
        ("vsw --port a,mac=ff:ff:ff:ff:ff:ff", "is not a station's MAC address"),
        ("vsw --port a,maxbw=1M", "maxbw: '1M' is not a bandwidth"),
        ("vsw --port a,vlan=3", "'vlan' is not a setting; use mac, "),
        ("vsw --port a --mtu 65536", "'65536' is not an MTU: use 1500 to 65535"),
        ("vsw --port a --uplink a/b", "'a/b' is not an interface name"),
        ("vsw --port a --socket-mode rw", "expected octal permissions"),
        ("vsw --port a --config x", "cannot be used with"),
        ("vsw --mtu 9000", "--port <CHANNEL>"),
        ("vnet up a --ip 192.0.2.1", "'192.0.2.1' is not a host's address and prefix length"),
        ("vnet up a --ip 192.0.2.1/24 --protocol 1.9", "use 1.0 to 1.8"),
        ("vnet up a --ip 192.0.2.1/24 --mode ring", "use dring, rx-dring-data, desc or pkt"),
        ("vnet up a --ip 192.0.2.1/24 --mac 0:0:0:0:0:0", "it must not be zero"),
        ("vnet up a --ip 192.0.2.1/24 --mtu 1499", "'1499' is not an MTU"),
        ("vnet up a --ip 192.0.2.1/24 --peer b", "add the neighbour's address"),
        ("vnet tap a --name sixteen--letters", "use 1 to 15 ASCII characters"),
        ("vnet ping a --ip 192.0.2.2/24 192.0.2.1 --count 0", "--count"),
    ] {
        Folder::new().refuses(line, 2, message);
    }
}

#[test]
fn what_cannot_be_done_is_one_line_and_leaves_nothing() {
    let (folder, long) = (Folder::new(), "x".repeat(108));
    folder.write("file", "precious");
    for (line, message) in [
        ("vsw --port a --port file", "file: this exists and is not a socket"),
        ("vsw --port a --port no/b", "no/b: the socket's folder does not exist"),
        (&format!("vsw --port {long}"), "longer than 107 bytes"),
        ("vsw --port a --port a", "two ports have this channel"),
        ("vsw --port a,mac=2:0:0:0:0:a --port b,mac=02-00-00-00-00-0A", "already in use"),
        ("vsw --port a,mtu=9000", "the port's mtu is above the switch's"),
        ("vsw --port a,hybrid=share0", "a hybrid port needs an uplink"),
        ("vsw --port a,linkprop=phys-state", "there is no link to follow"),
        ("vsw --port a --physical-link absent0", "absent0: there is no such interface"),
        ("vsw --config absent", "cannot read absent: No such file"),
        ("vsw --config .", "cannot read .: Is a directory"),
        ("vnet up a --ip 192.0.2.1/24", "a: no server is listening"),
        ("vnet up a\x1b[2J\nb --ip 192.0.2.1/24", r"a\u{1b}[2J\nb: no server is listening"),
        ("vnet tap a --name vnet0", "a: no server is listening"),
        ("vnet up file --ip 192.0.2.1/24", "file: this exists and is not a socket"),
        ("vnet up a --ip 192.0.2.1/24 --protocol 1.5 --mode rx-dring-data", "1.6 or later"),
        ("vnet up a --ip 192.0.2.1/24 --pvid 3", "a port's VLANs are set with vsw --port"),
        ("vnet bench a a", "name two ports of one switch"),
    ] {
        folder.refuses(line, 1, message);
    }
    assert_eq!(fs::read_to_string(folder.0.path().join("file")).unwrap(), "precious");
}

#[test]
fn a_request_that_the_network_cannot_carry_is_refused() {
    for (line, message) in [
        ("vnet ping a --ip 192.0.2.2/24 198.51.100.1", "not a host on the guest's network"),
        ("vnet ping a --ip 192.0.2.2/24 2001:db8::1", "not a host on the guest's network"),
        ("vnet ping a --ip 192.0.2.2/24 192.0.2.2", "the guest's own address"),
        ("vnet ping a --ip 192.0.2.2/24 192.0.2.1 --size 1473", "does not fit in the MTU"),
        ("vnet bench a b --frame-size 59", "frames must have 60 to 1514 bytes"),
        ("vnet bench a b --frame-size 9000", "more needs a higher MTU at both ends"),
    ] {
        let folder = Folder::new();
        let _vsw = folder.start("vsw --port a --port b");
        folder.refuses(line, 1, message);
    }
}

#[test]
fn newcomers_do_not_disturb_a_switch_or_its_client() {
    let folder = Folder::new();
    let _vsw = folder.start("vsw --port a --port b --port c");
    let mut host = folder.start("vnet up a --ip 192.0.2.1/24 --mac 2:0:0:0:0:1");
    folder.refuses("vsw --port d --port a", 1, "a: the socket is in use by a running server");
    folder.refuses("vnet up a --ip 192.0.2.3/24", 1, "busy with another client");
    folder.refuses("vnet up c --ip 192.0.2.3/24 --mac 2:0:0:0:0:1", 1, "another port's address?");
    folder.succeeds(&format!("vnet ping b {PING}"));
    host.terminate();
    assert_eq!(host.await_log("switch: received").len(), 1, "it has had no cause to warn");
}

#[test]
fn a_dead_switchs_sockets_are_reused_and_its_client_comes_back() {
    let folder = Folder::new();
    let vsw = folder.start("vsw --port a --port b");
    let host = folder.start("vnet up a --ip 192.0.2.1/24");
    drop(vsw);
    host.await_log("reconnecting");
    assert_eq!(folder.names(), ["a", "b"]);
    folder.refuses(&format!("vnet ping b {PING}"), 1, "b: no server is listening");
    let _vsw = folder.start("vsw --port a --port b");
    folder.succeeds(&format!("vnet ping b {PING}"));
}

#[test]
fn a_file_configures_the_switch_and_its_paths_start_beside_it() {
    let folder = Folder::new();
    fs::create_dir(folder.0.path().join("etc")).unwrap();
    folder.write(
        "etc/vsw.toml",
        "mtu = 9000\nprotocol = 1.4\nsocket-mode = '660'\ndefault-vlan-id = 7\n\
         [[port]]\nchannel = 'a'\nmac = '0:14:4f:f9:8a:c2'\nprotection = 'mac-nospoof'\n\
         [[port]]\nchannel = 'b'\npvid = 7\nvid = [10, 20]\nmtu = 4000\nmaxbw = '1G'\n",
    );
    let _vsw = folder.start("vsw --config etc/vsw.toml");
    assert_eq!(folder.mode("etc/a"), 0o660);
    let _host = folder.start("vnet up etc/a --ip 192.0.2.1/24 --mac 00-14-4F-F9-8A-C2 --mtu 9000");
    let said = folder.succeeds(&format!("vnet ping etc/b {PING} --mtu 16000 --size 3972"));
    assert!(said.ends_with("(protocol 1.4, dring, MTU 4000)\n"), "{said}");
}

#[test]
fn a_mistake_in_a_file_is_named_with_its_line() {
    const PORT: &str = "[[port]]\nchannel = 'a'\n";
    for (text, message) in [
        (String::new(), "x: there is no port; add a [[port]] table"),
        (format!("mtu = 100\n{PORT}"), "x:1: mtu: '100' is not an MTU"),
        (format!("mut = 9000\n{PORT}"), "x:1: mut: there is no such setting here; use mac, "),
        (format!("socket-mode = 660\n{PORT}"), "x:1: socket-mode: write the mode in quotes"),
        (format!("pvid = 3\n{PORT}"), "x:1: pvid: this is the uplink's, and there is none"),
        (format!("{PORT}uplink = 'up0'"), "x:3: uplink: there is no such setting here"),
        (format!("{PORT}vid = [10, 4095]"), "x:3: vid: '4095' is not a VLAN id"),
        (format!("{PORT}mac = '1:2:3:4:5:6'"), "x:3: mac: '1:2:3:4:5:6' is not a station's"),
        (format!("{PORT}mac = 0:14:4f:f9:8a:c2"), "x:3: mac: "),
        (
            format!("{PORT}mac = '2:0:0:0:0:1'\nmac_addr = '2:0:0:0:0:2'"),
            "x:4: mac_addr: this is set twice",
        ),
        (format!("{PORT}linkprop = 'phys-state'"), "x:1: port: a: there is no link to follow"),
        (format!("net-dev = 'eth0'\n{PORT}"), "x:1: net-dev: set uplink to a new TAP's name"),
        (format!("{PORT}mtu = 9000"), "x:1: port: a: the port's mtu is above the switch's"),
        (format!("{PORT}[[port]]\npvid = 2"), "x:3: port: the port has no channel"),
        ("[[port]]\nchannel = ['a', 'b']".into(), "x:2: channel: expected one value, not a list"),
        ("[port]\nchannel = 'a'".into(), "x:1: port: begin each port with [[port]]"),
        (format!("protocol = 1.10\n{PORT}"), "x:1: protocol: '1.10' is not"),
    ] {
        let folder = Folder::new();
        folder.write("x", &text);
        folder.refuses("vsw --config x", 1, message);
    }
}
