//! The sender's side of `replicate`.
//!
//! Before a snapshot's data goes out, the sender holds it and the base. The replica holds its newest. So wherever the
//! work is cut, both pools keep a snapshot in common.

use std::time::Duration;

use holdfast_cluster::{Change, Error as Engine, Peer, Replicate, SnapshotId, SnapshotStatus, Status};
use serde::{Deserialize, Serialize};

use crate::channel::{Channel, Mode, out_of_place};
use crate::message::{Found, Message, Named};
use crate::receive::peer;
use crate::send::{Sender, Source};
use crate::{Error, Job, Kind, Result, Retention, Wire, find_volume};

const SNAPSHOTS_IN_A_FRAME: usize = 512;
/// How long the reason is waited for, once the other side has stopped reading.
const LAST_WORD: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub volume: String,
    /// The replica's name, if it is not to follow the volume's.
    pub name: Option<String>,
    /// What to keep of the replica's snapshots afterwards.
    pub retention: Option<Retention>,
    /// Go on although the replica has later snapshots that the volume lacks. They stay, and are held.
    pub accept_diverged: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    pub pool: String,
    pub replica: String,
    /// The newest that it has now.
    pub snapshot: String,
    pub sent_snapshots: u64,
    /// Before compression.
    pub sent_bytes: u64,
    pub pruned_snapshots: u64,
}

/// Brings the replica at the other end of the wire up to the volume's newest snapshot.
pub async fn replicate(job: Job<'_>, plan: &Plan, wire: &mut impl Wire) -> Result<Outcome> {
    let channel = &mut Channel::new(wire, Mode::Conversation);
    match converse(job, plan, channel).await {
        // A receiver that fails says why, and hangs up on what is still being written.
        Err(cut) if cut.kind == Kind::Cut => {
            let last_word = tokio::time::timeout(LAST_WORD, channel.read_frame()).await;
            Err(last_word.ok().and_then(Result::err).filter(|said| said.kind != Kind::Cut).unwrap_or(cut))
        }
        outcome => outcome,
    }
}

async fn converse(job: Job<'_>, plan: &Plan, channel: &mut Channel<'_, impl Wire>) -> Result<Outcome> {
    let (name, status) = (&plan.volume, job.cluster.status().await?);
    let volume = find_volume(&status, name)?;
    let snapshots = &volume.snapshot_details;
    if snapshots.is_empty() {
        let why =
            format!("`{name}` has no snapshot to replicate; take one with `holdfast snapshot create {name}@SNAP`");
        return Err(Error::new(Kind::Refused, why));
    }
    for some in snapshots.chunks(SNAPSHOTS_IN_A_FRAME) {
        let named = some.iter().filter_map(|it| Some(Named { name: it.name.clone(), id: it.id?.0 }));
        channel.say(Message::Snapshots(named.collect())).await?;
    }
    channel
        .say(Message::Open {
            sender: peer(&status, volume),
            name: plan.name.clone(),
            accept_diverged: plan.accept_diverged,
            keys: job.cluster.keys(name).await?,
        })
        .await?;
    let Message::Opened(found) = channel.expect().await?.0 else { return Err(out_of_place()) };

    let changed =
        || Error::new(Kind::Unavailable, format!("a snapshot of `{name}` has just been deleted or renamed; try again"));
    let common = snapshots.iter().rposition(|it| it.id.is_some_and(|id| Some(id.0) == found.base));
    let base = match common {
        Some(index) => Some(Source::attach(job, name, &snapshots[index]).await?.ok_or_else(changed)?),
        None => None,
    };
    let mut push = Push { job, volume: name, found, base, sent_snapshots: 0, sent_bytes: 0 };
    let missing = &snapshots[common.map_or(0, |index| index + 1)..];
    // With the newest attached, retention can take any of the others meanwhile.
    let _newest = match missing.last() {
        Some(newest) => Some(Source::attach(job, name, newest).await?.ok_or_else(changed)?),
        None => None,
    };
    // A replica that is full may have room once it is pruned.
    let mut pruned_snapshots = if push.base.is_some() && !missing.is_empty() { prune(channel, plan).await? } else { 0 };
    for snapshot in missing {
        push.send(channel, snapshot).await?;
    }
    let (Some(replica), Some(newest)) = (push.found.replica.clone(), &push.base) else { return Err(changed()) };
    if push.sent_snapshots > 0 || !is_noted(&status, name, &replica, newest) {
        channel.meanwhile(push.hold(replica.clone(), None)).await??;
    }
    pruned_snapshots += prune(channel, plan).await?;
    let (Push { sent_snapshots, sent_bytes, .. }, snapshot) = (&push, newest.named.name.clone());
    let (sent_snapshots, sent_bytes) = (*sent_snapshots, *sent_bytes);
    Ok(Outcome { pool: replica.pool, replica: replica.volume, snapshot, sent_snapshots, sent_bytes, pruned_snapshots })
}

