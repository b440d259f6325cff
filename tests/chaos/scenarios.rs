//! Every scenario passes. Each is strict, so passing means that all its faults struck and the pool recovered.

use std::path::{Path, PathBuf};

use holdfast_chaos::{Report, RunOptions, Scenario, run};

use crate::folder;

fn path(name: &str) -> PathBuf {
    folder().join(format!("{}.toml", name.replace('_', "-")))
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "toml"));
    paths
}

fn passes(path: &Path, real: bool) -> Report {
    let report = run(&Scenario::load(path).unwrap(), &RunOptions { seed: None, real });
    assert!(report.passed, "{report}");
    report
}

macro_rules! scenarios {
    ($($name:ident,)*) => {
        const LISTED: &[&str] = &[$(stringify!($name)),*];
        $(#[test]
        fn $name() {
            assert!(passes(&path(stringify!($name)), false).blocks_verified > 0);
        })*
    };
}

scenarios! {
    cache_dies_in_commit,
    cleaner_under_cuts,
    convert_through_every_layout,
    coordinator_dies_in_commit,
    crash_at_every_op,
    cut_in_convert,
    cut_in_remove,
    cut_in_rename,
    cut_in_replace,
    cut_in_rollback,
    cut_in_snapshot,
    defragmenting_survives_a_power_cut,
    disks_sleep,
    disks_swap_and_grow,
    fast_disks_come_and_go,
    files_under_cuts,
    frozen_process,
    full_pool,
    giving_up,
    cut_in_key_change,
    encrypted_volume,
    heal_into_free_space,
    host_fills,
    large_pool_stays_prompt,
    late_disk,
    linear_damage_is_an_error,
    linear_power_cuts,
    long_trims,
    managers_die_in_rollback,
    managers_die_in_snapshot,
    mirror_disk_returns_stale,
    mirror_lost_writes,
    mirror_map_damaged,
    mirror_read_errors,
    mirror_stale_disk_at_restart,
    mirror_three_copies_lose_two,
    parity_manager_dies_in_commit,
    raid4_flipped_bytes,
    raid4_larger_disk_added,
    raid4_parity_disk_dies,
    raid5_bad_sectors,
    raid5_disk_actor_killed,
    raid5_disk_hangs,
    raid5_disk_slows,
    raid5_flush_fails,
    raid5_host_full,
    raid5_labels_roots_and_log_damaged,
    raid5_misdirected_writes,
    raid5_second_cut_in_recovery,
    raid5_too_many_disks_vanish,
    raid5_two_disks_die,
    raid5_write_errors,
    raid5_write_hole,
    raid6_torn_writes,
    raid6_two_disks_die,
    rebuild_past_a_lost_row,
    renames,
    replication,
    replacement_dies_half_way,
    replacement_fails_at_the_end,
    reshape_that_cannot_fit,
    slow_disk_is_read_around,
    smaller_replacement,
    snapshot_diffs,
    snapshot_tree,
    space_goes_back,
    spare_takes_over,
    volume_manager_dies_in_commit,
    wiped_member,
}

#[test]
fn every_scenario_is_listed_and_strict() {
    for file in files_in(&folder()) {
        assert!(LISTED.iter().any(|name| path(name) == file), "{} has no test", file.display());
        assert!(!std::fs::read_to_string(&file).unwrap().contains("strict = false"), "{}", file.display());
    }
}

#[test]
fn what_the_fuzzer_found_stays_fixed() {
    let files = files_in(&folder().join("regressions"));
    assert!(!files.is_empty());
    for file in files {
        passes(&file, false);
    }
}

#[test]
fn scenarios_pass_on_real_files() {
    for name in ["linear_power_cuts", "raid5_labels_roots_and_log_damaged", "raid6_two_disks_die"] {
        let report = passes(&path(name), true);
        assert!(report.faults_injected > 0 && report.blocks_verified > 0, "{report}");
    }
}

#[test]
fn a_seed_gives_the_same_trace_in_every_process() {
    let file = path("raid6_two_disks_die");
    let trace = |seed: &str| {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_holdfast"));
        let output = command.args(["chaos", "run", "--json", "--seed", seed]).arg(&file).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        report["trace_hash"].as_str().unwrap().to_owned()
    };
    assert_eq!(trace("1"), passes(&file, false).trace_hash);
    assert_eq!(trace("2"), trace("2"));
    assert_ne!(trace("1"), trace("2"));
}

#[test]
fn a_seed_gives_the_same_trace_whatever_the_nonces() {
    for seed in 1..=12 {
        let scenario = holdfast_chaos::draw(seed, holdfast_chaos::Family::Encryption, false);
        let [first, second] = [(); 2].map(|()| holdfast_chaos::run(&scenario, &Default::default()).trace_hash);
        assert_eq!(first, second, "seed {seed}");
    }
}
