//! Streams between two simulated pools, and what bad ones do.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use holdfast_cluster::{Access, Change, Cluster, DiskSpec, Layout, Options, Replicate};
use holdfast_device::sim::Rack;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::channel::{Channel, Mode};
use crate::message::{Encoding, Header, Message, Run};
use crate::{Job, Kind, Result, Wire, receive, send};

mod encrypted;

const MIB: u64 = 1 << 20;

#[derive(Default)]
struct Tape {
    bytes: Vec<u8>,
    position: usize,
}

impl Wire for Tape {
    async fn read(&mut self, length: usize) -> io::Result<Bytes> {
        assert!(length <= MIB as usize, "the memory for a frame is bounded");
        let (start, end) = (self.position, self.bytes.len().min(self.position + length));
        self.position = end;
        Ok(Bytes::copy_from_slice(&self.bytes[start..end]))
    }

    async fn write(&mut self, parts: Vec<Bytes>) -> io::Result<()> {
        self.bytes.extend(parts.concat());
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Pool(Cluster);

impl Pool {
    async fn new(seed: u64, disk_bytes: u64) -> Self {
        let disks = ["a", "b"].map(|name| DiskSpec { size: Some(disk_bytes), ..DiskSpec::new(name, name) });
        let options = Options { seed: Some(seed), ..Options::new("tank", Layout::Mirror { copies: 2 }, disks.into()) };
        Self(Cluster::start(options, Rc::new(Rack::new(seed))).await.unwrap())
    }

    async fn with_volume(size: u64) -> Self {
        let pool = Self::new(1, 64 * MIB).await;
        pool.0.change(Change::CreateVolume { name: "vm".into(), size, thin: true }).await.unwrap();
        pool
    }

    fn job(&self) -> Job<'_> {
        Job { cluster: &self.0, client: "test", encrypted_names: &[], show: &|_| {} }
    }

    async fn write(&self, offset: u64, data: Vec<u8>) {
        let volume = self.0.attach("vm", Access::Write, "test").await.unwrap();
        volume.write(offset, data.into(), false).await.unwrap();
    }

    async fn snapshot(&self, name: &str) {
        self.0.change(Change::CreateSnapshot { volume: "vm".into(), snapshot: name.into() }).await.unwrap();
    }

    async fn send(&self, snapshot: &str, base: Option<&str>) -> Vec<u8> {
        let mut tape = Tape::default();
        send(self.job(), snapshot, base, &mut tape).await.unwrap();
        tape.bytes
    }

    async fn receive(&self, stream: &[u8]) -> Result<Vec<String>> {
        receive(self.job(), "vm", &mut Tape { bytes: stream.to_vec(), position: 0 }).await
    }

    async fn contents(&self, name: &str) -> Vec<u8> {
        let volume = self.0.attach(name, Access::Read, "test").await.unwrap();
        volume.read(0, volume.size() as usize).await.unwrap().concat()
    }

    async fn snapshots(&self) -> Vec<String> {
        self.0.status().await.unwrap().volumes.into_iter().flat_map(|volume| volume.snapshots).collect()
    }
}

fn simulate(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, test);
}

fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    ChaCha8Rng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

/// A sender with snapshots `a` and `b`, a receiver that has `a`, and the increment.
async fn pair() -> (Pool, Pool, Vec<u8>) {
    let (source, target) = (Pool::with_volume(MIB).await, Pool::new(2, 32 * MIB).await);
    source.write(0, noise(1, 64 << 10)).await;
    source.snapshot("a").await;
    source.write(8192, [noise(2, 8192), vec![0; 8192], vec![7; 8192]].concat()).await;
    source.snapshot("b").await;
    target.receive(&source.send("vm@a", None).await).await.unwrap();
    let increment = source.send("vm@b", Some("vm@a")).await;
    (source, target, increment)
}

async fn frames(stream: &[u8]) -> Vec<(Message, Bytes)> {
    let (tape, mut frames) = (&mut Tape { bytes: stream.to_vec(), position: 0 }, Vec::new());
    let mut channel = Channel::new(tape, Mode::Stream);
    while let Some(frame) = channel.read_frame().await.unwrap() {
        frames.push(frame);
    }
    frames
}

async fn sealed(frames: &[(Message, Bytes)]) -> Vec<u8> {
    let mut tape = Tape::default();
    let mut channel = Channel::new(&mut tape, Mode::Stream);
    for (message, body) in frames {
        channel.write_frame(message, body.clone()).await.unwrap();
    }
    tape.bytes
}

#[test]
fn holes_and_repeated_bytes_take_almost_no_room_in_a_stream() {
    simulate(async {
        let (source, target) = (Pool::with_volume(1 << 40).await, Pool::new(2, 32 * MIB).await);
        source.write(1 << 39, vec![7; 4 << 20]).await;
        source.snapshot("a").await;
        let stream = source.send("vm@a", None).await;
        assert!(stream.len() < 32 << 10, "{}", stream.len());
        target.receive(&stream).await.unwrap();
        assert_eq!(target.0.status().await.unwrap().used_bytes, 4 * MIB);
    });
}

#[test]
fn a_stream_that_is_cut_or_damaged_anywhere_adds_no_snapshot_and_the_whole_one_then_does() {
    simulate(async {
        let (source, target, stream) = pair().await;
        let places = (0..140).chain((140..stream.len()).step_by(997)).chain(stream.len() - 40..stream.len());
        for at in places {
            assert_eq!(target.receive(&stream[..at]).await.unwrap_err().kind, Kind::Cut, "cut at {at}");
            let mut damaged = stream.clone();
            damaged[at] ^= 0x10;
            let error = target.receive(&damaged).await.unwrap_err();
            assert!(matches!(error.kind, Kind::Cut | Kind::Damaged), "damaged at {at}: {error}");
        }
        assert_eq!(target.snapshots().await, ["a"]);
        assert!(target.contents("vm").await == source.contents("vm@a").await);
        target.receive(&stream).await.unwrap();
        assert!(target.contents("vm").await == source.contents("vm@b").await);
    });
}

