//! Memory whose pages can change places without being copied (Schuhknecht, Dittrich and Sharma,
//! "RUMA has it: Rewired User-space Memory Access is Possible!", PVLDB 2016).
//!
//! ```text
//! virtual    area a: [ 0 ][ 1 ][ 2 ]      area b: [ 0 ][ 1 ]
//!                      |     \___|___________  ____/     |       after a.swap_page(1, b, 0)
//! physical           [   ][   ][   ]         \/   [   ][   ]
//! ```

#[cfg(target_os = "linux")]
mod linux;
mod pairs;
mod vector;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use bytemuck::Pod;

pub use self::pairs::{RewiredPairs, RewiredPartitioner};
pub use self::vector::RewiredVec;
use crate::memory::HUGE_PAGE_BYTES;
use crate::{HugeBuffer, OutOfMemory};

/// How pages change places. Where the system refuses a way, they are copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wiring {
    /// As published: they are pages of a file in memory, mapped anew.
    MemoryFile,
    /// They are anonymous, and `mremap` moves them. This is the faster way: it keeps huge pages,
    /// and a page that has moved does not fault again.
    #[default]
    Remap,
    /// Their bytes are copied.
    Copy,
}

/// What areas must share to exchange pages.
struct Space {
    page_bytes: usize,
    #[cfg(target_os = "linux")]
    wires: Option<Arc<linux::Wires>>,
}

/// A zeroed slice made of whole pages.
pub struct Area<T: Pod> {
    /// Before `memory`, so that it is dropped first.
    #[cfg(target_os = "linux")]
    wired: Option<linux::Wired>,
    /// Its pages, and a spare one for a swap to pass through.
    memory: HugeBuffer<T>,
    pages: usize,
    space: Arc<Space>,
    copied_bytes: usize,
}

impl<T: Pod> Area<T> {
    fn new(space: &Arc<Space>, pages: usize) -> Result<Self, OutOfMemory> {
        // A buffer of this size is a mapping of its own.
        let bytes = (pages + 1).saturating_mul(space.page_bytes).max(HUGE_PAGE_BYTES);
        let memory = HugeBuffer::zeroed(bytes / size_of::<T>())?;
        Ok(Self {
            #[cfg(target_os = "linux")]
            // SAFETY: the buffer is a new mapping of one page more, and lives as long as the result.
            wired: space.wires.as_ref().and_then(|wires| unsafe { wires.attach(memory.start().cast(), pages) }),
            memory,
            pages,
            space: Arc::clone(space),
            copied_bytes: 0,
        })
    }

    /// The items in a page.
    pub(crate) fn page_len(&self) -> usize {
        self.space.page_bytes / size_of::<T>()
    }

    /// Exchanges the contents of `page` with those of a page of another area.
    ///
    /// # Panics
    /// If there is no such page, or the areas are from different pools.
    pub fn swap_page(&mut self, page: usize, other: &mut Self, other_page: usize) {
        assert!(Arc::ptr_eq(&self.space, &other.space) && page < self.pages && other_page < other.pages);
        #[cfg(target_os = "linux")]
        if let (Some(own), Some(others)) = (&mut self.wired, &mut other.wired)
            // SAFETY: both pages exist, are of one space, and are borrowed by nobody else.
            && unsafe { own.swap(page, others, other_page) }
        {
            return;
        }
        let len = self.page_len();
        self[page * len..][..len].swap_with_slice(&mut other[other_page * len..][..len]);
        self.copied_bytes += self.space.page_bytes;
    }
}

impl<T: Pod> Deref for Area<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.memory[..self.pages * self.page_len()]
    }
}

impl<T: Pod> DerefMut for Area<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        let len = self.pages * self.page_len();
        &mut self.memory[..len]
    }
}

/// A source of areas, with a stock of pages that have already been faulted in.
pub struct PagePool<T: Pod> {
    stock: Area<T>,
    /// The stock's first so many pages are ready.
    ready: usize,
}

impl<T: Pod> PagePool<T> {
    /// A pool of pages of `page_len` items, `ready` of which it touches now.
    ///
    /// # Panics
    /// If a page would be empty.
    pub fn new(wiring: Wiring, page_len: usize, ready: usize) -> Result<Self, OutOfMemory> {
        let page_bytes =
            page_len.checked_mul(size_of::<T>()).filter(|&bytes| bytes > 0).expect("a page size");
        #[cfg(not(target_os = "linux"))]
        let _ = wiring;
        let space = Space {
            page_bytes,
            #[cfg(target_os = "linux")]
            wires: linux::Wires::open(wiring, page_bytes),
        };
        let mut stock = Area::new(&Arc::new(space), ready)?;
        stock.fill(T::zeroed());
        Ok(Self { stock, ready })
    }

    /// A new area, which takes memory only as it is touched or supplied.
    pub fn area(&self, pages: usize) -> Result<Area<T>, OutOfMemory> {
        Area::new(&self.stock.space, pages)
    }

    /// The items in a page.
    pub(crate) fn page_len(&self) -> usize {
        self.stock.page_len()
    }

    /// Puts a page from the stock, if there is one, in place of one whose contents do not matter.
    pub(crate) fn supply(&mut self, area: &mut Area<T>, page: usize) {
        if self.ready > 0 {
            self.ready -= 1;
            area.swap_page(page, &mut self.stock, self.ready);
        }
    }

    /// Takes a page that is no longer needed into the stock, if there is room.
    pub(crate) fn take_back(&mut self, area: &mut Area<T>, page: usize) {
        if self.ready < self.stock.pages {
            self.stock.swap_page(self.ready, area, page);
            self.ready += 1;
        }
    }
}
