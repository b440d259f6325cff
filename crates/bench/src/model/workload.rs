//! What the simulated clients ask for.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{MIB, PAGE};

/// The volume of the generated workloads.
pub(super) const PAGES: u64 = 64 * MIB / PAGE;
const WRITE_SHARE: f64 = 0.3;
/// A sequential client reads or writes this many pages in a row.
const RUN_PAGES: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Read,
    Write,
    Trim,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Request {
    pub action: Action,
    pub first_page: u64,
    pub pages: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Pattern {
    /// Through the volume in order, again and again
    Sequential,
    /// Every page is as likely as any other
    Uniform,
    /// A few pages get most of the requests, by Zipf's law
    Skewed,
}

/// Requests to a volume whose pages all hold data at the start.
#[derive(Debug)]
pub(super) struct Workload {
    pub name: &'static str,
    pub pages: u64,
    /// Fills the cache before hits are counted. A trace has none: it is measured whole.
    pub warm_up: Vec<Request>,
    pub requests: Vec<Request>,
}

impl Pattern {
    pub fn workload(self, seed: u64) -> Workload {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let zipf = Zipf::new(&mut rng);
        let mut action = Action::Read;
        let mut next = |index: u64| {
            if self != Self::Sequential || index.is_multiple_of(RUN_PAGES) {
                action = if rng.random_bool(WRITE_SHARE) { Action::Write } else { Action::Read };
            }
            let first_page = match self {
                Self::Sequential => index % PAGES,
                Self::Uniform => rng.random_range(0..PAGES),
                Self::Skewed => zipf.draw(&mut rng),
            };
            Request { action, first_page, pages: 1 }
        };
        let name = match self {
            Self::Sequential => "sequential",
            Self::Uniform => "uniform",
            Self::Skewed => "skewed",
        };
        let warm_up = (0..2 * PAGES).map(&mut next).collect();
        Workload { name, pages: PAGES, warm_up, requests: (0..PAGES).map(next).collect() }
    }

    pub fn describe() -> String {
        let (percent, size) = (WRITE_SHARE * 100.0, holdfast_text::format_size(PAGES * PAGE));
        format!(
            "A generated workload is {PAGES} requests of 4 KiB to a full volume of {size}, {percent}% of them writes."
        )
    }
}

/// The nth most popular page is drawn in proportion to 1/n. Popular pages lie anywhere.
struct Zipf {
    cumulative: Vec<f64>,
    by_rank: Vec<u64>,
}

impl Zipf {
    fn new(rng: &mut ChaCha8Rng) -> Self {
        let mut by_rank: Vec<u64> = (0..PAGES).collect();
        by_rank.shuffle(rng);
        let add = |sum: &mut f64, rank: u64| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        };
        Self { cumulative: (1..=PAGES).scan(0.0, add).collect(), by_rank }
    }

    fn draw(&self, rng: &mut ChaCha8Rng) -> u64 {
        let point = rng.random_range(0.0..self.cumulative[self.cumulative.len() - 1]);
        self.by_rank[self.cumulative.partition_point(|&sum| sum < point)]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_patterns_differ_in_how_much_they_touch() {
        let touched = |pattern: Pattern| {
            let pages: BTreeSet<u64> = pattern.workload(1).requests.iter().map(|request| request.first_page).collect();
            pages.len() as u64 * 100 / PAGES
        };
        assert_eq!(touched(Pattern::Sequential), 100);
        assert!((61..=65).contains(&touched(Pattern::Uniform)), "a share of 1 - 1/e");
        assert!((20..=35).contains(&touched(Pattern::Skewed)));
    }
}
