//! How each recurring job last fared, for the status and the alerts.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::clock;

/// Two of them hold a schedule's name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Duty {
    /// Running the alert command.
    Alert,
    /// Reading it again after an edit.
    Topology,
    Scrub,
    Snapshot(String),
    Replication(String),
}

#[derive(Default)]
struct Record {
    /// `None` until it has been tried.
    outcome: Option<Result<(), String>>,
    /// By [`clock::now`].
    overdue_at: Option<Duration>,
}

#[derive(Clone, Default)]
pub struct Duties(Arc<Mutex<BTreeMap<Duty, Record>>>);

impl Duty {
    fn title(&self) -> String {
        match self {
            Self::Alert => "the alert command".to_owned(),
            Self::Topology => "reading the edited topology, which the next start needs,".to_owned(),
            Self::Scrub => "the scheduled scrub".to_owned(),
            Self::Snapshot(schedule) => format!("the schedule `{schedule}`"),
            Self::Replication(schedule) => format!("the replication of the schedule `{schedule}`"),
        }
    }
}

impl Duties {
    fn records(&self) -> MutexGuard<'_, BTreeMap<Duty, Record>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says within what time from now it should have been done.
    pub(super) fn expect(&self, duty: &Duty, within: Duration) {
        self.records().entry(duty.clone()).or_default().overdue_at = Some(clock::now() + within);
    }

    pub(super) fn report(&self, duty: &Duty, outcome: Result<(), String>) {
        let before = self.records().entry(duty.clone()).or_default().outcome.replace(outcome.clone());
        match (before, outcome) {
            (Some(Err(_)), Ok(())) => tracing::info!("{} works again", duty.title()),
            (before, Err(why)) if before != Some(Err(why.clone())) => tracing::warn!("{} failed: {why}", duty.title()),
            _ => {}
        }
    }

    pub(super) fn forget(&self, duty: &Duty) {
        self.records().remove(duty);
    }

    /// Whether nothing is known of it since the start, or since its settings changed.
    pub(super) fn is_untried(&self, duty: &Duty) -> bool {
        self.records().get(duty).is_none_or(|record| record.outcome.is_none())
    }

    /// Those that have failed or are overdue, each with a sentence that says so.
    pub fn troubles(&self) -> Vec<(Duty, String)> {
        let trouble = |(duty, record): (&Duty, &Record)| match &record.outcome {
            Some(Err(why)) => Some((duty.clone(), format!("{} failed: {why}", duty.title()))),
            _ if record.overdue_at? <= clock::now() => Some((duty.clone(), format!("{} is overdue", duty.title()))),
            _ => None,
        };
        self.records().iter().filter_map(trouble).collect()
    }
}
