//! A caller's blocking connection to the host, which is this process or another.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use bytes::Bytes;
use holdfast_cluster::{Access, Change, DiffPage, Error, Stats, Status, Usage};
use holdfast_crypto::Keys;
use holdfast_replication::Progress;
use holdfast_text::quoted;
use tokio::sync::mpsc::UnboundedSender;
use zeroize::Zeroize;

use super::{Greeting, Reply, Request, Transfer, Transferred, files, frame};
use crate::failure::{Failure, Result};

/// A host greets once its pool is open, which may take a few timeouts of silent disks.
const GREETING_PATIENCE: Duration = Duration::from_secs(120);

/// A request from within the host's process, its files, and where its reply goes.
pub type Call = (Request, Vec<OwnedFd>, SyncSender<Result<Reply>>);

/// Dropping it detaches its volume.
pub enum Link {
    Local(UnboundedSender<Call>),
    Remote(UnixStream),
}

impl Link {
    /// Waits for the host's greeting. Yields nothing if the host gave up the socket first.
    pub fn greeted(mut stream: UnixStream) -> Result<Option<(Self, Greeting)>> {
        match read_greeting(&mut stream) {
            Ok(greeting) => Ok(Some((Self::Remote(stream), greeting?))),
            Err(error) => match broken(error) {
                Failure::Engine(Error::Stopped) => Ok(None),
                failure => Err(failure),
            },
        }
    }

    pub fn call(&mut self, request: Request) -> Result<Reply> {
        self.call_with(request, Vec::new())
    }

    fn call_with(&mut self, request: Request, files: Vec<OwnedFd>) -> Result<Reply> {
        match self {
            Self::Local(calls) => {
                let (reply, replied) = sync_channel(1);
                calls.send((request, files, reply)).map_err(|_| Failure::STOPPED)?;
                replied.recv().map_err(|_| Failure::STOPPED)?
            }
            Self::Remote(stream) => {
                let frame = frame::encode(&request, frame::MAX_REQUEST_BYTES);
                let mut frame = frame.map_err(|error| Error::Invalid(error.to_string()))?;
                let sent = if files.is_empty() { 0 } else { files::send(&*stream, &frame, &files).map_err(broken)? };
                drop(files);
                let written = stream.write_all(&frame[sent..]);
                if matches!(request, Request::Unlock(..)) {
                    frame.zeroize();
                }
                written.map_err(broken)?;
                frame::read(stream, frame::MAX_REPLY_BYTES).map_err(broken)?
            }
        }
    }

    /// For a request that yields nothing, but may have something to tell the user.
    pub fn perform(&mut self, request: Request) -> Result<Option<String>> {
        match self.call(request)? {
            Reply::Done => Ok(None),
            Reply::Notice(text) => Ok(Some(text)),
            _ => Err(unexpected()),
        }
    }

    pub fn change(&mut self, change: Change) -> Result<Option<String>> {
        self.perform(Request::Change(change))
    }

    pub fn ask(&mut self, request: Request) -> Result<bool> {
        if let Reply::Answer(answer) = self.call(request)? { Ok(answer) } else { Err(unexpected()) }
    }

    pub fn status(&mut self) -> Result<Status> {
        if let Reply::Status(status) = self.call(Request::Status)? { Ok(*status) } else { Err(unexpected()) }
    }

    pub fn stats(&mut self) -> Result<Stats> {
        if let Reply::Stats(stats) = self.call(Request::Stats)? { Ok(*stats) } else { Err(unexpected()) }
    }

    pub fn usage(&mut self) -> Result<Vec<Usage>> {
        if let Reply::Usage(usage) = self.call(Request::Usage)? { Ok(usage) } else { Err(unexpected()) }
    }

    /// Fails if the volume is not encrypted.
    pub fn keys(&mut self, name: &str) -> Result<Keys> {
        let Reply::Keys(keys) = self.call(Request::Keys(name.to_owned()))? else { return Err(unexpected()) };
        Ok(keys.ok_or_else(|| Error::not_encrypted(name))?)
    }

