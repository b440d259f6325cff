//! Applies frames to a replica. The engine keeps the snapshot out of sight until it has the sender's digest.

use std::collections::VecDeque;

use holdfast_cluster::{
    Access, Change, Edit, Error as Engine, Peer, Pending, Replicate, SnapshotId, Status, Volume, VolumeStatus,
    check_name,
};
use holdfast_text::format_size;

use crate::channel::{Channel, Mode, out_of_place};
use crate::data::{Cursor, batches};
use crate::message::{Header, Message};
use crate::{BLOCK_BYTES, Error, Job, Kind, Progress, Result, Wire, find_volume};

/// Batches that the engine has been given and has not answered.
const BATCHES_AHEAD: usize = 8;

/// Applies one stream, or several end to end, to the volume `name`. Yields the names of the snapshots.
pub async fn receive(job: Job<'_>, name: &str, wire: &mut impl Wire) -> Result<Vec<String>> {
    let (channel, mut received) = (&mut Channel::new(wire, Mode::Stream), Vec::new());
    loop {
        let next = channel.read_frame().await.map_err(|error| match received.last() {
            Some(last) => Error { message: format!("`{name}@{last}` was received, but after it {error}"), ..error },
            None => error,
        });
        let header = match next? {
            Some((Message::Begin(header), _)) => header,
            Some(_) => return Err(out_of_place()),
            None if received.is_empty() => return Err(Error::new(Kind::Cut, "the stream is empty")),
            None => return Ok(received),
        };
        Receiver::begin(job, name, &header, None).await?.apply(channel).await.map_err(|error| match error.kind {
            Kind::Mismatch => error,
            _ => {
                let way_out = format!("the same stream completes it, and `holdfast receive {name} --abort` drops it");
                Error { message: format!("{error}. What has arrived is kept as a partial receive: {way_out}"), ..error }
            }
        })?;
        received.push(header.snapshot.name);
        channel.start_over();
    }
}

pub fn peer(status: &Status, volume: &VolumeStatus) -> Peer {
    Peer { pool: status.name.clone(), pool_id: status.id, volume: volume.name.clone(), volume_id: volume.id }
}

/// Gives a snapshot that has this name another, so that the sender's can have it.
pub async fn vacate(job: Job<'_>, volume: &VolumeStatus, name: &str) -> Result<()> {
    let Some(id) = volume.snapshot_details.iter().find(|it| it.name == name).and_then(|it| it.id) else {
        return Ok(());
    };
    let new = format!("{name:.55}.{:.8}", id.to_string());
    Ok(job
        .cluster
        .change(Change::RenameSnapshot { volume: volume.name.clone(), snapshot: name.to_owned(), new })
        .await?)
}

pub struct Receiver<'a> {
    job: Job<'a>,
    header: &'a Header,
    handle: Volume,
    pub replica: Peer,
    /// What lies before this offset came in an earlier stream.
    resumed_at: u64,
}

impl<'a> Receiver<'a> {
    pub async fn begin(job: Job<'a>, name: &str, header: &'a Header, sender: Option<Peer>) -> Result<Self> {
        let (cluster, id) = (job.cluster, SnapshotId(header.snapshot.id));
        for named in [&header.snapshot].into_iter().chain(&header.base) {
            check_name("snapshot", &named.name).map_err(|_| Error::damaged("a snapshot's name is not valid"))?;
        }
        if header.keys.is_none() && job.encrypted_names.iter().any(|it| it == name) {
            let why = format!("the topology gives `{name}` a key file, and this stream is not encrypted");
            return Err(Error::new(Kind::Refused, format!("{why}; receive it under another name")));
        }
        let step = Replicate::Begin { incoming: header.incoming(), sender };
        match (cluster.change(Change::Replicate { volume: name.to_owned(), step }).await, &header.base) {
            (Err(Engine::NotFound { .. }), Some(base)) => {
                let why = format!("this is an increment from `{}`, and there is no volume `{name}`", base.name);
                return Err(Error::new(Kind::Refused, format!("{why}; receive a full stream of that snapshot first")));
            }
            (begun, _) => begun?,
        }
        let handle = cluster.attach(name, Access::Receive(id), job.client).await?;
        let status = cluster.status().await?;
        let volume = find_volume(&status, &handle.name())?;
        let resumed_at = volume.receiving.as_ref().map_or(0, |partial| partial.done_bytes);
        if header.first_block > resumed_at.div_ceil(BLOCK_BYTES) {
            return Err(Error::new(
                Kind::Refused,
                "the stream goes on from a part that the replica lacks; send it again",
            ));
        }
        let receiver = Self { job, header, handle, replica: peer(&status, volume), resumed_at };
        // Filling the pool in vain would fail its other writers too.
        let is_certain = header.first_block == resumed_at.div_ceil(BLOCK_BYTES)
            && volume.thin
            && status.work.iter().all(|work| work.kind != "reclaim");
        if let missing @ 1.. = header.data_bytes.saturating_sub(status.available_bytes)
            && is_certain
        {
            if resumed_at == 0 {
                receiver.abandon().await;
            }
            return Err(receiver.no_space(missing));
        }
        Ok(receiver)
    }

