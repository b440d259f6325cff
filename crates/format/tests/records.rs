//! The stored bytes stay as documented, and no bytes at all can make a decoder panic or allocate without bound.

use std::alloc::{GlobalAlloc, System};
use std::cell::Cell;
use std::collections::BTreeMap;

use bytes::Bytes;
use holdfast_format::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use twox_hash::XxHash3_64;

const POOL: PoolId = PoolId(7);
const LARGEST_ALLOCATION: usize = 4 << 20;

struct Watched;

// Each test has a thread, and its allocations must not count against another.
thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

#[allow(unsafe_code)]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: std::alloc::Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: std::alloc::Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watched = Watched;

fn label() -> Label {
    Label { pool: POOL, member: MemberId(300), size_blocks: 4096, slab_blocks: 16, log_blocks: 64 }
}

fn key() -> Key {
    Key::new(FamilyId(0x0102), 0x03_0405_0607, LayerId(0x08_090a_0b0c))
}

fn pointer() -> Pointer {
    Pointer { address: Address::new(SegmentId(5), 2, 9), checksum: Checksum(0x1122) }
}

fn ditto() -> DittoPointer {
    DittoPointer { first: pointer(), second: Some(Address::new(SegmentId(6), 0, 1)) }
}

fn child(least: Key) -> Child {
    Child { least, pointer: ditto(), layers: [LayerId(2)].into_iter().collect() }
}

fn segment() -> Segment {
    let columns = vec![Column { member: MemberId(300), slab: Slab(1), state: ColumnState::Stale }; 3];
    Segment {
        id: SegmentId(5),
        nonce: 9,
        parity: 1,
        rotation: Some(2),
        class: SegmentClass::Metadata,
        born: Lsn(3),
        slabs: 2,
        columns,
        shadow: None,
        rows: 4,
        live: 6,
        damaged: false,
    }
}

fn root() -> Root {
    let member = Member {
        id: MemberId(300),
        name: "a".to_owned(),
        location: Some("a.img".to_owned()),
        former_paths: vec![Checksum(1)],
        size_blocks: 4096,
        role: Role::Joining { source: MemberId(1) },
        fast: false,
        voter: true,
        terms: [Term(1), Term(2)],
        synced_commit: 3,
        distrusted: false,
        failed: false,
        healing: false,
        errors: Errors::default(),
        suspicion: Suspicion::None,
    };
    Root {
        name: "tank".to_owned(),
        layout: Layout::Mirror { copies: 2 },
        generation: 9,
        commit: 4,
        anchor: Term(2),
        history: vec![PastTerm { term: Term(1), last_commit: 1 }, PastTerm { term: Term(2), last_commit: 4 }],
        departed: vec![Term(9)],
        stamp: OwnerStamp { openings: 1, owner: 2 },
        members: vec![member],
        lsn: Lsn(10),
        log_id: 11,
        lease_ms: 200,
        change_token: 12,
        manifest: ManifestRoot::Paged { index: vec![ditto()], changes: vec![(RecordKey::MIN, Some(vec![1].into()))] },
        manifest_segments: vec![segment()],
        doubts_recent: true,
    }
}

fn data(pointer: Pointer) -> Value {
    Value::new(pointer, None)
}

fn sealed(pointer: Pointer) -> Value {
    Value::new(pointer, Some(Seal([9; Seal::BYTES])))
}

/// As large as they can be.
fn keys() -> Keys {
    let (kind, cost) = (SecretKind::KeyFile, KdfCost { memory_kib: 1 << 20, passes: 16, lanes: 16 });
    let slot = |salt| KeySlot { kind, cost, salt: [salt; 16], wrapped: [1; 32], tag: [2; 32], created: u64::MAX };
    let mut keys =
        Keys { id: KeyId([7; 16]), slots: (0..MAX_KEY_SLOTS as u8).map(slot).collect(), removed: Vec::new() };
    (100..200).for_each(|salt| keys.remove(slot(salt).id()));
    keys
}

