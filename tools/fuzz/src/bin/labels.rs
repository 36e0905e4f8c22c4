//! Sun labels, GPTs, device ids and made-up labels. The target can repair the checksums.
#![no_main]

use ldoms_fuzz::Input;
use ldoms_vdisk::label::{DeviceId, Extent, Gpt, GptPartition, Guid, Label, SliceDisk, SunLabel};
use ldoms_vdisk::{Identity, Properties};

ldoms_fuzz::target!();

const BLOCK: usize = 512;
/// What the input gives of a disk: it repeats from there on.
const IMAGE_BLOCKS: usize = 4;

fn run(data: &[u8]) -> bool {
    let mut input = Input(data);
    let (repairs, blocks, start) = (input.byte(), input.long(), input.long());
    let block_size = input.pick(&[512, 4096, 65536]);
    let mut image = input.array::<{ IMAGE_BLOCKS * BLOCK }>();
    repair(&mut image, repairs);

    if repairs & 8 != 0 {
        check_slice(blocks, block_size, start, &image[..BLOCK]);
    }
    let id = DeviceId::parse(&image);
    match read(&image, blocks) {
        Some(Label::Sun(label)) => check_sun(&label, &image),
        Some(Label::Gpt(gpt)) => check_gpt(&gpt, blocks, block_size),
        _ => return id.is_ok(),
    }
    true
}

fn repair(image: &mut [u8], which: u8) {
    // A Sun label and a device id each end with the XOR of their words.
    for width in [2, 4].into_iter().filter(|&width| usize::from(which) & width != 0) {
        let (words, sum) = image[..BLOCK].split_at_mut(BLOCK - width);
        sum.fill(0);
        words.iter().enumerate().for_each(|(at, byte)| sum[at % width] ^= byte);
    }
    for header in [BLOCK, 3 * BLOCK].into_iter().filter(|_| which & 1 != 0) {
        let word =
            |at: usize| u32::from_le_bytes(*image[header + at..].first_chunk().unwrap()) as usize;
        let table = bytes_at(image, word(72) as u64, (word(80) * word(84)).min(1 << 16));
        let len = word(12).min(BLOCK);
        image[header + 88..][..4].copy_from_slice(&crc32fast::hash(&table).to_le_bytes());
        image[header + 16..][..4].fill(0);
        let sum = crc32fast::hash(&image[header..][..len]);
        image[header + 16..][..4].copy_from_slice(&sum.to_le_bytes());
    }
}

fn bytes_at(image: &[u8], block: u64, len: usize) -> Vec<u8> {
    image.repeat(len / image.len() + 2)[block as usize % IMAGE_BLOCKS * BLOCK..][..len].to_vec()
}

fn read(image: &[u8], blocks: u64) -> Option<Label> {
    let label = Label::read(blocks, BLOCK as u32, |block, len| {
        assert!(
            block < blocks && len.div_ceil(BLOCK) as u64 <= blocks - block,
            "read past the end"
        );
        Ok::<_, ()>(bytes_at(image, block, len))
    });
    label.unwrap()
}

fn check_sun(label: &SunLabel, image: &[u8]) {
    assert_eq!(label.to_bytes(), image[..BLOCK]);
    let (geometry, vtoc) = (label.geometry(), label.vtoc());
    assert!(!(vtoc.text() + &vtoc.volume()).contains(char::is_control));
    assert!(geometry.backup_blocks().count() <= 5);
    assert_ne!(geometry.device_id_block(), Some(0));
    if let Ok(made) = SunLabel::new(&geometry, &vtoc) {
        let again = SunLabel::parse(&made.to_bytes()).unwrap();
        assert_eq!((again.geometry(), again.vtoc()), (geometry, vtoc));
    }
}

fn check_gpt(gpt: &Gpt, blocks: u64, block_size: u32) {
    assert_eq!(gpt.disk.to_string().len(), 36);
    let Ok(runs) = gpt.to_runs(blocks, block_size) else { return };
    let again = Label::read(blocks, block_size, |block, len| {
        let (first, run) = runs.iter().rfind(|(first, _)| *first <= block).unwrap();
        Ok::<_, ()>(run[(block - first) as usize * block_size as usize..][..len].to_vec())
    });
    assert_eq!(again, Ok(Some(Label::Gpt(gpt.clone()))));
}

fn check_slice(size: u64, block_size: u32, start: u64, written: &[u8]) {
    // No store is empty, or larger than a file can be.
    let size = (size >> 1 & !u64::from(block_size - 1)).max(block_size.into());
    let mut properties = Properties::new(size, Identity::from_name("fuzzed"));
    properties.block_size = block_size;
    let disk = SliceDisk::new(&properties);
    match disk.locate(start, 64) {
        Extent::Backend { start, blocks } => {
            assert!(blocks > 0 && start + blocks <= properties.blocks())
        }
        Extent::Synthetic { blocks } => assert!((1..=64).contains(&blocks)),
    }
    let mut block = vec![0; block_size as usize];
    disk.read_synthetic(start, &mut block);
    assert!(disk.accepts_write(start, &block));
    let is_harmless = block == written || SunLabel::parse(written).is_ok();
    assert!(is_harmless || !disk.accepts_write(start, written));
}

fn seeds() -> Vec<Vec<u8>> {
    const BLOCKS: u64 = 1 << 21;
    let mut gpt = Gpt::new(Guid(1), BLOCKS);
    gpt.partitions = Vec::from_iter((0..2).map(|index| GptPartition {
        index,
        kind: Guid::SOLARIS_RESERVED,
        guid: Guid(2),
        start: 100 << index,
        blocks: 50,
        attributes: 0,
        name: "name".into(),
    }));
    let [(_, mut table), _] = gpt.to_runs(BLOCKS, 512).unwrap();
    // Four entries, so that the table is one block.
    table[BLOCK + 80] = 4;
    table.truncate(3 * BLOCK);
    let backup =
        [&table[..BLOCK], &[0; BLOCK], &table[2 * BLOCK..], &table[BLOCK..2 * BLOCK]].concat();
    let sun = SunLabel::default_for(BLOCKS, 512).to_bytes();
    let id = b"\0\x01\0id\0\x01\0\x03\0\x04host1234";
    let seed = |(repairs, image): (u8, &[u8])| {
        [&[repairs], &BLOCKS.to_be_bytes()[..], &[0; 9], image].concat()
    };
    [(1, &table[..]), (1, &backup), (2, &sun), (10, &sun), (4, id)].map(seed).into()
}
