//! Makes a failing scenario smaller while it still fails in the same way.

use std::time::Duration;

use holdfast_text::TimeSpan;

use crate::scenario::{CacheMode, Step};
use crate::{Report, RunOptions, Scenario, run};

/// A smaller scenario has other timing, so each is tried with a few seeds.
const SEEDS: u64 = 3;
const MAX_TRIES: usize = 400;

/// The smallest scenario found, with its report. Its own seed makes it fail.
pub fn shrink(mut best: Scenario, mut report: Report) -> (Scenario, Report) {
    let promise = report.failure.as_ref().map(|failure| failure.promise);
    if let Some(step) = best.steps.iter_mut().find(|step| step.every_op == Some(true)) {
        (step.every_op, step.after_ops) = (None, report.cuts);
    }
    let (first_seed, mut tries) = (best.seed, 0);
    let (mut next, mut since_progress) = (0, 0);
    while tries < MAX_TRIES {
        let mut candidates = simpler(&best);
        if since_progress >= candidates.len() {
            break;
        }
        next %= candidates.len();
        let candidate = candidates.swap_remove(next);
        let others = (0..SEEDS).map(|more| first_seed.wrapping_add(more)).filter(|&seed| seed != best.seed);
        let failing = [best.seed].into_iter().chain(others).find_map(|seed| {
            let report = run(&candidate, &RunOptions { seed: Some(seed), real: false });
            (report.failure.as_ref().map(|failure| failure.promise) == promise).then_some(report)
        });
        tries += 1;
        match failing {
            Some(failing) => {
                (best, report, since_progress) = (Scenario { seed: failing.seed, ..candidate }, failing, 0)
            }
            None => (next, since_progress) = (next + 1, since_progress + 1),
        }
    }
    (best, report)
}

/// Valid scenarios that differ from this one by one simplification, the boldest first.
fn simpler(scenario: &Scenario) -> Vec<Scenario> {
    let mut all = Vec::new();
    let mut with = |edit: &dyn Fn(&mut Scenario)| {
        let mut candidate = scenario.clone();
        edit(&mut candidate);
        if candidate != *scenario && candidate.validate().is_ok() && !all.contains(&candidate) {
            all.push(candidate);
        }
    };
    let steps = scenario.steps.len();
    for length in [steps, steps / 2, steps / 4, 1].into_iter().filter(|&length| length > 0) {
        for start in (0..steps).step_by(length).rev() {
            with(&|it| drop(it.steps.drain(start..steps.min(start + length))));
        }
    }
    for index in 0..scenario.volumes.len() {
        with(&|it| drop(it.volumes.remove(index)));
    }
    with(&|it| it.workload.clients = 0);
    with(&|it| it.workload.clients = it.workload.clients.min(1));
    with(&|it| it.workload.fill = false);
    with(&|it| it.workload.mix = None);
    with(&|it| it.workload.duration = TimeSpan(Duration::ZERO));
    with(&|it| it.workload.requests_per_step = it.workload.requests_per_step.map(|requests| (requests / 2).max(1)));
    with(&|it| it.pool.spares.clear());
    with(&|it| it.pool.fast.clear());
    with(&|it| it.pool.defragment = None);
    with(&|it| it.pool.disks.truncate(it.pool.disks.len() - 1));
    with(&|it| it.pool.mode = CacheMode::WriteBack);
    with(&|it| it.pool.cache = None);
    with(&|it| it.pool.heal_after = None);
    with(&|it| it.pool.epoch_blocks = None);
    with(&|it| it.pool.journal_entries = None);
    with(&|it| it.pool.map_cache_pages = None);
    with(&|it| it.pool.shortcuts = None);
    with(&|it| it.pool.map_page_entries = None);
    with(&|it| it.pool.most_columns = None);
    with(&|it| it.pool.host_cache = None);
    with(&|it| it.pool.ring = None);
    with(&|it| it.pool.discard = None);
    let plainer: [fn(&mut Step); 9] = [
        |step| step.cut_after = None,
        |step| step.flip_at = None,
        |step| step.keep = None,
        |step| step.after = None,
        |step| step.again_after_ops = None,
        |step| step.rate = None,
        |step| step.lose = None,
        |step| step.after_ops = None,
        |step| step.after_messages = None,
    ];
    for index in 0..steps {
        plainer.iter().for_each(|edit| with(&|it| edit(&mut it.steps[index])));
    }
    all
}
