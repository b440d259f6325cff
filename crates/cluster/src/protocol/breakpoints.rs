//! Points in a checkpoint at which an injected kill can strike.

use std::cell::Cell;
use std::time::Duration;

use super::{Env, Notice};

/// In the order of [`crate::api::Moment::InCommit`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    BeforeData,
    BeforeSync,
    BeforeRoot,
    BetweenRoots,
    AfterRoot,
}

impl Step {
    pub fn numbered(number: u8) -> Self {
        [Self::BeforeData, Self::BeforeSync, Self::BeforeRoot, Self::BetweenRoots, Self::AfterRoot]
            [number.min(4) as usize]
    }
}

/// The steps that one actor is to report to the supervisor when it next reaches them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Breakpoints(Cell<u8>);

impl Breakpoints {
    pub fn set(&self, step: Step) {
        self.0.update(|steps| steps | 1 << step as u8);
    }

    pub fn is_set(&self, step: Step) -> bool {
        self.0.get() & 1 << step as u8 != 0
    }

    /// At a breakpoint, pauses for long enough that the kill arrives before the next step.
    pub async fn reach(&self, env: &Env, step: Step) {
        let steps = self.0.replace(self.0.get() & !(1 << step as u8));
        if steps != self.0.get() {
            env.notify(Notice::Reached(step));
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
