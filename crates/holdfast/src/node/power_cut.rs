//! `chaos inject power-cut`: a volume that forgets its unflushed writes, as a disk with a volatile cache would.
//!
//! Every write goes to the pool as usual, after a read of what it covers. Until a flush, both are kept. A cut puts the
//! old bytes back, newest write first, and then makes again whatever is to survive, oldest first.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet, VecDeque};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared};
use holdfast_cluster::{Access, Cluster, Error, MAX_REQUEST_BYTES, Volume, VolumeId};
use holdfast_device::sim::SECTOR;
use holdfast_nbd::{Answer, Bitmap, Errno, Export, Extent};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::exports::VolumeExport;
use crate::admin::{PowerCut, Survival};

/// Past this much, over all volumes, the oldest writes count as having reached the disk.
const MAX_HELD_BYTES: usize = 128 << 20;
/// Stands for a record's own size, and for the blocks around the bytes that it read.
const OVERHEAD_BYTES: usize = 8192;

#[derive(Clone)]
struct Outcome {
    written: Result<(), Errno>,
    /// Absent for a write that a cut must keep: one with FUA, or one whose old bytes could not be had.
    old: Option<Bytes>,
}

struct Record {
    number: u64,
    volume: VolumeId,
    offset: u64,
    length: u64,
    /// Absent for zeros.
    data: Option<Bytes>,
    outcome: Shared<LocalBoxFuture<'static, Outcome>>,
    held_bytes: usize,
}

#[derive(Default)]
struct State {
    records: VecDeque<Record>,
    held_bytes: usize,
    next_number: u64,
    clients: HashMap<u64, Volume>,
    /// Volumes whose cut is under way.
    dark: HashSet<VolumeId>,
}

impl State {
    fn number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number
    }

    /// Removes a volume's records from before a number.
    fn take(&mut self, volume: VolumeId, before: u64) -> VecDeque<Record> {
        let (taken, kept): (VecDeque<_>, _) =
            self.records.drain(..).partition(|record| record.volume == volume && record.number < before);
        self.records = kept;
        self.held_bytes -= taken.iter().map(|record| record.held_bytes).sum::<usize>();
        taken
    }
}

/// The unflushed writes of every NBD client.
#[derive(Default, Clone)]
pub struct Unflushed(Rc<RefCell<State>>);

impl Unflushed {
    pub fn watch(&self, export: VolumeExport) -> Result<Box<dyn Export>, Error> {
        let mut state = self.0.borrow_mut();
        if state.dark.contains(&export.0.id()) {
            return Err(Error::Unavailable("the volume's power is cut; connect again".to_owned()));
        }
        let client = state.number();
        state.clients.insert(client, export.0.clone());
        Ok(Box::new(Watched { export, client, unflushed: self.clone() }))
    }

    pub fn forget(&self, volume: VolumeId) {
        self.0.borrow_mut().take(volume, u64::MAX);
    }

    /// Disconnects the volume's clients, settles its unflushed writes, and tells how they fared.
    pub async fn cut(&self, cluster: &Cluster, cut: PowerCut) -> Result<String, Error> {
        let volume = cluster.attach(&cut.volume, Access::Write, "a power cut").await?;
        if volume.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let records = {
            let mut state = self.0.borrow_mut();
            if !state.dark.insert(volume.id()) {
                return Err(Error::Unavailable("the volume's power is already being cut".to_owned()));
            }
            state.clients.extract_if(|_, client| client.id() == volume.id()).for_each(|(_, client)| client.detach());
            state.take(volume.id(), u64::MAX)
        };
        let settled = settle(&volume, records, &cut).await;
        self.0.borrow_mut().dark.remove(&volume.id());
        let [kept, dropped, torn] = settled?;
        let PowerCut { volume, seed, .. } = cut;
        Ok(format!(
            "cut the power to `{volume}` (seed {seed}); unflushed writes: {kept} kept, {dropped} dropped, {torn} torn"
        ))
    }
}

/// Yields how many writes were kept, dropped and torn.
async fn settle(volume: &Volume, records: VecDeque<Record>, cut: &PowerCut) -> Result<[usize; 3], Error> {
    let mut made = Vec::new();
    for record in records {
        if let Outcome { written: Ok(()), old } = record.outcome.clone().await {
            made.push((record, old));
        }
    }
    for (record, old) in made.iter().rev() {
        if let Some(old) = old {
            let is_hole = old.iter().all(|&byte| byte == 0);
            put(volume, record.offset, record.length, (!is_hole).then(|| old.clone())).await?;
        }
    }
    let mut rng = ChaCha8Rng::seed_from_u64(cut.seed);
    let [mut kept, mut dropped, mut torn] = [0; 3];
    for (record, old) in made {
        let survival = match cut.survival {
            _ if old.is_none() => Survival::Keep,
            Survival::Mixed => [Survival::Keep, Survival::Drop, Survival::Tear][rng.random_range(0..3)],
            survival => survival,
        };
        match survival {
            Survival::Drop => dropped += 1,
            Survival::Tear => {
                tear(volume, &record, &mut rng).await?;
                torn += 1;
            }
            _ => {
                put(volume, record.offset, record.length, record.data).await?;
                kept += usize::from(old.is_some());
            }
        }
    }
    volume.flush().await.map(|()| [kept, dropped, torn])
}

