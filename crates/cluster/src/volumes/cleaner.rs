//! The cleaner: moves the live blocks out of segments, in logical order. A block has one entry in the map however
//! many snapshots share it, so it is moved once.

use holdfast_format::{Address, Key, LostBlock, Owner, Pointer, SegmentId};

use super::committer::Committer;
use super::merge::{Edit, MergeError};
use super::scan::Place;
use crate::Result;
use crate::parity::{Goal, Message, Outlook, ReadFault, Stream, Victim};
use crate::runtime::breathe;

/// Blocks that are looked up, read and written together.
const BATCH_BLOCKS: usize = 2048;
const LOOKUPS: usize = 256;

/// For each goal, a victim that is partly emptied, and the row to go on from.
#[derive(Default)]
pub(super) struct Cursors([Option<(Victim, u32)>; 2]);

impl Committer {
    /// Empties victims until they add up to `wanted`: blocks gained for space, blocks moved for a reshape.
    /// With `pace`, it stops early once it has paid for that many newly written blocks. Says whether it did anything.
    pub async fn clean(&mut self, goal: Goal, wanted: u64, pace: Option<u64>, outlook: &Outlook) -> Result<bool> {
        let resumed = self.cursors.0[goal as usize].take();
        let fresh = self.parity.ask(|reply| Message::Victims(goal, reply)).await;
        let fresh = fresh.into_iter().filter(|it| resumed.is_none_or(|(resumed, _)| resumed.nonce != it.nonce));
        let victims: Vec<(Victim, u32)> = resumed.into_iter().chain(fresh.map(|victim| (victim, 0))).collect();
        let Some(&(first, _)) = victims.first().filter(|(first, _)| first.live < outlook.free) else {
            return Ok(false);
        };
        let room = (outlook.free - (outlook.free / 2).min(outlook.floor)).max(first.live);
        let budget = match (goal, pace) {
            (Goal::Reshape, _) => wanted,
            (_, Some(written)) => (written.max(64) * 3 * first.live).div_ceil(2 * first.gain.max(1)),
            (_, None) => u64::MAX,
        };

        let (mut planned, mut gained, mut moved) = (0, 0, 0);
        let (mut batch, mut emptied) = (Vec::new(), Vec::new());
        for (victim, row) in victims {
            if planned + victim.live > room || planned >= budget || gained >= wanted {
                break;
            }
            (planned, gained) = (planned + victim.live, gained + victim.gain);
            let mut next = Some(row);
            while let Some(row) = next.filter(|_| moved < budget) {
                let owners;
                (owners, next) = match self.parity.ask(|reply| Message::Owners(victim, row, reply)).await {
                    Ok(listed) => listed,
                    Err(_) => (self.search_map_for(victim.id).await, None),
                };
                batch.extend(owners);
                if batch.len() >= BATCH_BLOCKS {
                    moved += self.move_blocks(std::mem::take(&mut batch)).await?;
                }
            }
            match next {
                Some(row) => self.cursors.0[goal as usize] = Some((victim, row)),
                None => emptied.push(victim),
            }
            if next.is_some() {
                break;
            }
        }
        self.move_blocks(batch).await?;
        self.send_releases();
        emptied.into_iter().for_each(|victim| self.parity.tell(Message::Evacuated(victim)));
        Ok(true)
    }

    /// Finds a segment's blocks the slow way, when its summaries are lost.
    async fn search_map_for(&self, segment: SegmentId) -> Vec<(Owner, Pointer)> {
        let mut owners = Vec::new();
        self.visit_blocks(|owner, pointer| {
            owners.extend((pointer.address.segment() == segment).then_some((owner, pointer)))
        })
        .await;
        owners
    }

    /// Moves those of the blocks that are live and can be read, and yields how many that were.
    async fn move_blocks(&mut self, owners: Vec<(Owner, Pointer)>) -> Result<u64> {
        let (mut data, mut pages, mut blobs) = (Vec::new(), Vec::new(), Vec::new());
        for (owner, pointer) in owners {
            match owner {
                Owner::Data(key) => data.push((key, pointer)),
                Owner::Page(key) => pages.push((key, pointer)),
                Owner::Blob => blobs.push(pointer.address),
            }
        }
        data.sort_unstable();
        pages.sort_unstable();
        blobs.sort_unstable();
        let mut moved = 0;
        for batch in data.chunks(2 * BATCH_BLOCKS) {
            moved += self.move_data(batch).await?;
        }
        self.move_runs(&blobs).await?;
        moved += self.move_pages(&pages).await?;
        self.bound_changes().await?;
        Ok(moved)
    }

