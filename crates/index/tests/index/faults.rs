//! A panic or a refused allocation at each point of indexing leaves later answers right.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::LocalKey;
use std::time::Instant;

use fastrand::Rng;
use knapdb_index::*;
use knapdb_kernels::Simd;

use crate::changes::{finish, query};
use crate::column::{Column, Shape};

thread_local! {
    /// How many reads of a column succeed before one panics.
    pub(crate) static READS: Cell<Option<usize>> = const { Cell::new(None) };
    /// How many of an index's buffers are allocated before one is refused.
    pub(crate) static BUFFERS: Cell<Option<usize>> = const { Cell::new(None) };
}

pub(crate) type Fuse = LocalKey<Cell<Option<usize>>>;

fn blows(fuse: &'static Fuse) -> bool {
    fuse.try_with(|left| left.replace(left.get().and_then(|left| left.checked_sub(1))) == Some(0))
        .unwrap_or(false)
}

struct Injected;

pub(crate) fn maybe_panic() {
    if blows(&READS) {
        resume_unwind(Box::new(Injected));
    }
}

#[global_allocator]
static ALLOCATOR: Refusing = Refusing;

struct Refusing;

// SAFETY: it hands every request to the system's allocator, or refuses it with a null pointer.
unsafe impl GlobalAlloc for Refusing {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }

    /// An index's buffers are the ones that are zeroed and start on a cache line.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if layout.align() == 64 && blows(&BUFFERS) {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc_zeroed(layout) }
    }
}

/// Runs `work`, which no panic but an injected one may end.
pub(crate) fn despite_faults(work: impl FnOnce()) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(work))
        && !panic.is::<Injected>()
    {
        resume_unwind(panic);
    }
}

/// Lets the fault strike at each point in turn, until a whole run passes before it does.
fn survives(strategy: Strategy, fuse: &'static Fuse) -> usize {
    let workers = Workers::single(Simd::detect().unwrap());
    let column = Column::<u32>::random(&mut Rng::with_seed(3), Shape::Uniform, 1500, 5);
    let (measures, deleted) = (
        column.measures(),
        Arc::new(Deleted::default().and(column.pairs.iter().step_by(70).map(|pair| pair.1))),
    );
    let run = |point: usize| {
        let (index, mut rng) =
            (strategy.open(column.clone(), Options { force: true, ..Options::default() }), Rng::with_seed(1));
        let mut ask = |deleted: &Arc<Deleted>| {
            column.check(&*index, &measures[2..], &mut rng, query(&workers, deleted))
        };
        println!("{strategy}, point {point}");
        fuse.set(Some(point));
        for round in 0..24 {
            despite_faults(|| {
                ask(&if round < 12 { Arc::default() } else { Arc::clone(&deleted) });
                (0..3).for_each(|_| index.advance(&workers, Instant::now()).unwrap_or(()));
            });
        }
        let has_struck = fuse.take().is_none();
        finish(&*index, &workers);
        (0..3).for_each(|_| ask(&deleted));
        has_struck
    };
    (0..).take_while(|&point| run(point)).count()
}

#[test]
fn a_panic_at_any_read_loses_nothing() {
    Strategy::ALL.into_iter().for_each(|strategy| assert!(survives(strategy, &READS) > 10));
}

#[test]
fn a_refusal_of_any_buffer_loses_nothing() {
    for strategy in Strategy::ALL {
        // Rewired memory is mapped, and does not come from the allocator.
        let allocates = ![Strategy::Scan, Strategy::RewiredRadix].contains(&strategy);
        assert_eq!(survives(strategy, &BUFFERS) > 0, allocates, "{strategy}");
    }
}
