//! Pools of format 1 open whole, and migrate without a loss whatever interrupts them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use holdfast_cluster::{Access, Change, Cluster, Error, Health};
use holdfast_device::Op;
use holdfast_device::sim::{Cut, Fault, FaultKind};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tokio::time::sleep;

use crate::contents::{data, is_user_data};
use crate::fixtures::{Figures, Fixture};
use crate::machine::{Image, Machine, Phase};
use crate::{BLOCK, BLOCK_BYTES, simulate};

const STATES: [&str; 7] = ["clean", "linear", "killed", "degraded", "full", "converting", "lost"];

/// Runs a test on a fresh copy of each of these pools.
fn with_each(names: &[&str], test: impl AsyncFn(&str, Fixture, Machine)) {
    for name in names {
        println!("The pool is `{name}`");
        let fixture = Fixture::load(name);
        simulate(async {
            let machine = Machine::new(&fixture.image, 1);
            test(name, fixture, machine).await;
        });
    }
}

/// The disk, offset and bytes of each map page of format 1, live or not.
fn old_pages(image: &Image) -> Vec<(&str, u64, &[u8])> {
    let blocks = image.members.iter().flat_map(|(disk, medium)| {
        medium.written().into_iter().map(move |block| (disk.as_str(), block * BLOCK_BYTES, medium.block(block)))
    });
    blocks.filter(|(.., bytes)| bytes.starts_with(b"HFmp")).collect()
}

async fn is_migrating(cluster: &Cluster) -> bool {
    cluster.status().await.unwrap().work.iter().any(|work| work.kind == "migrate")
}

async fn assert_in_order(cluster: &Cluster) {
    cluster.settle().await.unwrap();
    assert_eq!(cluster.audit().await.unwrap(), Vec::<String>::new());
    assert_eq!(cluster.stats().await.unwrap().recoveries, 0, "{:#?}", cluster.status().await);
}

async fn assert_migrated(cluster: &Cluster, fixture: &Fixture) {
    cluster.settle().await.unwrap();
    assert!(!is_migrating(cluster).await);
    fixture.contents.verify(cluster).await;
    assert_eq!(Figures::of(cluster).await, fixture.settled);
    if fixture.settled.lost.is_empty() {
        return assert_in_order(cluster).await;
    }
    // The release's own audit names the same segment. It has three lost blocks that are kept in case they read again.
    let findings = cluster.audit().await.unwrap();
    assert!(matches!(&findings[..], [one] if one.ends_with("row 7 of SegmentId(84) is beyond repair")), "{findings:?}");
}

async fn checksum_errors(cluster: &Cluster) -> u64 {
    cluster.status().await.unwrap().disks.iter().map(|disk| disk.checksum_errors).sum()
}

/// Destroys what is left of the old map, and reads everything without meeting the damage.
async fn assert_needs_no_old_page(machine: &Machine, fixture: &Fixture) {
    let machine = Machine::new(&machine.image(), 0);
    for (disk, offset, bytes) in old_pages(&fixture.image) {
        machine.rack.with_medium(disk, |medium| {
            if medium.block(offset / BLOCK_BYTES) == bytes {
                medium.overwrite(offset, &[0; BLOCK]);
            }
        });
    }
    let cluster = machine.start(|options| options.read_only = true).await.unwrap();
    fixture.contents.verify(&cluster).await;
    assert_eq!(cluster.stats().await.unwrap().reconstructed_blocks, 0);
    cluster.shutdown().await.unwrap();
}

#[test]
fn a_read_only_opening_writes_nothing_and_shows_what_the_release_showed() {
    with_each(&STATES, async |_, fixture, machine| {
        let changes = Rc::new(Cell::new(0));
        let counted = changes.clone();
        machine.observe(move |op, _| counted.update(|count| count + u64::from(!matches!(op, Op::Read { .. }))));
        let cluster = machine.start(|options| options.read_only = true).await.unwrap();
        fixture.contents.verify(&cluster).await;
        sleep(Duration::from_hours(1)).await;
        assert_eq!(Figures::of(&cluster).await, fixture.read_only);
        cluster.shutdown().await.unwrap();
        assert_eq!(changes.get(), 0);
    });
}

