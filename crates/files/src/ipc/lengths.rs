//! Checking the lengths that an Arrow file declares. Arrow's reader allocates whatever they say, and
//! an allocation that fails ends the process.

use std::io::{Read, Seek, SeekFrom};

use arrow::ipc::{root_as_footer, root_as_message};

use crate::error::Cause;

const CONTINUATION: i32 = -1;
/// A file ends with the length of its footer and `ARROW1`.
const TRAILER_BYTES: u64 = 10;
const BEYOND_END: &str = "a length reaches beyond its end";

pub(super) struct Lengths<R> {
    reader: R,
    all_bytes: u64,
}

impl<R: Read + Seek> Lengths<R> {
    pub(super) fn of(mut reader: R) -> Result<Self, Cause> {
        Ok(Self { all_bytes: reader.seek(SeekFrom::End(0))?, reader })
    }

    pub(super) fn check_file(mut self) -> Result<(), Cause> {
        let trailer = self.all_bytes.checked_sub(TRAILER_BYTES).ok_or(BEYOND_END)?;
        let footer_bytes = u64::from(u32::from_le_bytes(self.word(trailer)?));
        let footer = self.bytes(trailer.checked_sub(footer_bytes).ok_or(BEYOND_END)?, footer_bytes)?;
        let footer = root_as_footer(&footer).map_err(|_| "its footer cannot be read")?;
        for block in [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten() {
            let body = self.end(block.offset().try_into()?, block.metaDataLength().try_into()?)?;
            if self.check_message(block.offset().try_into()?)?
                != Some(self.end(body, block.bodyLength().try_into()?)?)
            {
                return Err("its footer and a batch disagree".into());
            }
        }
        Ok(())
    }

    /// Arrow's reader also takes a stream that stops between two batches for a whole one.
    pub(super) fn check_stream(mut self) -> Result<(), Cause> {
        let mut at = 0;
        while let Some(next) = self.check_message(at)? {
            if next == self.all_bytes {
                return Err("the Arrow stream has no end marker".into());
            }
            at = next;
        }
        match self.all_bytes - at <= 2 * size_of::<i32>() as u64 {
            true => Ok(()),
            false => Err("the Arrow stream goes on after its end marker".into()),
        }
    }

    /// Where the message at `at` ends, unless it is the end marker.
    fn check_message(&mut self, mut at: u64) -> Result<Option<u64>, Cause> {
        if i32::from_le_bytes(self.word(at)?) == CONTINUATION {
            at += size_of::<i32>() as u64;
        }
        let header_bytes = u64::from(u32::from_le_bytes(self.word(at)?));
        if header_bytes == 0 {
            return Ok(None);
        }
        at += size_of::<i32>() as u64;
        let (header, body) = (self.bytes(at, header_bytes)?, at + header_bytes);
        let message = root_as_message(&header).map_err(|_| "a message cannot be read")?;
        let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
        let compressed =
            batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers());
        for buffer in compressed.into_iter().flatten().filter(|buffer| buffer.length() > 0) {
            let start = self.end(body, buffer.offset().try_into()?)?;
            let unpacked_bytes = i64::from_le_bytes(self.word(start)?).max(0);
            let mut room = Vec::<u8>::new();
            room.try_reserve_exact(unpacked_bytes.try_into()?)?;
            std::hint::black_box(room);
        }
        self.end(body, message.bodyLength().try_into()?).map(Some)
    }

    fn end(&self, start: u64, bytes: u64) -> Result<u64, Cause> {
        Ok(start.checked_add(bytes).filter(|&end| end <= self.all_bytes).ok_or(BEYOND_END)?)
    }

    fn bytes(&mut self, start: u64, count: u64) -> Result<Vec<u8>, Cause> {
        self.end(start, count)?;
        let mut bytes = vec![0; count.try_into()?];
        self.reader.seek(SeekFrom::Start(start))?;
        self.reader.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn word<const BYTES: usize>(&mut self, start: u64) -> Result<[u8; BYTES], Cause> {
        Ok(self.bytes(start, BYTES as u64)?[..].try_into()?)
    }
}
