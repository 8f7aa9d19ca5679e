//! Large buffers on huge pages. First touching 4 KiB pages costs more than partitioning into them.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;

use bytemuck::Pod;

use crate::vector::CACHE_LINE_BYTES;

/// The size of a huge page.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The system refused memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("out of memory: could not allocate {bytes} bytes")]
pub struct OutOfMemory {
    /// The size of the refused request.
    pub bytes: usize,
}

/// A zeroed slice that starts on a cache line. A large one is on huge pages where the system has
/// them, and takes memory only as it is touched.
pub struct HugeBuffer<T: Pod> {
    start: NonNull<T>,
    len: usize,
    layout: Layout,
}

// SAFETY: the buffer owns its items alone, as a `Box<[T]>` does.
unsafe impl<T: Pod + Send> Send for HugeBuffer<T> {}
// SAFETY: a shared buffer gives only shared access to its items.
unsafe impl<T: Pod + Sync> Sync for HugeBuffer<T> {}

impl<T: Pod> HugeBuffer<T> {
    /// `len` zeros.
    pub fn zeroed(len: usize) -> Result<Self, OutOfMemory> {
        const { assert!(align_of::<T>() <= CACHE_LINE_BYTES) };
        let bytes = len.saturating_mul(size_of::<T>()).max(1);
        let refused = OutOfMemory { bytes };
        let layout = Layout::from_size_align(bytes, CACHE_LINE_BYTES).map_err(|_| refused)?;
        let start = NonNull::new(allocate(layout).cast()).ok_or(refused)?;
        Ok(Self { start, len, layout })
    }

    /// `len` zeros on small pages, to compare with.
    pub fn zeroed_on_small_pages(len: usize) -> Result<Self, OutOfMemory> {
        let buffer = Self::zeroed(len)?;
        #[cfg(target_os = "linux")]
        if let Some(bytes) = linux::mapped_bytes(buffer.layout) {
            // SAFETY: the range is the buffer's own mapping, and the advice changes no contents.
            unsafe { libc::madvise(buffer.start.as_ptr().cast(), bytes, libc::MADV_NOHUGEPAGE) };
        }
        Ok(buffer)
    }

    /// The first item, for an owner that hands out disjoint parts without borrowing the whole.
    pub(crate) fn start(&self) -> NonNull<T> {
        self.start
    }
}

impl HugeBuffer<u32> {
    /// The same words, for several threads to change.
    pub fn as_atomic(&mut self) -> &[AtomicU32] {
        // SAFETY: the types have one layout, the buffer is aligned for both, and while it is
        // borrowed every access is through the result.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.len) }
    }
}

impl<T: Pod> Deref for HugeBuffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the allocation holds `len` aligned items, and zeros are valid for a `Pod`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Pod> DerefMut for HugeBuffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` makes the access exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T: Pod> Drop for HugeBuffer<T> {
    fn drop(&mut self) {
        let start = self.start.as_ptr().cast::<u8>();
        #[cfg(target_os = "linux")]
        if let Some(bytes) = linux::mapped_bytes(self.layout) {
            // SAFETY: `allocate` mapped exactly this range, and no borrow of it outlives `self`.
            unsafe { libc::munmap(start.cast(), bytes) };
            return;
        }
        // SAFETY: `allocate` got this pointer from the global allocator with this layout.
        unsafe { alloc::dealloc(start, self.layout) }
    }
}

/// Zeroed memory for a layout that is not empty, or null.
fn allocate(layout: Layout) -> *mut u8 {
    #[cfg(target_os = "linux")]
    if let Some(bytes) = linux::mapped_bytes(layout) {
        return linux::map_huge(bytes);
    }
    // SAFETY: `zeroed` asks for at least one byte.
    unsafe { alloc::alloc_zeroed(layout) }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::alloc::Layout;
    use std::ptr;

    use super::HUGE_PAGE_BYTES;

    /// The size of the mapping for `layout`, if it is large enough to get its own.
    pub(super) fn mapped_bytes(layout: Layout) -> Option<usize> {
        (layout.size() >= HUGE_PAGE_BYTES / 2).then(|| layout.size().next_multiple_of(HUGE_PAGE_BYTES))
    }

    /// Maps `bytes`, a multiple of the huge page, at an address that is one too. Null if refused.
    pub(super) fn map_huge(bytes: usize) -> *mut u8 {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping touches nothing that exists. The parts unmapped are its
        // own two ends, on page boundaries, and the advice changes no contents.
        unsafe {
            let mapped = libc::mmap(ptr::null_mut(), bytes + HUGE_PAGE_BYTES, access, flags, -1, 0);
            if mapped == libc::MAP_FAILED {
                return ptr::null_mut();
            }
            let head = mapped.addr().next_multiple_of(HUGE_PAGE_BYTES) - mapped.addr();
            let start = mapped.byte_add(head);
            if head > 0 {
                libc::munmap(mapped, head);
            }
            libc::munmap(start.byte_add(bytes), HUGE_PAGE_BYTES - head);
            // If the advice is refused, small pages serve as well, only slower.
            libc::madvise(start, bytes, libc::MADV_HUGEPAGE);
            start.cast()
        }
    }
}