    pub fn fs_report(&mut self, request: Request) -> Result<holdfast_fs::Report> {
        if let Reply::FsReport(report) = self.call(request)? { Ok(report) } else { Err(unexpected()) }
    }

    /// `client` says what is attaching, for the pool's status.
    pub fn attach(&mut self, name: &str, access: Access, client: &str) -> Result<()> {
        self.perform(Request::Attach { name: name.to_owned(), access, client: with_pid(client) }).map(drop)
    }

    /// Begins a comparison, and yields its first page.
    pub fn diff(&mut self, base: String, target: String, client: &str) -> Result<DiffPage> {
        self.diff_page(Request::Diff { base, target, client: with_pid(client) })
    }

    pub fn diff_page(&mut self, request: Request) -> Result<DiffPage> {
        if let Reply::DiffPage(page) = self.call(request)? { Ok(page) } else { Err(unexpected()) }
    }

    /// Has the host run a transfer between an input and an output, and waits for its end.
    pub fn transfer(
        &mut self,
        transfer: Transfer,
        client: &str,
        files: [OwnedFd; 2],
        mut show: impl FnMut(Progress),
    ) -> Result<Transferred> {
        let mut reply = self.call_with(Request::Transfer { transfer, client: with_pid(client) }, files.into())?;
        while let Reply::Progress(progress) = reply {
            show(progress);
            reply = self.call(Request::Progress)?;
        }
        if let Reply::Transferred(outcome) = reply { Ok(outcome) } else { Err(unexpected()) }
    }

    pub fn size(&mut self) -> Result<u64> {
        if let Reply::Size(size) = self.call(Request::Size)? { Ok(size) } else { Err(unexpected()) }
    }

    /// Fails unless the attached volume holds the whole range, for work that takes several requests.
    pub fn check_range(&mut self, offset: u64, length: u64) -> Result<()> {
        let size = self.size()?;
        match offset.checked_add(length) {
            Some(end) if end <= size => Ok(()),
            _ => Err(Error::OutOfRange { offset, length, size }.into()),
        }
    }

    /// Yields exactly `length` bytes, which is at most `MAX_DATA_BYTES`.
    pub fn read(&mut self, offset: u64, length: usize) -> Result<Vec<Bytes>> {
        match self.call(Request::Read { offset, length: u32::try_from(length).unwrap_or(u32::MAX) })? {
            Reply::Data(pieces) if pieces.iter().map(Bytes::len).sum::<usize>() == length => Ok(pieces),
            _ => Err(unexpected()),
        }
    }
}

fn with_pid(client: &str) -> String {
    format!("{client} (pid {})", std::process::id())
}

fn read_greeting(stream: &mut UnixStream) -> io::Result<Result<Greeting>> {
    stream.set_read_timeout(Some(GREETING_PATIENCE))?;
    let mut theirs = [0; frame::PREAMBLE_BYTES];
    stream.read_exact(&mut theirs)?;
    let ours = frame::preamble();
    if theirs != ours.as_bytes() {
        return Err(io::Error::other(format!(
            "it runs {} and this is {}; restart it, or use the program that started it",
            quoted(String::from_utf8_lossy(&theirs).trim()),
            quoted(ours.trim())
        )));
    }
    let greeting = frame::read(stream, frame::MAX_REPLY_BYTES)?;
    stream.set_read_timeout(None)?;
    Ok(greeting)
}

fn broken(error: io::Error) -> Failure {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Failure::STOPPED,
        ErrorKind::WouldBlock => Failure::Other("the pool is open elsewhere, in a process that does not answer".into()),
        _ => Failure::Other(format!("cannot talk to the running cluster: {error}")),
    }
}

pub fn unexpected() -> Failure {
    Failure::Other("the cluster's reply does not fit the request".to_owned())
}
