//! A send, a receive or one end of a replication, on a thread of its own, since it compresses and its files may block.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use holdfast_cluster::Cluster;
use holdfast_replication::{Job, Progress, Wire, receive, replicate, send, serve};
use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::admin::{Transfer, Transferred};
use crate::failure::{Context, Failure, Result};

/// A pipe of this size holds a whole frame.
const PIPE_BYTES: usize = 1 << 20;

/// Dropping it gives the transfer up.
pub struct Running {
    progress: watch::Receiver<Progress>,
    outcome: oneshot::Receiver<Result<Transferred>>,
}

impl Running {
    pub fn start(
        cluster: Cluster,
        transfer: Transfer,
        client: String,
        encrypted_names: Vec<String>,
        [input, output]: [OwnedFd; 2],
    ) -> Result<Self> {
        let ((shown, progress), (mut ended, outcome)) = (watch::channel(Progress::default()), oneshot::channel());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let work = move || {
            let job = Job {
                cluster: &cluster,
                client: &client,
                encrypted_names: &encrypted_names,
                show: &|now| drop(shown.send_replace(now.clone())),
            };
            let outcome = runtime.block_on(async {
                tokio::select! {
                    outcome = run(job, transfer, Files::new(input, output)) => outcome,
                    () = ended.closed() => Err(Failure::STOPPED),
                }
            });
            // A read or write that is blocked ends when the file's other end does.
            runtime.shutdown_background();
            let _ = ended.send(outcome);
        };
        std::thread::Builder::new().name("transfer".to_owned()).spawn(work).context("cannot start a thread")?;
        Ok(Self { progress, outcome })
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// It can be had once.
    pub async fn outcome(&mut self) -> Result<Transferred> {
        (&mut self.outcome).await.unwrap_or_else(|_| Err(Failure::Other("the transfer's thread panicked".to_owned())))
    }
}

async fn run(job: Job<'_>, transfer: Transfer, mut files: Files) -> Result<Transferred> {
    let wire = &mut files;
    Ok(match transfer {
        Transfer::Send { snapshot, base } => {
            send(job, &snapshot, base.as_deref(), wire).await?;
            wire.sync().await.context("cannot write the stream")?;
            Transferred::Done
        }
        Transfer::Receive { name } => Transferred::Received(receive(job, &name, wire).await?),
        Transfer::Replicate(plan) => Transferred::Replicated(replicate(job, &plan, wire).await?),
        Transfer::Serve => serve(job, wire).await.map(|()| Transferred::Done)?,
    })
}

/// Files of any kind, which other processes may share. So they stay in blocking mode, and other threads do the waiting.
struct Files {
    input: Arc<File>,
    output: Arc<File>,
    writing: Option<JoinHandle<io::Result<()>>>,
}

impl Files {
    fn new(input: OwnedFd, output: OwnedFd) -> Self {
        for file in [&input, &output] {
            let _ = rustix::pipe::fcntl_setpipe_size(file, PIPE_BYTES);
        }
        Self { input: Arc::new(input.into()), output: Arc::new(output.into()), writing: None }
    }

    /// A stream in a file may be the only backup, and some file systems report a failed write no earlier than this.
    async fn sync(&self) -> io::Result<()> {
        let output = self.output.clone();
        spawn_blocking(move || if output.metadata()?.is_file() { output.sync_data() } else { Ok(()) }).await?
    }
}

/// Repeats an operation until it gets somewhere, even on a file that another program has made non-blocking.
fn patiently(file: &File, ready: PollFlags, mut operation: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match operation() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => _ = poll(&mut [PollFd::new(file, ready)], None),
            outcome => return outcome,
        }
    }
}

impl Wire for Files {
    async fn read(&mut self, length: usize) -> io::Result<Bytes> {
        let input = self.input.clone();
        let read = move || {
            let mut bytes = Vec::with_capacity(length);
            patiently(&input, PollFlags::IN, || (&*input).take((length - bytes.len()) as u64).read_to_end(&mut bytes))?;
            Ok(bytes.into())
        };
        spawn_blocking(read).await?
    }

    async fn write(&mut self, parts: Vec<Bytes>) -> io::Result<()> {
        self.flush().await?;
        let output = self.output.clone();
        self.writing = Some(spawn_blocking(move || {
            for mut part in parts {
                while !part.is_empty() {
                    match patiently(&output, PollFlags::OUT, || (&*output).write(&part))? {
                        0 => return Err(ErrorKind::WriteZero.into()),
                        written => part.advance(written),
                    }
                }
            }
            Ok(())
        }));
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        let Some(writing) = &mut self.writing else { return Ok(()) };
        let written = writing.await;
        self.writing = None;
        written?
    }
}
