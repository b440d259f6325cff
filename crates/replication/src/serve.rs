//! The replica's side of `replicate`.

use std::collections::HashMap;

use holdfast_cluster::{Change, Keys, MAX_SNAPSHOTS, Peer, Replicate, SnapshotId, Status, VolumeStatus, check_name};

use crate::channel::{Channel, Mode, out_of_place};
use crate::message::{Found, Message, Named, Resumption};
use crate::receive::{Receiver, peer, vacate};
use crate::{BLOCK_BYTES, Error, Job, Kind, Result, Wire, find_volume, prune};

/// The hold on a snapshot that the replica had gone on to, and the sender had not.
const DIVERGED: &str = "diverged";

/// Does what the sender asks until it hangs up.
pub async fn serve(job: Job<'_>, wire: &mut impl Wire) -> Result<()> {
    let channel = &mut Channel::new(wire, Mode::Conversation);
    let outcome = converse(job, channel).await;
    channel.confess(outcome).await
}

async fn converse(job: Job<'_>, channel: &mut Channel<'_, impl Wire>) -> Result<()> {
    let mut theirs: Vec<Named> = Vec::new();
    let (sender, name, accept_diverged, keys) = loop {
        match channel.expect().await?.0 {
            Message::Snapshots(more) if theirs.len() + more.len() <= MAX_SNAPSHOTS => {
                more.iter().try_for_each(|snapshot| check_name("snapshot", &snapshot.name))?;
                theirs.extend(more);
            }
            Message::Open { sender, name, accept_diverged, keys } => break (sender, name, accept_diverged, keys),
            _ => return Err(out_of_place()),
        }
    };
    let (name, found) = channel.meanwhile(open(job, &sender, name, &theirs, accept_diverged)).await??;
    if let Some(keys) = keys.filter(|_| found.base.is_some()) {
        channel.meanwhile(follow_key_slots(job, &name, keys)).await??;
    }
    channel.say(Message::Opened(found)).await?;
    while let Some((message, _)) = channel.read_frame().await? {
        let answer = match message {
            Message::Begin(header) => {
                let receiver = channel.meanwhile(Receiver::begin(job, &name, &header, Some(sender.clone()))).await??;
                channel.say(Message::Accepted(receiver.replica.clone())).await?;
                receiver.apply(channel).await.map(|()| Message::Received)?
            }
            Message::Prune(retention) => {
                let status = job.cluster.status().await?;
                let replica = Some(find_volume(&status, &name)?).filter(|it| it.replica).ok_or_else(out_of_place)?;
                Message::Pruned { snapshots: channel.meanwhile(prune(job.cluster, replica, &retention)).await?? }
            }
            _ => return Err(out_of_place()),
        };
        channel.say(answer).await?;
    }
    Ok(())
}

/// A new secret must reach the replica even if no snapshot follows it.
async fn follow_key_slots(job: Job<'_>, volume: &str, theirs: Keys) -> Result<()> {
    if job.cluster.keys(volume).await?.is_some_and(|ours| ours.lacks(&theirs).next().is_some()) {
        job.cluster
            .change(Change::Replicate { volume: volume.to_owned(), step: Replicate::AddKeySlots(theirs) })
            .await?;
    }
    Ok(())
}

fn has(volume: &VolumeStatus) -> HashMap<u128, &str> {
    volume.snapshot_details.iter().filter_map(|it| Some((it.id?.0, &*it.name))).collect()
}

