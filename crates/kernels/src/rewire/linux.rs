//! The system calls behind rewiring.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::Wiring;

/// Each rewired page may be a mapping of its own, and by default a process may hold 65,530. Areas
/// past this many pages in all are copied, which leaves the rest for the allocator.
const MAX_WIRED_PAGES: usize = 1 << 15;
static WIRED_PAGES: AtomicUsize = AtomicUsize::new(0);

pub(super) struct Wires {
    page_bytes: usize,
    /// The memory file, if pages come from one, and its length in pages.
    file: Option<(File, Mutex<usize>)>,
}

/// An area's right to be rewired.
pub(super) struct Wired {
    wires: Arc<Wires>,
    start: NonNull<u8>,
    pages: usize,
    /// With a memory file: which of its pages each of the area's shows.
    frames: Vec<usize>,
}

// SAFETY: the pointer is to memory that the same area owns, and is used only under `&mut self`.
unsafe impl Send for Wired {}
// SAFETY: nothing can be done with a shared one.
unsafe impl Sync for Wired {}

impl Wires {
    /// `None` if pages must be copied.
    pub(super) fn open(wiring: Wiring, page_bytes: usize) -> Option<Arc<Self>> {
        // SAFETY: this only reads a constant of the system.
        let system_page_bytes = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok()?;
        let file = match wiring {
            _ if !page_bytes.is_multiple_of(system_page_bytes) => return None,
            Wiring::Copy => return None,
            Wiring::Remap => None,
            // SAFETY: the name ends in a zero, and a descriptor that is returned has no other owner.
            Wiring::MemoryFile => unsafe {
                let descriptor = libc::memfd_create(c"knapdb".as_ptr(), libc::MFD_CLOEXEC);
                Some(((descriptor >= 0).then(|| File::from_raw_fd(descriptor))?, Mutex::new(0)))
            },
        };
        Some(Arc::new(Self { page_bytes, file }))
    }

    /// `None` if these pages must be copied.
    ///
    /// # Safety
    /// `start` is an unused anonymous mapping of more than `pages` pages, which stays mapped for as
    /// long as the result is used.
    pub(super) unsafe fn attach(self: &Arc<Self>, start: NonNull<u8>, pages: usize) -> Option<Wired> {
        let add = |wired: usize| wired.checked_add(pages).filter(|&all| all <= MAX_WIRED_PAGES);
        WIRED_PAGES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).ok()?;
        let mut wired = Wired { wires: Arc::clone(self), start, pages, frames: Vec::new() };
        if let Some((file, length)) = &self.file {
            let mut length = length.lock().ok()?;
            file.set_len(((*length + pages) * self.page_bytes) as u64).ok()?;
            wired.frames.extend(*length..*length + pages);
            *length += pages;
            // SAFETY: the caller gives these addresses, and nothing else shows the new frames.
            unsafe { self.show(file, *length - pages, start.as_ptr(), pages) }.then_some(())?;
        }
        Some(wired)
    }

    /// Maps `pages` pages of the file from `frame` on at `address`, and says whether it could.
    ///
    /// # Safety
    /// The caller owns those addresses, and nothing borrows them.
    unsafe fn show(&self, file: &File, frame: usize, address: *mut u8, pages: usize) -> bool {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED);
        let (bytes, offset) = (pages * self.page_bytes, (frame * self.page_bytes) as libc::off_t);
        // SAFETY: it replaces only what the caller owns.
        let mapped = unsafe { libc::mmap(address.cast(), bytes, access, flags, file.as_raw_fd(), offset) };
        succeeded(mapped, address, bytes)
    }

    /// Moves a page, which leaves zeros behind, and says whether it could.
    ///
    /// # Safety
    /// The caller owns both pages, which are anonymous, and nothing borrows them.
    unsafe fn move_page(&self, from: *mut u8, to: *mut u8) -> bool {
        // The source stays mapped: a hole could be given to another thread.
        let (flags, bytes) =
            (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP, self.page_bytes);
        // SAFETY: it changes only those two pages.
        succeeded(unsafe { libc::mremap(from.cast(), bytes, bytes, flags, to) }, to, bytes)
    }
}

/// Whether a call that maps over `address` worked. A refusal leaves the old mapping, unless the
/// kernel ran out of memory halfway; then a buffer has a hole, and it is not safe to go on.
fn succeeded(result: *mut libc::c_void, address: *mut u8, bytes: usize) -> bool {
    // SAFETY: with this flag the call only checks that the range is mapped.
    if result == libc::MAP_FAILED && unsafe { libc::msync(address.cast(), bytes, libc::MS_ASYNC) } != 0 {
        std::process::abort();
    }
    result != libc::MAP_FAILED
}

impl Wired {
    fn address(&self, page: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(page * self.wires.page_bytes)
    }

    /// Exchanges two pages, or changes nothing and returns false.
    ///
    /// # Safety
    /// Both pages exist, their areas share their wires, and nothing borrows them.
    pub(super) unsafe fn swap(&mut self, page: usize, other: &mut Self, other_page: usize) -> bool {
        let (wires, own, others) = (&self.wires, self.address(page), other.address(other_page));
        let Some((file, _)) = &wires.file else {
            let spare = self.address(self.pages);
            // SAFETY: the three pages are apart, anonymous, and ours to change.
            unsafe {
                if !wires.move_page(own, spare) {
                    return false;
                }
                for (from, to) in [(others, own), (spare, others)] {
                    if !wires.move_page(from, to) {
                        std::ptr::copy_nonoverlapping(from, to, wires.page_bytes);
                    }
                }
            }
            return true;
        };
        // SAFETY: both pages are ours to change. No frame is left showing in two places.
        unsafe {
            if !wires.show(file, other.frames[other_page], own, 1) {
                return false;
            }
            if !wires.show(file, self.frames[page], others, 1) {
                if !wires.show(file, self.frames[page], own, 1) {
                    std::process::abort();
                }
                return false;
            }
        }
        std::mem::swap(&mut self.frames[page], &mut other.frames[other_page]);
        true
    }
}

impl Drop for Wired {
    fn drop(&mut self) {
        WIRED_PAGES.fetch_sub(self.pages, Ordering::Relaxed);
        let Wires { page_bytes, file: Some((file, _)) } = &*self.wires else { return };
        for frames in self.frames.chunk_by(|a, b| a + 1 == *b) {
            let [offset, bytes] = [frames[0], frames.len()].map(|pages| (pages * page_bytes) as libc::off_t);
            // SAFETY: this frees frames that no other area shows. If it fails, they go with the file.
            unsafe {
                libc::fallocate(
                    file.as_raw_fd(),
                    libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
                    offset,
                    bytes,
                )
            };
        }
    }
}
