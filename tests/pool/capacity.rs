//! The capacity that status reports is generous, and real.

use futures_util::{StreamExt, TryStreamExt, stream};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{BLOCK, GIB, LAYOUTS, MIB, Pool, Topology, stamped};

fn capacity(pool: &Pool) -> u64 {
    pool.status()["capacity_bytes"].as_u64().unwrap()
}

#[test]
fn unequal_disks_give_85_percent_of_all_but_the_largest() {
    for layout in ["raid4", "raid5"] {
        let bytes = capacity(&Pool::started(&Topology::new(layout).files(&[1024, 2048, 3072, 4096])));
        assert!((6 * GIB * 85 / 100..=6 * GIB).contains(&bytes), "{layout}: {bytes}");
    }
}

#[test]
fn small_disks_give_70_percent_of_their_ideal() {
    for (layout, disks, redundant) in LAYOUTS {
        let bytes = capacity(&Pool::started(&Topology::new(layout).files(&vec![64; disks])));
        let ideal = (disks - redundant) as u64 * 64 * MIB;
        assert!((ideal * 70 / 100..=ideal).contains(&bytes), "{layout}: {bytes} of {ideal}");
    }
}

#[test]
fn the_whole_capacity_can_be_filled_and_overwritten_five_times() {
    let mut pool = Pool::started(&Topology::new("raid5").files(&[64; 3]));
    pool.run(&["volume", "create", "vol", &capacity(&pool).to_string()]);
    let volume = pool.connect("vol");
    volume.fill(0);

    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut versions = vec![0; volume.blocks() as usize];
    for _ in 0..5 {
        let writes = (0..volume.blocks()).map(|_| {
            let block = rng.random_range(0..versions.len());
            versions[block] += 1;
            volume.client.write(block as u64 * BLOCK, stamped(block as u64, 1, versions[block]), false)
        });
        volume.wait(stream::iter(writes).buffer_unordered(32).try_collect::<()>()).unwrap();
        volume.flush().unwrap();
    }
    pool.kill();
    pool.up();
    pool.connect("vol").verify_each(|block| versions[block as usize]);
}