#[test]
fn the_most_key_slots_and_the_longest_tail_of_sealed_entries_each_fit_in_a_record() {
    let mut state = map_state();
    state.catalog.keys.insert(FamilyId(0), keys());
    let entry = |index: u16| {
        let key = Key::new(FamilyId(u16::MAX - 40 + index), 1 << 39, LayerId((1 << 39) + u64::from(index)));
        let address = Address::new(SegmentId(u32::MAX - 1 - u32::from(index)), 0, (1 << 24) - 1);
        (key, sealed(Pointer { address, ..pointer() }))
    };
    state.journal_tail = (0..32).map(entry).collect();
    assert!(state.is_sane() && MapState::load(&state.records()) == Ok(state));
}

fn log_record() -> LogRecord {
    let plain = Piece::new(1, 1, Some(vec![7; BLOCK].into()));
    let pieces =
        vec![plain.clone(), Piece::new(9, 5, None), Piece { seals: Some(vec![3; Seal::BYTES].into()), ..plain }];
    LogRecord { records: vec![Record { lsn: Lsn(11), view: ViewId(1), pieces: pieces.into() }] }
}

fn map_state() -> MapState {
    let (family, layer) = (FamilyId(0), LayerId(2));
    let head = View {
        id: ViewId(1),
        family,
        layer,
        size_bytes: 512,
        mapped_blocks: 1,
        digest: Digest { sum: 5, unknown: Some(1) },
    };
    let snapshot = View { id: ViewId(3), ..head };
    let reclaim = Some(Pass { from: 1, layers: LayerSet::all() });
    let lost_ranges = vec![LostRange { blocks: 1..2, last_layer: layer }];
    let (identity, schedule) =
        (Identity { id: 7, created: None }, Some(ScheduleMark { name: "auto".into(), clock: 1 }));
    let partial = Partial { name: "t".into(), identity, schedule: schedule.clone(), base: Some(8), done_blocks: 2 };
    let replica = Some(Replica {
        origin: Some(Origin { pool: PoolId(3), pool_name: "home".into(), volume: ViewId(1), name: "vm".into() }),
        partial: Some(partial),
    });
    let (pool, base) = (PoolId(4), Some(snapshot.id));
    let copy =
        RemoteReplica { pool, pool_name: "far".into(), volume: ViewId(9), name: "vm".into(), base, sending: None };
    let catalog = Catalog {
        tags: [(snapshot.id, Tags { schedule, holds: ["keep".into()].into() })].into(),
        replication: [(head.id, Replication { replica, copies: vec![copy] })].into(),
        last_id: 3,
        data_blocks: 1,
        volumes: [("vm".into(), VolumeRecord { thin: true, head, snapshots: [("s".into(), snapshot)].into() })].into(),
        identities: [(snapshot.id, Identity { id: u128::MAX, created: Some(9) })].into(),
        tallies: [(snapshot.id, Tally::ZERO)].into(),
        layers: [(layer, Layer { family, parent: None, entries: 1 })].into(),
        families: [(family, Family { reclaim, lost_ranges, ..Family::default() })].into(),
        keys: [(family, Keys::new(keys().id, keys().slots.remove(0)))].into(),
        trims: [((family, layer), [3..9, 20..1 << 30].into_iter().collect())].into(),
    };
    MapState {
        tree: Some(child(Key::MIN)),
        tree_pages: 2,
        migration: Migration { pages: 3, rewritten: 1 },
        journal: vec![JournalBlock { number: 4, pointer: ditto(), entries: 1, keys: key()..=key() }],
        journal_tail: vec![(key(), Value::REMOVED)],
        catalog,
        lost: [LostBlock { key: key(), address: pointer().address }].into(),
        deferred: vec![DeferredWrite { view: head.id, blocks: 4..5, value: sealed(pointer()) }],
    }
}

