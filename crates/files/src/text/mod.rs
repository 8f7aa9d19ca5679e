//! A file of text as UTF-8, whatever its compression and encoding. Offsets count bytes of that UTF-8
//! from after the byte-order mark, and become line numbers only for an error.

mod chunks;
mod encoding;
mod guess;

use std::io::{self, BufRead, BufReader, Cursor, Read};

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};

pub(crate) use self::chunks::{Chunk, Cutting, chunk_bytes};
use self::encoding::Transcoder;
use self::guess::Census;
use crate::error::Cause;
use crate::input::{Input, Share};
use crate::job::Job;

pub(crate) const CHANGED: &str = "it changed while it was being read";
/// The head of a text has at least so many bytes and line ends, if it can within the limit.
const HEAD_BYTES: u64 = 1 << 16;
const HEAD_LINE_ENDS: usize = 16;
const MAX_HEAD_BYTES: usize = 16 << 20;

/// What is wrong with a text.
pub(crate) enum Fault {
    /// Reads `{lead}line {number}{rest}`, for the line that `offset` is on.
    At {
        offset: u64,
        lead: &'static str,
        rest: String,
    },
    /// Reads `line {number}{rest}`, for a row that starts at `offset` and is not as wide as its table.
    Uneven {
        offset: u64,
        rest: String,
    },
    NotUtf8 {
        offset: u64,
    },
    Other(Cause),
}

impl Fault {
    pub(crate) fn at(offset: usize, lead: &'static str, rest: impl Into<String>) -> Self {
        Self::At { offset: offset as u64, lead, rest: rest.into() }
    }

    /// Where it is, if it is a fault in the rows.
    pub(crate) fn offset(&self) -> Option<u64> {
        match self {
            Self::At { offset, .. } | Self::Uneven { offset, .. } => Some(*offset),
            Self::NotUtf8 { .. } | Self::Other(_) => None,
        }
    }

    /// The same fault, found in a piece of the text that begins at `start`.
    pub(crate) fn after(mut self, start: u64) -> Self {
        if let Self::At { offset, .. } | Self::Uneven { offset, .. } | Self::NotUtf8 { offset } = &mut self {
            *offset += start;
        }
        self
    }
}

impl<E: Into<Cause>> From<E> for Fault {
    fn from(cause: E) -> Self {
        Self::Other(cause.into())
    }
}

/// The start of a text, from which its layout is guessed.
pub(crate) struct Head {
    pub(crate) text: String,
    /// Whether that is all there is.
    pub(crate) is_whole: bool,
}

pub(crate) struct Text<'a> {
    pub(crate) input: &'a Input,
    job: &'a Job<'a>,
    /// Text that was made from the file, and is read in its place.
    rendered: Option<Bytes>,
    encoding: &'static Encoding,
    mark_bytes: u64,
}

impl<'a> Text<'a> {
    pub(crate) fn of(input: &'a Input, job: &'a Job<'a>) -> Self {
        let unmarked = || (job.options.encoding.unwrap_or_else(|| encoding::unmarked(&input.start)), 0);
        let (encoding, mark_bytes) = Encoding::for_bom(&input.start).unwrap_or_else(unmarked);
        Self { input, job, rendered: None, encoding, mark_bytes: mark_bytes as u64 }
    }

    pub(crate) fn rendered(input: &'a Input, job: &'a Job<'a>, text: String) -> Self {
        Self { input, job, rendered: Some(text.into()), encoding: UTF_8, mark_bytes: 0 }
    }

    /// Runs `read`, and runs it again if the text turns out to be in a legacy code page.
    pub(crate) fn first_reading<T>(&mut self, read: impl Fn(&Self) -> Result<T, Fault>) -> Result<T, Cause> {
        let mut outcome = read(self);
        if let Err(Fault::NotUtf8 { offset }) = outcome
            && self.mark_bytes == 0
            && self.job.options.encoding.is_none()
        {
            let census = Census::of(self.open(0, Share::Nothing)?)?;
            if census.has_zeros {
                return Err("it is not text, nor in any other format that KnapDB reads".into());
            }
            if let Some(encoding) = census.code_page() {
                let warning = format!(
                    "line {} is not UTF-8, so the file was read as {}; if its letters look wrong, set \
                     the option encoding",
                    self.line_of(offset),
                    encoding.name().replace("windows", "Windows")
                );
                self.job.warn(&self.input.path, warning);
                self.encoding = encoding;
                outcome = read(self);
            }
        }
        outcome.map_err(|fault| self.explain(fault))
    }

