//! Numbered places for what is in flight.

use std::ops::{Index, IndexMut};

/// Values under small keys that are reused. It allocates only when fuller than ever before.
#[derive(Debug)]
pub(crate) struct Slab<T> {
    entries: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slab<T> {
    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> usize {
        let key = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        self.entries[key] = Some(value);
        key
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: usize) -> T {
        self.free.push(key);
        self.entries[key].take().expect("the key is in use")
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len() - self.free.len()
    }
}

impl<T> Index<usize> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, key: usize) -> &T {
        self.entries[key].as_ref().expect("the key is in use")
    }
}

impl<T> IndexMut<usize> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, key: usize) -> &mut T {
        self.entries[key].as_mut().expect("the key is in use")
    }
}
