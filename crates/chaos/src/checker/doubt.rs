//! Outcomes that the history leaves open, and what reads have revealed of them.
//!
//! "Did this failed write happen?" and "how many batches survived?" are questions with a number for an answer. Each
//! possible version of a block rests on premises about the answers. Reading one block narrows the answers, which rules
//! out versions of other blocks: this is how half a write is caught.

/// The numbers from `low` to `high`, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub low: u64,
    pub high: u64,
}

impl Span {
    pub const ANY: Self = Self { low: 0, high: u64::MAX };
    pub const NO: Self = Self { low: 0, high: 0 };
    pub const YES: Self = Self { low: 1, high: 1 };

    pub fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    fn overlap(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.min(other.high) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Question(usize);

/// Answers that must all hold.
#[derive(Debug, Clone, Default)]
pub struct Premises(Vec<(Question, Span)>);

impl Premises {
    pub fn add(&mut self, question: Question, answer: Span) {
        self.0.push((question, answer));
    }

    /// Keeps only what also follows from `other`.
    pub fn weaken(&mut self, other: &Self) {
        self.0.retain_mut(|(question, answer)| {
            let shared = other.0.iter().find(|premise| premise.0 == *question);
            shared.map(|premise| *answer = answer.hull(premise.1)).is_some()
        });
    }
}

/// The answers that are still possible.
#[derive(Default)]
pub struct Answers(Vec<Span>);

impl Answers {
    pub fn ask(&mut self) -> Question {
        self.0.push(Span::ANY);
        Question(self.0.len() - 1)
    }

    pub fn allow(&self, premises: &Premises) -> bool {
        premises.0.iter().all(|(question, answer)| {
            let possible = self.0[question.0].overlap(*answer);
            possible.low <= possible.high
        })
    }

    pub fn learn(&mut self, premises: &Premises) {
        for (question, answer) in &premises.0 {
            self.0[question.0] = self.0[question.0].overlap(*answer);
        }
    }
}
