//! The Rust library, in process and connected to `holdfast up`.

use holdfast::{Batch, Error, Volume};

use crate::support::{MIB, Pool};
use crate::{Commands, pattern, small};

fn in_process_and_connected(test: impl Fn(&holdfast::Pool, &Pool)) {
    let folder = Pool::new(&small("raid5", 3));
    test(&holdfast::Pool::open(folder.path("cluster.toml")).unwrap(), &folder);
    let folder = Pool::started(&small("raid5", 3));
    test(&holdfast::Pool::connect(folder.path("cluster.toml")).unwrap(), &folder);
}

fn read(volume: &Volume, offset: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0xAA; length as usize];
    volume.read_at(offset, &mut bytes).unwrap();
    bytes
}

#[test]
fn bytes_are_written_trimmed_and_snapshotted_at_any_address() {
    in_process_and_connected(|pool, folder| {
        pool.create_volume("data", 10 * MIB).unwrap();
        let (volume, data) = (pool.attach("data").unwrap(), pattern(1, 9 * MIB + 5));
        assert_eq!(volume.size(), Ok(10 * MIB));
        volume.write_at(3, &data).unwrap();
        volume.snapshot("whole").unwrap();
        volume.trim(5, 10_000).unwrap();
        volume.flush().unwrap();
        assert!(read(&volume, 3, 10_004) == [&data[..2], &[0; 10_000], &data[10_002..10_004]].concat());
        assert!(read(&pool.attach("data@whole").unwrap(), 3, data.len() as u64) == data);
        assert_eq!(folder.read("data --offset 3 --length 3"), [data[0], data[1], 0], "commands reach the pool");
    });
}

#[test]
fn mistakes_are_typed_errors_that_change_nothing() {
    in_process_and_connected(|pool, folder| {
        assert!(matches!(pool.attach("nope"), Err(Error::NotFound(_))));
        assert!(matches!(pool.create_volume("vm", MIB), Err(Error::Exists(_))));
        assert!(matches!(pool.create_volume("a b", MIB), Err(Error::Invalid(_))));
        assert!(matches!(pool.create_volume("big", 1 << 40), Err(Error::NoSpace(_))));
        assert!(matches!(holdfast::Pool::open(folder.path("cluster.toml")), Err(Error::Refused(_))));

        let (volume, size) = (pool.attach("vm").unwrap(), 4 * MIB);
        for (offset, length) in [(size - 1, 2), (u64::MAX, 1), (size + 1, 0), (0, size + 1)] {
            let (expected, mut bytes) = (Err(Error::OutOfRange { offset, length, size }), vec![1; length as usize]);
            assert_eq!(volume.write_at(offset, &bytes), expected);
            assert_eq!(volume.read_at(offset, &mut bytes), expected);
        }
        let mut batch = Batch::new();
        batch.write_at(0, b"half");
        let mut huge = batch.clone();
        batch.trim(size, 1);
        assert!(matches!(volume.apply(batch), Err(Error::OutOfRange { .. })));
        (0..2).for_each(|_| huge.write_at(0, &pattern(1, 3 * MIB)));
        assert!(matches!(volume.apply(huge), Err(Error::Invalid(_))));
        assert!(read(&volume, 0, size) == vec![0; size as usize]);

        volume.snapshot("s").unwrap();
        assert_eq!(pool.attach("vm@s").unwrap().write_at(0, b"x"), Err(Error::ReadOnly));
        volume.detach();
        assert_eq!(volume.flush(), Err(Error::Detached));

        let volume = pool.attach("vm").unwrap();
        folder.fails("snapshot rollback vm@s --yes", 1, &[&format!("pid {}", std::process::id())]);
        folder.ok("snapshot rollback vm@s --yes --force");
        assert_eq!(volume.write_at(0, b"x"), Err(Error::Detached));
        assert_eq!(volume.snapshot("t"), Err(Error::Detached));
    });
}

#[test]
fn no_reader_sees_half_a_batch() {
    in_process_and_connected(|pool, _| {
        let (writer, reader) = (pool.attach("vm").unwrap(), pool.attach("vm").unwrap());
        std::thread::scope(|scope| {
            let writing = scope.spawn(|| {
                for version in 1..=200 {
                    let mut batch = Batch::new();
                    [0, 99_999].into_iter().for_each(|offset| batch.write_at(offset, &[version]));
                    writer.apply(batch).unwrap();
                }
            });
            while !writing.is_finished() {
                let bytes = read(&reader, 0, 100_000);
                assert_eq!(bytes[0], bytes[99_999]);
            }
        });
        assert_eq!(read(&reader, 99_999, 1), [200]);
    });
}

#[test]
fn closing_flushes_and_releases_the_pool() {
    let mut folder = Pool::new(&small("mirror", 2));
    let topology = folder.path("cluster.toml");
    assert!(matches!(holdfast::Pool::open(folder.path("absent")), Err(Error::Topology(_))));
    assert!(matches!(holdfast::Pool::connect(&topology), Err(Error::NotRunning(_))));

    let pool = holdfast::Pool::open(&topology).unwrap();
    let volume = pool.attach("vm").unwrap();
    volume.write_at(0, b"kept").unwrap();
    folder.fails("up", 1, &["open elsewhere"]);
    pool.close().unwrap();
    assert_eq!(volume.flush(), Err(Error::Stopped));

    folder.up();
    let volume = holdfast::Pool::connect(&topology).unwrap().attach("vm").unwrap();
    assert_eq!(read(&volume, 0, 4), b"kept");
    folder.kill();
    assert_eq!(volume.flush(), Err(Error::Stopped));
}
