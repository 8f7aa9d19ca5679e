//! Telling encodings apart, and turning them into UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

const BLOCK_BYTES: usize = 1 << 16;
/// Bytes of a code page form UTF-8 by chance, but less often than once in this many times.
const INVALID_PER_CHANCE: u64 = 8;

/// The encoding of a file without a byte-order mark. In UTF-16, half of each Latin letter is zero.
pub(super) fn unmarked(start: &[u8]) -> &'static Encoding {
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (0, odd) if odd > start.len() / 4 => UTF_16LE,
        (even, 0) if even > start.len() / 4 => UTF_16BE,
        _ => UTF_8,
    }
}

/// How much of a file is UTF-8.
#[derive(Default)]
pub(super) struct Census {
    /// Characters beyond ASCII, and runs of bytes that are none.
    valid: u64,
    invalid: u64,
    /// Whether zeros come early, as they do in most files that are not text.
    pub(super) has_zeros: bool,
}

impl Census {
    pub(super) fn of(mut reader: impl Read) -> io::Result<Self> {
        let (mut census, mut block) = (Self::default(), Vec::new());
        let mut is_first = true;
        while reader.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut block)? > 0 {
            census.has_zeros |= std::mem::take(&mut is_first) && block.contains(&0);
            let whole = block.iter().rposition(u8::is_ascii).map_or(block.len(), |last| last + 1);
            census.count(&block[..whole]);
            block.drain(..whole);
        }
        census.count(&block);
        Ok(census)
    }

    fn count(&mut self, bytes: &[u8]) {
        for piece in bytes.utf8_chunks() {
            if !piece.valid().is_ascii() {
                self.valid += piece.valid().chars().filter(|character| !character.is_ascii()).count() as u64;
            }
            self.invalid += u64::from(!piece.invalid().is_empty());
        }
    }

    /// If not, the file is UTF-8 with a flaw, and a code page would garble the rest of it.
    pub(super) fn suggests_code_page(&self) -> bool {
        self.valid * INVALID_PER_CHANCE <= self.invalid
    }
}

/// Gives UTF-8 up to the first bytes that are not of the encoding, and then fails.
pub(super) struct Transcoder<R> {
    source: BufReader<R>,
    decoder: Decoder,
    decoded: Vec<u8>,
    unread: std::ops::Range<usize>,
    is_malformed: bool,
    has_ended: bool,
}

impl<R: Read> Transcoder<R> {
    pub(super) fn new(source: R, encoding: &'static Encoding) -> Self {
        Self {
            source: BufReader::with_capacity(BLOCK_BYTES, source),
            decoder: encoding.new_decoder_without_bom_handling(),
            decoded: vec![0; BLOCK_BYTES],
            unread: 0..0,
            is_malformed: false,
            has_ended: false,
        }
    }
}

impl<R: Read> Read for Transcoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && !self.has_ended {
            if self.is_malformed {
                let name = self.decoder.encoding().name();
                return Err(io::Error::other(format!(
                    "it is not {name}; mend it, or set the option encoding"
                )));
            }
            let bytes = self.source.fill_buf()?;
            let is_last = bytes.is_empty();
            let (result, read, written) =
                self.decoder.decode_to_utf8_without_replacement(bytes, &mut self.decoded, is_last);
            self.source.consume(read);
            self.unread = 0..written;
            self.is_malformed = matches!(result, DecoderResult::Malformed(..));
            self.has_ended = is_last && result == DecoderResult::InputEmpty;
        }
        let bytes = (&self.decoded[self.unread.clone()]).read(buffer)?;
        self.unread.start += bytes;
        Ok(bytes)
    }
}
