//! The stored bytes stay as documented, and no bytes at all can make a decoder panic or allocate without bound.

use std::alloc::{GlobalAlloc, System};
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use holdfast_format::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use twox_hash::XxHash3_64;

const POOL: PoolId = PoolId(7);
const LARGEST_ALLOCATION: usize = 4 << 20;

struct Watched(AtomicUsize);

#[allow(unsafe_code)]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: std::alloc::Layout) -> *mut u8 {
        self.0.fetch_max(layout.size(), Ordering::Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: std::alloc::Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static LARGEST: Watched = Watched(AtomicUsize::new(0));

fn label() -> Label {
    Label { pool: POOL, member: MemberId(300), size_blocks: 4096, slab_blocks: 16, log_blocks: 64 }
}

fn key() -> Key {
    Key::new(FamilyId(0x0102), 0x03_0405_0607, LayerId(0x08_090a_0b0c))
}

fn pointer() -> Pointer {
    Pointer { address: Address::new(SegmentId(5), 2, 9), checksum: Checksum(0x1122) }
}

fn segment() -> Segment {
    let columns = vec![Column { member: MemberId(300), slab: Slab(1), state: ColumnState::Stale }; 3];
    Segment {
        id: SegmentId(5),
        nonce: 9,
        parity: 1,
        rotation: Some(2),
        is_metadata: true,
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
        change_token: 12,
        manifest: Some(Blob { length: 100, top: pointer() }),
        format: 1,
        manifest_segments: vec![segment()],
    }
}

fn log_record() -> LogRecord {
    let pieces =
        vec![Piece { block: 1, count: 1, data: Some(vec![7; BLOCK].into()) }, Piece { block: 9, count: 5, data: None }];
    LogRecord { records: vec![Record { lsn: Lsn(11), view: ViewId(1), pieces: pieces.into() }] }
}

fn map_state() -> MapState {
    let mut state =
        MapState { tree: Some(pointer()), journal: vec![Blob { length: 28, top: pointer() }], ..Default::default() };
    let head = View { id: ViewId(1), family: FamilyId(0), layer: LayerId(2), size_bytes: 512, mapped_blocks: 1 };
    state
        .catalog
        .volumes
        .insert("vm".to_owned(), VolumeRecord { thin: true, head, snapshots: [("s".to_owned(), head)].into() });
    state.catalog.layers.insert(head.layer, Layer { family: head.family, parent: None, entries: 1 });
    state.catalog.families.insert(
        head.family,
        Family {
            reclaim_from: Some(1),
            reclaim_again: true,
            lost_ranges: vec![LostRange { blocks: 1..2, last_layer: head.layer }],
        },
    );
    state.lost.insert(LostBlock { key: key(), address: pointer().address });
    state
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
    assert_eq!(pointer().to_bytes(), [9, 0, 0, 2, 5, 0, 0, 0, 0x22, 0x11, 0, 0, 0, 0, 0, 0]);
    let bytes = label().encode();
    assert_eq!(
        (&bytes[..4], &bytes[12..28]),
        (&b"HFlb"[..], &[1, 0, 0, 0, 7, 0, 0, 0, 7, 0xac, 2, 0x80, 0x20, 16, 64, 0][..])
    );
    assert_eq!(
        (label().offset(Slab(0), 0), label().root_offsets(), label().slabs()),
        (384 << 10, [8192, (16 << 20) - (68 << 10)], 248)
    );
    assert_eq!(Page::new(1, &[(key(), pointer().into())]).bytes()[..9], *b"HFmp\x01\0\x01\0\x01");
    assert_eq!((PAGE_ENTRIES, BAND_BLOCKS), (146, 195));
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
    assert_eq!(Label::decode(&bytes), Err(DecodeError::Newer(2)));
}

#[test]
fn ranks_agree_with_a_plain_count() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for spread in [1, 2, 1000] {
        let mut draw = || {
            Key::new(
                FamilyId(rng.random_range(0..2)),
                rng.random_range(0..100 * spread),
                LayerId(rng.random_range(0..3)),
            )
        };
        let keys: std::collections::BTreeSet<Key> = (0..PAGE_ENTRIES).map(|_| draw()).collect();
        let page = Page::new(0, &keys.iter().map(|&key| (key, Value::ZERO)).collect::<Vec<_>>());
        (0..1000).map(|_| draw()).for_each(|key| assert_eq!(page.rank(key), keys.range(..key).count()));
    }
}

#[test]
fn what_a_scrub_has_missed_is_stored_where_a_reader_of_version_1_does_not_look() {
    let plain = Manifest { segments: vec![segment()], ..Default::default() };
    let full = Manifest { scrub_missed: vec![(MemberId(2), SegmentId(7))], ..plain.clone() };
    assert_eq!(plain.encode(), encode(&plain));
    assert_eq!(decode::<Manifest>(&full.encode()).unwrap(), plain);
    for manifest in [plain, full] {
        assert_eq!(Manifest::decode(&manifest.encode()).unwrap(), manifest);
    }
}

/// `HOLDFAST_FUZZ_ROUNDS` makes it longer.
#[test]
fn mangled_records_are_refused_or_safe_to_use() {
    let rounds = std::env::var("HOLDFAST_FUZZ_ROUNDS").map_or(20_000, |rounds| rounds.parse().unwrap());
    let manifest = Manifest { segments: vec![segment(); 2], map: encode(&map_state()).into(), ..Default::default() };
    let summary = Summary { rows: 1, blocks: vec![(Owner::Page(key()), Checksum(1))] };
    let page = Page::new(1, &[(Key::MIN, pointer().into()), (key(), Value::ZERO)]);
    let samples = [
        label().encode(),
        root().encode(POOL),
        log_record().encode(POOL.0),
        summary.encode(0, 0),
        page.bytes().to_vec(),
        encode(&manifest),
        encode(&map_state()),
    ];
    let (mut rng, mut accepted) = (ChaCha8Rng::seed_from_u64(2), [0; 7]);
    for round in 0..rounds {
        let kind = round % samples.len();
        let mut bytes = samples[kind].clone();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..bytes.len().min(160));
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
            4 => Page::decode(Bytes::from(bytes)).map(|it| (it.child(it.route(key())), it.entries().count())).is_ok(),
            5 => decode::<Manifest>(&bytes).map(|it| it.segments.iter().all(|it| it.is_sane(16))).is_ok(),
            _ => decode::<MapState>(&bytes).is_ok(),
        };
        accepted[kind] += usize::from(is_accepted);
    }
    assert!(
        accepted.iter().all(|&count| count > 0 && count < rounds / 7),
        "each kind is both taken and refused: {accepted:?}"
    );
    assert!(LARGEST.0.load(Ordering::Relaxed) <= LARGEST_ALLOCATION);
}
