//! `holdfast volume read` and `holdfast volume write`.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Seek, Write};
use std::os::fd::AsFd;

use holdfast_cluster::{Access, Error};
use holdfast_text::format_size;

use super::terminal::{self, Progress};
use crate::admin::{Link, Request};
use crate::failure::{Context, Failure, Result};

const CHUNK_BYTES: u64 = 1 << 20;
const BLOCK_BYTES: u64 = 4096;

pub fn read(link: &mut Link, name: &str, offset: u64, length: Option<u64>) -> Result<()> {
    link.attach(name, Access::Read, "volume read")?;
    let length = length.unwrap_or(link.size()?.saturating_sub(offset));
    link.check_range(offset, length)?;
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut progress = (!output.is_terminal()).then(Progress::new);
    let (mut at, end, mut step) = (offset, offset + length, CHUNK_BYTES);
    while at < end {
        let part = (step - at % step).min(end - at);
        let pieces = match link.read(at, part as usize) {
            // Everything up to the damaged block is still worth having.
            Err(Failure::Engine(Error::Lost | Error::NotAuthentic { .. })) if step > BLOCK_BYTES => {
                step = BLOCK_BYTES;
                continue;
            }
            read => read.context(format_args!("cannot read `{name}` at offset {at}"))?,
        };
        match pieces.iter().try_for_each(|piece| output.write_all(piece)) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written.context("cannot write to standard output")?,
        }
        at += part;
        if let Some(progress) = &mut progress {
            progress.show(format_args!("read {}", terminal::share(at - offset, length)));
        }
    }
    Ok(())
}

pub fn write(link: &mut Link, name: &str, offset: u64) -> Result<()> {
    link.attach(name, Access::Write, "volume write")?;
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let known_length = match input.metadata()? {
        file if file.is_file() => file.len().saturating_sub(input.stream_position()?),
        _ => 0,
    };
    link.check_range(offset, known_length)?;
    let size = link.size()?;
    let mut progress = (!input.is_terminal()).then(Progress::new);
    let mut at = offset;
    loop {
        let wanted = CHUNK_BYTES - at % CHUNK_BYTES;
        let mut data = Vec::with_capacity(wanted as usize);
        (&mut input).take(wanted).read_to_end(&mut data).context("cannot read standard input")?;
        let (is_last, overflows) = ((data.len() as u64) < wanted, data.len() as u64 > size - at);
        data.truncate((size - at).min(wanted) as usize);
        let length = data.len() as u64;
        if length > 0 {
            let written = link.perform(Request::Write { offset: at, data: data.into() });
            written.context(format_args!("cannot write `{name}` at offset {at}"))?;
            at += length;
        }
        if overflows {
            link.perform(Request::Flush)?;
            return Err(Failure::Other(format!(
                "the input runs past the end of `{name}` ({size} bytes); only its first {} bytes were written",
                at - offset
            )));
        }
        if is_last {
            return link.perform(Request::Flush).map(drop);
        }
        if let Some(progress) = &mut progress {
            let done = at - offset;
            let shown = if known_length > 0 { terminal::share(done, known_length) } else { format_size(done) };
            progress.show(format_args!("written {shown}"));
        }
    }
}
