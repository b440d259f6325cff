//! The clients' line to the supervisor, from any thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::mpsc;

use super::{Command, Responder};

#[derive(Clone)]
pub(crate) struct Line {
    sender: mpsc::UnboundedSender<(Command, Responder)>,
    backlog: Arc<AtomicUsize>,
}

/// The supervisor's end.
pub(crate) struct Commands {
    receiver: mpsc::UnboundedReceiver<(Command, Responder)>,
    backlog: Arc<AtomicUsize>,
}

pub(crate) fn line() -> (Line, Commands) {
    let ((sender, receiver), backlog) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
    (Line { sender, backlog: backlog.clone() }, Commands { receiver, backlog })
}

impl Line {
    /// Drops the responder if the supervisor has ended.
    pub fn send(&self, command: Command, responder: Responder) {
        self.backlog.fetch_add(1, Ordering::Relaxed);
        let _ = self.sender.send((command, responder));
    }

    /// Whether the supervisor has taken every command.
    pub fn is_clear(&self) -> bool {
        self.backlog.load(Ordering::Relaxed) == 0
    }
}

impl Commands {
    /// `None` once every client has gone. The caller handles the command before it waits again.
    pub async fn next(&mut self) -> Option<(Command, Responder)> {
        self.receiver.recv().await.inspect(|_| _ = self.backlog.fetch_sub(1, Ordering::Relaxed))
    }

    pub fn close(&mut self) {
        self.receiver.close();
    }
}
