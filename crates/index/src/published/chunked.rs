//! `chunked-crack`, `chunked-coarse` and `chunked-sort`: the column is cut by position into a chunk
//! for each thread. Each thread builds its own index of its chunk, and every query asks them all.
//!
//! P-CSC (P-CVC with the vectorized kernel), P-CCGI and P-CRS of Alvarez, Schuhknecht, Dittrich and
//! Richter, "Main Memory Adaptive Indexing for Multi-core Systems", DaMoN 2014.

use knapdb_kernels::{Key, KeyRange, OutOfMemory, Run};

use super::found::Found;
use super::segments::Segments;
use super::{Method, Start, Started, Tools, cracking, full};
use crate::workers::Padded;
use crate::{PieceView, Status};

pub(crate) fn crack<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools, cracking::standard::crack)
}

pub(crate) fn coarse<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools, cracking::coarse::start)
}

pub(crate) fn sort<K: Key>(source: &Segments<K>, tools: Tools) -> Started<K> {
    start(source, tools, full::partitioned)
}

struct Chunked<K>(Vec<Box<dyn Method<K>>>);

/// Each chunk is allocated and first touched by the thread that will use it.
fn start<K: Key>(source: &Segments<K>, tools: Tools, start_chunk: Start<K>) -> Started<K> {
    let mut chunks = source.chunks(tools.workers.threads());
    let started =
        tools.workers.map_at_home(&mut chunks, |chunk| tools.alone(|tools| start_chunk(chunk, tools)));
    Ok(Box::new(Chunked(started.into_iter().collect::<Result<_, _>>()?)))
}

impl<K: Key> Method<K> for Chunked<K> {
    fn find(&self, ranges: &[KeyRange<K>], tools: Tools, found: &mut Found) -> Option<usize> {
        let mut tasks: Vec<_> = self.0.iter().map(|chunk| Padded((chunk, found.fork()))).collect();
        let left_out = tools.workers.map_at_home(&mut tasks, |Padded((chunk, part))| {
            tools.alone(|tools| chunk.find(ranges, tools, part))
        });
        if left_out.iter().any(Option::is_some) {
            return Some(0);
        }
        tasks.into_iter().for_each(|Padded((_, part))| found.merge(part));
        None
    }

    fn insert(&self, rows: Run<K>) -> bool {
        self.0.last().is_some_and(|chunk| chunk.insert(rows))
    }

    fn step(&self, tools: Tools) -> Result<(), OutOfMemory> {
        let mut chunks: Vec<_> = self.0.iter().collect();
        tools
            .workers
            .map_at_home(&mut chunks, |chunk| tools.alone(|tools| chunk.step(tools)))
            .into_iter()
            .collect()
    }

    fn status(&self) -> Status {
        let mut all = Status { progress: 0.0, ..Status::NOTHING_TO_BUILD };
        for status in self.0.iter().map(|chunk| chunk.status()) {
            all.state = all.state.min(status.state);
            all.progress += status.progress;
            all.pieces += status.pieces;
            all.bytes += status.bytes;
        }
        Status { progress: all.progress / self.0.len() as f64, ..all }
    }

    fn inspect(&self, visit: &mut dyn FnMut(PieceView<K>)) -> Option<usize> {
        self.0.iter().for_each(|chunk| _ = chunk.inspect(visit));
        None
    }
}
