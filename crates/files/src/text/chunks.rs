//! Cutting a text into chunks of whole rows. Threads take turns to read one, and parse side by side.

use std::io::{self, Read};

use knapdb_index::Workers;
use knapdb_kernels::SEGMENT_ROWS;
use parking_lot::Mutex;

use super::{CHANGED, Fault, Text, stopped, utf8};
use crate::Options;
use crate::input::Share;
use crate::options::MAX_CHUNK_BYTES;

/// With this limit, offsets within a chunk fit 32 bits.
const MAX_ROW_BYTES: usize = 256 << 20;
const FIRST_BUFFER_BYTES: usize = 1 << 14;
/// Rows differ in length, so a chunk aims a little short of a segment.
const CHUNK_ROWS: usize = SEGMENT_ROWS / 16 * 15;

/// The size of a chunk of a text whose first `bytes` hold `rows`.
pub(crate) fn chunk_bytes(bytes: usize, rows: usize, options: &Options) -> usize {
    options
        .chunk_bytes
        .unwrap_or((bytes.saturating_mul(CHUNK_ROWS) / rows.max(1)).clamp(CHUNK_ROWS, MAX_CHUNK_BYTES))
}

/// Where a chunk is in its text.
#[derive(Clone, Copy)]
pub(crate) struct Chunk {
    offset: u64,
    bytes: usize,
    pub(crate) is_last: bool,
}

pub(crate) struct Cutting<'a> {
    /// Where the first row starts, and an offset at or past the end of the last.
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) chunk_bytes: usize,
    pub(crate) share: Share,
    /// Where the last whole row ends, in bytes that start with a row.
    pub(crate) boundary: &'a (dyn Fn(&[u8]) -> Option<usize> + Sync),
}

impl Text<'_> {
    /// `parse` of each chunk, in order. Each thread keeps an `S` from one chunk to the next.
    pub(crate) fn cut<S: Default + Send, R: Send>(
        &self,
        cutting: &Cutting,
        workers: &Workers,
        parse: impl Fn(&mut S, Chunk, &str) -> Result<R, Fault> + Sync,
    ) -> Result<Vec<R>, Fault> {
        let mut reader = self.open(cutting.start, cutting.share)?.take(cutting.end - cutting.start);
        let (mut offset, mut left_over, mut has_ended) = (cutting.start, Vec::new(), false);
        let next = move |buffer: &mut Buffer| {
            if has_ended {
                return Ok(None);
            }
            buffer.filled = 0;
            buffer.fill(&mut &left_over[..], left_over.len())?;
            let mut wanted = left_over.len() + cutting.chunk_bytes;
            let bytes = loop {
                buffer
                    .fill(&mut reader, wanted)
                    .map_err(|cause| stopped(offset + buffer.filled as u64, &cause))?;
                has_ended = buffer.filled < wanted;
                match if has_ended { Some(buffer.filled) } else { (cutting.boundary)(buffer.get()) } {
                    Some(bytes) => break bytes,
                    None if wanted < MAX_ROW_BYTES => wanted = MAX_ROW_BYTES.min(2 * wanted),
                    None => {
                        let rest = format!(
                            " is longer than {} MiB, or has a quote or a bracket that is never closed",
                            MAX_ROW_BYTES >> 20
                        );
                        return Err(Fault::At { offset, lead: "the row on ", rest });
                    }
                }
            };
            buffer.get()[bytes..].clone_into(&mut left_over);
            let chunk = Chunk { offset, bytes, is_last: has_ended };
            offset += bytes as u64;
            Ok(Some(chunk))
        };
        take_turns(workers, next, |state, _, chunk, text| parse(state, chunk, text))
    }

    /// `parse` of some chunks that were cut before, in order. It is told their places in `chunks`.
    pub(crate) fn read_again<S: Default + Send, R: Send>(
        &self,
        chunks: &[Chunk],
        share: Share,
        workers: &Workers,
        parse: impl Fn(&mut S, usize, &str) -> Result<R, Fault> + Sync,
    ) -> Result<Vec<R>, Fault> {
        let Some(first) = chunks.first() else { return Ok(Vec::new()) };
        let (mut reader, mut offset, mut chunks) =
            (self.open(first.offset, share)?, first.offset, chunks.iter());
        let next = move |buffer: &mut Buffer| {
            let Some(&chunk) = chunks.next() else { return Ok(None) };
            if chunk.offset > offset && self.can_seek() {
                reader = self.open(chunk.offset, share)?;
            } else {
                io::copy(&mut reader.by_ref().take(chunk.offset - offset), &mut io::sink())?;
            }
            buffer.filled = 0;
            buffer.fill(&mut reader, chunk.bytes)?;
            offset = chunk.offset + chunk.bytes as u64;
            if buffer.filled == chunk.bytes { Ok(Some(chunk)) } else { Err(CHANGED.into()) }
        };
        take_turns(workers, next, |state, number, _, text| parse(state, number, text))
    }
}

/// Memory that is zeroed once, and only as far as it is needed.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    filled: usize,
}

impl Buffer {
    fn get(&self) -> &[u8] {
        &self.bytes[..self.filled]
    }

    /// Reads until `wanted` bytes are filled or there are no more.
    fn fill(&mut self, reader: &mut dyn Read, wanted: usize) -> io::Result<()> {
        while self.filled < wanted {
            if self.filled == self.bytes.len() {
                self.bytes.resize((2 * self.filled).max(FIRST_BUFFER_BYTES).min(wanted), 0);
            }
            let end = wanted.min(self.bytes.len());
            match reader.read(&mut self.bytes[self.filled..end]) {
                Ok(0) => break,
                Ok(bytes) => self.filled += bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Of several faults, the one that comes first in the text is returned.
fn take_turns<S: Default + Send, R: Send>(
    workers: &Workers,
    next: impl FnMut(&mut Buffer) -> Result<Option<Chunk>, Fault> + Send,
    parse: impl Fn(&mut S, usize, Chunk, &str) -> Result<R, Fault> + Sync,
) -> Result<Vec<R>, Fault> {
    // It is taken away at the first fault.
    let source = Mutex::new(Some((next, 0)));
    let mut done: Vec<_> = (0..workers.threads()).map(|_| Vec::new()).collect();
    workers.each(&mut done, |done| {
        let (mut buffer, mut state) = (Buffer::default(), S::default());
        loop {
            let mut turn = source.lock();
            let Some((next, count)) = &mut *turn else { break };
            let number = std::mem::replace(count, *count + 1);
            let Some(chunk) = next(&mut buffer).transpose() else { break };
            if chunk.is_err() {
                *turn = None;
            }
            drop(turn);
            let outcome = chunk.and_then(|chunk| {
                let text = utf8(&buffer.get()[..chunk.bytes]);
                text.and_then(|text| parse(&mut state, number, chunk, text))
                    .map_err(|fault| fault.after(chunk.offset))
            });
            if outcome.is_err() {
                *source.lock() = None;
            }
            done.push((number, outcome));
        }
    });
    let mut done: Vec<_> = done.into_iter().flatten().collect();
    done.sort_by_key(|(number, _)| *number);
    done.into_iter().map(|(_, outcome)| outcome).collect()
}
