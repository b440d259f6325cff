//! Block devices as members: shared between hosts, renumbered, unplugged, trimmed, or with long sectors.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use holdfast_device::host::HostProvider;
use holdfast_device::{Mode, Op, Provider};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::kernel::{FileSystem, Loop, sparse_file};
use crate::support::{MIB, Pool, Topology, eventually, text};
use crate::tool;

fn files(count: usize) -> (TempDir, Vec<PathBuf>) {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<PathBuf> = (0..count).map(|index| folder.path().join(index.to_string())).collect();
    paths.iter().for_each(|path| sparse_file(path, 128));
    (folder, paths)
}

fn loops(files: &[PathBuf]) -> Vec<Loop> {
    files.iter().map(|file| Loop::over(file, &[])).collect()
}

fn topology(layout: &str, devices: &[Loop]) -> Topology {
    Topology::new(layout).members(devices.iter().map(|device| device.0.clone())).volume("vol", 32 * MIB)
}

#[test]
fn a_frozen_owner_on_another_host_writes_nothing_when_it_thaws() {
    let (_folder, files) = files(3);
    let (here, there) = (loops(&files), loops(&files));
    let mut frozen = Pool::started(&topology("raid5", &here));
    let volume = frozen.connect("vol");
    volume.fill(1);
    frozen.server().signal(Signal::STOP);

    let mut successor = Pool::started(&topology("raid5", &there));
    successor.connect("vol").fill(2);
    successor.stop();
    let contents = || files.iter().map(|file| fs::read(file).unwrap()).collect::<Vec<_>>();
    let before = contents();

    frozen.server().signal(Signal::CONT);
    assert!(volume.write(0, 1024, 3).and_then(|()| volume.flush()).is_err());
    frozen.kill();
    assert!(contents() == before, "the process wrote to the disks after it was thawed");
    successor.up();
    successor.connect("vol").verify(2);
}

#[tokio::test]
async fn no_write_to_a_device_waits_in_this_hosts_cache() {
    let (folder, files) = files(1);
    let devices = loops(&files);
    let device = HostProvider::new(folder.path()).open(&devices[0].0, Mode::Write).await.unwrap();
    let buffers = vec![vec![7; 4096].into()];
    device.submit(Op::Write { offset: 0, buffers, durable: false, uncached: false }).await.unwrap();
    assert!(fs::read(&files[0]).unwrap()[..4096] == [7; 4096]);
}

#[test]
fn a_path_that_leads_to_a_mounted_disk_is_only_missing() {
    let other = FileSystem::new("ext4", 32);
    let mut pool = Pool::started(&Topology::new("mirror").files(&[32; 2]).volume("vol", MIB));
    pool.connect("vol").fill(1);
    pool.stop();
    fs::remove_file(pool.disk(1)).and(symlink(&other.device.as_ref().unwrap().0, pool.disk(1))).unwrap();
    pool.up();
    pool.connect("vol").verify(1);
    assert_eq!(pool.disk_status("d1")["detail"], "it is mounted, or held by md or LVM");
}

#[test]
fn devices_that_another_process_has_open_are_not_taken_for_mounted_ones() {
    let (_folder, files) = files(2);
    let devices = loops(&files);
    let _first = Pool::started(&topology("mirror", &devices));
    let refusal = text(&Pool::new(&topology("mirror", &devices)).try_up(&[]).expect_err("it opened twice"));
    assert!(refusal.contains("open elsewhere"), "{refusal}");
}

#[test]
fn a_device_that_loses_its_size_is_missing_and_no_full_host() {
    let (_folder, files) = files(2);
    let devices = loops(&files);
    let pool = Pool::started(&topology("mirror", &devices));
    File::options().write(true).open(&files[1]).unwrap().set_len(0).unwrap();
    tool(&pool, "losetup", &["--set-capacity", &devices[1].0]);
    pool.connect("vol").fill(1);
    assert!(pool.log().contains("unplugged") && !pool.log().contains("no space"), "{}", pool.log());
    assert_eq!(pool.status()["health"], "degraded");
}

#[test]
fn freed_slabs_of_a_device_are_discarded() {
    let (_folder, files) = files(2);
    let devices = loops(&files);
    let pool = Pool::started(&topology("mirror", &devices));
    let (volume, taken) = (pool.connect("vol"), || files[0].metadata().unwrap().blocks() * 512);
    volume.fill(1);
    assert!(taken() >= 32 * MIB);
    volume.wait(volume.client.trim(0, 32 << 20)).and(volume.flush()).unwrap();
    assert!(eventually(|| taken() < 8 * MIB), "{} bytes are left", taken());
}