    async fn move_data(&mut self, candidates: &[(Key, Pointer)]) -> Result<u64> {
        let mut live = Vec::new();
        for batch in candidates.chunks(LOOKUPS) {
            let ranges: Vec<_> = batch.iter().map(|&(key, _)| key..key.successor()).collect();
            let found = self
                .scan_each(&ranges, |_, index, scan| {
                    scan.entries.first().is_some_and(|it| it.1 == batch[index].1.into())
                })
                .await;
            live.extend(
                batch.iter().zip(found).filter(|(_, is_live)| matches!(is_live, Ok(true))).map(|(block, _)| *block),
            );
            breathe().await;
        }
        let pointers = live.iter().map(|&(_, pointer)| pointer).collect();
        let contents = self.parity.ask(|reply| Message::Read(pointers, reply)).await;
        let (mut readable, mut blocks) = (Vec::new(), Vec::new());
        for ((key, pointer), content) in live.into_iter().zip(contents) {
            match content {
                Ok(bytes) => {
                    readable.push((key, pointer));
                    blocks.push((Owner::Data(key), bytes));
                }
                Err(ReadFault::Outage) => {}
                Err(_) => self.note_lost(LostBlock { key, address: pointer.address }),
            }
        }
        let places = self.parity.ask(|reply| Message::Write(Stream::Cleaned, blocks, reply)).await?;
        let mut books = self.books();
        readable.iter().zip(places).for_each(|(&(key, old), new)| books.put(key, Some(old.into()), Some(new.into())));
        self.env.stats().cleaned_blocks += readable.len() as u64;
        Ok(readable.len() as u64)
    }

    /// Writes again the journal's runs that have a block among these.
    async fn move_runs(&mut self, addresses: &[Address]) -> Result<()> {
        let runs = self.books().journal.clone();
        for (index, run) in runs.into_iter().enumerate() {
            if !run.blocks.iter().any(|address| addresses.binary_search(address).is_ok()) {
                continue;
            }
            // What an unreadable run says is still in memory.
            let Ok((bytes, _)) = self.parity.ask(|reply| Message::ReadBlob(run.blob, reply)).await else {
                return self.empty_journal().await;
            };
            let copy = self.parity.ask(|reply| Message::WriteBlob(bytes.into(), reply)).await?;
            let mut books = self.books();
            books.journal[index] = copy;
            books.released.extend(run.blocks);
        }
        Ok(())
    }

    async fn move_pages(&mut self, candidates: &[(Key, Pointer)]) -> Result<u64> {
        let mut edits: Vec<Edit> = Vec::new();
        for &(key, pointer) in candidates {
            if self.is_in_tree(key, pointer).await {
                edits.push((key, None));
            }
        }
        edits.dedup();
        for batch in edits.chunks(BATCH_BLOCKS / 2) {
            let mut batch = batch.to_vec();
            while !batch.is_empty() {
                match self.merge(&batch, None).await {
                    Ok(()) => break,
                    Err(MergeError::Write(why)) => return Err(why),
                    Err(MergeError::Page(fault)) if fault.fault == ReadFault::Corrupt => {
                        self.give_up_or_halt(fault).await?
                    }
                    Err(MergeError::Page(fault)) => {
                        // A key below all others leads to the first page, and lies outside its range.
                        if batch.extract_if(.., |edit| fault.place.keys.contains(&edit.0)).count() == 0 {
                            batch.remove(0);
                        }
                    }
                }
            }
        }
        Ok(edits.len() as u64)
    }

    /// Whether a page, whose least key is `key`, is part of the tree.
    async fn is_in_tree(&self, key: Key, pointer: Pointer) -> bool {
        let Some(mut place) = self.books().tree.map(Place::root) else { return false };
        while place.pointer != pointer {
            let Ok(page) = self.pages(std::slice::from_ref(&place)).await.remove(0) else { return false };
            if page.level() == 0 {
                return false;
            }
            place = place.child(&page, page.route(key));
            if page.level() == 1 {
                break;
            }
        }
        place.pointer == pointer
    }
}
