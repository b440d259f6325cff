//! Has the kernel fetch ranges of a file into its page cache. Asking can block, so a thread of its own does it.

use std::cell::OnceCell;
use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::Arc;

use crossbeam_channel::Sender;
use rustix::fs::Advice;

/// Requests that may wait for the thread. Any more are dropped.
const BACKLOG: usize = 16;
/// The kernel cuts a longer hint down to what the device takes in one request.
const STEP_BYTES: u64 = 256 << 10;

pub struct ReadAhead {
    file: Arc<File>,
    requests: OnceCell<Sender<Vec<Range<u64>>>>,
}

impl ReadAhead {
    pub fn new(file: Arc<File>) -> Self {
        Self { file, requests: OnceCell::new() }
    }

    pub fn request(&self, ranges: Vec<Range<u64>>) {
        let requests = self.requests.get_or_init(|| {
            let ((requests, queue), file) = (crossbeam_channel::bounded(BACKLOG), self.file.clone());
            let work = move || queue.into_iter().flatten().for_each(|range| fetch(&file, range));
            // With no thread, nothing is read ahead.
            let _ = std::thread::Builder::new().name("read-ahead".into()).spawn(work);
            requests
        });
        let _ = requests.try_send(ranges);
    }
}

fn fetch(file: &File, range: Range<u64>) {
    for start in range.clone().step_by(STEP_BYTES as usize) {
        let _ = rustix::fs::fadvise(file, start, NonZeroU64::new(STEP_BYTES.min(range.end - start)), Advice::WillNeed);
    }
}
