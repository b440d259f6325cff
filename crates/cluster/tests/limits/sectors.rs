//! Disks whose sectors are longer than a block.

use holdfast_cluster::{Change, Options};
use holdfast_device::sim::Medium;

use crate::{MIB, MIRROR, disk, options, simulate, try_start};

#[test]
fn a_disk_with_long_sectors_joins_only_by_force_and_status_goes_on_saying_so() {
    simulate(async |rack| {
        for name in ["b", "c"] {
            rack.insert(name, Medium::new(32 * MIB));
            rack.set_sector_bytes(name, 16_384);
        }
        let refusal = try_start(&rack, options(MIRROR, &["a", "b"])).await.err().unwrap();
        assert!(refusal.to_string().contains("sectors of 16384 bytes"), "{refusal}");
        let forced = try_start(&rack, Options { force: true, ..options(MIRROR, &["a", "b"]) }).await.unwrap();
        forced.shutdown().await.unwrap();

        let cluster = try_start(&rack, options(MIRROR, &["a", "b"])).await.unwrap();
        assert!(cluster.status().await.unwrap().notes[0].contains("`b` has sectors of 16384 bytes"));
        assert!(cluster.change(Change::AddDisk { disk: disk("c", "c"), overwrite: false }).await.is_err());
    });
}
