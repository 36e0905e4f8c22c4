//! `ldc-trace show`, `stats` and `export`, on literal bytes.

use serde_json::json;

use crate::harness::{Folder, objects};
use crate::story::{DISK, LINK, NETWORK, capture};

fn folder_with(story: &str) -> Folder {
    let folder = Folder::new();
    folder.write("x", capture("run/d", &[LINK, story].concat()));
    folder
}

/// The lines, without the record's number, time and channel.
fn show(story: &str, options: &str) -> Vec<String> {
    let lines = folder_with(story).run(format!("ldc-trace show x {options}").trim());
    lines.lines().map(|line| line.split_once(" d ").unwrap().1.into()).collect()
}

#[test]
fn a_disk_is_shown_line_by_line() {
    let expected = r#"client OPENED path=run/d
client LDC VERS version=1.0
server LDC VERS ACK version=1.0
client LDC RTS mode=unreliable
server LDC RTR mode=unreliable
client LDC RDX
client VER_INFO INFO version=1.2 class="disk client" sid=0xabcd
server VER_INFO ACK version=1.2 class="disk server" sid=0xabcd
client ATTR_INFO INFO mode=ring block_size=512 max_transfer=256
server ATTR_INFO ACK mode=ring type=disk media=fixed block_size=512 physical_block_size=4096 blocks=32768 max_transfer=256 operation_mask=0x3fffe
client DRING_REG INFO descriptors=32 descriptor_size=64 options=TX_DRING cookies=0x2000+2048
server DRING_REG ACK ident=5
client RDX INFO
server RDX ACK
client READY index=0 op=BREAD block=7 size=4096
client DRING_DATA INFO seq=1 ident=5 start=0 end=0
server DONE index=0 op=BREAD block=7 size=4096 status=0
server DRING_DATA ACK seq=1 ident=5 start=0 end=0 state=STOPPED"#;
    assert_eq!(show(DISK, "").join("\n"), expected);
}

#[test]
fn a_network_is_shown_line_by_line() {
    let more = "s vio 01010006 00000022 10010000 00000007 000000144ff80001 0000000000000bad\n\
                c vio 01040006 00000011 10010000 00000007 0000000000000001\n\
                c vio 01010004 00000011 0000000000000001";
    let expected = "client MCAST_INFO INFO action=join groups=01:00:5e:00:00:01
server PHYSLINK_INFO INFO link=up
client READY index=0 length=60 source=00:14:4f:f8:00:01 destination=ff:ff:ff:ff:ff:ff vlan=10 ethertype=ARP
client DRING_DATA INFO seq=1 ident=1 start=0 end=-1
server DDS_INFO INFO class=NIU op=ADD_SHARE request_id=7 mac=00:14:4f:f8:00:01 cookie=0xbad
client DDS_INFO NACK class=NIU op=ADD_SHARE request_id=7 status=1
client DRING_UNREG INFO ident=1";
    assert_eq!(show(&[NETWORK, more].concat(), "--records 23-").join("\n"), expected);
}

#[test]
fn fields_are_read_by_the_agreed_version() {
    let attributes = |story: &str, old, new, record| {
        show(&story.replace(old, new), &format!("--records {record}")).remove(0)
    };
    assert!(
        attributes(NETWORK, "", "", 11)
            .ends_with("mode=ring mac=00:14:4f:f8:00:01 mtu=1518 physlink=wanted")
    );
    assert!(
        attributes(NETWORK, "0001 0005 0", "0001 0000 0", 11)
            .ends_with("mode=4 mac=00:14:4f:f8:00:01 mtu=1518")
    );
    assert!(
        attributes(DISK, "0001 0002 04", "0001 0000 04", 10)
            .contains("type=disk block_size=512 blocks=32768")
    );
}