/// Finds the replica, has it follow the sender's renames, and says what it has.
async fn open(
    job: Job<'_>,
    sender: &Peer,
    asked: Option<String>,
    theirs: &[Named],
    accept_diverged: bool,
) -> Result<(String, Found)> {
    let name = asked.clone().unwrap_or_else(|| sender.volume.clone());
    check_name("volume", &name)?;
    let mut status = job.cluster.status().await?;
    if asked.is_none()
        && let Some(old) = under_former_name(&status, sender)
    {
        job.cluster.change(Change::RenameVolume { name: old.name.clone(), new: name.clone() }).await?;
        status = job.cluster.status().await?;
    }
    let Ok(volume) = find_volume(&status, &name) else {
        return Ok((name, Found { replica: None, base: None, partial: None }));
    };
    let ours = has(volume);
    let base = theirs.iter().rev().map(|it| it.id).find(|id| ours.contains_key(id));
    if base.is_none() && !ours.is_empty() {
        let whose =
            volume.origin.as_ref().map(|it| format!(" (a replica of `{}` in the pool `{}`)", it.volume, it.pool));
        let why = format!(
            "`{name}`{} has no snapshot in common with the sender, so it has diverged or is another volume. Nothing was \
             overwritten; start a new replica with `--as NEW`",
            whose.unwrap_or_default()
        );
        return Err(Error::new(Kind::Refused, why));
    }
    if !volume.replica && !ours.is_empty() {
        let why = format!(
            "`{name}` is not a replica, so it may have diverged. Nothing was overwritten; start a new replica with \
             `--as NEW`, or make it a replica with `holdfast volume demote {name}`"
        );
        return Err(Error::new(Kind::Refused, why));
    }
    if let Some(base) = base {
        keep_diverged(job, volume, base, theirs, accept_diverged).await?;
    }
    for Named { name: new, id } in theirs.iter().filter(|it| ours.get(&it.id).is_some_and(|name| *name != it.name)) {
        follow_rename(job, &name, SnapshotId(*id), new).await?;
    }
    let partial = volume.receiving.as_ref().map(|it| Resumption {
        snapshot: it.id.0,
        base: it.base.map(|base| base.0),
        first_block: it.done_bytes.div_ceil(BLOCK_BYTES),
    });
    Ok((name.clone(), Found { replica: Some(peer(&status, volume)), base, partial }))
}

/// Snapshots after the base may be the only copies of later data. Going on would hide them, and let retention take them.
async fn keep_diverged(
    job: Job<'_>,
    volume: &VolumeStatus,
    base: u128,
    theirs: &[Named],
    is_accepted: bool,
) -> Result<()> {
    let later: Vec<_> = volume.snapshot_details.iter().rev().take_while(|it| it.id != Some(SnapshotId(base))).collect();
    let Some(newest) = later.first() else { return Ok(()) };
    let free: Vec<_> = later.iter().filter(|it| !it.holds.iter().any(|hold| hold == DIVERGED)).collect();
    let has_news = theirs.last().is_some_and(|it| it.id != base);
    if !has_news || !(is_accepted || free.is_empty()) {
        let (name, first) = (&volume.name, if has_news { "" } else { "take a new snapshot and " });
        let why = format!(
            "`{name}` has diverged: its newest snapshot, `{}`, is later than any that it shares with the sender. Nothing \
             was overwritten; to restore that, replicate the other way. To keep it and go on, {first}run `holdfast \
             replicate` with --accept-diverged",
            newest.name
        );
        return Err(Error::new(Kind::Refused, why));
    }
    for snapshot in free {
        let (volume, snapshot) = (volume.name.clone(), snapshot.name.clone());
        job.cluster.change(Change::Hold { volume, snapshot, tag: DIVERGED.to_owned() }).await?;
    }
    Ok(())
}

/// A replica that went by the name of its origin goes on doing so. A shared snapshot would not prove a rename.
fn under_former_name<'a>(status: &'a Status, sender: &Peer) -> Option<&'a VolumeStatus> {
    let is_ours = |it: &&VolumeStatus| {
        let ids = |peer: &Peer| (peer.pool_id, peer.volume_id);
        it.origin.as_ref().is_some_and(|origin| origin.volume == it.name && ids(origin) == ids(sender))
    };
    status.volumes.iter().filter(|_| find_volume(status, &sender.volume).is_err()).find(is_ours)
}

async fn follow_rename(job: Job<'_>, volume: &str, id: SnapshotId, new: &str) -> Result<()> {
    let status = job.cluster.status().await?;
    let volume = find_volume(&status, volume)?;
    let Some(old) = volume.snapshot_details.iter().find(|it| it.id == Some(id) && it.name != new) else {
        return Ok(());
    };
    vacate(job, volume, new).await?;
    let (volume, snapshot) = (volume.name.clone(), old.name.clone());
    Ok(job.cluster.change(Change::RenameSnapshot { volume, snapshot, new: new.to_owned() }).await?)
}
