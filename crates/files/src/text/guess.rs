//! Which encoding a text is in, once it has proved not to be UTF-8.

use std::collections::BTreeSet;
use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, WINDOWS_1252};

const BLOCK_BYTES: u64 = 1 << 16;
/// Bytes of a Latin code page form UTF-8 by chance, but less often than once in this many times.
const INVALID_PER_CHANCE: u64 = 8;
/// The detector is slow, and sure of itself long before it has seen so much.
const MAX_SAMPLED_BYTES: usize = 1 << 16;
/// So few different bytes beyond ASCII fit any code page.
const FEW_BYTES: usize = 2;
/// So few words fit any Latin one that gives them letters.
const FEW_WORDS: usize = 6;

/// How much of a file is UTF-8, and what the rest looks like.
#[derive(Default)]
pub(super) struct Census {
    /// Characters beyond ASCII, and runs of bytes that are none.
    valid: u64,
    invalid: u64,
    /// Whether zeros come early, as they do in most files that are not text.
    pub(super) has_zeros: bool,
    /// The first phrases that are not ASCII. One that is repeated down a column counts once.
    phrases: BTreeSet<Vec<u8>>,
    sampled_bytes: usize,
}

impl Census {
    pub(super) fn of(mut reader: impl Read) -> io::Result<Self> {
        let (mut census, mut block) = (Self::default(), Vec::new());
        let mut is_first = true;
        while reader.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)? > 0 {
            census.has_zeros |= std::mem::take(&mut is_first) && block.contains(&0);
            let whole = block.iter().rposition(ends_phrase).map_or(block.len(), |last| last + 1);
            census.count(&block[..whole]);
            block.drain(..whole);
        }
        census.count(&block);
        Ok(census)
    }

    fn count(&mut self, mut bytes: &[u8]) {
        for piece in bytes.utf8_chunks() {
            if !piece.valid().is_ascii() {
                self.valid += piece.valid().chars().filter(|character| !character.is_ascii()).count() as u64;
            }
            self.invalid += u64::from(!piece.invalid().is_empty());
        }
        while self.sampled_bytes < MAX_SAMPLED_BYTES {
            let (ascii, rest @ [_, ..]) = bytes.split_at(Encoding::ascii_valid_up_to(bytes)) else { break };
            let start = ascii.iter().rposition(ends_phrase).map_or(0, |before| before + 1);
            let end = ascii.len() + rest.iter().position(ends_phrase).unwrap_or(rest.len());
            self.phrases.insert(bytes[start..end].to_vec());
            self.sampled_bytes += end - start;
            bytes = &bytes[end..];
        }
    }

    /// `None` if the file is UTF-8 with a flaw, and a code page would garble the rest of it.
    pub(super) fn code_page(&self) -> Option<&'static Encoding> {
        let sample = self.phrases.iter().flat_map(|phrase| phrase.iter().copied().chain(*b" \n"));
        let sample: Vec<_> = sample.collect();
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&sample, true);
        let guess = detector.guess(None, Utf8Detection::Deny);
        let guess = if is_borne_out(guess, &sample) { guess } else { WINDOWS_1252 };
        // Where letters beyond ASCII come in runs, pairs of them form UTF-8 far more often.
        let chance = if is_latin(guess) { INVALID_PER_CHANCE } else { 1 };
        (self.valid * chance <= self.invalid).then_some(guess)
    }
}

/// No encoding has these bytes within a character.
fn ends_phrase(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r' | b'\t' | b',' | b';' | b'"')
}

fn is_latin(encoding: &'static Encoding) -> bool {
    let (letters, _) = encoding.decode_without_bom_handling(b"\xC4\xC9\xE4\xE9");
    letters == "ÄÉäé"
}

/// The detector is made for pages of prose. It takes a few Western names, or a column of `£5` or `µg`, for
/// another language.
fn is_borne_out(guess: &'static Encoding, sample: &[u8]) -> bool {
    let words = || sample.split(|byte| byte.is_ascii_whitespace() || byte.is_ascii_digit());
    let beyond_ascii =
        |bytes: &[u8]| bytes.iter().copied().filter(|byte| !byte.is_ascii()).collect::<Vec<_>>();
    if !is_latin(guess) {
        let different = BTreeSet::from_iter(beyond_ascii(sample));
        let is_foreign = |word: &[u8]| {
            let letters: Vec<_> = guess.decode_without_bom_handling(word).0.chars().collect();
            let is_run = |two: &[char]| two.iter().all(|letter| letter.is_alphabetic() && !letter.is_ascii());
            if guess.is_single_byte() { letters.windows(2).any(is_run) } else { beyond_ascii(word).len() > 1 }
        };
        return different.len() > FEW_BYTES && words().any(is_foreign);
    }
    let mut telling = BTreeSet::new();
    for word in words() {
        let [western, guessed] = [WINDOWS_1252, guess]
            .map(|encoding| encoding.decode_without_bom_handling(word).0.chars().collect::<Vec<_>>());
        let are_letters = |three: &[char]| three.iter().all(|letter| letter.is_alphabetic());
        for (western, guessed) in western.windows(3).zip(guessed.windows(3)) {
            if western[1] != guessed[1] && are_letters(guessed) {
                // Such as `Wroc³aw`.
                if !western[1].is_alphabetic() {
                    return true;
                }
                telling.insert(word);
            }
        }
    }
    telling.len() > FEW_WORDS
}
