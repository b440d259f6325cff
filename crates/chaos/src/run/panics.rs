//! Catches every panic on a run's thread, including those that the engine's supervisor recovers from.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    /// Present during a run: the first panic that was not injected.
    static FIRST: RefCell<Option<Option<String>>> = const { RefCell::new(None) };
}

/// Yields the work's value unless it unwound, and the first real panic in it. Other threads' panics print as usual.
pub fn watch<T>(work: impl FnOnce() -> T) -> (Option<T>, Option<String>) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let message = info.payload_as_str().unwrap_or("no message");
            let place = info.location().map(ToString::to_string).unwrap_or_default();
            let record = |first: &RefCell<Option<Option<String>>>| match &mut *first.borrow_mut() {
                Some(first @ None) if !message.starts_with("injected panic") => {
                    *first = Some(format!("panic at {place}: {message}"));
                    std::env::var_os("RUST_BACKTRACE").is_none_or(|wanted| wanted == "0")
                }
                watching => watching.is_some(),
            };
            if FIRST.try_with(record) != Ok(true) {
                usual(info);
            }
        }));
    });
    FIRST.set(Some(None));
    let value = panic::catch_unwind(AssertUnwindSafe(work)).ok();
    (value, FIRST.take().flatten())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recovered_panic_counts_unless_it_was_injected() {
        let recovered = |message: &'static str| watch(|| panic::catch_unwind(|| panic!("{message}")).is_err());
        assert_eq!(recovered("injected panic in the cache"), (Some(true), None));
        assert!(recovered("index out of bounds").1.is_some_and(|panic| panic.ends_with("index out of bounds")));
    }
}
