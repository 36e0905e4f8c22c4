//! `ldc-trace check`, on good stories into which one fault is planted.

use crate::harness::{Folder, objects};
use crate::story::{DISK, LINK, NETWORK, capture};

/// The text to replace, what takes its place, and the first finding: `rule@record`.
type Plant = (&'static str, &'static str, &'static str);

const DISK_ERRORS: &[Plant] = &[
    ("c link 01010400 ####", "c link 01010400 ####\nc link 07010000", "link-type@7"),
    ("s link 01020100 00000000 0001 0000", "", "link-order@3"),
    ("c link 01010400 ####", "", "link-order@6"),
    ("s link 01010301", "s link 01010303", "link-mode@5"),
    ("c link 01010400 ####", "c link 01010400 00000009", "link-sequence@6"),
    ("c vio 01010005", "c link 020100fc #### 01010005", "link-length@13"),
    ("c vio 01010005", "c link 020100b8 #### 01010005", "link-fragment@13"),
    ("s vio 01020005 0000abcd", "", "handshake-order@15"),
    ("c vio 01010005", "c vio 01030005", "malformed@13"),
    ("c vio 01010002", "c exact 01010002", "message-length@9"),
    ("c vio 01010005 0000abcd", "c vio 01010005 00001234", "session-id@13"),
    ("c vio 01010005 0000abcd", "", "unasked-reply@13"),
    ("0001 0002 04", "0001 0003 04", "version@8"),
    ("0001 0002 04", "0001 0002 02", "device-class@8"),
    ("0000000000000000 00000020 00000040", "0000000000000000 00000020 00000030", "ring-shape@11"),
    ("0000000000000000 00000020 00000040", "0000000000000000 00000040 00000040", "cookies@11"),
    (
        "02010042 0000abcd 0000000000000001 0000000000000005",
        "02010042 0000abcd 0000000000000001 0000000000000000",
        "ring-ident@16",
    ),
    ("0000000000000005 00000000 00000000", "0000000000000005 00000020 00000020", "ring-index@16"),
    (
        "s ring",
        "c vio 02010042 0000abcd 0000000000000003 0000000000000005 00000001 00000001\ns ring",
        "data-sequence@17",
    ),
    ("03000000 00000200", "04000000 00000200", "disk-attributes@9"),
    ("0000000000000100 00001000", "0000000000000100 00000000", "disk-attributes@10"),
    ("0000000000000007 0000000000001000", "0000000000000007 0000000000000008", "disk-size@15"),
    ("01ff0000 ffffffff", "04ff0000 ffffffff", "disk-size@15"),
    ("01ff0000 ffffffff", "01080000 ffffffff", "disk-slice@15"),
    ("0000000000004000", "0000000000004004", "cookies@15"),
    ("01ff0000 00000000", "01ff0000 ffffffff", "disk-status@17"),
    (
        "s ring",
        "c vio 02010042 0000abcd 0000000000000002 0000000000000005 00000001 00000001\n\
         s vio 02020042 0000abcd 0000000000000002 0000000000000005 00000001 00000001\ns ring",
        "disk-ack-order@18",
    ),
];

const NETWORK_ERRORS: &[Plant] = &[
    ("01000000 000000144ff80001", "01000000 00144ff800010000", "net-attributes@11"),
    (
        "01000000 000000144ff80001 00000000000005ee",
        "01000000 000000144ff80001 00000000000005dc",
        "net-attributes@11",
    ),
    ("0000003c 00000001", "0000002a 00000001", "net-frame-length@25"),
    ("01005e000001", "00005e000001", "net-multicast@23"),
    ("04010000 02000000", "04010000 03000000", "net-not-agreed@24"),
    ("00000020 00000030", "00000020 00000028", "ring-shape@15"),
];

const DISK_REMARKS: &[Plant] = &[
    ("s vio 01020005", "s exact 01020005", "short-rdx@14"),
    ("0001 0002 04", "0001 0002 03", "class-echoed@8"),
    (
        "s vio 01020005 0000abcd",
        "s vio 01020005 0000abcd\ns vio 01010005 0000abcd",
        "server-asks@15",
    ),
    ("02020042 0000abcd 0000000000000001", "02020042 0000abcd 0000000000000000", "odd-sequence@18"),
    ("000000000003fffe", "000000000003fffc", "not-offered@15"),
    ("s vio 02020042", "s vio 02040042", "refused@18"),
    ("c vio 01010005 0000abcd", "c lost 0000000000000001", "lost-records@13"),
];

/// The exit status, and each finding as `rule@record: text`.
fn check(story: &str) -> (i32, Vec<String>) {
    let folder = Folder::new();
    folder.write("x", capture("d", story));
    let (status, stdout, _) = folder.outcome("ldc-trace check x --json");
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let findings = objects(&stdout).into_iter();
    (
        status,
        findings
            .map(|it| format!("{}@{}: {}", text(&it["rule"]), it["record"], text(&it["text"])))
            .collect(),
    )
}

fn plant(story: &str, plants: &[Plant], expected_status: i32) {
    let story = [LINK, story].concat();
    assert_eq!(check(&story), (0, vec![]));
    for (old, new, first) in plants {
        let (status, findings) = check(&story.replace(old, new));
        let is_first =
            findings.first().is_some_and(|found| found.starts_with(&format!("{first}: ")));
        assert!(status == expected_status && is_first, "{first}: {status}, {findings:#?}");
    }
}

#[test]
fn each_planted_violation_is_named_with_its_record() {
    plant(DISK, DISK_ERRORS, 1);
    plant(NETWORK, NETWORK_ERRORS, 1);
}

#[test]
fn what_real_peers_do_is_told_and_is_no_error() {
    plant(DISK, DISK_REMARKS, 0);
}

#[test]
fn a_stalled_handshake_says_who_owes_what() {
    let debts = [
        "client owes the link's VERS",
        "server owes an ACK or NACK to the link's VERS",
        "client owes the link's RTS",
        "server owes the link's RTR",
        "client owes the link's RDX",
        "client owes VER_INFO",
        "server owes an ACK or NACK to VER_INFO",
        "client owes its own ATTR_INFO",
        "server owes an ACK or NACK to ATTR_INFO",
        "client owes its own DRING_REG",
        "server owes an ACK or NACK to DRING_REG",
        "client owes its own RDX",
        "server owes an ACK or NACK to RDX",
    ];
    for (debt, count) in debts.into_iter().zip(1..) {
        let start = LINK.lines().chain(DISK.lines()).take(count).collect::<Vec<_>>().join("\n");
        let (status, findings) = check(&format!("{start}\nc wait\nc close"));
        let expected = format!("handshake-stalled@{count}: the {debt}");
        assert!(
            status == 1 && findings.len() == 1 && findings[0].starts_with(&expected),
            "{findings:?}"
        );
        // Whoever leaves at once has not waited.
        assert_eq!(check(&format!("{start}\nc close")).0, 0, "{debt}");
    }
}

#[test]
fn a_request_that_is_never_answered_is_pointed_out() {
    let (start, _) = DISK.split_once("s ring").unwrap();
    let (status, findings) = check(&format!("{LINK}{start}c wait\nc close"));
    assert!(status == 0 && findings[0].starts_with("unanswered@16: "), "{findings:?}");
}

#[test]
fn a_capture_may_start_or_lose_records_anywhere() {
    for story in [DISK, NETWORK] {
        let lines: Vec<_> = LINK.lines().chain(story.lines()).collect();
        for at in 1..lines.len() {
            assert_eq!(check(&lines[at..].join("\n")), (0, vec![]), "from {}", lines[at]);
            let holed = [&lines[..at], &["c lost 0000000000000001"], &lines[at + 1..]].concat();
            let (status, findings) = check(&holed.join("\n"));
            assert_eq!((status, findings.len()), (0, 1), "without {}: {findings:?}", lines[at]);
        }
    }
}

#[test]
fn a_reset_starts_everything_afresh() {
    assert_eq!(
        check(&format!("{LINK}{DISK}s reset\n{}{DISK}", LINK.replace("c open", ""))),
        (0, vec![])
    );
}