async fn put(volume: &Volume, offset: u64, length: u64, data: Option<Bytes>) -> Result<(), Error> {
    match data {
        Some(data) => volume.write(offset, data, false).await,
        None => volume.zero(offset, length, false).await,
    }
}

/// Makes each sector of a write with an even chance.
async fn tear(volume: &Volume, record: &Record, rng: &mut ChaCha8Rng) -> Result<(), Error> {
    let mut bytes = volume.read(record.offset, record.length as usize).await?.concat();
    let mut start = 0;
    while start < bytes.len() {
        let end = bytes.len().min(start + SECTOR - (record.offset as usize + start) % SECTOR);
        match &record.data {
            _ if rng.random() => {}
            Some(data) => bytes[start..end].copy_from_slice(&data[start..end]),
            None => bytes[start..end].fill(0),
        }
        start = end;
    }
    volume.write(record.offset, bytes.into(), false).await
}

struct Watched {
    export: VolumeExport,
    client: u64,
    unflushed: Unflushed,
}

impl Watched {
    fn record(&self, offset: u64, length: u64, data: Option<Bytes>, fua: bool) -> Answer<()> {
        let undoable = !fua && length <= MAX_REQUEST_BYTES as u64;
        let reading = undoable.then(|| self.export.read(offset, length as usize));
        let writing = match &data {
            Some(data) => self.export.write(offset, data.clone(), fua),
            None => self.export.zero(offset, length, fua),
        };
        let outcome = async move {
            let old = match reading {
                Some(reading) => reading.await.ok().map(|pieces| pieces.concat().into()),
                None => None,
            };
            Outcome { written: writing.await, old }
        };
        let outcome = outcome.boxed_local().shared();
        let held_bytes =
            OVERHEAD_BYTES + data.as_ref().map_or(0, Bytes::len) + if undoable { length as usize } else { 0 };
        let mut state = self.unflushed.0.borrow_mut();
        let (number, volume) = (state.number(), self.export.0.id());
        state.records.push_back(Record { number, volume, offset, length, data, outcome: outcome.clone(), held_bytes });
        state.held_bytes += held_bytes;
        while state.held_bytes > MAX_HELD_BYTES
            && let Some(oldest) = state.records.pop_front()
        {
            state.held_bytes -= oldest.held_bytes;
        }
        outcome.map(|outcome| outcome.written).boxed_local()
    }
}

impl Export for Watched {
    fn size(&self) -> u64 {
        self.export.size()
    }

    fn read_only(&self) -> bool {
        self.export.read_only()
    }

    fn read(&self, offset: u64, length: usize) -> Answer<Vec<Bytes>> {
        self.export.read(offset, length)
    }

    fn write(&self, offset: u64, data: Bytes, fua: bool) -> Answer<()> {
        self.record(offset, data.len() as u64, Some(data), fua)
    }

    fn zero(&self, offset: u64, length: u64, fua: bool) -> Answer<()> {
        self.record(offset, length, None, fua)
    }

    /// A flush that a cut overtakes has saved nothing, and must not be acknowledged.
    fn flush(&self) -> Answer<()> {
        let (unflushed, volume, client) = (self.unflushed.clone(), self.export.0.id(), self.client);
        let (number, flushing) = (unflushed.0.borrow_mut().number(), self.export.flush());
        async move {
            flushing.await?;
            let mut state = unflushed.0.borrow_mut();
            if !state.clients.contains_key(&client) {
                return Err(Errno::Shutdown);
            }
            state.take(volume, number);
            Ok(())
        }
        .boxed_local()
    }

    fn extents(&self, offset: u64, length: u64) -> Answer<Vec<Extent>> {
        self.export.extents(offset, length)
    }

    fn bitmap(&self, name: &str, client: &str) -> LocalBoxFuture<'static, Result<Box<dyn Bitmap>, String>> {
        self.export.bitmap(name, client)
    }

    fn closed(&self) -> LocalBoxFuture<'static, ()> {
        self.export.closed()
    }

    fn abandon(&self) {
        self.export.abandon();
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.unflushed.0.borrow_mut().clients.remove(&self.client);
    }
}
