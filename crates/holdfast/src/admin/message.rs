//! What is said on the admin socket. postcard is positional: any change here, or in a type used here, needs a new
//! `frame::VERSION`.

use std::ffi::OsString;

use bytes::Bytes;
use holdfast_cluster::{Access, Change, Death, DiffPage, Edit, Stats, Status, Target, Usage};
use holdfast_crypto::{Keys, VolumeKey};
use holdfast_device::sim::Fault;
use holdfast_replication::{Outcome, Plan, Progress};
use serde::{Deserialize, Serialize};

/// The most data in one request or reply.
pub const MAX_DATA_BYTES: usize = 4 << 20;

/// Why a process has the pool open.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// `holdfast up`.
    Server,
    /// A program that uses the library.
    Library,
    /// Any other command, which closes the pool when it and its guests are done.
    Command,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Greeting {
    pub role: Role,
    pub read_only: bool,
    pub pid: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Status,
    Stats,
    Usage,
    Change(Change),
    /// Waits for background work to end.
    Settle,
    Keys(String),
    /// Both ends wipe the bytes of its frame.
    Unlock(String, VolumeKey),
    Lock {
        name: String,
        force: bool,
    },
    Inject(Injection),
    Fs(FsRequest),
    /// Begins a comparison of two snapshots, and answers with its first page. It holds both until its last.
    Diff {
        base: String,
        target: String,
        client: String,
    },
    /// The next page of the comparison on this connection.
    DiffPage,
    /// Starts a transfer between the two files that come with the request: input and output. It is answered like
    /// [`Self::Progress`], and is given up if the connection ends.
    Transfer {
        transfer: Transfer,
        client: String,
    },
    /// Waits a moment for the transfer on this connection, and answers with its progress or its outcome.
    Progress,
    /// The requests below go to the volume attached on their connection.
    Attach {
        name: String,
        access: Access,
        client: String,
    },
    Detach,
    Size,
    Read {
        offset: u64,
        length: u32,
    },
    Write {
        offset: u64,
        data: Bytes,
    },
    Zero {
        offset: u64,
        length: u64,
    },
    Batch(Vec<Edit>),
    Flush,
    /// Takes a snapshot of this name, whatever the volume is called by now.
    Snapshot(String),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// Done, and the user should be told this.
    Notice(String),
    Status(Box<Status>),
    Stats(Box<Stats>),
    Usage(Vec<Usage>),
    Keys(Option<Keys>),
    DiffPage(DiffPage),
    Size(u64),
    /// Pieces to be joined end to end.
    Data(Vec<Bytes>),
    Answer(bool),
    FsReport(holdfast_fs::Report),
    Progress(Progress),
    Transferred(Transferred),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transfer {
    Send {
        snapshot: String,
        base: Option<String>,
    },
    Receive {
        name: String,
    },
    Replicate(Plan),
    /// The other end of [`Self::Replicate`].
    Serve,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transferred {
    Done,
    /// The names of the snapshots.
    Received(Vec<String>),
    Replicated(Outcome),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Injection {
    Death(Target, Death),
    Fault { disk: String, fault: Fault },
    Heal { disk: String },
    PowerCut(PowerCut),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PowerCut {
    pub volume: String,
    pub survival: Survival,
    pub seed: u64,
}

/// What becomes of each unflushed write in a power cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Survival {
    Keep,
    Drop,
    Tear,
    Mixed,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum FsRequest {
    /// Answers false, and changes nothing, if the volume holds data and `erase` is not set.
    Format {
        volume: String,
        erase: bool,
        uid: u32,
        gid: u32,
    },
    Mount {
        name: String,
        dir: OsString,
        allow_other: bool,
    },
    /// Answers whether the cluster had a mount there.
    Unmount {
        dir: OsString,
    },
    Check {
        name: String,
        quick: bool,
    },
    /// Checks, and if that finds damage to the structure, takes a snapshot, repairs and checks again.
    Repair {
        volume: String,
        quick: bool,
        uid: u32,
        gid: u32,
    },
}
