//! `ldc-trace export`: a capture in forms that other programs read.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ldoms_vio::wire::{Body, Message, Subtype};

use super::Filter;
use super::diagram::Diagram;
use crate::trace::capture::{self, Content, Record, create_file, create_svg, pcapng};
use crate::trace::input::Input;
use crate::trace::protocol::{Device, Step, per_channel};

const ETHERNET: u16 = 1;
const NO_FRAMES: &str = "there are no frames; record them with --payloads or --trace-payloads";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("outputs").required(true).multiple(true))]
pub(in crate::trace) struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Draw a sequence diagram, with the findings of `check`
    #[arg(long, value_name = "FILE", group = "outputs")]
    svg: Option<PathBuf>,
    /// Write the Ethernet frames as pcapng
    #[arg(long, value_name = "FILE", group = "outputs")]
    frames: Option<PathBuf>,
    /// Write the records as pcapng, to cut a capture down or to open a hex dump in Wireshark
    #[arg(long, value_name = "FILE", group = "outputs")]
    pcapng: Option<PathBuf>,
    /// The most records to draw
    #[arg(long, value_name = "N", default_value = "200", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    limit: u32,
    #[command(flatten)]
    filter: Filter,
}

pub(in crate::trace) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let Arguments { input, svg, frames, pcapng, limit, filter } = arguments;
    for path in [svg, frames, pcapng].into_iter().flatten() {
        ensure!(!input.is_at(path), "{} is the input; name another file", path.display());
    }
    let mut diagram = svg.as_ref().map(|path| (path, Diagram::new(*limit as usize)));
    let mut frames = frames.as_deref().map(|path| Output::new(path, ETHERNET));
    let mut records = pcapng.as_deref().map(|path| Output::new(path, capture::LINK_TYPE));
    let read = input.follow(|step| {
        let description = filter.apply(step);
        if let Some(output) =
            records.as_mut().filter(|_| description.is_some() || filter.keeps_fragment(step))
        {
            output.write(&step.record, |out| step.record.entry.write(out))?;
        }
        if let Some((output, frame)) =
            frames.as_mut().zip(frame(step)).filter(|_| description.is_some())
        {
            output.write(&step.record, |out| out.extend(frame))?;
        }
        if let Some((_, diagram)) = &mut diagram {
            diagram.add(step, description);
        }
        Ok(())
    });
    let outputs = [
        diagram.map_or(Ok(()), |(path, diagram)| draw(path, diagram)),
        records.map_or(Ok(()), |output| output.finish("no record was chosen")),
        frames.map_or(Ok(()), |output| output.finish(NO_FRAMES)),
    ];
    read.and(outputs.into_iter().collect())
}

impl Filter {
    /// Without its earlier fragments, a message could not be read again.
    fn keeps_fragment(&self, step: &Step<'_>) -> bool {
        step.packet().and_then(|packet| packet.fragment()).is_some_and(|part| !part.last)
            && self.records.as_ref().is_none_or(|range| range.contains(&step.record.number))
    }
}

fn draw(path: &Path, diagram: Diagram) -> anyhow::Result<()> {
    let svg = diagram.finish().context("there is nothing to draw")?;
    create_svg(path)?
        .write_all(svg.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))
}

fn frame<'a>(step: &Step<'a>) -> Option<&'a [u8]> {
    let frame = match (step.content(), step.parsed()) {
        _ if step.context.device == Some(Device::Disk) || step.record.entry.blanked => return None,
        (Content::Ring(descriptor) | Content::InBand(descriptor), _) => descriptor.payload,
        (_, Some(Message { subtype: Subtype::Info, body: Body::Packet { data, .. }, .. })) => data,
        _ => return None,
    };
    Some(frame).filter(|frame| !frame.is_empty())
}

/// A pcapng file, which is made when there is something to put in it.
struct Output<'a> {
    path: &'a Path,
    link_type: u16,
    file: Option<BufWriter<File>>,
    /// Each channel's interface.
    interfaces: Vec<Option<u32>>,
    interface_count: u32,
}

impl<'a> Output<'a> {
    fn new(path: &'a Path, link_type: u16) -> Self {
        Self { path, link_type, file: None, interfaces: Vec::new(), interface_count: 0 }
    }

    fn write(
        &mut self,
        record: &Record<'_>,
        data: impl FnOnce(&mut Vec<u8>),
    ) -> anyhow::Result<()> {
        let mut blocks = Vec::new();
        let file = match &mut self.file {
            Some(file) => file,
            None => {
                pcapng::write_section(&mut blocks);
                self.file.insert(BufWriter::new(create_file(self.path)?))
            }
        };
        let interface = *per_channel(&mut self.interfaces, record).get_or_insert_with(|| {
            pcapng::write_interface(&mut blocks, self.link_type, &record.channel.path);
            self.interface_count += 1;
            self.interface_count - 1
        });
        let outbound = record.entry.from == record.entry.seen_at;
        pcapng::write_packet(&mut blocks, interface, record.time.unwrap_or(0), outbound, data);
        file.write_all(&blocks).with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn finish(self, if_empty: &'static str) -> anyhow::Result<()> {
        self.file
            .context(if_empty)?
            .flush()
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}
