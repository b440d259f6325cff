//! Streams of encrypted volumes, and blocks that somebody has changed without the key.

use holdfast_cluster::{Edit, Error, Health, Incoming, Keys, SnapshotId, StoredBlock};
use holdfast_crypto::{KdfCost, KeySlot, Secret, SecretKind, VolumeKey};

use super::*;

const BLOCK: u64 = 4096;

fn slot(key: &VolumeKey) -> KeySlot {
    let secret = Secret::new(SecretKind::Passphrase, b"open".to_vec().into());
    secret.wrap(key, KdfCost { memory_kib: 8, passes: 1, lanes: 1 }, 0).unwrap()
}

impl Pool {
    /// Its snapshot `vm@a` has four blocks of data.
    async fn encrypted(key: &VolumeKey) -> Self {
        let (pool, keys) = (Self::new(1, 32 * MIB).await, Keys::new(key.id(), slot(key)));
        pool.0.change(Change::CreateEncryptedVolume { name: "vm".into(), size: MIB, thin: true, keys }).await.unwrap();
        pool.0.unlock("vm", key.clone()).await.unwrap();
        pool.write(0, noise(1, 4 * BLOCK)).await;
        pool.snapshot("a").await;
        pool
    }

    async fn keys(&self) -> Keys {
        self.0.keys("vm").await.unwrap().unwrap()
    }

    async fn replicate(&self, step: Replicate) -> Result<(), Error> {
        self.0.change(Change::Replicate { volume: "vm".into(), step }).await
    }
}

/// A pool that has stored these blocks with checksums, parity and a digest of its own.
async fn store(blocks: &[StoredBlock], keys: Keys) -> Pool {
    let (pool, id) = (Pool::new(2, 32 * MIB).await, SnapshotId(1));
    let (name, keys) = ("a".to_owned(), Some(keys));
    let incoming = Incoming { name, id, created: None, schedule: None, size_bytes: MIB, base: None, keys };
    pool.replicate(Replicate::Begin { incoming, sender: None }).await.unwrap();
    let handle = pool.0.attach("vm", Access::Receive(id), "forger").await.unwrap();
    let plaintext = Edit::Write { offset: 0, data: vec![1; BLOCK as usize].into() };
    let unsealed = Edit::Sealed { offset: 0, data: vec![1; BLOCK as usize].into(), seals: vec![0; 32].into() };
    for edit in [plaintext, unsealed] {
        handle.batch(vec![edit]).await.unwrap_err();
    }
    let edit = |(number, StoredBlock { data, seal }): (u64, &StoredBlock)| Edit::Sealed {
        offset: number * BLOCK,
        data: data.clone(),
        seals: seal.unwrap().0.to_vec().into(),
    };
    handle.batch((0..).zip(blocks).map(edit).collect()).await.unwrap();
    pool.replicate(Replicate::Finish { id, digest: handle.digest().await.unwrap() }).await.unwrap();
    pool
}

#[test]
fn a_block_that_is_changed_or_moved_with_its_checksums_put_right_is_refused() {
    simulate(async {
        let key = VolumeKey::generate().unwrap();
        let source = Pool::encrypted(&key).await;
        let snapshot = source.0.attach("vm@a", Access::Stored, "forger").await.unwrap();
        let mut blocks = snapshot.read_stored(0, 4 * BLOCK as usize).await.unwrap();
        blocks[1].data = [&[!blocks[1].data[0]], &blocks[1].data[1..]].concat().into();
        blocks[2] = blocks[3].clone();

        let forged = store(&blocks, source.keys().await).await;
        forged.0.change(Change::Scrub).await.and(forged.0.settle().await).unwrap();
        assert_eq!(forged.0.status().await.unwrap().health, Health::Healthy);
        forged.0.unlock("vm", key).await.unwrap();
        forged.replicate(Replicate::Promote { force: true }).await.unwrap();
        let volume = forged.0.attach("vm", Access::Write, "test").await.unwrap();
        for (offset, right) in (0..).step_by(BLOCK as usize).zip(noise(1, 4 * BLOCK).chunks(BLOCK as usize)) {
            let read = volume.read(offset, BLOCK as usize).await.map(|pieces| pieces.concat());
            if offset == 0 || offset == 3 * BLOCK {
                assert!(read.unwrap() == right);
                continue;
            }
            let refusal = Error::NotAuthentic { name: "vm".into(), offset };
            assert_eq!(read, Err(refusal.clone()));
            assert!(!volume.read_now(offset, BLOCK as usize, &mut Vec::new()));
            assert_eq!(volume.write(offset + 1, Bytes::from_static(b"part"), false).await, Err(refusal));
        }
        assert_eq!(forged.0.status().await.unwrap().health, Health::Degraded);
    });
}