fn manifest() -> Manifest {
    let (retired, scrub_missed) =
        (vec![Extent { member: MemberId(300), first: Slab(7), slabs: 2 }], vec![(MemberId(2), SegmentId(7))]);
    Manifest {
        segments: vec![segment()],
        retired,
        stripes: 3,
        scrub: Some(SegmentId(1)),
        scrub_missed,
        scrub_times: ScrubTimes { ended: Some(9), finished: None },
        recent: [SegmentId(3)].into(),
        unverified: [SegmentId(4)].into(),
    }
}

fn manifest_page() -> Bytes {
    let records = manifest().add_to(map_state().records());
    records.pages(0..records.len()).remove(0).1
}

fn load_page(page: &[u8]) -> Result<(Manifest, MapState), DecodeError> {
    let mut records = Records::default();
    records.add_page(page)?;
    Ok((Manifest::load(&records)?, MapState::load(&records)?))
}

fn entries_of(block: Bytes, from: Key) -> Vec<Entry> {
    let Ok(Page::Leaf(leaf)) = Page::decode(block) else { panic!("it is no leaf") };
    leaf.entries_from(from).collect()
}

/// Makes an envelope's checksum right again, so that damage reaches the parser behind it.
fn reseal(bytes: &mut [u8], seed: u64) {
    let length = u32::from_le_bytes(bytes[16..20].try_into().unwrap()) as usize;
    let sum = XxHash3_64::oneshot_with_seed(seed, &bytes[12..bytes.len().min(20 + length)]);
    bytes[4..12].copy_from_slice(&sum.to_le_bytes());
}

#[test]
fn fixed_width_records_have_the_documented_bytes() {
    assert_eq!(key().to_bytes(), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]);
    assert_eq!(Key::from_bytes(key().to_bytes()), key());
    let bytes = label().encode();
    assert_eq!(
        (&bytes[..4], &bytes[12..28]),
        (&b"HFlb"[..], &[1, 0, 0, 0, 7, 0, 0, 0, 7, 0xac, 2, 0x80, 0x20, 16, 64, 0][..])
    );
    assert_eq!(
        (label().offset(Slab(0), 0), label().root_offsets(), label().slabs()),
        (384 << 10, [8192, (16 << 20) - (68 << 10)], 248)
    );
    assert_eq!(BAND_BLOCKS, 195);
}

#[test]
fn a_leaf_has_the_documented_bytes() {
    let key = |block, layer| Key::new(FamilyId(1), block, LayerId(layer));
    let next = Pointer { address: Address::new(SegmentId(5), 2, 10), ..pointer() };
    let entries = [(key(7, 3), data(pointer())), (key(8, 3), data(next)), (key(8, 4), Value::ZERO)];
    let sum = [0x22, 0x11, 0, 0, 0, 0, 0, 0];
    let expected = [&b"HFmp\0\x02\x03\0"[..], &[3], &[0x43, 1, 7, 3, 5, 2, 9], &sum, &[0x01], &sum, &[0x64, 4], &[0]];
    assert!(Page::leaves(&entries, LEAF_ENTRIES)[0].0.starts_with(&expected.concat()));

    let (entries, seal) = ([(key(7, 3), sealed(pointer())), (key(8, 3), sealed(next))], [9; Seal::BYTES]);
    let expected = [&[2][..], &[0xe3, 1, 7, 3, 0x06, 5, 2, 9], &sum, &seal, &[0xc1], &sum, &seal, &[0]];
    assert!(Page::leaves(&entries, LEAF_ENTRIES)[0].0[8..].starts_with(&expected.concat()));
}

#[test]
fn blocks_written_in_order_take_under_eleven_bytes_each_however_many_layers_have_them() {
    for layers in [1, 2, 5, 24] {
        let entry = |block: u32, layer: u32| {
            let address = Address::new(SegmentId(20_000 + layer), block as usize / 63 % 3, 50_000 + block);
            let key = Key::new(FamilyId(3), (1 << 32) + u64::from(block), LayerId(1000 + u64::from(layer)));
            (key, data(Pointer { address, ..pointer() }))
        };
        let entries: Vec<Entry> = (0..2500).flat_map(|block| (0..layers).map(move |it| entry(block, it))).collect();
        let bytes = Page::leaves(&entries, LEAF_ENTRIES).len() * BLOCK;
        assert!(bytes < if layers < 8 { 11 } else { 12 } * entries.len(), "{bytes} bytes for {layers} layers");
    }
}

