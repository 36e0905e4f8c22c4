//! Reading records from a capture or a hex dump, whichever the input is.

use std::collections::HashSet;
use std::io::{self, BufReader, Read};

use anyhow::{anyhow, bail, ensure};

use super::pcapng::{self, Block, Blocks};
use super::{Channel, Entry, LINK_TYPE, Record, hexdump};

const MAX_CHANNELS: usize = 1 << 14;
/// A dump is read whole, to learn which sides it holds.
const MAX_DUMP: u64 = 32 << 20;

/// A source of records.
pub(in crate::trace) struct Capture(pub(in crate::trace) Box<dyn Read>);

impl Capture {
    /// Gives `each` the records in turn. An error may come after any number of them.
    pub(in crate::trace) fn read(
        self,
        each: impl FnMut(Record<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (mut input, mut start) = (BufReader::with_capacity(1 << 16, self.0), Vec::new());
        (&mut input).take(4).read_to_end(&mut start)?;
        ensure!(!start.is_empty(), "it is empty");
        let is_pcapng = start == pcapng::SECTION.to_be_bytes();
        let input = io::Cursor::new(start).chain(input);
        if is_pcapng { read_pcapng(Blocks::new(input), each) } else { read_dump(input, each) }
    }
}

fn read_dump(
    input: impl Read,
    each: impl FnMut(Record<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut text = Vec::new();
    input.take(MAX_DUMP + 1).read_to_end(&mut text)?;
    ensure!(
        text.len() as u64 <= MAX_DUMP,
        "it is not pcapng, and over 32 MiB: too long for a dump"
    );
    hexdump::read(&decode(&text).replace("\r\n", "\n").replace('\r', "\n"), each)
}

/// Windows programs write UTF-16, after a byte-order mark.
fn decode(text: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(unit)))
    };
    match text {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into(),
    }
}

#[derive(Default)]
struct Interfaces {
    /// Those of the present section, each with its clock's rate.
    current: Vec<(Channel, u64)>,
    labels: HashSet<String>,
}

impl Interfaces {
    fn add(&mut self, link_type: u16, path: String, ticks_per_second: u64) -> Result<(), String> {
        let index = self.labels.len();
        if link_type != LINK_TYPE {
            return Err(format!("link type {link_type} is not LDC's; open it with Wireshark"));
        } else if index == MAX_CHANNELS {
            return Err(format!("it has more than {MAX_CHANNELS} channels"));
        }
        let path: String = path.chars().take(1024).collect();
        let name = path.rsplit('/').next().filter(|name| !name.is_empty()).unwrap_or("channel");
        let mut label = name.to_owned();
        while !self.labels.insert(label.clone()) {
            label = format!("{label}#{index}");
        }
        let channel = Channel { index, path, label, is_dump: false, is_one_sided: false };
        self.current.push((channel, ticks_per_second));
        Ok(())
    }

    fn record<'a>(
        &'a self,
        number: u64,
        interface: u32,
        ticks: u64,
        data: &'a [u8],
    ) -> Result<Record<'a>, String> {
        let (channel, rate) =
            self.current.get(interface as usize).ok_or("a record is of an unknown channel")?;
        let time = (u128::from(ticks) * 1_000_000_000 / u128::from(*rate)) as u64;
        Ok(Record { number, time: Some(time), channel, entry: Entry::parse(data)? })
    }
}

fn read_pcapng(
    mut blocks: Blocks<impl Read>,
    mut each: impl FnMut(Record<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (mut interfaces, mut count) = (Interfaces::default(), 0);
    loop {
        let block = blocks.next();
        let stopped =
            |why| anyhow!("stopped at byte {}, after record {count}: {why}", blocks.position);
        match block {
            Ok(None) => return Ok(()),
            Ok(Some(Block::Section)) => interfaces.current.clear(),
            Ok(Some(Block::Interface { link_type, name, ticks_per_second })) => {
                interfaces.add(link_type, name, ticks_per_second).map_err(stopped)?;
            }
            Ok(Some(Block::Packet { interface, ticks })) => {
                each(
                    interfaces
                        .record(count + 1, interface, ticks, blocks.data())
                        .map_err(stopped)?,
                )?;
                count += 1;
            }
            Ok(Some(Block::Other)) => {}
            Err(why) => bail!(stopped(why)),
        }
    }
}
