//! The answer to a request, for any executor or none.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use crate::api::{Error, Result};
use crate::protocol::{Answer, Attachment, Command, Line};

/// A request that has already been submitted. Dropping it does not cancel it. `Send` and `Unpin`.
pub struct Pending<T> {
    answer: oneshot::Receiver<Result<Answer>>,
    extract: fn(Answer) -> Option<T>,
    /// For a batch, its attachment and its series.
    pub(super) batch: Option<(Arc<Attachment>, u64)>,
}

impl<T> Pending<T> {
    pub(super) fn send(line: &Line, command: Result<Command>, extract: fn(Answer) -> Option<T>) -> Self {
        let (responder, answer) = oneshot::channel();
        match command {
            Ok(command) => line.send(command, responder),
            Err(why) => drop(responder.send(Err(why))),
        }
        Self { answer, extract, batch: None }
    }

    /// Blocks until the answer comes. Not for use inside an async runtime.
    pub fn wait(self) -> Result<T> {
        finish(self.answer.blocking_recv().ok(), self.extract, &self.batch)
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.answer).poll(cx).map(|answer| finish(answer.ok(), self.extract, &self.batch))
    }
}

fn finish<T>(
    answer: Option<Result<Answer>>,
    extract: fn(Answer) -> Option<T>,
    batch: &Option<(Arc<Attachment>, u64)>,
) -> Result<T> {
    let result = answer.unwrap_or(Err(Error::Stopped));
    if let (Err(_), Some((attachment, series))) = (&result, batch) {
        attachment.see_failure(*series);
    }
    result.map(|answer| extract(answer).expect("each command has its own kind of answer"))
}

/// Makes the function that takes a value out of one kind of answer.
macro_rules! answer_of {
    (Done) => {
        |answer| matches!(answer, $crate::protocol::Answer::Done).then_some(())
    };
    ($kind:ident $(, $deref:tt)?) => {
        |answer| if let $crate::protocol::Answer::$kind(value) = answer { Some($($deref)? value) } else { None }
    };
}
pub(super) use answer_of;
