//! `read` and `write`: between the disk and a file or a pipe.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ldoms_vdisk::{BlockingDisk, is_image_in_use};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::copy::{self, CHUNK, Writer};
use crate::cli::values;

/// How much of a pipe is read before anything is written, to refuse one that is too long.
const LOOK_AHEAD: u64 = 64 << 20;

#[derive(clap::Args)]
pub(super) struct ReadArguments {
    /// The byte to start at
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = values::size)]
    offset: u64,
    /// How many bytes [default: up to the end]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    length: Option<u64>,
    /// The file to write [default: stdout]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct WriteArguments {
    /// The byte to start at
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = values::size)]
    offset: u64,
    /// The file to read [default: stdin]
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
}

pub(super) fn read(mut disk: BlockingDisk, arguments: &ReadArguments) -> anyhow::Result<()> {
    let (offset, size) = (arguments.offset, disk.disk().properties().size);
    let length = arguments.length.unwrap_or(size.saturating_sub(offset));
    check_range(offset, length, size)?;
    let path = arguments.output.as_deref().filter(|path| *path != Path::new("-"));
    let (mut file, name) = open_output(path)?;
    // Only a file that we have emptied reads as zeros where nothing is written.
    let sparse = path.is_some() && file.metadata()?.is_file();
    let progress = progress_bar(Some(length));
    copy::read(&mut disk, offset..offset + length, |bytes| {
        progress.inc(bytes.len() as u64);
        let written = match sparse && copy::is_zeros(bytes) {
            true => file.seek_relative(bytes.len() as i64),
            false => file.write_all(bytes),
        };
        written.with_context(|| format!("cannot write to {name}"))
    })?;
    if sparse {
        file.set_len(length).with_context(|| format!("cannot write to {name}"))?;
    }
    Ok(())
}

fn open_output(path: Option<&Path>) -> anyhow::Result<(File, String)> {
    let Some(path) = path else {
        ensure!(
            !io::stdout().is_terminal(),
            "a disk's bytes would garble the terminal; use --output FILE or a pipe"
        );
        return Ok((io::stdout().as_fd().try_clone_to_owned()?.into(), "stdout".into()));
    };
    let name = path.display().to_string();
    let file = File::options().write(true).create(true).truncate(false).open(path);
    let file = file.with_context(|| format!("cannot write to {name}"))?;
    if file.metadata()?.is_file() {
        ensure!(
            !is_image_in_use(&file),
            "{name} is an image that a server has open; choose another output"
        );
        file.set_len(0).with_context(|| format!("cannot write to {name}"))?;
    }
    Ok((file, name))
}

/// The file at `path`, or stdin, with its name.
pub(super) fn open_input(path: Option<&Path>) -> anyhow::Result<(File, String)> {
    let Some(path) = path.filter(|path| *path != Path::new("-")) else {
        return Ok((io::stdin().as_fd().try_clone_to_owned()?.into(), "stdin".into()));
    };
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    ensure!(!file.metadata()?.is_dir(), "{name} is a directory; name a file");
    Ok((file, name))
}

pub(super) fn write(mut disk: BlockingDisk, arguments: &WriteArguments) -> anyhow::Result<()> {
    let (mut file, name) = open_input(arguments.input.as_deref())?;
    let (offset, properties) = (arguments.offset, disk.disk().properties().clone());
    ensure!(!properties.read_only, "the disk is read-only; nothing was written");
    let metadata = file.metadata()?;
    // The files of /proc have a length of 0, whatever they hold.
    if metadata.file_type().is_block_device() || (metadata.is_file() && metadata.len() > 0) {
        let (start, end) = (file.stream_position()?, file.seek(SeekFrom::End(0))?);
        check_range(offset, end.saturating_sub(start), properties.size)?;
        let is_sparse = metadata.blocks() * 512 < metadata.len();
        write_file(Writer::new(&mut disk, offset, is_sparse)?, &file, &name, start..end)
    } else {
        check_range(offset, 0, properties.size)?;
        write_stream(Writer::new(&mut disk, offset, true)?, file, &name, properties.size - offset)
    }
}

fn write_file(
    mut writer: Writer<'_>,
    file: &File,
    name: &str,
    range: std::ops::Range<u64>,
) -> anyhow::Result<()> {
    let progress = progress_bar(Some(range.end.saturating_sub(range.start)));
    let (mut position, mut buffer) = (range.start, vec![0; CHUNK]);
    while position < range.end {
        let data = match lseek(file, position as i64, Whence::SeekData) {
            Ok(data) => range.end.min(data as u64),
            Err(Errno::ENXIO) => range.end,
            Err(_) => position,
        };
        writer.write_zeros(data - position)?;
        let bytes = &mut buffer[..(range.end - data).min(CHUNK as u64) as usize];
        file.read_exact_at(bytes, data).with_context(|| format!("cannot read {name}"))?;
        writer.write(bytes)?;
        position = data + bytes.len() as u64;
        progress.set_position(position - range.start);
    }
    writer.finish()
}

fn write_stream(mut writer: Writer<'_>, file: File, name: &str, room: u64) -> anyhow::Result<()> {
    let progress = progress_bar(None);
    let (mut buffer, mut written) = (Vec::new(), 0);
    loop {
        buffer.clear();
        let wanted = if written == 0 { LOOK_AHEAD.min(room) + 1 } else { CHUNK as u64 };
        let len = (&file)
            .take(wanted)
            .read_to_end(&mut buffer)
            .with_context(|| format!("cannot read {name}"))? as u64;
        if written + len > room {
            ensure!(
                written > 0,
                "{name} reaches past the end of the disk, which has room for {room} bytes; nothing was written"
            );
            writer.write(&buffer[..(room - written) as usize])?;
            writer.finish()?;
            bail!(
                "{name} reaches past the end of the disk; only its first {room} bytes were written"
            );
        }
        writer.write(&buffer)?;
        written += len;
        progress.set_position(written);
        if len < wanted {
            return if written == 0 { Ok(()) } else { writer.finish() };
        }
    }
}

fn check_range(offset: u64, length: u64, size: u64) -> anyhow::Result<()> {
    let fits = offset.checked_add(length).is_some_and(|end| end <= size);
    ensure!(
        fits,
        "{length} bytes at offset {offset} reach past the end of the disk, which has {size} bytes; nothing was done"
    );
    Ok(())
}

/// It shows only when stderr is a terminal.
fn progress_bar(length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{bytes}, {bytes_per_sec}"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}
