//! Telling encodings apart, and turning them into UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

const BLOCK_BYTES: usize = 1 << 16;

/// The encoding of a file without a byte-order mark. In UTF-16, half of each Latin letter is zero.
pub(super) fn unmarked(start: &[u8]) -> &'static Encoding {
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (0, odd) if odd > start.len() / 4 => UTF_16LE,
        (even, 0) if even > start.len() / 4 => UTF_16BE,
        _ => UTF_8,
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