async fn prune(channel: &mut Channel<'_, impl Wire>, plan: &Plan) -> Result<u64> {
    let Some(retention) = &plan.retention else { return Ok(0) };
    channel.say(Message::Prune(retention.clone())).await?;
    if let Message::Pruned { snapshots } = channel.expect().await?.0 { Ok(snapshots) } else { Err(out_of_place()) }
}

/// Whether the pool knows all this already, so that its disks may sleep on.
fn is_noted(status: &Status, volume: &str, replica: &Peer, base: &Source) -> bool {
    status.replicas.iter().any(|it| {
        (&*it.volume, it.target.as_ref(), &it.partial) == (volume, Some(replica), &None)
            && it.snapshot.as_ref() == Some(&base.named.name)
    })
}

struct Push<'a> {
    job: Job<'a>,
    volume: &'a str,
    found: Found,
    /// The newest snapshot that both sides have.
    base: Option<Source>,
    sent_snapshots: u64,
    sent_bytes: u64,
}

impl Push<'_> {
    /// Passes over a snapshot that has gone since it was listed.
    async fn send(&mut self, channel: &mut Channel<'_, impl Wire>, details: &SnapshotStatus) -> Result<()> {
        let Some(snapshot) = Source::attach(self.job, self.volume, details).await? else { return Ok(()) };
        let (sender, base_id) =
            (Sender { job: self.job, snapshot: &snapshot, base: self.base.as_ref() }, self.base_id());
        let resumed = self.found.partial.take().filter(|it| (it.snapshot, it.base) == (snapshot.named.id, base_id));
        let header = channel.meanwhile(sender.header(resumed.map_or(0, |it| it.first_block))).await??;
        channel.say(Message::Begin(header.clone())).await?;
        let Message::Accepted(replica) = channel.expect().await?.0 else { return Err(out_of_place()) };
        channel.meanwhile(self.hold(replica.clone(), Some(&snapshot))).await??;
        sender.stream(channel, &header).await?;
        let Message::Received = channel.expect().await?.0 else { return Err(out_of_place()) };
        (self.found.replica, self.base) = (Some(replica), Some(snapshot));
        (self.sent_snapshots, self.sent_bytes) = (self.sent_snapshots + 1, self.sent_bytes + header.data_bytes);
        Ok(())
    }

    fn base_id(&self) -> Option<u128> {
        self.base.as_ref().map(|base| base.named.id)
    }

    async fn hold(&self, replica: Peer, sending: Option<&Source>) -> Result<()> {
        let (base, sending) = (self.base_id().map(SnapshotId), sending.map(|it| SnapshotId(it.named.id)));
        let step = Replicate::Note { replica, base, sending };
        match self.job.cluster.change(Change::Replicate { volume: self.volume.to_owned(), step }).await {
            // Such a pool deletes nothing, and may be being rescued.
            Err(Engine::ReadOnly) => Ok(()),
            noted => Ok(noted?),
        }
    }
}
