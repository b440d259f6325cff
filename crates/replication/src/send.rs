//! Writes a snapshot, or what differs in it from another, as frames.

use std::collections::VecDeque;

use holdfast_cluster::{Access, Difference, Error as Engine, Pending, SnapshotStatus, StoredBlock, Volume};

use crate::channel::{Channel, Mode};
use crate::data::{Contents, Cursor};
use crate::message::{Header, Message, Named};
use crate::ranges::Ranges;
use crate::{BLOCK_BYTES, Error, Job, Kind, Progress, Result, Wire, find_volume};

/// Frames that are being read while one is written.
const FRAMES_AHEAD: usize = 4;

/// A snapshot that is attached, so that only force can delete it.
#[derive(Clone)]
pub struct Source {
    pub handle: Volume,
    pub named: Named,
    details: SnapshotStatus,
}

impl Source {
    /// `None` if the name has ceased to stand for that snapshot.
    pub async fn attach(job: Job<'_>, volume: &str, details: &SnapshotStatus) -> Result<Option<Self>> {
        let handle = match job.cluster.attach(&format!("{volume}@{}", details.name), Access::Stored, job.client).await {
            Err(Engine::NotFound { .. }) => return Ok(None),
            attached => attached?,
        };
        let id = details.id.filter(|&id| handle.identity() == Some(id));
        Ok(id.map(|id| Self {
            handle,
            named: Named { name: details.name.clone(), id: id.0 },
            details: details.clone(),
        }))
    }

    async fn named(job: Job<'_>, name: &str) -> Result<Self> {
        let (volume, snapshot) = name.split_once('@').unwrap_or((name, ""));
        let absent = || Engine::NotFound { kind: "snapshot".to_owned(), name: name.to_owned() };
        let status = job.cluster.status().await?;
        let details = find_volume(&status, volume)?.snapshot_details.iter().find(|it| it.name == snapshot);
        Ok(Self::attach(job, volume, details.ok_or_else(absent)?).await?.ok_or_else(absent)?)
    }
}

/// Writes one whole stream. The names are `VOL@SNAP`. Yields the length of the data in it.
pub async fn send(job: Job<'_>, snapshot: &str, base: Option<&str>, wire: &mut impl Wire) -> Result<u64> {
    let snapshot = Source::named(job, snapshot).await?;
    let base = if let Some(base) = base { Some(Source::named(job, base).await?) } else { None };
    let sender = Sender { job, snapshot: &snapshot, base: base.as_ref() };
    let (header, channel) = (sender.header(0).await?, &mut Channel::new(wire, Mode::Stream));
    channel.say(Message::Begin(header.clone())).await?;
    let sent = sender.stream(channel, &header).await;
    channel.confess(sent).await.map(|()| header.data_bytes)
}

#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub job: Job<'a>,
    pub snapshot: &'a Source,
    pub base: Option<&'a Source>,
}

/// A frame's ranges, and the reads of those that are not zeros.
type Reading = (Vec<Difference>, Vec<Pending<Vec<StoredBlock>>>);

impl<'a> Sender<'a> {
    fn ranges(self, first_block: u64) -> Ranges<'a> {
        Ranges::new(&self.snapshot.handle, self.base.map(|base| &base.handle), first_block * BLOCK_BYTES)
    }

    pub async fn header(self, first_block: u64) -> Result<Header> {
        let Source { handle, named, details } = self.snapshot;
        let first_block = first_block.min(handle.size().div_ceil(BLOCK_BYTES));
        Ok(Header {
            snapshot: named.clone(),
            created: details.created.map(|time| time.unix_seconds()),
            schedule: details.schedule.clone(),
            size_bytes: handle.size(),
            base: self.base.map(|base| base.named.clone()),
            first_block,
            data_bytes: self.explained(self.ranges(first_block).count_data().await).await?,
            keys: self.job.cluster.keys(&handle.name()).await?,
        })
    }

    /// Writes all that follows the header.
    pub async fn stream(self, channel: &mut Channel<'_, impl Wire>, header: &Header) -> Result<()> {
        let (handle, mut ranges) = (&self.snapshot.handle, self.ranges(header.first_block));
        let mut cursor = Cursor::at_start(header);
        let mut progress = Progress { snapshot: handle.name(), done_bytes: 0, total_bytes: header.data_bytes };
        let (mut ahead, mut has_more) = (VecDeque::<Reading>::new(), true);
        loop {
            while has_more && ahead.len() < FRAMES_AHEAD {
                let frame = self.explained(channel.meanwhile(ranges.next_frame()).await?).await?;
                let reads =
                    frame.iter().filter(|it| !it.zero).map(|it| handle.read_stored(it.offset, it.length as usize));
                let reads = reads.collect();
                has_more = !frame.is_empty();
                ahead.extend(has_more.then_some((frame, reads)));
            }
            let Some((frame, reads)) = ahead.pop_front() else { break };
            let contents = channel.meanwhile(self.collect(&frame, reads)).await??;
            progress.done_bytes += contents.bytes.len() as u64;
            let (message, body) = cursor.pack(&frame, contents);
            channel.write_frame(&message, body).await?;
            (self.job.show)(&progress);
        }
        let digest = self.explained(channel.meanwhile(handle.digest()).await?).await?;
        channel.say(Message::End { digest }).await
    }

    async fn collect(self, frame: &[Difference], reads: Vec<Pending<Vec<StoredBlock>>>) -> Result<Contents> {
        let data = || frame.iter().filter(|range| !range.zero);
        let mut contents = Contents::with_capacity(data().map(|range| range.length as usize).sum());
        for (range, read) in data().zip(reads) {
            match read.await {
                Ok(blocks) => contents.append(&blocks, range.length),
                Err(Engine::Lost) => self.read_singly(range, &mut contents).await?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(contents)
    }

    /// Finds out which block of a range is lost.
    async fn read_singly(self, range: &Difference, contents: &mut Contents) -> Result<()> {
        let end = range.offset + range.length;
        for offset in (range.offset..end).step_by(BLOCK_BYTES as usize) {
            let length = BLOCK_BYTES.min(end - offset);
            match self.snapshot.handle.read_stored(offset, length as usize).await {
                Err(Engine::Lost) => return Err(lost(&self.snapshot.handle.name(), Some(offset))),
                read => contents.append(&read?, length),
            }
        }
        Ok(())
    }

    /// Names what is lost, where the engine says only that something is.
    async fn explained<T>(self, result: Result<T, Engine>) -> Result<T> {
        let Err(Engine::Lost) = result else { return Ok(result?) };
        let names: Vec<String> = [Some(self.snapshot), self.base].iter().flatten().map(|it| it.handle.name()).collect();
        let listed = self.job.cluster.status().await?.lost.into_iter().find(|range| names.contains(&range.volume));
        Err(listed.map_or_else(|| lost(&names[0], None), |range| lost(&range.volume, Some(range.offset))))
    }
}

fn lost(name: &str, offset: Option<u64>) -> Error {
    let place = offset.map_or("a part of its map".to_owned(), |offset| format!("its block at offset {offset}"));
    let why = format!("`{name}` cannot be sent, because {place} cannot be read; `holdfast status` lists what is lost");
    Error::new(Kind::Lost, why)
}
