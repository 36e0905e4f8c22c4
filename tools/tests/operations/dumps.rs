//! Hex dumps, in the styles that people paste.

use ldoms_vio::mock::hex56;

use crate::harness::Folder;

/// What each line of `show` says after the channel's name.
fn show(dump: impl AsRef<[u8]>) -> Vec<String> {
    let folder = Folder::new();
    folder.write("x", dump);
    folder
        .run("ldc-trace show x")
        .lines()
        .map(|line| line.split_once(" dump ").unwrap().1.into())
        .collect()
}

/// Rows of `width` bytes in groups of `group`. `row` is given each one's offset and groups.
fn dump(width: usize, group: usize, row: fn(usize, Vec<String>) -> String) -> String {
    let packet =
        [&[2, 1, 0, 0xf8, 0, 0, 0, 2][..], &hex56("01010001 0000abcd 0001 0002 03")].concat();
    let digits = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let rows =
        [packet, hex56("01020001 0000abcd 0001 0001 04")].into_iter().flat_map(|unit| {
            let rows = unit.chunks(width).zip((0..).step_by(width));
            Vec::from_iter(rows.map(|(bytes, offset)| {
                row(offset, bytes.chunks(group).map(digits).collect()) + "\n"
            }))
        });
    rows.collect()
}

#[test]
fn every_style_reads_the_same() {
    let plain = dump(16, 1, |_, bytes| bytes.join(" "));
    let styles = [
        dump(64, 64, |_, all| all.concat().to_uppercase()),
        dump(8, 8, |_, word| format!("0x{}", word[0])),
        dump(16, 1, |at, bytes| {
            format!("[ 1234.567890] ldc: {at:08x}: {}  ................", bytes.join(" "))
        }),
        dump(16, 1, |at, bytes| {
            format!("Dec 21 15:45:26 t5 kernel: {at:08x}: {}", bytes.join(" "))
        }),
        dump(16, 1, |at, bytes| format!("{at:08x}  {}  |........|", bytes.join(" "))),
        dump(16, 2, |at, pairs| format!("{at:08x}: {}  ........", pairs.join(" "))),
        dump(16, 8, |at, words| {
            format!("0x{:x} <queue+{at}>:\t0x{}", 0x7000 + at, words.join("\t0x"))
        }),
        dump(32, 8, |at, words| {
            let short =
                words.iter().map(|word| format!("{:x}", u64::from_str_radix(word, 16).unwrap()));
            format!("0x{:x}:  {}", 0x300_0000_7000 + at, Vec::from_iter(short).join("  "))
        }),
        dump(8, 1, |_, bytes| format!("0x{},", bytes.join(", 0x"))),
        dump(64, 1, |_, bytes| bytes.join(":")),
        plain.replace('\n', "\r\n"),
        plain.replace('\n', "\r"),
        format!("\u{feff}{plain}"),
        plain.replace(' ', "\u{a0}"),
    ];
    let wide: Vec<_> =
        format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected = [
        r#"client VER_INFO INFO version=1.2 class="disk client" sid=0xabcd"#,
        r#"server VER_INFO ACK version=1.1 class="disk server" sid=0xabcd"#,
    ];
    for style in styles.map(String::into_bytes).into_iter().chain([plain.into(), wide]) {
        assert_eq!(show(&style), expected, "{}", String::from_utf8_lossy(&style));
    }
}

#[test]
fn what_openboot_sent_decodes_and_passes() {
    for (dump, last, quirks) in [
        (
            include_str!("samples/openboot-vdisk.txt"),
            "DESC_DATA INFO seq=1 handle=0 op=BREAD block=7 size=512",
            1,
        ),
        (include_str!("samples/openboot-vnet.txt"), "DESC_DATA INFO seq=2 handle=0 length=42", 0),
    ] {
        assert_eq!(show(dump).pop().unwrap(), format!("client {last}"));
        let folder = Folder::new();
        folder.write("x", dump);
        let verdict = folder.run("ldc-trace check x");
        assert!(
            verdict.ends_with(&format!("errors: 0, quirks: {quirks}, notes: 0\n")),
            "{verdict}"
        );
    }
}

#[test]
fn a_dump_is_checked_too() {
    let folder = Folder::new();
    folder.write(
        "x",
        "tx: 010100010000abcd 0001000103000000\nrx: 010200010000abce 0001000104000000\n",
    );
    let findings = folder.fail("ldc-trace check x", "the protocol was violated");
    assert!(findings.contains("record 2: error[session-id]: the server sent VER_INFO with session id 0xabce; expected 0xabcd"));
    assert!(findings.contains("the client owes its own ATTR_INFO"), "{findings}");
}