#[test]
fn each_pool_migrates_passes_a_scrub_and_opens_again() {
    with_each(&STATES, async |name, fixture, machine| {
        let cluster = machine.open().await;
        fixture.contents.verify(&cluster).await;
        assert_migrated(&cluster, &fixture).await;
        cluster.change(Change::Scrub).await.unwrap();
        assert_migrated(&cluster, &fixture).await;
        assert_eq!(checksum_errors(&cluster).await > 0, name == "lost");
        cluster.shutdown().await.unwrap();

        let cluster = machine.open().await;
        assert!(!is_migrating(&cluster).await);
        assert_migrated(&cluster, &fixture).await;
        cluster.shutdown().await.unwrap();
        if name != "degraded" {
            assert_needs_no_old_page(&machine, &fixture).await;
        }
    });
}

#[test]
fn migration_rewrites_no_user_data() {
    with_each(&["clean", "linear", "killed", "degraded", "full"], async |name, _, machine| {
        let written = Rc::new(Cell::new(0));
        let counted = written.clone();
        machine.observe(move |op, phase| {
            if let (Op::Write { buffers, .. }, Phase::Submitted) = (op, phase) {
                let blocks = buffers.concat().chunks(BLOCK).filter(|block| is_user_data(block)).count();
                counted.update(|count| count + blocks);
            }
        });
        let cluster = machine.open().await;
        cluster.settle().await.unwrap();
        assert!(!is_migrating(&cluster).await);
        cluster.shutdown().await.unwrap();
        // The log holds five blocks, which are written with their parity.
        let expected = if name == "killed" { 5..=10 } else { 0..=0 };
        assert!(expected.contains(&written.get()), "{} blocks were written", written.get());
    });
}

#[test]
fn clients_change_a_pool_from_the_moment_that_it_opens_and_can_free_all_of_it() {
    with_each(&STATES, async |_, Fixture { mut contents, .. }, machine| {
        let cluster = machine.open().await;
        // This makes room in the full pool.
        let other = cluster.attach("other", Access::Write, "test").await.unwrap();
        other.zero(100 * BLOCK_BYTES, other.size() - 100 * BLOCK_BYTES, false).await.unwrap();
        contents.set("other", 100..other.size() / BLOCK_BYTES, 0);
        let volume = cluster.attach("vm", Access::Write, "test").await.unwrap();
        volume.write(0, data(0..800, 11), false).await.unwrap();
        volume.zero(100 * BLOCK_BYTES, 400 * BLOCK_BYTES, true).await.unwrap();
        contents.set("vm", 0..800, 11);
        contents.set("vm", 100..500, 0);
        let delete = Change::DeleteSnapshot { volume: "vm".to_owned(), snapshot: "first".to_owned(), force: false };
        cluster.change(delete).await.unwrap();
        contents.0.remove("vm@first");
        contents.verify(&cluster).await;
        assert_in_order(&cluster).await;
        contents.verify(&cluster).await;

        for name in ["vm", "copy", "other"] {
            cluster.change(Change::DeleteVolume { name: name.to_owned(), force: true }).await.unwrap();
        }
        assert_in_order(&cluster).await;
        let figures = Figures::of(&cluster).await;
        assert_eq!((figures.used_bytes, figures.lost), (0, vec![]));
    });
}

#[test]
fn a_member_that_missed_the_migration_catches_up_and_can_stand_in_for_another() {
    with_each(&["degraded"], async |_, fixture, machine| {
        let cluster = machine.open().await;
        assert_migrated(&cluster, &fixture).await;
        cluster.shutdown().await.unwrap();
        for (name, medium) in &fixture.absent {
            machine.rack.insert(name, medium.clone());
        }
        let cluster = machine.open().await;
        assert_in_order(&cluster).await;
        assert_eq!(cluster.status().await.unwrap().health, Health::Healthy);
        cluster.shutdown().await.unwrap();
        machine.rack.remove("d0");
        fixture.contents.verify(&machine.open().await).await;
    });
}

