//! A user's trace: page reads, page writes and file deletions, one a line.
//!
//! The pages that the trace touches are laid end to end on a volume, file by file and in order, so a page number may
//! be as large as it likes. Deleting a file trims its pages.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use holdfast_text::{TextFile, quoted, unknown};

use super::workload::{Action, Request, Workload};
use crate::PAGE;
use crate::error::{Error, Result};

/// Every experiment replays the whole trace, and together they should take about a minute at most.
const MAX_PAGE_ACCESSES: u64 = 100_000;
const MAX_COUNT: u64 = holdfast_cluster::MAX_REQUEST_BYTES as u64 / PAGE;

struct Line<'a> {
    action: Action,
    file: &'a str,
    pages: std::ops::Range<u64>,
}

pub(super) fn load(path: &Path) -> Result<Workload> {
    let workload = TextFile::read(path).map_err(|error| error.to_string()).and_then(|file| parse(&file.text));
    workload.map_err(|why| Error::Usage(format!("{}: {why}", path.display())))
}

fn parse(text: &str) -> std::result::Result<Workload, String> {
    let (mut lines, mut accesses) = (Vec::new(), 0);
    for (number, text) in (1..).zip(text.lines()) {
        let Some(line) = parse_line(text).map_err(|why| format!("line {number}: {why}"))? else { continue };
        accesses += line.pages.end - line.pages.start;
        if accesses > MAX_PAGE_ACCESSES {
            return Err(format!("line {number}: a trace may read and write {MAX_PAGE_ACCESSES} pages; cut it here"));
        }
        lines.push(line);
    }
    let touched: BTreeSet<(&str, u64)> =
        lines.iter().flat_map(|line| line.pages.clone().map(|page| (line.file, page))).collect();
    if touched.is_empty() {
        return Err("the trace has no reads or writes; a line looks like `read FILE PAGE`".to_owned());
    }
    let places: BTreeMap<(&str, u64), u64> = touched.into_iter().zip(0..).collect();
    let request = |Line { action, file, pages }: &Line| {
        let last = if *action == Action::Trim { u64::MAX } else { pages.end - 1 };
        let covered = || places.range((*file, pages.start)..=(*file, last)).map(|(_, place)| *place);
        let (first_page, last_page) = (covered().next()?, covered().next_back()?);
        Some(Request { action: *action, first_page, pages: last_page - first_page + 1 })
    };
    let requests = lines.iter().filter_map(request).collect();
    Ok(Workload { name: "trace", pages: places.len() as u64, warm_up: Vec::new(), requests })
}

fn parse_line(text: &str) -> std::result::Result<Option<Line<'_>>, String> {
    let fields = text.split(|c: char| c.is_whitespace() || c == ',').filter(|field| !field.is_empty());
    let fields: Vec<&str> = fields.take_while(|field| !field.starts_with('#')).collect();
    let Some((verb, rest)) = fields.split_first() else { return Ok(None) };
    let action = match verb.to_ascii_lowercase().as_str() {
        "r" | "read" => Action::Read,
        "w" | "write" => Action::Write,
        "d" | "delete" => Action::Trim,
        _ => return Err(unknown("operation", verb, &["read", "write", "delete"])),
    };
    let number = |field: &str| field.parse::<u64>().map_err(|_| format!("{} is not a whole number", quoted(field)));
    let (file, first, count) = match (action, rest) {
        (Action::Trim, [file]) => return Ok(Some(Line { action, file, pages: 0..0 })),
        (Action::Trim, _) => return Err("write `delete FILE`".to_owned()),
        (_, [file, page]) => (file, number(page)?, 1),
        (_, [file, page, count]) => (file, number(page)?, number(count)?),
        _ => return Err(format!("write `{verb} FILE PAGE` or `{verb} FILE PAGE COUNT`")),
    };
    if !(1..=MAX_COUNT).contains(&count) {
        return Err(format!("the count must be from 1 to {MAX_COUNT}"));
    }
    let end = first.checked_add(count).ok_or("the page number is too large")?;
    Ok(Some(Line { action, file, pages: first..end }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_packed_and_a_deletion_trims_one_whole() {
        let trace = parse("# start\nWRITE b 900000000000 2\nr,a,7\n\nread b 0 # again\ndelete b\nd unseen\n").unwrap();
        let requests: Vec<_> = trace.requests.iter().map(|it| (it.action, it.first_page, it.pages)).collect();
        assert_eq!(requests, [(Action::Write, 2, 2), (Action::Read, 0, 1), (Action::Read, 1, 1), (Action::Trim, 1, 3)]);
        assert_eq!(trace.pages, 4);
    }

    #[test]
    fn a_bad_trace_is_refused_with_its_line_and_cause() {
        for (text, complaint) in [
            ("read a 1\nwirte a 1", "line 2: "),
            ("wirte a 1", "`write`"),
            ("read a", "`read FILE PAGE`"),
            ("read a -1", "`-1` is not a whole number"),
            ("read a 1 0", "count must be"),
            ("read a 18446744073709551615", "too large"),
            ("delete a 1", "`delete FILE`"),
            ("delete a", "no reads or writes"),
            (&"read a 0 8192\n".repeat(20), "line 13: a trace may"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.contains(complaint), "{text}: {error}");
        }
    }
}
