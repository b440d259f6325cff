//! The binary's allocator: mimalloc, made to give the buffers of very long requests back at once.
//!
//! Left to itself it keeps freed memory for a second, which under a stream of such requests is many times what is live.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

const HUGE_BYTES: usize = 8 << 20;

unsafe extern "C" {
    safe fn mi_collect(force: bool);
    safe fn mi_malloc(size: usize) -> *mut u8;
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
        if layout.size() >= HUGE_BYTES {
            mi_collect(true);
        }
    }
}