#[test]
fn a_stream_with_a_wrong_seal_does_not_add_up() {
    simulate(async {
        let source = Pool::encrypted(&VolumeKey::generate().unwrap()).await;
        let mut frames = frames(&source.send("vm@a", None).await).await;
        let Message::Data { encoding: Encoding::Sealed(seals), .. } = &mut frames[1].0 else { panic!("no seals") };
        *seals = [&[!seals[0]], &seals[1..]].concat().into();
        let target = Pool::new(2, 32 * MIB).await;
        assert_eq!(target.receive(&sealed(&frames).await).await.unwrap_err().kind, Kind::Mismatch);
    });
}

#[test]
fn a_stream_adds_key_slots_and_neither_removes_one_nor_brings_one_back() {
    simulate(async {
        let key = VolumeKey::generate().unwrap();
        let (source, target) = (Pool::encrypted(&key).await, Pool::new(2, 32 * MIB).await);
        target.receive(&source.send("vm@a", None).await).await.unwrap();
        let (old, new, volume) = (source.keys().await.slots.remove(0), slot(&key), "vm".to_owned());
        source.0.change(Change::AddKeySlot { volume: volume.clone(), key: key.id(), slot: new.clone() }).await.unwrap();
        source.0.change(Change::RemoveKeySlot { volume, slot: old.id(), kept: new.id() }).await.unwrap();
        source.snapshot("b").await;
        target.receive(&source.send("vm@b", Some("vm@a")).await).await.unwrap();
        assert_eq!(target.keys().await.slots, [old, new.clone()]);

        target.replicate(Replicate::Promote { force: false }).await.unwrap();
        target.snapshot("c").await;
        source.replicate(Replicate::Demote { force: false }).await.unwrap();
        source.receive(&target.send("vm@c", Some("vm@b")).await).await.unwrap();
        assert_eq!(source.keys().await.slots, [new]);
        assert!(source.contents("vm@c").await.starts_with(&noise(1, 4 * BLOCK)));
    });
}

#[test]
fn a_stream_never_leaves_plaintext_in_an_encrypted_volume_or_the_reverse() {
    simulate(async {
        let (plain, _, _) = pair().await;
        let (key, other) = (VolumeKey::generate().unwrap(), VolumeKey::generate().unwrap());
        let (encrypted, target) = (Pool::encrypted(&key).await, Pool::new(3, 32 * MIB).await);
        let keys = Keys::new(other.id(), slot(&other));
        target
            .0
            .change(Change::CreateEncryptedVolume { name: "vm".into(), size: MIB, thin: true, keys })
            .await
            .unwrap();
        let refusal = target.receive(&plain.send("vm@a", None).await).await.unwrap_err();
        assert!(refusal.message.contains("is encrypted and this stream is not"), "{refusal}");

        // A volume that holds nothing gives way, whether it has another key or none.
        for target in [target, Pool::with_volume(MIB).await] {
            target.receive(&encrypted.send("vm@a", None).await).await.unwrap();
            assert!(matches!(target.0.attach("vm", Access::Read, "test").await, Err(Error::Locked { .. })));
            target.0.unlock("vm", other.clone()).await.unwrap_err();
            target.0.unlock("vm", key.clone()).await.unwrap();
            assert!(target.contents("vm").await == encrypted.contents("vm@a").await);
        }
    });
}

#[test]
fn a_replica_follows_any_number_of_changes_of_secret_and_keeps_the_latest() {
    simulate(async {
        let key = VolumeKey::generate().unwrap();
        let (source, target) = (Pool::encrypted(&key).await, Pool::new(2, 32 * MIB).await);
        target.receive(&source.send("vm@a", None).await).await.unwrap();
        let mut all = source.keys().await.slots;
        for _ in 0..100 {
            let (old, new, volume) = (all[all.len() - 1].id(), slot(&key), "vm".to_owned());
            all.push(new.clone());
            let kept = new.id();
            source.0.change(Change::AddKeySlot { volume: volume.clone(), key: key.id(), slot: new }).await.unwrap();
            source.0.change(Change::RemoveKeySlot { volume, slot: old, kept }).await.unwrap();
            target.replicate(Replicate::AddKeySlots(source.keys().await)).await.unwrap();
        }
        assert_eq!(target.keys().await.slots, all[all.len() - 32..]);

        let (slots, removed) = ((0..32).map(|_| slot(&key)).collect(), all[69..].iter().map(KeySlot::id).collect());
        target.replicate(Replicate::AddKeySlots(Keys { id: key.id(), slots, removed })).await.unwrap_err();
        assert_eq!(target.keys().await.slots, all[69..]);
    });
}