#[test]
fn control_payloads_are_decoded() {
    let sense = "0200000000000000 0000000000000000 000000000000000a 0000000000000012 0000000000000000 0000000000000000 \
                 28000000 12340000 08000000 00000000 70000500 0000000a 00000000 21000000 0000";
    let vtoc = format!("0000000000000000 0200 0008 53554e31 {}", "00".repeat(320));
    for (operation, buffer, expected) in [
        ("04", "00000001", "GET_WCE size=8 status=0 write_cache=on"),
        ("06", &vtoc, "GET_VTOC size=8 status=0 label=SUN1"),
        (
            "08",
            "0064 0002 0000 0010 003f 0001 0000 1c20 0066 0000 0000",
            "ncyl=100 acyl=2 nhead=16 nsect=63",
        ),
        (
            "0a",
            sense,
            "READ_10 lba=4660 blocks=8 scsi_status=CHECK_CONDITION sense=ILLEGAL_REQUEST asc=21/00",
        ),
        ("0b", "0000 0003 00000002 beef", "id_type=FAB id=beef"),
        (
            "0c",
            "0000000000000001 0000000000000200 4546492050415254",
            "lba=1 length=512 holds=\"GPT header\"",
        ),
        ("0f", "0000000000000001", "GET_ACCESS size=8 status=0 access=allowed"),
        ("10", "0000000000000005", "access=exclusive|preserve"),
        ("11", "00001000 00000000 ffffffffffffffff", "block_size=4096 blocks=unknown"),
    ] {
        let done = format!(
            "s ring 04{0}00 {0}0001 {operation}000000 00000000 {0}0000 {0}0008 {0}0000 / {buffer}",
            "00".repeat(6)
        );
        let line = show(&[DISK, &done].concat(), "--records 19").remove(0);
        assert!(line.ends_with(expected), "{line}");
    }
}

#[test]
fn filters_narrow_the_lines() {
    let story = DISK.replace("01ff0000 00000000", "01ff0000 00000005");
    assert_eq!(
        show(&story, "--errors"),
        [r#"server DONE index=0 op=BREAD block=7 size=4096 status=5 error="I/O error""#]
    );
    assert_eq!(show(&story, "--from server --match rdx"), ["server RDX ACK"]);
    assert_eq!(show(&story, "--layer link,memory --channel d").len(), 7);
    folder_with(DISK).fail("ldc-trace show x --channel e", "x has no channel e");
}

#[test]
fn there_are_forms_for_detail_for_programs_and_for_terminals() {
    let folder = folder_with(DISK);
    assert!(
        folder.run("ldc-trace show x --records 15 -v").contains("\n        cookies: 0x4000+4096\n")
    );
    let record = objects(&folder.run("ldc-trace show x --records 15 --json")).remove(0);
    assert_eq!(
        json!([record["from"], record["name"], record["fields"]["block"]]),
        json!(["client", "READY", 7])
    );
    assert!(!folder.run("ldc-trace show x").contains('\x1b'));
    assert!(folder.run("ldc-trace show x --color always").contains("\x1b[36mclient\x1b[0m"));
}

#[test]
fn statistics_count_errors_and_time_each_operation() {
    let request = &DISK[DISK.find("c ring").unwrap()..];
    let slow = request
        .replace("s ring", "c wait\ns ring")
        .replace("01ff0000 00000000", "01ff0000 00000005");
    let stats =
        objects(&folder_with(&[DISK, request, &slow].concat()).run("ldc-trace stats x --json"));
    let reads = &stats[0]["operations"]["BREAD"];
    assert_eq!(json!([reads["count"], reads["errors"], reads["bytes"]]), json!([3, 1, 3 * 4096]));
    assert!((20_000..20_400).contains(&reads["latency_ns"]["p50"].as_u64().unwrap()));
    assert_eq!(reads["latency_ns"]["max"], 2_000_020_000);
    assert!((1.49..1.5).contains(&reads["per_second"].as_f64().unwrap()));
}

#[test]
fn exported_records_read_as_before() {
    let folder = folder_with(NETWORK);
    folder.run("ldc-trace export x --pcapng y --frames frames");
    assert_eq!(folder.run("ldc-trace show x -v"), folder.run("ldc-trace show y -v"));
    folder.fail("ldc-trace show frames", "link type 1 is not LDC's");
    folder_with(DISK).fail("ldc-trace export x --frames frames", "record them with --payloads");
}
