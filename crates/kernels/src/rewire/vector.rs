//! A vector that grows and shrinks without copying.

use std::ops::Deref;

use bytemuck::Pod;

use super::{Area, PagePool};
use crate::OutOfMemory;

/// A growable slice. When it is full, its pages are rewired into an area twice the size.
pub struct RewiredVec<'a, T: Pod> {
    pool: &'a mut PagePool<T>,
    area: Area<T>,
    len: usize,
    /// The items that fit the pages it has taken from the pool.
    supplied: usize,
}

impl<'a, T: Pod> RewiredVec<'a, T> {
    /// An empty vector. It returns its pages to the pool when it shrinks or is dropped.
    pub fn new(pool: &'a mut PagePool<T>) -> Result<Self, OutOfMemory> {
        Ok(Self { area: pool.area(1)?, pool, len: 0, supplied: 0 })
    }

    /// Adds an item at the end.
    #[inline]
    pub fn push(&mut self, item: T) -> Result<(), OutOfMemory> {
        if self.len == self.supplied {
            self.add_page()?;
        }
        self.area.memory[self.len] = item;
        self.len += 1;
        Ok(())
    }

    #[cold]
    fn add_page(&mut self) -> Result<(), OutOfMemory> {
        let pages = self.supplied / self.pool.page_len();
        if pages == self.area.pages {
            let mut larger = self.pool.area(2 * pages)?;
            (0..pages).for_each(|page| larger.swap_page(page, &mut self.area, page));
            larger.copied_bytes += self.area.copied_bytes;
            self.area = larger;
        }
        self.pool.supply(&mut self.area, pages);
        self.supplied += self.pool.page_len();
        Ok(())
    }

    /// Keeps at most `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        while self.supplied - self.len >= self.pool.page_len() {
            self.supplied -= self.pool.page_len();
            self.pool.take_back(&mut self.area, self.supplied / self.pool.page_len());
        }
    }

    /// The bytes that growing has had to copy.
    pub fn copied_bytes(&self) -> usize {
        self.area.copied_bytes
    }
}

impl<T: Pod> Deref for RewiredVec<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.area[..self.len]
    }
}

impl<T: Pod> Drop for RewiredVec<'_, T> {
    fn drop(&mut self) {
        self.truncate(0);
    }
}
