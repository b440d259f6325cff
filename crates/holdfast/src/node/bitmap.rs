//! What differs between two snapshots, as an NBD dirty bitmap.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::FutureExt;
use holdfast_cluster::{DiffPage, Volume};
use holdfast_nbd::{Answer, Bitmap, Dirtiness};

use super::exports::errno;

const BLOCK_BYTES: u64 = 4096;
/// A client may ask for one run at a time, so no answer goes through a whole page.
const MOST_RANGES: usize = 2048;

#[derive(Clone)]
pub struct SnapshotBitmap {
    snapshot: Volume,
    base: Volume,
    /// The last page of the comparison, and where it starts.
    last: Rc<RefCell<Option<(u64, DiffPage)>>>,
}

impl SnapshotBitmap {
    pub fn new(snapshot: Volume, base: Volume) -> Self {
        Self { snapshot, base, last: Rc::default() }
    }
}

impl Bitmap for SnapshotBitmap {
    fn runs(&self, offset: u64, length: u64) -> Answer<Vec<Dirtiness>> {
        let Self { snapshot, base, last } = self.clone();
        async move {
            let kept = last.take().filter(|(start, page)| (*start..page.done_bytes).contains(&offset));
            let start = offset - offset % BLOCK_BYTES;
            let (start, page) = match kept {
                Some(kept) => kept,
                None => (start, snapshot.diff_page(&base, start).await.map_err(errno)?),
            };
            let runs = runs(&page, offset, page.done_bytes.min(offset + length));
            last.replace(Some((start, page)));
            Ok(runs)
        }
        .boxed_local()
    }
}

fn runs(page: &DiffPage, mut at: u64, end: u64) -> Vec<Dirtiness> {
    let (ranges, mut runs) =
        (&page.ranges[page.ranges.partition_point(|it| it.offset + it.length <= at)..], Vec::new());
    let bounds = ranges.iter().take(MOST_RANGES).flat_map(|it| [(it.offset, false), (it.offset + it.length, true)]);
    for (until, dirty) in bounds.chain((ranges.len() <= MOST_RANGES).then_some((end, false))) {
        if let length @ 1.. = until.min(end).saturating_sub(at) {
            runs.push(Dirtiness { length, dirty });
            at += length;
        }
    }
    runs
}
