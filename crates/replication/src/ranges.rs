//! Goes through what a stream has to carry, a frame's worth at a time.

use std::collections::VecDeque;

use holdfast_cluster::{Difference, Result, Volume};

use crate::channel::MOST_BODY_BYTES;

/// Each is a read of its own.
const MOST_RUNS: usize = 256;

pub struct Ranges<'a> {
    snapshot: &'a Volume,
    base: Option<&'a Volume>,
    /// How far the map has been looked at.
    pub offset: u64,
    found: VecDeque<Difference>,
}

impl<'a> Ranges<'a> {
    /// `offset` is that of a block.
    pub fn new(snapshot: &'a Volume, base: Option<&'a Volume>, offset: u64) -> Self {
        Self { snapshot, base, offset, found: VecDeque::new() }
    }

    async fn look_further(&mut self) -> Result<()> {
        if let Some(base) = self.base {
            let page = self.snapshot.diff_page(base, self.offset).await?;
            self.found.extend(page.ranges);
            self.offset = page.done_bytes;
            return Ok(());
        }
        for extent in self.snapshot.extents(self.offset, self.snapshot.size() - self.offset).await? {
            if !extent.hole {
                self.found.push_back(Difference { offset: self.offset, length: extent.length, zero: false });
            }
            self.offset += extent.length;
        }
        Ok(())
    }

    /// The next frame's ranges, in order. There are none at the end.
    pub async fn next_frame(&mut self) -> Result<Vec<Difference>> {
        let (mut frame, mut room) = (Vec::new(), MOST_BODY_BYTES as u64);
        while frame.len() < MOST_RUNS && room >= crate::BLOCK_BYTES {
            let Some(mut range) = self.found.pop_front() else {
                if self.offset >= self.snapshot.size() {
                    break;
                }
                self.look_further().await?;
                continue;
            };
            if !range.zero && range.length > room {
                self.found.push_front(Difference { offset: range.offset + room, length: range.length - room, ..range });
                range.length = room;
            }
            room -= if range.zero { 0 } else { range.length };
            frame.push(range);
        }
        Ok(frame)
    }

    /// The length of all the ranges that are left and are not zeros.
    pub async fn count_data(&mut self) -> Result<u64> {
        let mut bytes = 0;
        while self.offset < self.snapshot.size() {
            self.look_further().await?;
            bytes += self.found.drain(..).filter(|range| !range.zero).map(|range| range.length).sum::<u64>();
        }
        Ok(bytes)
    }
}
