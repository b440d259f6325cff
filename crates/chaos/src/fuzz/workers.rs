//! Runs scenarios on several threads, and reports them in the order of their seeds.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{FuzzOptions, draw};
use crate::{Report, RunOptions, Scenario, run};

/// A run takes a fraction of a second, or with `every_op` some seconds.
const STUCK_AFTER: Duration = Duration::from_secs(180);
const MAX_JOBS: usize = 256;

/// Yields the first scenario that fails, with its report unless it is stuck. A stuck thread is left behind.
pub fn run_in_order(options: &FuzzOptions, mut each: impl FnMut(&Report)) -> Option<(Scenario, Option<Report>)> {
    let FuzzOptions { seed, runs, family, every_op, .. } = *options;
    let scenario = move |index: u64| draw(seed.wrapping_add(index), family, every_op);
    let jobs = options.jobs.clamp(1, MAX_JOBS);
    let (ask, asked) = crossbeam_channel::unbounded::<u64>();
    let (tell, told) = crossbeam_channel::unbounded();
    for _ in 0..jobs {
        let (asked, tell) = (asked.clone(), tell.clone());
        let work = move |index| tell.send((index, run(&scenario(index), &RunOptions::default()))).ok();
        std::thread::spawn(move || asked.iter().try_for_each(work));
    }
    let mut unasked = 0..runs;
    let mut ask_more = |count| unasked.by_ref().take(count).for_each(|index| ask.send(index).unwrap_or_default());
    ask_more(8 * jobs);
    let mut early = BTreeMap::new();
    let failed = (0..runs).find_map(|index| {
        while !early.contains_key(&index) {
            let Ok((index, report)) = told.recv_timeout(STUCK_AFTER) else { return Some((scenario(index), None)) };
            early.insert(index, report);
        }
        let report = early.remove(&index)?;
        each(&report);
        ask_more(1);
        (!report.passed).then(|| (scenario(index), Some(report)))
    });
    asked.try_iter().for_each(drop);
    failed
}
