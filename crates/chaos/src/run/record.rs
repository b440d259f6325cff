//! What a run has done so far: its timeline, the faults that struck, and the engine's own counts.

use std::collections::BTreeMap;
use std::time::Duration;

use holdfast_device::sim::FaultId;
use tokio::time::Instant;

use super::director::Director;
use super::{Counters, Entry, Report};
use crate::scenario::{Action, Counter, Step};

/// How many of the engine's events a timeline shows: the first few, or after a failure the last.
const EVENTS_IF_PASSED: usize = 8;
const EVENTS_IF_FAILED: usize = 30;

/// What one process has counted and logged.
#[derive(Default)]
struct Life {
    started_ms: u64,
    counters: Counters,
    events: Vec<Entry>,
    deaths: usize,
}

pub struct Record {
    origin: Instant,
    /// Each entry, with its step if it is one.
    timeline: Vec<(Entry, Option<usize>)>,
    lives: Vec<Life>,
    /// The highest that each disk's counts have been.
    disks: BTreeMap<(Counter, String), u64>,
    strikes: BTreeMap<usize, u64>,
    /// Each disk fault, with its step and disk.
    pub faults: Vec<(usize, String, FaultId)>,
    /// The steps that have arranged a death in this process, which has not yet come.
    pub kills: Vec<usize>,
    pub pool_lost: bool,
}

impl Record {
    pub fn new() -> Self {
        Self {
            origin: Instant::now(),
            timeline: Vec::new(),
            lives: Vec::new(),
            disks: BTreeMap::new(),
            strikes: BTreeMap::new(),
            faults: Vec::new(),
            kills: Vec::new(),
            pool_lost: false,
        }
    }

    fn now_ms(&self) -> u64 {
        self.origin.elapsed().as_millis() as u64
    }

    pub fn note(&mut self, text: impl Into<String>) {
        self.timeline.push((Entry { at_ms: self.now_ms(), text: text.into() }, None));
    }

    pub fn begin_step(&mut self, index: usize, step: &Step) {
        self.timeline.push((Entry { at_ms: self.now_ms(), text: step.to_string() }, Some(index)));
    }

    pub fn struck(&mut self, step: usize, times: u64) {
        *self.strikes.entry(step).or_default() += times;
    }

    pub fn process_started(&mut self) {
        self.kills.clear();
        self.lives.push(Life { started_ms: self.now_ms(), ..Life::default() });
    }
}

impl Director<'_> {
    /// How many times a step's fault has struck.
    pub fn strikes(&self, step: usize) -> u64 {
        let faults = self.record.faults.iter().filter(|fault| fault.0 == step);
        self.record.strikes.get(&step).unwrap_or(&0) + faults.map(|fault| self.stage.faults.fired(fault.2)).sum::<u64>()
    }

    /// Whether a step is a fault, which a strict scenario requires to strike.
    pub fn is_fault(&self, step: usize) -> bool {
        use Action::*;
        let step = &self.scenario.steps[step];
        step.side() == self.side()
            && matches!(step.action(), Ok(Fault { .. } | Damage { .. } | Kill { .. } | Outage(_) | Thaw))
    }

    /// Asks the engine for its counts, if it is there to answer.
    pub async fn take_counts(&mut self) {
        let Some(cluster) = self.scene.cluster.borrow().clone() else { return };
        let asking = futures_util::future::try_join(cluster.stats(), cluster.status());
        let Ok(Ok((stats, status))) = tokio::time::timeout(Duration::from_secs(5), asking).await else { return };
        let host_bytes = status.disks.iter().map(|disk| self.stage.allocated_bytes(&self.stage.disk_at(&disk.path)));
        self.scene.counters.borrow_mut().insert(Counter::HostBytes, host_bytes.sum());
        // The latest recovery may still be under way, and then delays the requests to come.
        self.scene.meter.recoveries.set(stats.recoveries.saturating_sub(1));
        let record = &mut self.record;
        for disk in &status.disks {
            for (counter, count) in [
                (Counter::Repairs, disk.repairs),
                (Counter::ReadErrors, disk.read_errors),
                (Counter::WriteErrors, disk.write_errors),
                (Counter::ChecksumErrors, disk.checksum_errors),
                (Counter::RetiredBytes, disk.retired_bytes),
            ] {
                let highest = record.disks.entry((counter, self.stage.disk_at(&disk.path))).or_default();
                *highest = count.max(*highest);
            }
        }
        let Some(life) = record.lives.last_mut() else { return };
        life.counters = Counters::from([
            (Counter::ReconstructedBlocks, stats.reconstructed_blocks),
            (Counter::HedgedBlocks, stats.hedged_blocks),
            (Counter::DefragmentedBlocks, stats.defragmented_blocks),
            (Counter::RebuiltBytes, stats.rebuilt_bytes),
            (Counter::CleanedBlocks, stats.cleaned_blocks),
            (Counter::Recoveries, stats.recoveries),
        ]);
        let events = status.events.into_iter();
        life.events = events.map(|event| Entry { at_ms: life.started_ms + event.at_ms, text: event.text }).collect();
        let deaths = stats.actor_deaths as usize;
        let new = deaths.saturating_sub(std::mem::replace(&mut life.deaths, deaths));
        for step in record.kills.drain(..new.min(record.kills.len())) {
            *record.strikes.entry(step).or_default() += 1;
        }
    }

    pub fn counters(&self) -> Counters {
        let mut counters = self.scene.counters.borrow().clone();
        let of_disks = self.record.disks.iter().map(|((counter, _), count)| (counter, count));
        for (&counter, count) in self.record.lives.iter().flat_map(|life| &life.counters).chain(of_disks) {
            *counters.entry(counter).or_default() += count;
        }
        counters.retain(|_, count| *count > 0);
        counters
    }

    pub fn report(&self) -> Report {
        let failure = self.scene.failure.take();
        let with_strikes = |(entry, step): &(Entry, Option<usize>)| {
            let tail = match step.filter(|&step| self.is_fault(step)).map(|step| self.strikes(step)) {
                Some(0) => " (never struck)".to_owned(),
                Some(times @ 2..) => format!(" (struck {times} times)"),
                _ => String::new(),
            };
            Entry { at_ms: entry.at_ms, text: format!("{}{tail}", entry.text) }
        };
        let mut timeline: Vec<Entry> = self.record.timeline.iter().map(with_strikes).collect();
        let events: Vec<&Entry> = self.record.lives.iter().flat_map(|life| &life.events).collect();
        let shown = match failure {
            Some(_) => &events[events.len().saturating_sub(EVENTS_IF_FAILED)..],
            None => &events[..events.len().min(EVENTS_IF_PASSED)],
        };
        timeline
            .extend(shown.iter().map(|event| Entry { at_ms: event.at_ms, text: format!("  pool: {}", event.text) }));
        timeline.sort_by_key(|entry| entry.at_ms);
        Report {
            faults_injected: (0..self.scenario.steps.len()).map(|step| self.strikes(step)).sum(),
            blocks_verified: self.scene.checker.borrow().blocks_verified() + self.scene.other_blocks_verified.get(),
            trace_hash: format!("{:016x}", self.stage.trace_hash()),
            elapsed_ms: self.record.now_ms(),
            counters: self.counters(),
            timeline,
            failure,
            ..Report::default()
        }
    }
}