    pub(crate) fn explain(&self, fault: Fault) -> Cause {
        match fault {
            Fault::At { offset, lead, rest } => format!("{lead}line {}{rest}", self.line_of(offset)).into(),
            Fault::Uneven { offset, rest } => format!("line {}{rest}", self.line_of(offset)).into(),
            Fault::NotUtf8 { offset } => {
                format!("line {} is not UTF-8; mend it, or set the option encoding", self.line_of(offset))
                    .into()
            }
            Fault::Other(cause) => cause,
        }
    }

    /// The offset at which `count` lines have ended, or the text has.
    pub(crate) fn skip_lines(&self, count: usize) -> io::Result<u64> {
        let (mut lines, mut offset, mut before) = (0, 0, 0);
        for byte in BufReader::new(self.open(0, Share::Nothing)?).bytes() {
            let byte = byte?;
            if (before, byte) != (b'\r', b'\n') {
                if lines == count {
                    break;
                }
                lines += usize::from(matches!(byte, b'\n' | b'\r'));
            }
            (offset, before) = (offset + 1, byte);
        }
        Ok(offset)
    }

    pub(crate) fn head(&self, start: u64) -> Result<Head, Fault> {
        let (mut reader, mut bytes) = (self.open(start, Share::Nothing)?, Vec::new());
        let is_whole = loop {
            let wanted = HEAD_BYTES.max(bytes.len() as u64);
            let read = reader.by_ref().take(wanted).read_to_end(&mut bytes);
            let is_whole =
                (read.map_err(|cause| stopped(start + bytes.len() as u64, &cause))? as u64) < wanted;
            let has_lines = memchr::memchr2_iter(b'\n', b'\r', &bytes).nth(HEAD_LINE_ENDS).is_some();
            if is_whole || has_lines || bytes.len() >= MAX_HEAD_BYTES {
                break is_whole;
            }
        };
        if !is_whole {
            // The last character may be cut.
            bytes.truncate(bytes.iter().rposition(u8::is_ascii).map_or(0, |last| last + 1));
        }
        Ok(Head { text: utf8(&bytes).map_err(|fault| fault.after(start))?.to_owned(), is_whole })
    }

    /// Whether opening at an offset reads nothing before it.
    fn can_seek(&self) -> bool {
        self.rendered.is_some() || (self.encoding == UTF_8 && !self.input.is_compressed())
    }

    fn open(&self, offset: u64, share: Share) -> io::Result<Box<dyn Read + Send + 'a>> {
        if let Some(rendered) = &self.rendered {
            return Ok(Box::new(Cursor::new(rendered.slice(offset as usize..))));
        }
        if self.encoding == UTF_8 {
            return self.input.open(self.mark_bytes + offset, self.job, share);
        }
        let mut reader = Transcoder::new(self.input.open(self.mark_bytes, self.job, share)?, self.encoding);
        io::copy(&mut reader.by_ref().take(offset), &mut io::sink())?;
        Ok(Box::new(reader))
    }

    /// Counts from 1, and as far as the text can be read.
    pub(crate) fn line_of(&self, offset: u64) -> u64 {
        let Ok(reader) = self.open(0, Share::Nothing) else { return 1 };
        let (mut reader, mut line, mut last) =
            (BufReader::with_capacity(HEAD_BYTES as usize, reader.take(offset)), 1, 0);
        while let Ok(block @ [.., end]) = reader.fill_buf() {
            let before = |at: usize| at.checked_sub(1).map_or(last, |at| block[at]);
            let ends = memchr::memchr2_iter(b'\n', b'\r', block);
            line += ends.filter(|&at| (before(at), block[at]) != (b'\r', b'\n')).count() as u64;
            last = *end;
            let bytes = block.len();
            reader.consume(bytes);
        }
        line
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, Fault> {
    simdutf8::compat::from_utf8(bytes).map_err(|error| Fault::NotUtf8 { offset: error.valid_up_to() as u64 })
}

fn stopped(offset: u64, cause: &io::Error) -> Fault {
    Fault::At { offset, lead: "at ", rest: format!(", {cause}") }
}
