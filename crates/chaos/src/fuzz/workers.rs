//! Runs scenarios on several threads, and reports them in the order of their seeds.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use crate::{Report, RunOptions, Scenario, run};

/// A run takes a fraction of a second, or with `every_op` some seconds.
const STUCK_AFTER: Duration = Duration::from_secs(180);
const MAX_JOBS: usize = 256;

/// Gives `each` the index and report of every run until it breaks. A run that is stuck has no report, and its thread
/// is left behind.
pub fn run_in_order(
    runs: u64,
    jobs: usize,
    scenario: impl Fn(u64) -> Scenario + Copy + Send + 'static,
    mut each: impl FnMut(u64, Option<Report>) -> ControlFlow<()>,
) {
    let jobs = jobs.clamp(1, MAX_JOBS);
    let (ask, asked) = crossbeam_channel::unbounded::<u64>();
    let (tell, told) = crossbeam_channel::unbounded();
    let spawn_worker = || {
        let (asked, tell) = (asked.clone(), tell.clone());
        let work = move |index| tell.send((index, run(&scenario(index), &RunOptions::default()))).ok();
        std::thread::spawn(move || asked.iter().try_for_each(work));
    };
    (0..jobs).for_each(|_| spawn_worker());
    let mut unasked = 0..runs;
    let mut ask_more = |count| unasked.by_ref().take(count).for_each(|index| ask.send(index).unwrap_or_default());
    ask_more(8 * jobs);
    let mut early = BTreeMap::new();
    for index in 0..runs {
        while !early.contains_key(&index) {
            let Ok((index, report)) = told.recv_timeout(STUCK_AFTER) else { break };
            early.insert(index, report);
        }
        let report = early.remove(&index);
        let is_stuck = report.is_none();
        if each(index, report).is_break() {
            break;
        }
        if is_stuck {
            spawn_worker();
        }
        ask_more(1);
    }
    asked.try_iter().for_each(drop);
}