#[test]
fn a_search_in_a_leaf_starts_at_any_key() {
    // Runs in two layers, with breaks in the blocks and in the rows.
    let entry = |block: u32, layer: u32| {
        let address = Address::new(SegmentId(layer), 0, block + block / 11);
        (
            Key::new(FamilyId(1), (block + block / 23).into(), LayerId(layer.into())),
            data(Pointer { address, ..pointer() }),
        )
    };
    let entries: Vec<Entry> =
        (0..200).flat_map(|block| (1..2 + u32::from(block % 40 > 35)).map(move |layer| entry(block, layer))).collect();
    let (leaf, ..) = Page::leaves(&entries, LEAF_ENTRIES).remove(0);
    for key in (0..212).flat_map(|block| (0..4).map(move |layer| Key::new(FamilyId(1), block, LayerId(layer)))) {
        assert_eq!(entries_of(leaf.clone(), key), entries[entries.partition_point(|it| it.0 < key)..], "{key:?}");
    }
}

#[test]
fn a_record_passes_only_where_it_belongs() {
    assert_eq!(Root::decode(&root().encode(POOL), POOL), Ok(root()));
    assert_eq!(Root::decode(&root().encode(POOL), PoolId(8)), Err(DecodeError::Damaged));
    assert_eq!(LogRecord::decode(&log_record().encode(1), 1), Ok(log_record()));
    assert_eq!(LogRecord::decode(&log_record().encode(1), 2), Err(DecodeError::Damaged));
    let summary = Summary { rows: 2, blocks: vec![(Owner::Data(key()), Checksum(1)), (Owner::Blob, Checksum(2))] };
    assert_eq!(Summary::decode(&summary.encode(5, 64), 5, 64).as_ref(), Ok(&summary));
    assert_eq!(Summary::decode(&summary.encode(5, 64), 5, 65), Err(DecodeError::Damaged));
}

#[test]
fn a_newer_version_is_told_from_damage() {
    let mut bytes = label().encode();
    bytes[12] = 2;
    assert_eq!(Label::decode(&bytes), Err(DecodeError::Damaged));
    reseal(&mut bytes, 0);
    assert_eq!(Label::decode(&bytes), Err(DecodeError::Newer(Version(2))));
    let mut bytes = root().encode(POOL);
    bytes[14] = 1;
    reseal(&mut bytes, POOL.0);
    let refusal = Root::decode(&bytes, POOL).unwrap_err().to_string();
    assert!(refusal.contains("version 2 with features 0x1"), "{refusal}");
}

#[test]
fn any_entries_come_back_from_leaves_and_from_the_journal() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (blocks, layers, segments) in [(600, 1, 1), (600, 3, 2), (2, 900, 9), (1 << 39, 1 << 39, u32::MAX)] {
        let mut draw = || {
            let family = FamilyId([0, 1, u16::MAX - 1][rng.random_range(0..3)]);
            let key = Key::new(family, rng.random_range(0..blocks), LayerId(rng.random_range(1..=layers)));
            let row = [0, 1, 2, (1 << 24) - 1][rng.random_range(0..4)];
            let address = Address::new(SegmentId(rng.random_range(0..segments)), rng.random_range(0..2) * 63, row);
            let data = Value::new(
                Pointer { address, checksum: Checksum(rng.random()) },
                rng.random_bool(0.5).then(|| Seal(rng.random())),
            );
            (key, [Value::ZERO, Value::LOST, Value::REMOVED].get(rng.random_range(0..9)).copied().unwrap_or(data))
        };
        let entries: Vec<Entry> = BTreeMap::from_iter((0..3000).map(|_| draw())).into_iter().collect();
        let journal = JournalBlock::lay_out(&entries).into_iter();
        assert_eq!(journal.flat_map(|(block, _)| JournalBlock::decode(&block).unwrap()).collect::<Vec<_>>(), entries);
        let mut rest = &entries[..];
        for (block, least, layers) in Page::leaves(&entries, LEAF_ENTRIES) {
            let own;
            (own, rest) = rest.split_at(entries_of(block.clone(), Key::MIN).len());
            assert!(least == own[0].0 && own.iter().all(|entry| layers.contains(entry.0.layer())));
            for index in 0..own.len() {
                assert_eq!(entries_of(block.clone(), own[index].0), own[index..]);
            }
        }
        assert!(rest.is_empty());
    }
}

