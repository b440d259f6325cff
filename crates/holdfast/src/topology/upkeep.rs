//! The tables that say how a running cluster looks after itself: `[alerts]`, `[scrub]` and `[[schedule]]`.

use std::time::Duration;

use holdfast_cluster::check_name;
use holdfast_replication::Keep;
use holdfast_text::{TimeSpan, quoted};

use super::load::name;
use super::section::{Checked, Section};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);
const MOST_SCHEDULES: usize = 256;
/// Leaves room for the time in a snapshot's name.
const MOST_NAME_BYTES: usize = 40;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    pub alerts: Option<Alerts>,
    pub scrub_every: Option<Duration>,
    pub schedules: Vec<Schedule>,
}

/// A program and its arguments. There is at least the program.
pub type Words = Vec<String>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Alerts {
    pub command: Words,
    pub timeout: Duration,
    pub remind: Option<Duration>,
    /// The share of the pool, or of its host, from which it is nearly full.
    pub full_percent: u64,
    /// How old a replica in this pool may become.
    pub replica_age: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Schedule {
    pub name: String,
    /// `None` for all but replicas.
    pub volumes: Option<Vec<String>>,
    pub every: Duration,
    /// `None` keeps everything.
    pub keep: Option<Keep>,
    pub keep_replica: Option<Keep>,
    pub before: Option<Words>,
    pub after: Option<Words>,
    /// For each of those two.
    pub timeout: Duration,
    pub replicate: Option<Words>,
    /// Comes before a volume's name in its replica's.
    pub replica_prefix: Option<String>,
}

pub(super) fn settings(root: &Section) -> Checked<Settings> {
    let alerts = root.table("alerts", &["command", "timeout", "remind", "full_percent", "replica_age"])?;
    let scrub_every = match root.table("scrub", &["every"])? {
        Some(scrub) => period_or_never(&scrub, "every", Some(30 * DAY))?,
        None => Some(30 * DAY),
    };
    let keys = [
        "name",
        "volumes",
        "every",
        "keep",
        "keep_replica",
        "before",
        "after",
        "timeout",
        "replicate",
        "replica_prefix",
    ];
    let mut schedules: Vec<Schedule> = Vec::new();
    for entry in root.list("schedule", &keys, MOST_SCHEDULES)? {
        let new = schedule(&entry)?;
        if schedules.iter().any(|other| other.name == new.name) {
            return Err(entry.flaw("name", format!("two schedules are named `{}`; give each its own name", new.name)));
        }
        schedules.push(new);
    }
    Ok(Settings { alerts: alerts.as_ref().map(self::alerts).transpose()?, scrub_every, schedules })
}

fn alerts(table: &Section) -> Checked<Alerts> {
    let missing = || table.flaw("command", r#"it is missing; add a line such as command = ["/usr/local/bin/tell-me"]"#);
    let full_percent = table.count("full_percent")?.unwrap_or(90);
    if !(1..=100).contains(&full_percent) {
        return Err(table.flaw("full_percent", "write a number from 1 to 100"));
    }
    Ok(Alerts {
        command: words(table, "command")?.ok_or_else(missing)?,
        timeout: period(table, "timeout")?.unwrap_or(MINUTE),
        remind: period_or_never(table, "remind", Some(DAY))?,
        full_percent,
        replica_age: period_or_never(table, "replica_age", None)?,
    })
}

fn schedule(entry: &Section) -> Checked<Schedule> {
    let name = name(entry, "schedule", "auto")?;
    if name.len() > MOST_NAME_BYTES {
        return Err(entry.flaw("name", format!("a schedule's name has {MOST_NAME_BYTES} characters at most")));
    }
    let volumes = entry.texts("volumes")?;
    if volumes.as_ref().is_some_and(Vec::is_empty) {
        return Err(entry.flaw("volumes", "the list is empty; name a volume, or leave the line out to mean all"));
    }
    entry.check("volumes", volumes.iter().flatten().try_for_each(|volume| check_name("volume", volume)))?;
    let (kept, keep_replica, replicate) =
        (keep(entry, "keep")?, keep(entry, "keep_replica")?, words(entry, "replicate")?);
    let replica_prefix = entry.text("replica_prefix")?;
    entry.check("replica_prefix", replica_prefix.iter().try_for_each(|prefix| check_name("volume", prefix)))?;
    for (key, is_set) in [("keep_replica", keep_replica.is_some()), ("replica_prefix", replica_prefix.is_some())] {
        if is_set && replicate.is_none() {
            return Err(entry.flaw(key, "this schedule has no `replicate` command"));
        }
    }
    Ok(Schedule {
        name,
        volumes,
        every: period(entry, "every")?
            .ok_or_else(|| entry.flaw("every", r#"it is missing; add a line such as every = "1h""#))?,
        keep: kept,
        keep_replica: keep_replica.or(kept),
        before: words(entry, "before")?,
        after: words(entry, "after")?,
        timeout: period(entry, "timeout")?.unwrap_or(5 * MINUTE),
        replicate,
        replica_prefix,
    })
}

fn keep(entry: &Section, key: &str) -> Checked<Option<Keep>> {
    let Some(table) = entry.table(key, &["last", "hourly", "daily", "weekly", "monthly", "yearly"])? else {
        return Ok(None);
    };
    let count = |key| table.count(key).map(Option::unwrap_or_default);
    let keep = Keep {
        last: count("last")?,
        hourly: count("hourly")?,
        daily: count("daily")?,
        weekly: count("weekly")?,
        monthly: count("monthly")?,
        yearly: count("yearly")?,
    };
    if keep == Keep::default() {
        return Err(entry.flaw(key, "this keeps nothing; write { last = 1 } at least, or leave it out to keep all"));
    }
    Ok(Some(keep))
}

fn words(section: &Section, key: &str) -> Checked<Option<Words>> {
    let words = section.texts(key)?;
    let problem = match words.as_deref() {
        Some([]) => "the list is empty; name a program".to_owned(),
        Some([program, ..]) if program.is_empty() => "the program's name is empty".to_owned(),
        Some([only])
            if only.split_once(' ').is_some_and(|(start, rest)| !start.contains('/') || rest.starts_with('-')) =>
        {
            format!(r#"no shell splits {}; write each word apart, as in ["program", "argument"]"#, quoted(only))
        }
        Some(all) if all.iter().any(|word| word.contains('\0')) => "a word holds a zero byte".to_owned(),
        _ => return Ok(words),
    };
    Err(section.flaw(key, problem))
}

fn period(section: &Section, key: &str) -> Checked<Option<Duration>> {
    match section.value(key)? {
        Some(TimeSpan(period)) if period < Duration::from_secs(1) => Err(section.flaw(key, "give it 1s at least")),
        period => Ok(period.map(|TimeSpan(period)| period)),
    }
}

fn period_or_never(section: &Section, key: &str, default: Option<Duration>) -> Checked<Option<Duration>> {
    match section.text(key) {
        Ok(Some(text)) if text.eq_ignore_ascii_case("never") => Ok(None),
        _ => Ok(period(section, key)?.or(default)),
    }
}
