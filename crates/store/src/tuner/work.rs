//! What idle time is spent on, the most useful first: the summaries for the next drag, indexes that
//! queries have asked for, their covers, the bounds of registered data, the space of deleted rows, and then indexes that queries
//! are likely to ask for.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use knapdb_index::{Strategy, Usage, Weight};

use crate::index::ColumnIndex;
use crate::indexer::Context;
use crate::registry::Registry;
use crate::slot::Slot;

/// How long the tuner works before it looks whether a query has come.
const SLICE: Duration = Duration::from_micros(700);
/// Likely indexes are opened only while all together take at most this share of the budget.
const SPARE_SHARE: usize = 2;

/// Builds one summary that a drag may need, unless told to stop, and says whether there may be more to do.
pub(super) fn prepare_drag(
    registry: &Registry,
    context: &Context,
    should_stop: &(dyn Fn() -> bool + Sync),
) -> bool {
    let Some(habits) = registry.dragged.lock().last().cloned() else { return false };
    let is_allowed = context.settings.background && context.settings.strategy == Strategy::Auto;
    match habits.upgrade().filter(|_| is_allowed).and_then(|habits| habits.next_forecast()) {
        // Whatever goes wrong, the drag will find no summary and make its own.
        Some((forecast, snapshot)) => {
            _ = catch_unwind(AssertUnwindSafe(|| {
                snapshot.prepare(&forecast, context, registry, should_stop)
            }));
        }
        None => registry.dragged.lock().retain(|known| !known.ptr_eq(&habits)),
    }
    true
}

/// Works for a moment, and says whether there may be more to do.
pub(super) fn one_slice(registry: &Registry, context: &Context, rng: &mut Rng) -> bool {
    let (settings, deadline) = (&context.settings, Instant::now() + SLICE);
    if !settings.background {
        return false;
    }
    let mut slots = if settings.strategy == Strategy::Scan { Vec::new() } else { registry.slots() };
    // Positive floats sort as their bits do.
    slots.sort_by_cached_key(|slot| {
        std::cmp::Reverse(slot.demands.lock().index.rows(registry.now()).to_bits())
    });
    let unsettled =
        slots.iter().filter_map(|slot| Some((slot, slot.index().filter(|index| !index.is_settled())?)));
    let (asked, likely): (Vec<_>, Vec<_>) =
        unsettled.partition(|(slot, _)| slot.demands.lock().index.rows(registry.now()) > 0.0);
    let advance = |(slot, index): &(&Arc<Slot>, Arc<ColumnIndex>)| {
        // With memory refused, it waits for a query to ask again.
        let went_well = slot.attempt(|| index.advance(&context.workers, deadline));
        registry.true_up(index, settings.index_memory_bytes);
        went_well || slot.index().is_none()
    };

    if let Some(chosen) = choose(&asked, settings.strategy, rng) {
        return advance(&asked[chosen]);
    }
    let has_index = |slot: &Slot| slot.index().is_some_and(|index| index.is_settled());
    if let Some(slot) =
        slots.iter().find(|slot| has_index(slot) && slot.cover().is_some_and(|cover| !cover.is_settled()))
    {
        registry.advance_cover(context, slot, &[], deadline);
        return true;
    }
    let untidy = registry.untidy.lock().pop();
    if let Some(table) = untidy {
        let tidy = || table.upgrade().is_some_and(|table| table.tidy(registry, context));
        if catch_unwind(AssertUnwindSafe(tidy)).unwrap_or(false) {
            registry.untidy.lock().push(table);
        }
        return true;
    }
    let open_likely = |slot: &Arc<Slot>| {
        let is_likely =
            std::mem::take(&mut slot.demands.lock().is_likely) && settings.strategy == Strategy::Auto;
        let reserve = |reservation: &crate::memory::Reservation, bytes| {
            reservation.resize(bytes, settings.index_memory_bytes / SPARE_SHARE)
        };
        is_likely && registry.open(context, slot, reserve).is_ok()
    };
    likely.first().map_or_else(|| slots.iter().any(open_likely), advance)
}

/// The most wanted index of `auto`, which is finished before the next. Others go by the published weight.
fn choose(indexes: &[(&Arc<Slot>, Arc<ColumnIndex>)], strategy: Strategy, rng: &mut Rng) -> Option<usize> {
    if strategy == Strategy::Auto {
        return (!indexes.is_empty()).then_some(0);
    }
    let usage = |(slot, index): &(&Arc<Slot>, Arc<ColumnIndex>)| Usage {
        rows: slot.rows,
        pieces: index.status().pieces,
        queries: index.queries(),
        exact_hits: 0,
    };
    Weight::W2.choose(&indexes.iter().map(usage).collect::<Vec<_>>(), rng)
}
