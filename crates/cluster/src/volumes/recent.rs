//! The changes to the map that its tree lacks.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use holdfast_format::{Entry, Key, Pointer, Seal, Value};
use rustc_hash::FxHashMap;

/// There may be hundreds of thousands. Seals are kept apart, so that a pool without any pays nothing for them.
#[derive(Default)]
pub(crate) struct Recent {
    bare: BTreeMap<Key, Pointer>,
    seals: FxHashMap<Key, Seal>,
}

impl Recent {
    pub fn len(&self) -> usize {
        self.bare.len()
    }

    #[inline]
    pub fn insert(&mut self, key: Key, value: Value) {
        self.bare.insert(key, value.bare());
        match value.seal() {
            Some(seal) => _ = self.seals.insert(key, seal),
            None if self.seals.is_empty() => {}
            None => _ = self.seals.remove(&key),
        }
    }

    #[inline]
    pub fn range(&self, keys: impl RangeBounds<Key>) -> impl Iterator<Item = Entry> {
        self.bare.range(keys).map(|(&key, &bare)| (key, Value::new(bare, self.seals.get(&key).copied())))
    }

    pub fn remove_if(&mut self, keys: impl RangeBounds<Key>, is_chosen: impl Fn(&Key) -> bool) {
        for (key, _) in self.bare.extract_if(keys, |key, _| is_chosen(key)) {
            self.seals.remove(&key);
        }
    }
}

impl Extend<Entry> for Recent {
    fn extend<T: IntoIterator<Item = Entry>>(&mut self, entries: T) {
        entries.into_iter().for_each(|(key, value)| self.insert(key, value));
    }
}