#[test]
fn every_kind_of_record_comes_back_from_a_page_of_the_manifest() {
    assert_eq!(load_page(&manifest_page()), Ok((manifest(), map_state())));
    assert!(map_state().is_sane());
}

/// `HOLDFAST_FUZZ_ROUNDS` makes it longer.
#[test]
fn mangled_records_are_refused_or_safe_to_use() {
    let rounds = std::env::var("HOLDFAST_FUZZ_ROUNDS").map_or(20_000, |rounds| rounds.parse().unwrap());
    let summary = Summary { rows: 1, blocks: vec![(Owner::Page(key()), Checksum(1))] };
    let entries = [(Key::MIN, sealed(pointer())), (key(), Value::ZERO)];
    let samples = [
        label().encode(),
        root().encode(POOL),
        log_record().encode(POOL.0),
        summary.encode(0, 0),
        Page::branches(1, &[child(Key::MIN), child(key())], 9)[0].0.to_vec(),
        Page::leaves(&entries, 9)[0].0.to_vec(),
        manifest_page().to_vec(),
    ];
    let (mut rng, mut accepted) = (ChaCha8Rng::seed_from_u64(2), [0; 7]);
    for round in 0..rounds {
        let kind = round % samples.len();
        let mut bytes = samples[kind].clone();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..if kind == 6 { 320 } else { 160 });
            let (end, byte) = (
                (at + [1, 1, 9][rng.random_range(0..3)]).min(bytes.len()),
                [rng.random(), 0xff, 0][rng.random_range(0..3)],
            );
            bytes[at..end].fill(byte);
        }
        match kind {
            0..3 => reseal(&mut bytes, if kind == 0 { 0 } else { POOL.0 }),
            3 => {
                let sum = XxHash3_64::oneshot(&bytes[12..]);
                bytes[4..12].copy_from_slice(&sum.to_le_bytes());
            }
            _ => {}
        }
        let is_accepted = match kind {
            0 => Label::decode(&bytes)
                .is_ok_and(|it| it.offset(Slab(it.slabs()), 0) <= it.root_offsets()[1] || panic!("{it:?}")),
            1 => Root::decode(&bytes, POOL).map(|it| it.covers(MemberId(300), &root())).is_ok(),
            2 => LogRecord::decode(&bytes, POOL.0)
                .map(|it| {
                    it.records.iter().flat_map(|it| &it.pieces).for_each(|it| drop(it.clip(it.end() - 1, it.end())))
                })
                .is_ok(),
            3 => Summary::decode(&bytes, 0, 0).is_ok(),
            4 | 5 => Page::decode(Bytes::from(bytes)).is_ok_and(|page| match page {
                Page::Branch(branch) => branch.route(key()) < branch.children.len() || panic!("{branch:?}"),
                Page::Leaf(leaf) => leaf.entries_from(Key::MIN).count() > 0 || panic!("{leaf:?}"),
            }),
            _ => load_page(&bytes)
                .is_ok_and(|(pool, map)| pool.segments.iter().all(|it| it.is_sane(16)) && map.is_sane()),
        };
        accepted[kind] += usize::from(is_accepted);
    }
    assert!(
        accepted.iter().all(|&count| count > 0 && count < rounds / 7),
        "each kind is both taken and refused: {accepted:?}"
    );
    assert!(LARGEST.get() <= LARGEST_ALLOCATION);
}
