//! Giving back the space of deleted rows.
//!
//! Row ids must stay as they are for as long as an index uses them. So a shard is left alone until
//! most of it is deleted. Then its live rows are copied aside, a segment a step, while queries go on
//! using it, and the last step puts the copy in its place.

use std::sync::Arc;

use knapdb_index::{Deleted, Workers};
use knapdb_kernels::{Mask, RowId};

use crate::segment::Segment;
use crate::shard::LiveShard;
use crate::{Error, Snapshot};

/// A shard that is being copied.
pub(crate) struct Reclaiming {
    /// As it was when the copying began.
    source: LiveShard,
    /// For each segment so far, its live rows if it has any.
    copies: Vec<Option<Arc<Segment>>>,
}

impl Snapshot {
    /// A shard that has lost most of its rows.
    pub(crate) fn most_deleted(&self) -> Option<&LiveShard> {
        self.shards.iter().find(|live| live.rows() * 2 < live.shard.rows)
    }
}

impl Reclaiming {
    /// Takes one step. When a copy is done, it returns the snapshot that has it.
    pub(crate) fn step(
        state: &mut Option<Self>,
        snapshot: &Snapshot,
        workers: &Workers,
    ) -> Result<Option<Snapshot>, Error> {
        let position = |this: &Self| {
            snapshot.shards.iter().position(|live| Arc::ptr_eq(&live.shard, &this.source.shard))
        };
        let start = || snapshot.most_deleted().map(|live| Self { source: live.clone(), copies: Vec::new() });
        let Some(mut this) = state.take().filter(|this| position(this).is_some()).or_else(start) else {
            return Ok(None);
        };
        let (next, segments) = (this.copies.len(), &this.source.shard.segments);
        this.copies.push(segments[next].without(this.source.deleted_in(next), workers.simd())?);
        let Some(position) = position(&this).filter(|_| this.copies.len() == segments.len()) else {
            *state = Some(this);
            return Ok(None);
        };
        let mut tidied = snapshot.clone();
        tidied.shards[position] = this.finish(&snapshot.shards[position]);
        Ok(Some(tidied))
    }

    /// The copy, with the rows that have been deleted since it began, as `now` has them.
    fn finish(self, now: &LiveShard) -> LiveShard {
        let (mut segments, mut since) = (Vec::new(), Vec::new());
        for (at, copy) in self.copies.into_iter().enumerate() {
            let Some(copy) = copy else { continue };
            let before = self.source.deleted_in(at);
            if let Some(after) = now.deleted_in(at).filter(|&after| Some(after) != before) {
                let was_live = |&offset: &usize| before.is_none_or(|before| !Mask::is_set(before, offset));
                let kept = (0..now.shard.segments[at].rows()).filter(was_live).enumerate();
                since.extend(
                    kept.filter(|&(_, old)| Mask::is_set(after, old))
                        .map(|(new, _)| RowId::new(segments.len(), new)),
                );
            }
            segments.push(copy);
        }
        let deleted = (!since.is_empty()).then(|| Arc::new(Deleted::default().and(since)));
        LiveShard { deleted, ..LiveShard::new(&segments, 1) }
    }
}
