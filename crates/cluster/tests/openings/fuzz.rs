//! Damaged members are opened, listed and read. Nothing may panic, return wrong bytes, or run away.
//!
//! `HOLDFAST_OPENING_SEEDS=1000..5000` runs other seeds than the usual few.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use holdfast_cluster::{Access, Cluster, Options};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::contents::data;
use crate::damage::Damaged;
use crate::history::History;
use crate::machine::Machine;
use crate::{BLOCK, allocator, simulate};

const USUAL_SEEDS: Range<u64> = 0..100;
/// The caps are for all the openings of one seed. Memory includes what is written to the simulated disks.
const MOST_BYTES: isize = 96 << 20;
const MOST_OPERATIONS: u64 = 100_000;
const LONGEST: Duration = Duration::from_hours(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Opening {
    ReadOnly,
    Writable,
    AcceptingLoss,
}

thread_local!(static PANICS: Cell<u64> = const { Cell::new(0) });

/// Whether the work ends with no panic, even one that the supervisor recovers from.
fn is_free_of_panics(work: impl FnOnce()) -> bool {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANICS.set(PANICS.get() + 1);
            usual(info);
        }));
    });
    PANICS.set(0);
    panic::catch_unwind(AssertUnwindSafe(work)).is_ok() && PANICS.get() == 0
}

struct Trial {
    history: History,
    damaged: Damaged,
}

impl Trial {
    fn is_within_redundancy(&self) -> bool {
        !self.damaged.is_forged && self.damaged.struck.len() <= self.history.redundancy
    }

    async fn run(&self, machine: &Machine) {
        self.open(machine, Opening::ReadOnly).await;
        if self.open(machine, Opening::Writable).await {
            self.open(machine, Opening::ReadOnly).await;
        } else {
            self.open(machine, Opening::AcceptingLoss).await;
        }
    }

    /// Says whether the pool opened.
    async fn open(&self, machine: &Machine, opening: Opening) -> bool {
        let adjust = |options: &mut Options| {
            options.tuning = self.history.tuning;
            options.read_only = opening == Opening::ReadOnly;
            options.accept_loss = opening == Opening::AcceptingLoss;
        };
        let started = machine.start(adjust).await;
        println!("{opening:?}: {:?}", started.as_ref().map(drop));
        let Ok(cluster) = started else {
            assert!(!self.is_within_redundancy(), "damage within the redundancy keeps the pool from opening");
            return false;
        };
        self.list_and_read(&cluster).await;
        if opening != Opening::ReadOnly {
            self.write(&cluster).await;
            // Repairs and the migration get to work on what the damage has left.
            sleep(Duration::from_secs(30)).await;
            self.list_and_read(&cluster).await;
        }
        let stopped = cluster.shutdown().await;
        assert!(stopped.is_ok() || !self.is_within_redundancy(), "{stopped:?}");
        true
    }

    /// Writes a block again as it is, so that the contents are the same whether or not that succeeds.
    async fn write(&self, cluster: &Cluster) {
        let version = self.history.contents.0["vm"][0].unwrap();
        let write =
            async { cluster.attach("vm", Access::Write, "test").await?.write(0, data(0..1, version), true).await };
        let written = write.await;
        assert!(written.is_ok() || !self.is_within_redundancy(), "{written:?}");
    }

    async fn list_and_read(&self, cluster: &Cluster) {
        let (status, lists) = (cluster.status().await, cluster.usage().await);
        if self.damaged.is_forged {
            // A forged record may say anything, so only the caps and the absence of panics are checked.
            for view in self.history.contents.0.keys() {
                let Ok(volume) = cluster.attach(view, Access::Read, "test").await else { continue };
                for offset in (0..volume.size().min(4 << 20)).step_by(64 * BLOCK) {
                    _ = volume.read(offset, 64 * BLOCK).await;
                }
            }
            return;
        }
        let may_go_back = self.damaged.reaches_records && !self.is_within_redundancy();
        let tolerated = if may_go_back { &self.history.earlier_contents[..] } else { &[] };
        let errors = self.history.contents.compare(cluster, tolerated).await;
        if self.is_within_redundancy() {
            assert_eq!(errors, [], "{status:#?}");
            assert_eq!(lists.unwrap().len(), self.history.contents.0.len());
        }
    }
}

fn run_seed(seed: u64) {
    println!("Seed {seed}");
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let history = simulate(History::draw(&mut rng));
    let trial = Trial { damaged: Damaged::draw(&history, &mut rng), history };
    let run = async {
        let (machine, too_many) = (Machine::new(&trial.damaged.image, rng.random()), Rc::new(Notify::new()));
        let (rack, notify, began) = (machine.rack.clone(), too_many.clone(), tokio::time::Instant::now());
        machine.observe(move |_, _| {
            if rack.operations() > MOST_OPERATIONS {
                notify.notify_one();
            }
        });
        tokio::select! {
            biased;
            () = too_many.notified() => panic!("it takes more than {MOST_OPERATIONS} disk operations"),
            () = sleep(LONGEST) => panic!("it takes longer than {LONGEST:?}"),
            () = trial.run(&machine) => (machine.rack.operations(), began.elapsed()),
        }
    };
    let ((operations, time), peak_bytes) = allocator::capped(MOST_BYTES, seed, || simulate(run));
    println!("Took {operations} operations, {} s and {} KiB", time.as_secs(), peak_bytes >> 10);
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("HOLDFAST_OPENING_SEEDS") else { return USUAL_SEEDS };
    let range = text.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    range.filter(|range| !range.is_empty()).expect("HOLDFAST_OPENING_SEEDS is a range, such as 1000..5000")
}

#[test]
fn damaged_members_open_or_are_refused_within_bounds() {
    let failing: Vec<u64> = seeds().filter(|&seed| !is_free_of_panics(|| run_seed(seed))).collect();
    assert!(failing.is_empty(), "these seeds fail: {failing:?}");
}
