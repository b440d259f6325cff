//! `holdfast snapshot diff`. The ranges are printed as they come, so there may be any number.

use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};

use holdfast_cluster::{DiffPage, Difference, Error};
use holdfast_text::format_size;

use super::parse::{self, SnapshotName};
use super::terminal::{self, Progress, count};
use crate::admin::{Link, Request};
use crate::failure::{Context, Failure, Result};

/// List the ranges in which the second snapshot differs from the first
#[derive(clap::Args)]
#[command(after_help = "Examples:
  holdfast snapshot diff vm@monday vm@tuesday
  holdfast snapshot diff vm@monday test@tried --json

The snapshots may be in either order, of one volume or of a volume and its clones. A range marked as zeros reads as
zeros in B. A block that was written again with the same bytes may be listed.")]
pub struct Args {
    #[arg(value_name = "VOL@A", value_parser = parse::snapshot_name)]
    base: SnapshotName,
    #[arg(value_name = "VOL@B", value_parser = parse::snapshot_name)]
    target: SnapshotName,
    /// Print one JSON array. After a failure it is left unclosed
    #[arg(long)]
    json: bool,
}

pub fn run(link: &mut Link, args: &Args) -> Result<()> {
    let mut listing = Listing { output: BufWriter::new(io::stdout()), json: args.json, ranges: 0, bytes: [0; 2] };
    let mut progress = (!io::stdout().is_terminal()).then(Progress::new);
    let mut answer = link.diff(args.base.to_string(), args.target.to_string(), "snapshot diff");
    loop {
        let page = answer.map_err(|failure| explain(failure, args))?;
        match listing.write(&page) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot write to standard output")?,
        }
        if page.is_last() {
            return Ok(());
        }
        if let Some(progress) = &mut progress {
            progress.show(format_args!("compared {}", terminal::share(page.done_bytes, page.total_bytes)));
        }
        answer = link.diff_page(Request::DiffPage);
    }
}

fn explain(failure: Failure, Args { base, target, .. }: &Args) -> Failure {
    let why = match failure {
        Failure::Engine(Error::Lost) => "a part of them cannot be read; `holdfast status` lists what is lost",
        Failure::Engine(Error::Detached) => "one of them has been deleted",
        failure => return failure,
    };
    Failure::Other(format!("cannot compare all of `{base}` and `{target}`: {why}"))
}

struct Listing<W> {
    output: W,
    json: bool,
    /// How many have been written.
    ranges: usize,
    /// Their length: of data, and of zeros.
    bytes: [u64; 2],
}

impl<W: Write> Listing<W> {
    fn write(&mut self, page: &DiffPage) -> io::Result<()> {
        page.ranges.iter().try_for_each(|range| self.write_range(range))?;
        if page.is_last() {
            self.write_end()?;
        }
        self.output.flush()
    }

    fn write_range(&mut self, range: &Difference) -> io::Result<()> {
        let Difference { offset, length, zero } = *range;
        let is_first = self.ranges == 0;
        self.ranges += 1;
        self.bytes[usize::from(zero)] += length;
        if self.json {
            self.output.write_all(if is_first { b"[" } else { b"," })?;
            return Ok(serde_json::to_writer(&mut self.output, range)?);
        }
        if is_first {
            writeln!(self.output, "{:>16}  {:>16}  HOLDS", "OFFSET", "LENGTH")?;
        }
        writeln!(self.output, "{offset:>16}  {length:>16}  {}", if zero { "zeros" } else { "data" })
    }

    fn write_end(&mut self) -> io::Result<()> {
        let [data, zeros] = self.bytes.map(format_size);
        match (self.json, self.ranges) {
            (true, 0) => writeln!(self.output, "[]"),
            (true, _) => writeln!(self.output, "]"),
            (false, 0) => writeln!(self.output, "No range differs."),
            (false, ranges) => writeln!(self.output, "{}: {data} of data, {zeros} of zeros.", count(ranges, "range")),
        }
    }
}
