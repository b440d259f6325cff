//! A comparison of two snapshots, taken a page at a time.

use super::Volume;
use crate::api::{DiffPage, Difference, Result};

/// It is attached to both snapshots, so that neither is deleted unless by force, which ends the comparison.
pub struct Diff {
    base: Volume,
    target: Volume,
    offset: u64,
    /// The last range so far, kept back because the next page may continue it.
    open: Option<Difference>,
}

impl Diff {
    pub(super) fn new(base: Volume, target: Volume) -> Self {
        Self { base, target, offset: 0, open: None }
    }

    /// The ranges of all pages are in order, and neighbours are merged. After an error, the same page may be asked
    /// for again.
    pub async fn next_page(&mut self) -> Result<DiffPage> {
        let mut page = self.target.diff_page(&self.base, self.offset).await?;
        self.offset = page.done_bytes;
        let mut ranges = Vec::from_iter(self.open.take());
        page.ranges.drain(..).for_each(|range| range.append_to(&mut ranges));
        if !page.is_last() {
            self.open = ranges.pop();
        }
        Ok(DiffPage { ranges, ..page })
    }
}
