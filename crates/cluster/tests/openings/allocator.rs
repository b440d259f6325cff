//! The test program's allocator, which holds a thread to a cap on the memory that it takes.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::Write;

#[derive(Clone, Copy)]
struct Account {
    seed: u64,
    cap_bytes: isize,
    /// Since the account was opened. Freeing older memory can make it negative.
    held_bytes: isize,
    peak_bytes: isize,
}

thread_local!(static ACCOUNT: Cell<Option<Account>> = const { Cell::new(None) });

/// Yields the work's value and the most memory that it held. Going over the cap ends the program, and names the seed.
pub fn capped<T>(cap_bytes: isize, seed: u64, work: impl FnOnce() -> T) -> (T, isize) {
    ACCOUNT.set(Some(Account { seed, cap_bytes, held_bytes: 0, peak_bytes: 0 }));
    let value = work();
    (value, ACCOUNT.take().map_or(0, |account| account.peak_bytes))
}

/// Says whether the thread is still within its cap.
fn charge(bytes: isize) -> bool {
    let Some(mut account) = ACCOUNT.take() else { return true };
    account.held_bytes = account.held_bytes.saturating_add(bytes);
    account.peak_bytes = account.peak_bytes.max(account.held_bytes);
    if account.held_bytes > account.cap_bytes {
        // The test harness would keep what `eprintln!` prints, and lose it with the program.
        _ = writeln!(std::io::stderr(), "seed {} wants {} bytes of memory", account.seed, account.held_bytes);
        return false;
    }
    ACCOUNT.set(Some(account));
    true
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every block comes from the system's allocator, and goes back to it with the same layout.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !charge(layout.size().cast_signed()) {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        charge(-layout.size().cast_signed());
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn the_peak_is_the_most_that_was_held_at_once() {
    let hold = |bytes| drop(std::hint::black_box(vec![1u8; bytes]));
    assert_eq!(capped(4000, 0, || [3000, 2000].map(hold)).1, 3000);
}