    /// Takes the frames after the header, and returns once the snapshot is durable.
    pub async fn apply(self, channel: &mut Channel<'_, impl Wire>) -> Result<()> {
        let Header { snapshot, data_bytes, .. } = self.header;
        let snapshot = format!("{}@{}", self.replica.volume, snapshot.name);
        let mut progress = Progress { snapshot, done_bytes: 0, total_bytes: *data_bytes };
        let (mut cursor, mut ahead) = (Cursor::at_start(self.header), VecDeque::new());
        let streamed = async {
            loop {
                let edits = match channel.expect().await? {
                    (Message::Data { runs, encoding }, body) => cursor.unpack(&runs, encoding, body)?,
                    (Message::End { digest }, _) => return Ok(digest),
                    _ => return Err(out_of_place()),
                };
                progress.done_bytes += data_in(&edits);
                for batch in batches(edits, self.resumed_at, self.handle.max_batch_bytes() as u64 / BLOCK_BYTES) {
                    ahead.push_back((data_in(&batch), self.handle.batch(batch)));
                    self.wait_for(&mut ahead, BATCHES_AHEAD, &progress).await?;
                }
                (self.job.show)(&progress);
            }
        };
        let streamed: Result<u64> = streamed.await;
        // What has arrived before a failure need not be sent again.
        let written = self.wait_for(&mut ahead, 0, &progress).await;
        let digest = streamed?;
        written?;
        channel.meanwhile(self.finish(digest)).await?
    }

    /// Waits until no more than so many batches are unanswered. Each comes with the length of its data.
    async fn wait_for(&self, ahead: &mut VecDeque<(u64, Pending<()>)>, most: usize, progress: &Progress) -> Result<()> {
        while ahead.len() > most
            && let Some((length, batch)) = ahead.pop_front()
        {
            let Err(error) = batch.await else { continue };
            let unwritten = length + ahead.drain(..).map(|(length, _)| length).sum::<u64>();
            let Engine::NoSpace { missing_bytes } = error else { return Err(error.into()) };
            let left = progress.total_bytes.saturating_sub(progress.done_bytes) + unwritten;
            let available = self.job.cluster.status().await?.available_bytes;
            return Err(self.no_space(left.saturating_sub(available).max(missing_bytes)));
        }
        Ok(())
    }

    async fn finish(&self, digest: u64) -> Result<()> {
        let (cluster, snapshot) = (self.job.cluster, &self.header.snapshot);
        if self.handle.digest().await? != digest {
            self.abandon().await;
            return Err(Error::new(
                Kind::Mismatch,
                format!(
                    "what arrived for `{}` does not add up to the sender's snapshot, and was dropped; if that \
                     recurs, see whether either pool lists lost data, and start a new replica under another name",
                    snapshot.name
                ),
            ));
        }
        let volume = self.handle.name();
        vacate(self.job, find_volume(&cluster.status().await?, &volume)?, &snapshot.name).await?;
        let step = Replicate::Finish { id: SnapshotId(snapshot.id), digest };
        Ok(cluster.change(Change::Replicate { volume, step }).await?)
    }

    /// If this fails, the partial receive stays in sight until the next replaces it.
    async fn abandon(&self) {
        self.handle.detach();
        let step = Replicate::Drop { force: false };
        let _ = self.job.cluster.change(Change::Replicate { volume: self.handle.name(), step }).await;
    }

    fn no_space(&self, missing_bytes: u64) -> Error {
        let Peer { pool, volume, .. } = &self.replica;
        let (snapshot, missing) = (&self.header.snapshot.name, format_size(missing_bytes));
        Error::new(
            Kind::NoSpace,
            format!(
                "not enough space in the pool `{pool}` for `{volume}@{snapshot}`: {missing} ({missing_bytes} bytes) \
                 missing; delete something there, or add a disk"
            ),
        )
    }
}

fn data_in(edits: &[Edit]) -> u64 {
    edits.iter().map(|edit| edit.data_bytes() as u64).sum()
}
