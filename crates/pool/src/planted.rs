//! Bugs that can be planted to show that the chaos checker catches them.
//!
//! They exist only in a build with `--cfg holdfast_planted`, where the `HOLDFAST_PLANTED` variable names one.
//! `chaos/planted.sh` makes that build, and `docs/chaos.md` lists the bugs.

/// Whether the bug with this name is planted.
#[cfg(not(holdfast_planted))]
#[inline(always)]
pub const fn planted(_name: &str) -> bool {
    false
}

/// Whether the bug with this name is planted.
#[cfg(holdfast_planted)]
pub fn planted(name: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("HOLDFAST_PLANTED").ok());
    CHOSEN.as_deref() == Some(name)
}
