//! The files that are open for both reading and writing, as one must be to be changed through a shared map.
//!
//! Such a change may lie in a page that the kernel has yet to write, so no hole of theirs can be trusted. The kernel
//! writes those pages before it releases the file. Asking it to write them sooner is not safe: a thread that waits for
//! that cannot be killed, and the write would wait for this very process.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use fuser::INodeNo;

#[derive(Default)]
pub struct Mappable(Mutex<HashMap<INodeNo, u64>>);

impl Mappable {
    /// `flags` are those of `open(2)`.
    pub fn opened(&self, node: INodeNo, flags: i32) {
        if can_map(flags) {
            *self.openings().entry(node).or_default() += 1;
        }
    }

    pub fn released(&self, node: INodeNo, flags: i32) {
        let mut openings = self.openings();
        if can_map(flags)
            && let Some(count @ 2..) = openings.remove(&node)
        {
            openings.insert(node, count - 1);
        }
    }

    pub fn contains(&self, node: INodeNo) -> bool {
        self.openings().contains_key(&node)
    }

    fn openings(&self) -> MutexGuard<'_, HashMap<INodeNo, u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn can_map(flags: i32) -> bool {
    flags & libc::O_ACCMODE == libc::O_RDWR
}