#[test]
fn migration_resumes_after_a_power_cut_at_any_disk_operation() {
    let fixture = Fixture::load("killed");
    let images = simulate(async {
        let (machine, images) = (Machine::new(&fixture.image, 1), Rc::new(RefCell::new(Vec::new())));
        let (rack, names, taken) = (machine.rack.clone(), fixture.image.names.clone(), images.clone());
        // A read changes nothing, so a cut after it leaves what a cut before it does.
        machine.observe(move |op, phase| {
            if !matches!(op, Op::Read { .. }) {
                taken.borrow_mut().push((Image::of(&rack, &names), phase));
            }
        });
        let cluster = machine.open().await;
        assert_migrated(&cluster, &fixture).await;
        cluster.shutdown().await.unwrap();
        images.take()
    });
    assert!(images.len() > 100, "{}", images.len());
    for (seed, (mut image, phase)) in (2..).zip(images) {
        println!("The cut has seed {seed}");
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let cut = if phase == Phase::Submitted { Cut::Mixed } else { [Cut::Drop, Cut::Keep][seed as usize % 2] };
        for (_, medium) in &mut image.members {
            medium.power_cut(cut, &mut rng);
        }
        // Every third cut also costs a disk, which the pool's promises allow.
        let loses_disk = seed % 3 == 0;
        if loses_disk {
            image.members.remove(seed as usize / 3 % 3);
        }
        simulate(async {
            let machine = Machine::new(&image, seed);
            let cluster = machine.start(|options| options.read_only = true).await.unwrap();
            fixture.contents.verify(&cluster).await;
            cluster.shutdown().await.unwrap();
            let cluster = machine.open().await;
            assert_in_order(&cluster).await;
            assert!(!is_migrating(&cluster).await);
            fixture.contents.verify(&cluster).await;
            let figures = Figures::of(&cluster).await;
            assert_eq!((&figures.lists, figures.used_bytes), (&fixture.settled.lists, fixture.settled.used_bytes));
            cluster.shutdown().await.unwrap();
            if !loses_disk {
                assert_needs_no_old_page(&machine, &fixture).await;
            }
        });
    }
}

/// Whether a leaf's keys span this block of the first family. A key starts with two bytes of family and five of block.
fn spans(leaf: &[u8], block: u64) -> bool {
    let block_at = |entry: usize| u64::from_be_bytes(leaf[8 + 28 * entry..][..8].try_into().unwrap()) >> 8;
    (block_at(0)..=block_at(usize::from(leaf[6]) - 1)).contains(&block)
}

#[test]
fn a_map_page_that_cannot_be_read_waits_and_is_migrated_when_it_reads_again() {
    for level in [0, 1] {
        // This pool mirrors its map, so every copy of a page can be found by its bytes.
        with_each(&["linear"], async |_, fixture, machine| {
            for (disk, offset, page) in old_pages(&fixture.image) {
                if page[4] == level && (level > 0 || spans(page, 230)) {
                    let range = Some(offset..offset + BLOCK_BYTES);
                    machine.faults.inject(disk, Fault { range, ..Fault::new(FaultKind::ReadError) });
                }
            }
            let cluster = machine.open().await;
            sleep(Duration::from_hours(24)).await;
            cluster.abort().await.unwrap();
            machine.rack.power_cut(Cut::Drop);

            let cluster = machine.open().await;
            sleep(Duration::from_hours(1)).await;
            let errors = fixture.contents.compare(&cluster, &[]).await;
            assert!(!errors.is_empty() && errors.iter().all(|error| *error == Error::Lost), "{errors:?}");
            assert!(!Figures::of(&cluster).await.lost.is_empty());

            for disk in &fixture.image.names {
                machine.faults.heal(disk);
            }
            // Nobody asks for the page: the longest wait between two tries is ten minutes.
            sleep(Duration::from_mins(11)).await;
            assert!(!is_migrating(&cluster).await);
            cluster.abort().await.unwrap();
            assert_needs_no_old_page(&machine, &fixture).await;
            assert_migrated(&machine.open().await, &fixture).await;
        });
    }
}
