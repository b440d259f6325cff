//! Moves the readable blocks out of damaged segments, a little at a time.
//!
//! What cannot be read stays, and keeps its whole segment from being freed. So moving the rest takes room and wins
//! none, and is done only while the pool can spare that room. Otherwise the segment is only read, to list its losses.

use std::collections::VecDeque;

use holdfast_format::{Key, LostBlock, Owner, Pointer, Value};

use super::cleaner::{self, Moves};
use super::committer::Committer;
use super::{VolumeState, census};
use crate::api::Result;
use crate::protocol::parity::{Message, ReadFault, Victim};

const STEP_BLOCKS: usize = 2048;
/// Scans of the map in one step of a search.
const STEP_SCANS: usize = 16;
/// One search of the map is for segments with this many live blocks, or for one segment. It bounds the memory.
const SEARCH_BLOCKS: u64 = 1 << 19;

/// A damaged segment, and the blocks that may be live in it.
struct Job {
    victim: Victim,
    blocks: Vec<(Owner, Pointer)>,
    done: usize,
    /// `None` until the first step has seen whether there is room.
    moves: Option<Moves>,
    has_unreadable: bool,
}

impl Job {
    fn new(victim: Victim, blocks: Vec<(Owner, Pointer)>) -> Self {
        Self { victim, blocks, done: 0, moves: None, has_unreadable: false }
    }
}

#[derive(Default)]
pub(super) struct Evacuation {
    jobs: VecDeque<Job>,
    /// While the map is being searched for the jobs' blocks, because their summaries are lost: the key to go on from.
    search_from: Option<Key>,
}

impl Evacuation {
    pub fn is_under_way(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Starts on the first of these segments, or on several that need one search of the map.
    pub async fn begin(committer: &Committer, victims: impl Iterator<Item = Victim>) -> Self {
        let (mut unlisted, mut blocks) = (VecDeque::new(), 0);
        for victim in victims {
            match blocks_of(committer, victim).await {
                Ok(blocks) => return Self { jobs: [Job::new(victim, blocks)].into(), search_from: None },
                Err(ReadFault::Outage) => committer.parity.tell(Message::Evacuated(victim)),
                Err(_) if blocks > 0 && blocks + victim.live > SEARCH_BLOCKS => break,
                Err(_) => {
                    blocks += victim.live;
                    unlisted.push_back(Job::new(victim, Vec::new()));
                }
            }
        }
        Self { search_from: (blocks > 0).then_some(Key::MIN), jobs: unlisted }
    }

    pub async fn step(&mut self, committer: &mut Committer) -> Result<()> {
        if let Some(from) = self.search_from {
            self.search(committer, from).await;
            return Ok(());
        }
        let Some(job) = self.jobs.front_mut() else { return Ok(()) };
        let limit = STEP_BLOCKS.min(committer.limits.get().batch as usize);
        let blocks = job.blocks[job.done..].iter().take(limit).copied().collect::<Vec<_>>();
        job.done += blocks.len();
        let report = committer.make_room(blocks.len() as u64, 0).await?;
        let space = committer.space();
        let is_affordable = space.fits_beside_pinned(space.promised + job.victim.live);
        let moves = *job.moves.get_or_insert(if is_affordable { Moves::Readable } else { Moves::OnlyMetadata });
        let has_room = report.free >= report.floor / 2 + blocks.len() as u64;
        let moved = cleaner::move_blocks(committer, blocks, if has_room { moves } else { Moves::Nothing }).await?;
        job.has_unreadable |= moved.has_unreadable;
        committer.send_releases();
        if job.done == job.blocks.len() {
            if moves == Moves::OnlyMetadata && !job.has_unreadable {
                // It can be emptied after all, which gives its room back.
                (job.done, job.moves) = (0, Some(Moves::Readable));
            } else {
                committer.parity.tell(Message::Evacuated(job.victim));
                self.jobs.pop_front();
            }
        }
        if moved.blocks > 0 { committer.commit().await } else { Ok(()) }
    }

    async fn search(&mut self, committer: &Committer, mut from: Key) {
        let mut collect = |owner, pointer: Pointer| {
            if let Some(job) = self.jobs.iter_mut().find(|job| job.victim.id == pointer.address.segment()) {
                job.blocks.push((owner, pointer));
            }
        };
        for _ in 0..STEP_SCANS {
            let data = |_: &VolumeState, group: &[(Key, Value)]| {
                for &(key, value) in group {
                    if let Some(pointer) = value.pointer() {
                        collect(Owner::Data(key), pointer);
                    }
                }
            };
            from = census::visit_some_groups(committer, from..Key::MAX, data).await.0;
            if from == Key::MAX {
                census::visit_outside_leaves(committer, &mut collect).await;
                break;
            }
        }
        self.search_from = (from < Key::MAX).then_some(from);
    }
}

/// The blocks that may be live in a segment: from the list of losses if that has them all, or else from its summaries.
async fn blocks_of(committer: &Committer, victim: Victim) -> Result<Vec<(Owner, Pointer)>, ReadFault> {
    let (lost, pages): (Vec<LostBlock>, Vec<_>) = {
        let losses = &committer.state().losses;
        let lost = losses.blocks().iter().filter(|lost| lost.address.segment() == victim.id);
        let pages =
            losses.pages().flat_map(|page| page.ditto().copies().map(move |it| (Owner::Page(page.keys.start), it)));
        (lost.copied().collect(), pages.filter(|(_, copy)| copy.address.segment() == victim.id).collect())
    };
    if (lost.len() + pages.len()) as u64 >= victim.live {
        let data = cleaner::pointers_of(committer, &lost).await.into_iter().map(|(key, it)| (Owner::Data(key), it));
        return Ok(data.chain(pages).collect());
    }
    let (mut blocks, mut next) = (Vec::new(), Some(0));
    while let Some(row) = next {
        let owners;
        (owners, next) = committer.parity.ask(|reply| Message::Owners(victim, row, reply)).await?;
        blocks.extend(owners);
    }
    Ok(blocks)
}
