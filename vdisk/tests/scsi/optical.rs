//! CD and DVD drives.

use ldoms_vdisk::Media;

use crate::{Initiator, TEST_UNIT_READY, hex, medium};

const MEDIA_EVENT: &str = "4a 01 0000 10 0000 0008 00";

fn drive(media: Media) -> Initiator {
    Initiator::new(&medium(|it| it.media = media))
}

#[test]
fn a_disc_is_removable_read_only_and_has_large_blocks() {
    let medium = medium(|it| it.media = Media::Cd);
    let mut cd = Initiator::new(&medium);
    assert_eq!(cd.ask("12 00 00 0002 00"), [0x05, 0x80]);
    assert_eq!(cd.ask("28 00 00000010 00 0001 00").len(), 2048);
    assert_eq!(medium.take_log()[0].offset, 32768);
    assert_eq!(cd.ask("25 00 00000000 0000 00 00"), hex("00007fff 00000800"));
    assert_eq!(cd.send("2a 00 00000000 00 0001 00", &[0; 2048]), "7/27/00");
    assert_eq!(cd.ask("1a 00 2a 00 0b 00"), hex("23 00 00 00 2a 1e 08 00 00 00 29"));
}

#[test]
fn the_table_of_contents_has_one_data_track() {
    let mut cd = drive(Media::Cd);
    assert_eq!(
        cd.ask("43 00 00 000000 00 00ff 00"),
        hex("0012 01 01 00140100 00000000 0014aa00 00008000")
    );
    // 32768 + 150 frames are 7 minutes, 18 seconds and 68 frames.
    assert_eq!(cd.ask("43 02 00 000000 aa 00ff 00"), hex("000a 01 01 0014aa00 00071244"));
    assert_eq!(cd.ask("43 00 00 000000 00 000c 40"), hex("000a 01 01 00140100 00000000"));
    assert_eq!(cd.ask("43 02 02 000000 01 00ff 00")[26..37], hex("01 14 00 a2 000000 00 071244"));
    assert_eq!(cd.run("43 00 00 000000 02 00ff 00"), "5/24/00");
    assert_eq!(cd.ask("51 00 0000000000 0008 00"), hex("0020 0e 01 01 01 01 20"));
    assert_eq!(cd.ask("52 01 00000001 00 00ff 00")[24..28], hex("00008000"));
}

#[test]
fn the_profile_tells_a_cd_from_a_dvd() {
    let (profiles, structure) = ("46 02 0000 000000 00ff 00", "ad 00 00000000 00 00 0010 00 00");
    let (mut cd, mut dvd) = (drive(Media::Cd), drive(Media::Dvd));
    assert_eq!(cd.ask(profiles), hex("00000010 0000 0008 0000 03 08 00100000 00080100"));
    assert_eq!(dvd.ask("46 01 001e 000000 00ff 00"), hex("00000008 0000 0010 001f 01 00"));
    assert_eq!(cd.run(structure), "5/30/02");
    assert_eq!(dvd.ask(structure), hex("0802 0000 01 0f 01 00 00030000 00037fff"));
}

#[test]
fn the_tray_opens_unless_locked_and_closes_on_the_same_disc() {
    let (mut cd, eject) = (drive(Media::Cd), "1b 000000 02 00");
    assert_eq!(cd.ask(MEDIA_EVENT), hex("0006 04 10 00 02 0000"));
    assert_eq!([cd.run("1e 000000 01 00"), cd.run(eject)], ["good", "5/53/02"]);
    assert_eq!([cd.run("1e 000000 00 00"), cd.run(eject)], ["good", "good"]);
    assert_eq!(cd.run(TEST_UNIT_READY), "2/3a/02");
    assert_eq!(cd.ask(MEDIA_EVENT), hex("0006 04 10 03 01 0000"));
    assert_eq!(cd.run("1b 000000 03 00"), "good");
    assert_eq!(cd.ask(MEDIA_EVENT), hex("0006 04 10 02 02 0000"));
    assert_eq!([cd.run(TEST_UNIT_READY), cd.run(TEST_UNIT_READY)], ["6/28/00", "good"]);
}
