//! Members that the usual tools have partitioned or formatted.

use std::fs;

use crate::support::{MIB, Pool, Topology};
use crate::tool;

const EXT4_PARTITION: &str = "mkdir -p files; echo precious > files/file; \
                              mkfs.ext4 -qF -d files -E offset=1048576,nodiscard $0 16m";

fn stopped() -> Pool {
    let mut pool = Pool::started(&Topology::new("raid5").files(&[48; 3]).volume("vol", 16 * MIB));
    pool.connect("vol").fill(1);
    pool.stop();
    pool
}

#[test]
fn a_disk_that_has_been_given_another_use_is_left_as_it_is() {
    for script in [
        format!("echo 'label: gpt\n2048,32768' | sfdisk -q $0; {EXT4_PARTITION}"),
        format!("echo 'label: dos\n2048,32768' | sfdisk -q $0; {EXT4_PARTITION}"),
        format!("parted -s $0 mklabel gpt mkpart data 1MiB 17MiB; {EXT4_PARTITION}"),
        "mkfs.ext4 -qF -E nodiscard $0 32m".to_owned(),
        "mkswap -q $0".to_owned(),
    ] {
        let mut pool = stopped();
        tool(&pool, "sh", &["-ec", &script, "d1.img"]);
        let before = fs::read(pool.disk(1)).unwrap();
        pool.up();
        pool.connect("vol").verify(1);
        pool.connect("vol").fill(2);
        assert_eq!(pool.disk_status("d1")["state"], "missing", "{script}");
        pool.stop();
        assert!(fs::read(pool.disk(1)).unwrap() == before, "{script}");
    }
}

#[test]
fn an_empty_table_on_every_member_costs_no_pool() {
    let sfdisk = |label| format!("echo 'label: {label}' | sfdisk -q $0");
    for script in [sfdisk("gpt"), sfdisk("dos"), "sgdisk -o $0".to_owned(), "parted -s $0 mklabel gpt".to_owned()] {
        let mut pool = stopped();
        for disk in ["d0.img", "d1.img", "d2.img"] {
            tool(&pool, "sh", &["-ec", &script, disk]);
        }
        for _ in 0..2 {
            pool.up();
            pool.connect("vol").verify(1);
            pool.wait_for_health("healthy");
            pool.stop();
        }
    }
}
