use std::collections::BTreeSet;

use holdfast_format::{BLOCK, Seal};

use super::*;

const CHEAP: KdfCost = KdfCost { memory_kib: 8, passes: 1, lanes: 1 };

fn secret(kind: SecretKind, text: &str) -> Secret {
    Secret::new(kind, text.as_bytes().to_vec().into())
}

fn seals(bytes: &[u8]) -> Vec<Seal> {
    bytes.as_chunks().0.iter().copied().map(Seal).collect()
}

#[test]
fn a_block_opens_only_unchanged_and_under_its_own_key_number_and_seal() {
    let (key, other) = (VolumeKey::generate().unwrap(), VolumeKey::generate().unwrap());
    let (data, sealed) = key.seal(7, &[[1; BLOCK], [2; BLOCK]].concat()).unwrap();
    let (first, second, seals) = (&data[..BLOCK], &data[BLOCK..], seals(&sealed));
    let open = |key: &VolumeKey, number, seal: &Seal, block: &[u8]| {
        let mut block = block.to_vec();
        key.open(number, seal, &mut block).then_some(block)
    };
    assert_eq!(open(&key, 7, &seals[0], first), Some(vec![1; BLOCK]));
    assert_eq!(open(&key, 8, &seals[1], second), Some(vec![2; BLOCK]));
    assert_eq!(open(&key, 8, &seals[0], first), None);
    assert_eq!(open(&key, 7, &seals[1], first), None);
    assert_eq!(open(&other, 7, &seals[0], first), None);
    for at in 0..Seal::BYTES {
        let (mut seal, mut block) = (seals[0], first.to_vec());
        seal.0[at] ^= 1;
        block[at * 131] ^= 1;
        assert_eq!([open(&key, 7, &seal, first), open(&key, 7, &seals[0], &block)], [None, None]);
    }
}

#[test]
fn every_block_gets_a_nonce_of_its_own() {
    let key = VolumeKey::generate().unwrap();
    let all: Vec<_> =
        [1, 2, 3, 64, 64].iter().flat_map(|count| key.seal(0, &vec![1; count * BLOCK]).unwrap().1).collect();
    // No nonce is another's, nor a tag that has overwritten it.
    assert_eq!(all.chunks(16).collect::<BTreeSet<_>>().len(), 2 * 134);
}

#[test]
fn each_secret_opens_its_own_slot() {
    let key = VolumeKey::generate().unwrap();
    let secrets = [secret(SecretKind::Passphrase, "one"), secret(SecretKind::KeyFile, "two")];
    let slots = secrets.iter().map(|secret| secret.wrap(&key, CHEAP, 0).unwrap()).collect();
    let mut keys = Keys { id: key.id(), slots, removed: Vec::new() };
    for (secret, slot) in secrets.iter().zip(&keys.slots) {
        let (found, id) = secret.unwrap(&keys).unwrap().unwrap();
        assert_eq!((found.bytes(), id), (key.bytes(), slot.id()));
    }
    assert_eq!(secret(SecretKind::Passphrase, "two").unwrap(&keys), Ok(None));
    keys.slots[0].cost.memory_kib = u32::MAX;
    assert_eq!(secrets[0].unwrap(&keys), Err(Error::BadSlot));
    keys.id.0[0] ^= 1;
    assert_eq!(secrets[1].unwrap(&keys), Ok(None));
}
