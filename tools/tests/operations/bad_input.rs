//! Damaged captures, hostile text, and slips on the command line.

use crate::harness::{Folder, objects};
use crate::story::{DISK, LINK, NETWORK, capture};

#[test]
fn a_damaged_capture_is_decoded_as_far_as_it_goes() {
    let (folder, whole) = (Folder::new(), capture("d", &[LINK, DISK].concat()));
    let last = whole.len() - 100;
    let mut garbled = whole.clone();
    garbled[last + 4..last + 8].fill(0xff);
    for (bytes, why) in [
        (&whole[..last + 50], "the file is cut short"),
        (&garbled, "a block claims a length of 4294967295"),
    ] {
        folder.write("x", bytes);
        let message = format!("x: stopped at byte {last}, after record 17: {why}");
        assert_eq!(folder.fail("ldc-trace show x", &message).lines().count(), 17);
        assert!(folder.fail("ldc-trace check x", &message).contains("records: 17, errors: 0"));
        assert!(folder.fail("ldc-trace stats x", &message).contains("BREAD"));
        folder.fail("ldc-trace export x --svg x.svg", &message);
        assert!(folder.read("x.svg").ends_with(b"</svg>\n"));
    }
}

#[test]
fn what_is_no_capture_is_refused() {
    let folder = Folder::new();
    for (content, message) in [
        ("", "x: it is empty"),
        ("a faded cafe, add 12 beds\n", "neither a pcapng capture nor a hex dump"),
    ] {
        folder.write("x", content);
        assert_eq!(folder.fail("ldc-trace check x", message), "");
    }
    folder.fail("ldc-trace show y", "cannot open y");
}

/// Each story is told many times in one capture, with other digits changed each time.
#[test]
fn no_message_makes_the_decoder_panic() {
    let mut state = 1u64;
    let mut random = move |below: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % below
    };
    let buffer = format!(" / {}\n", "0000000000000010".repeat(8));
    let disk = DISK.replace(
        "0000000000004000 0000000000001000\n",
        &format!("0000000000004000 0000000000001000{buffer}"),
    );
    let mut story = String::new();
    for round in 0..600 {
        let operation = format!("{:02x}ff0000", round / 2 % 18);
        let told = [LINK, &disk.replace("01ff0000", &operation), LINK, NETWORK][round % 2 * 2..]
            [..2]
            .concat();
        for line in told.lines() {
            let mut words: Vec<_> = line.split(' ').map(String::from).collect();
            for word in words.iter_mut().skip(2).filter(|word| word.starts_with('0')) {
                match random(40) {
                    0 => *word = "f".repeat(word.len()),
                    1 => *word = "0".repeat(word.len()),
                    2 => word.replace_range(..2, &format!("{:02x}", random(256))),
                    3 => word.clear(),
                    _ => {}
                }
            }
            story += &(words.join(" ") + "\n");
        }
    }
    let folder = Folder::new();
    folder.write("x", capture("d", &story));
    folder.write("dump", &story);
    for file in ["x", "dump"] {
        folder.fail(&format!("ldc-trace check {file}"), "the protocol was violated");
        for command in ["show -v", "stats", "export --svg x.svg --pcapng y"] {
            folder.run(&format!("ldc-trace {command} {file}"));
        }
    }
}

#[test]
fn names_and_labels_stay_text() {
    let name = "a\x1b[2J\n<script>&\u{202e}";
    let label = format!("0000000000000000 0200 0008 1b5b324a0a3c623ec29b {}", "00".repeat(314));
    let done = format!("s ring 0400000000000000 0000000000000001 06000000 00000000 / {label}");
    let folder = Folder::new();
    folder.write("x", capture(name, &[LINK, &DISK.replace("0002 04", "0002 03"), &done].concat()));
    folder.run("ldc-trace export x --svg x.svg");
    let svg = String::from_utf8(folder.read("x.svg")).unwrap();
    assert!(
        svg.contains("&lt;script&gt;&amp;")
            && svg.contains("&lt;b&gt;")
            && !svg.contains("<script")
    );
    let commands = ["show -v", "show --json", "check", "check --json", "stats", "stats --json"];
    for text in commands
        .map(|command| folder.run(&format!("ldc-trace {command} x")))
        .into_iter()
        .chain([svg])
    {
        assert!(
            text.contains("[2J")
                && !text.contains(['\x1b', '\u{9b}', '\u{202e}'])
                && !text.contains("J\n"),
            "{text}"
        );
    }
    let last = objects(&folder.run("ldc-trace show x --json")).pop().unwrap();
    assert!(last["channel"] == name && last["fields"]["label"] == "\x1b[2J\n<b>\u{9b}");
}

#[test]
fn an_output_never_replaces_an_image_or_the_input() {
    let (folder, image) = (Folder::new(), [7; 4096]);
    folder.write("disk.img", image);
    folder.write("x", capture("d", LINK));
    folder.fail("vds --listen d mem:1M --trace disk.img", "disk.img exists and is not a capture");
    folder.fail("ldc-trace export x --svg disk.img", "disk.img exists and is not a diagram");
    folder.fail("ldc-trace export x --pcapng ./x", "is the input");
    folder.fail("vds --listen d mem:1M --control disk.img", "something else is there");
    assert!(folder.read("disk.img") == image && folder.read("x") == capture("d", LINK));
}
