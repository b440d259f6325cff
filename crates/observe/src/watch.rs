//! The `stats` command.

use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::time::Duration;

use crate::report::Report;
use crate::sample::Sample;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show throughput, latency, cache hits and each disk's activity
#[derive(Debug, Clone, clap::Args)]
#[command(after_help = "Examples:
  holdfast stats                          Everything since the cluster started
  holdfast stats --watch                  The last second, refreshed until Ctrl-C
  holdfast stats --watch 10 -n 6 --json   Six reports of ten seconds, one a line")]
pub struct StatsArgs {
    /// Report on each interval of this many seconds, in place of the time since the start
    #[arg(short, long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "1", value_parser = interval)]
    watch: Option<Duration>,
    /// Stop after this many intervals
    #[arg(short = 'n', long, requires = "watch")]
    count: Option<NonZeroU64>,
    /// Print each report as one line of JSON
    #[arg(long)]
    json: bool,
}

fn interval(text: &str) -> Result<Duration, String> {
    let seconds = text.trim_end_matches('s').parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give a number of seconds from 0.1 to 86400".to_owned())
}

/// Prints reports on standard output, calling `sample` for each reading. Blocks until the last one.
pub fn show_stats<E: From<io::Error>>(args: &StatsArgs, sample: impl FnMut() -> Result<Sample, E>) -> Result<(), E> {
    let mut out = io::stdout();
    let terminal = out.is_terminal();
    show_on(&mut out, terminal, args, sample)
}

fn show_on<E: From<io::Error>>(
    out: &mut impl Write,
    terminal: bool,
    args: &StatsArgs,
    mut sample: impl FnMut() -> Result<Sample, E>,
) -> Result<(), E> {
    let reports = if args.watch.is_some() { args.count.map_or(u64::MAX, u64::from) } else { 1 };
    let mut earlier = args.watch.map(|_| sample()).transpose()?;
    for _ in 0..reports {
        std::thread::sleep(args.watch.unwrap_or_default());
        let now = sample()?;
        let report = Report::new(&now, earlier.as_ref().map(|earlier| &earlier.stats));
        let text = match args.watch {
            _ if args.json => serde_json::to_string(&report).map_err(io::Error::from)? + "\n",
            Some(_) if terminal => format!("{CLEAR_SCREEN}{report}"),
            Some(_) => format!("{report}\n"),
            None => report.to_string(),
        };
        match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
            // As in `stats --watch | head`: the reader has all that it wanted.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result?,
        }
        earlier = Some(now);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn output(args: StatsArgs) -> String {
        let (mut out, mut seconds) = (Vec::new(), [10, 12, 15].into_iter());
        show_on(&mut out, false, &args, || io::Result::Ok(Sample::example(seconds.next().unwrap()))).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn watching_reports_each_interval_on_a_line() {
        let text = output(StatsArgs { watch: Some(Duration::ZERO), count: NonZeroU64::new(2), json: true });
        let writes = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["writes"]["operations"].clone();
        assert_eq!(text.lines().map(writes).collect::<Vec<_>>(), [2, 3]);
    }

    #[test]
    fn a_single_report_covers_the_whole_uptime() {
        let text = output(StatsArgs { watch: None, count: None, json: false });
        assert!(text.starts_with("tank is healthy. Since it started"), "{text}");
        assert!(text.contains("Write amplification: 2.00"), "{text}");
    }

    #[test]
    fn senseless_intervals_are_refused() {
        for text in ["0", "-1", "NaN", "inf", "1e30", "soon", ""] {
            assert!(interval(text).is_err(), "{text}");
        }
        assert_eq!(interval("2s"), Ok(Duration::from_secs(2)));
    }
}
