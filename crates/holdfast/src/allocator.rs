//! The binary's allocator: mimalloc, made to give the buffers of very long requests back at once.
//!
//! Left to itself it keeps freed memory for a second, which under a stream of such requests is many times what is live.
//! They also bring shorter buffers, for parity and for reading, so for a while those are given back promptly too.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_int, c_long};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use mimalloc::MiMalloc;

const HUGE_BYTES: usize = 8 << 20;
const BUFFER_BYTES: usize = 64 << 10;
/// After a huge buffer, this many bytes of shorter ones are given back promptly, a step at a time.
const WAKE_BYTES: usize = 128 << 20;
const STEP_BYTES: usize = 2 << 20;
/// mimalloc's number for the option that says how long freed memory is kept.
const PURGE_DELAY: c_int = 15;
const PURGE_DELAY_MILLIS: c_long = 100;

/// What is left of the latest wake.
static WAKE: AtomicUsize = AtomicUsize::new(0);

unsafe extern "C" {
    safe fn mi_collect(force: bool);
    safe fn mi_malloc(size: usize) -> *mut u8;
    safe fn mi_option_set_default(option: c_int, value: c_long);
}

/// Keeps freed memory long enough for a stream to use it again, and no longer. Call it before starting threads.
pub fn shorten_purge_delay() {
    mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MILLIS);
}

/// Counts a freed block, and yields whether free memory should now go back to the system.
fn is_collection_due(freed_bytes: usize) -> bool {
    match freed_bytes {
        ..BUFFER_BYTES => false,
        HUGE_BYTES.. => {
            WAKE.store(WAKE_BYTES, Relaxed);
            true
        }
        _ => WAKE
            .fetch_update(Relaxed, Relaxed, |left| (left > 0).then(|| left.saturating_sub(freed_bytes)))
            .is_ok_and(|left| left % STEP_BYTES < freed_bytes),
    }
}

pub struct Allocator;

// SAFETY: every call goes to mimalloc with an alignment that suffices, and collecting touches only memory that is free.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() >= HUGE_BYTES {
            mi_collect(true);
        }
        if layout.align() <= size_of::<usize>() {
            // Every block is aligned that far, and asking for it takes a slower path.
            return mi_malloc(layout.size());
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.dealloc(pointer, layout) };
        if is_collection_due(layout.size()) {
            mi_collect(true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    unsafe extern "C" {
        safe fn mi_option_get(option: c_int) -> c_long;
    }

    #[test]
    fn the_option_that_is_shortened_is_the_one_that_was_a_second() {
        assert_eq!(mi_option_get(PURGE_DELAY), 1000);
        shorten_purge_delay();
        assert_eq!(mi_option_get(PURGE_DELAY), PURGE_DELAY_MILLIS);
    }
}
