//! The handle to a running cluster.

use std::rc::Rc;

use holdfast_crypto::VolumeKey;
use holdfast_device::{Provider, RingStore};
use holdfast_format::Keys;

use super::pending::answer_of;
use super::{Diff, Pending, Volume};
use crate::api::{Access, Change, Death, Moment, Options, Result, Stats, Status, Target, Usage};
use crate::protocol::{Answer, Command, Line};
use crate::supervisor;

/// A handle to a running cluster. It is `Send`, cheap to clone, and its futures run on any executor.
#[derive(Clone)]
pub struct Cluster(Line);

impl Cluster {
    /// Creates or opens the pool, and starts its actors on the current tokio `LocalSet`, which must have timers.
    /// They use no other thread and only tokio's clock, so a paused runtime makes a run repeatable.
    pub async fn start(options: Options, provider: Rc<dyn Provider>) -> Result<Self> {
        supervisor::start(options, provider, None).await.map(Self)
    }

    /// As [`Self::start`], with a replay ring, so that the end of the process loses no acknowledged write.
    pub async fn start_with_ring(
        options: Options,
        provider: Rc<dyn Provider>,
        rings: Rc<dyn RingStore>,
    ) -> Result<Self> {
        supervisor::start(options, provider, Some(rings)).await.map(Self)
    }

    /// Attaches to `VOL` or `VOL@SNAP`. `client` names the caller in status and in refusals. A snapshot, or any
    /// volume of a read-only pool, is attached read-only whatever the access asked for. A replica stands for its
    /// newest snapshot.
    pub fn attach(&self, name: &str, access: Access, client: &str) -> Pending<Volume> {
        Pending::send(
            &self.0,
            Ok(Command::Attach { name: name.to_owned(), access, client: client.to_owned(), line: self.0.clone() }),
            |answer| match answer {
                Answer::Attached(attachment, gauge, line) => Some(Volume::new(attachment, gauge, line)),
                _ => None,
            },
        )
    }

    /// Begins to list what must be written over the snapshot `base` to get the snapshot `target`. They must share
    /// their history, in either order. Past its end, `base` counts as zeros.
    pub async fn diff(&self, base: &str, target: &str, client: &str) -> Result<Diff> {
        let attach = |name| self.attach(name, Access::Stored, client);
        Ok(Diff::new(attach(base).await?, attach(target).await?))
    }

    /// Changes run one at a time, each after the requests submitted before it to the volume that it touches.
    pub fn change(&self, change: Change) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Change(Box::new(change))), answer_of!(Done))
    }

    /// The key slots of a volume or snapshot. `None` if it is not encrypted.
    pub fn keys(&self, name: &str) -> Pending<Option<Keys>> {
        Pending::send(&self.0, Ok(Command::Keys(name.to_owned())), answer_of!(Keys))
    }

    /// Lets clients attach to an encrypted volume, its snapshots and its clones, until the cluster stops.
    pub fn unlock(&self, name: &str, key: VolumeKey) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Unlock(name.to_owned(), key)), answer_of!(Done))
    }

    /// Wipes the key again. `force` first detaches the clients that use it.
    pub fn lock(&self, name: &str, force: bool) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Lock { name: name.to_owned(), force }), answer_of!(Done))
    }

    /// Never waits for a disk.
    pub fn status(&self) -> Pending<Status> {
        Pending::send(&self.0, Ok(Command::Status), answer_of!(Status, *))
    }

    /// Never waits for a disk.
    pub fn stats(&self) -> Pending<Stats> {
        Pending::send(&self.0, Ok(Command::Stats), answer_of!(Stats, *))
    }

    /// Every volume and snapshot, with what deleting it would free. This reads the block map.
    pub fn usage(&self) -> Pending<Vec<Usage>> {
        Pending::send(&self.0, Ok(Command::Usage), answer_of!(Usage))
    }

    /// Whether a snapshot is sure to have all that its volume holds. It touches no disk.
    pub fn is_unchanged(&self, volume: &str, snapshot: &str) -> Pending<bool> {
        let command = Command::IsUnchanged { volume: volume.to_owned(), snapshot: snapshot.to_owned() };
        Pending::send(&self.0, Ok(command), answer_of!(Verdict))
    }

    /// Checkpoints, then waits until no background work can go on. Fails if a replacement was abandoned or a
    /// reshape cannot finish. It does not wait for a missing disk.
    pub fn settle(&self) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Settle), answer_of!(Done))
    }

    /// Checks, without repairing, that every row's parity and checksums hold and that the space accounts match the
    /// map. Yields what is wrong. Meant for a settled pool with no clients.
    pub fn audit(&self) -> Pending<Vec<String>> {
        Pending::send(&self.0, Ok(Command::Audit), answer_of!(Findings))
    }

    /// Arranges an actor's death. [`Stats::actor_deaths`] counts it when it happens.
    pub fn kill(&self, target: Target, death: Death, moment: Moment) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Kill(target, death, moment)), answer_of!(Done))
    }

    /// Finishes the requests submitted so far, makes them durable and releases the disks.
    pub fn shutdown(&self) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Shutdown), answer_of!(Done))
    }

    /// Stops every actor without a flush, as the end of the process would, and releases the disks.
    pub fn abort(&self) -> Pending<()> {
        Pending::send(&self.0, Ok(Command::Abort), answer_of!(Done))
    }
}
