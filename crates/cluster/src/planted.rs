//! Bugs that can be planted to show that the chaos checker catches them.
//!
//! They exist only in a build with `--cfg holdfast_planted`, where the `HOLDFAST_PLANTED` variable names one:
//! `no-sync-before-root`, `no-checksum`, `early-reuse`, `no-range-lock`, `wrong-q`, `no-replay`, `one-log-copy`
//! or `no-catch-up`.

#[cfg(not(holdfast_planted))]
#[inline(always)]
pub(crate) const fn planted(_name: &str) -> bool {
    false
}

#[cfg(holdfast_planted)]
pub(crate) fn planted(name: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("HOLDFAST_PLANTED").ok());
    CHOSEN.as_deref() == Some(name)
}
