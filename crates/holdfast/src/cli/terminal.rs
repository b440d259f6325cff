//! Talking to the user. Results go to standard output, and everything else to standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use holdfast_text::format_size;
use serde::Serialize;

use crate::failure::{Context, Failure, Result};

/// Prints a line of the result.
macro_rules! say {
    ($($format:tt)*) => { $crate::cli::terminal::say(format_args!($($format)*)) };
}

/// A reader that has gone is no failure: the command still does its work and gives its verdict.
pub fn say(line: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub fn say_json(value: &impl Serialize) -> Result<()> {
    say(serde_json::to_string(value).context("cannot write JSON")?)
}

/// The first `words` columns lean left.
pub fn say_table<const N: usize>(
    words: usize,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<()> {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).map(Vec::from).collect();
    say(holdfast_observe::table(words, &rows).trim_end())
}

pub fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn note(text: impl Display) {
    tell(format_args!("note: {text}"));
}

/// `1 snapshot`, `2 snapshots`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn confirm(warning: &str) -> Result<()> {
    if !io::stdin().is_terminal() {
        return Err(Failure::Usage(format!("{warning}; add --yes to go ahead")));
    }
    let _ = write!(io::stderr(), "holdfast: {warning}. Go ahead? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::Other("nothing was changed".to_owned())),
    }
}

/// Lets go of standard input and output, so that the neighbours in a pipeline see their ends.
pub fn release_pipes() {
    let _ = io::stdout().flush();
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdin(&null);
        let _ = rustix::stdio::dup2_stdout(&null);
    }
}

/// One line on a terminal that is drawn over, and wiped at the end. Elsewhere it prints nothing.
pub struct Progress {
    enabled: bool,
    drawn: bool,
    next: Instant,
}

impl Progress {
    pub const INTERVAL: Duration = Duration::from_millis(200);

    pub fn new() -> Self {
        Self { enabled: io::stderr().is_terminal(), drawn: false, next: Instant::now() + Self::INTERVAL }
    }

    pub fn show(&mut self, line: impl Display) {
        if self.enabled && Instant::now() >= self.next {
            let _ = write!(io::stderr(), "\r{line}\x1b[K");
            (self.drawn, self.next) = (true, Instant::now() + Self::INTERVAL);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

/// `25% (1 GiB of 4 GiB)`.
pub fn share(done_bytes: u64, total_bytes: u64) -> String {
    let percent = (u128::from(done_bytes) * 100).checked_div(total_bytes.into()).unwrap_or(0).min(100);
    format!("{percent}% ({} of {})", format_size(done_bytes), format_size(total_bytes))
}
