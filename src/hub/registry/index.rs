//! Finds connections by user, session or address.

use std::{
    collections::{HashMap, hash_map::Entry},
    hash::Hash,
};

/// Serial numbers by key, in the order they were added. A key goes with its last number.
#[derive(Debug)]
pub(super) struct Index<K>(HashMap<K, Vec<u64>>);

impl<K: Eq + Hash> Index<K> {
    pub(super) fn new() -> Self {
        Self(HashMap::new())
    }

    pub(super) fn key_count(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, key: &K) -> &[u64] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn add(&mut self, key: K, serial: u64) {
        self.0.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(serial);
    }

    pub(super) fn remove(&mut self, key: K, serial: u64) {
        if let Entry::Occupied(mut serials) = self.0.entry(key) {
            serials.get_mut().retain(|&other| other != serial);
            if serials.get().is_empty() {
                serials.remove();
            }
        }
    }
}