#[test]
fn a_newer_stream_says_to_upgrade() {
    simulate(async {
        let (_source, target, mut stream) = pair().await;
        stream[8] = 2;
        assert!(target.receive(&stream).await.unwrap_err().message.contains("version 2"));
    });
}

#[test]
fn a_stream_that_leaves_out_a_trim_is_caught_by_the_digest() {
    simulate(async {
        let (_source, target, stream) = pair().await;
        let mut frames = frames(&stream).await;
        let Message::Data { runs, .. } = &mut frames[1].0 else { panic!("{frames:?}") };
        assert!(runs[1].zero);
        runs[2].skipped += runs[1].blocks;
        runs.remove(1);
        assert_eq!(target.receive(&sealed(&frames).await).await.unwrap_err().kind, Kind::Mismatch);
        assert_eq!(target.0.status().await.unwrap().volumes[0].receiving, None);
        target.receive(&stream).await.unwrap();
    });
}

/// Changes a field to a value at some limit, as someone would who knows the format.
fn forge(frames: &mut Vec<(Message, Bytes)>, rng: &mut ChaCha8Rng) {
    let numbers = [0, 1, 2, 255, 256, 512, 4096, 1 << 20, 1 << 38, 1 << 50, 1 << 52, u64::MAX - 1, u64::MAX];
    let (number, at) = (numbers[rng.random_range(0..numbers.len())], rng.random_range(0..frames.len()));
    match (&mut frames[at], rng.random_range(0..8)) {
        (_, 0) => frames.insert(rng.random_range(0..frames.len()), frames[at].clone()),
        ((Message::Begin(Header { size_bytes: field, .. }), _), 1 | 2)
        | ((Message::Begin(Header { first_block: field, .. }), _), 3)
        | ((Message::Begin(Header { data_bytes: field, .. }), _), 4)
        | ((Message::End { digest: field }, _), _) => *field = number,
        ((Message::Begin(header), _), 5) => {
            header.snapshot.name = ["", "a@b", "\x1b[2J", "a"][number as usize % 4].into()
        }
        ((Message::Begin(header), _), _) => header.base = None,
        ((Message::Data { runs, .. }, _), 1 | 2) => runs[0].skipped = number,
        ((Message::Data { runs, .. }, _), 3 | 4) => runs.push(Run { skipped: 0, blocks: number, zero: rng.random() }),
        ((Message::Data { encoding, .. }, _), 5) => {
            *encoding =
                [Encoding::Plain, Encoding::Lz4, Encoding::Sealed(vec![1; 128].into())][number as usize % 3].clone()
        }
        ((_, body), _) => *body = noise(number, number % 30_000).into(),
    }
}

#[test]
fn a_forged_stream_gives_the_right_snapshot_or_none() {
    simulate(async {
        let (source, mut refused) = (pair().await.0, 0);
        let right = [source.contents("vm@a").await, source.contents("vm@b").await];
        for seed in 0..150 {
            let ((_source, target, stream), rng) = (pair().await, &mut ChaCha8Rng::seed_from_u64(seed));
            let mut frames = frames(&stream).await;
            (0..rng.random_range(1..3)).for_each(|_| forge(&mut frames, rng));
            refused += u32::from(target.receive(&sealed(&frames).await).await.is_err());
            for (name, right) in target.snapshots().await.iter().zip(&right) {
                let volume = target.0.attach(&format!("vm@{name}"), Access::Read, "test").await.unwrap();
                let length = volume.size().min(MIB) as usize;
                assert!(volume.read(0, length).await.unwrap().concat() == right[..length], "seed {seed}");
            }
            assert_eq!(target.0.stats().await.unwrap().recoveries, 0, "seed {seed}");
        }
        assert!(refused > 100, "{refused}");
    });
}

#[test]
fn a_full_target_says_how_much_is_missing_and_keeps_nothing() {
    simulate(async {
        let (source, target) = (Pool::with_volume(32 * MIB).await, Pool::new(2, 16 * MIB).await);
        source.write(0, noise(1, 24 * MIB)).await;
        source.snapshot("a").await;
        let missing = 24 * MIB - target.0.status().await.unwrap().available_bytes;
        let error = target.receive(&source.send("vm@a", None).await).await.unwrap_err();
        assert!(error.kind == Kind::NoSpace && error.message.contains(&format!("({missing} bytes)")), "{error}");
        assert_eq!(target.0.status().await.unwrap().volumes, []);
    });
}

#[test]
fn promoting_drops_a_partial_receive() {
    simulate(async {
        let (source, target, stream) = pair().await;
        target.receive(&stream[..stream.len() - 1]).await.unwrap_err();
        target.0.settle().await.unwrap();
        assert!(target.0.status().await.unwrap().volumes[0].receiving.as_ref().unwrap().done_bytes > 0);
        target
            .0
            .change(Change::Replicate { volume: "vm".into(), step: Replicate::Promote { force: false } })
            .await
            .unwrap();
        assert!(target.contents("vm").await == source.contents("vm@a").await);
        assert_eq!(target.receive(&stream).await.unwrap_err().kind, Kind::Refused);
        assert_eq!(target.0.audit().await.unwrap(), [""; 0]);
    });
}
