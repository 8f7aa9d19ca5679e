//! Fields that are parted by runs of spaces, or escaped with backslashes. They are read a byte at a time.

use std::ops::Range;

use memchr::{memchr2, memrchr2};

use super::dialect::{BrokenQuote, Dialect};

/// Where a field is.
pub(super) struct Bounds {
    /// Without its quotes and padding, and still escaped.
    pub(super) content: Range<usize>,
    pub(super) is_quoted: bool,
    pub(super) is_trimmed: bool,
    pub(super) ends_row: bool,
    /// Where the next field starts. It is past the end after a last row with no line end.
    pub(super) next: usize,
}

pub(super) fn bounds(bytes: &[u8], at: usize, dialect: Dialect) -> Result<Bounds, BrokenQuote> {
    let is_gap = |byte: u8| dialect.has_gaps && matches!(byte, b' ' | b'\t');
    let run = |from: usize, is_in: &dyn Fn(u8) -> bool| {
        from + bytes[from..].iter().take_while(|&&byte| is_in(byte)).count()
    };
    let after_blanks = |from| run(from, &|byte| is_gap(byte) || dialect.is_padding(byte));
    let is_in_field = |byte| !dialect.ends_field(byte) && !is_gap(byte);
    let start = after_blanks(at);
    let quote = dialect.quote.filter(|quote| bytes.get(start) == Some(quote));
    let (content, end) = if let Some(quote) = quote {
        let close = closing_quote(bytes, start, quote, dialect)?;
        let end = run(close + 1, &|byte| dialect.is_padding(byte));
        if bytes.get(end).is_some_and(|&byte| is_in_field(byte)) {
            return Err(BrokenQuote { open: start, close: Some(close) });
        }
        (start + 1..close, end)
    } else {
        let end = run(start, &is_in_field);
        let padding = bytes[start..end].iter().rev().take_while(|&&byte| dialect.is_padding(byte)).count();
        (start..end - padding, end)
    };
    let is_trimmed = quote.is_none() && !dialect.has_gaps && content.len() < end - at;
    let end = after_blanks(end);
    let ends_row = matches!(bytes.get(end), None | Some(b'\n' | b'\r'));
    let ending_bytes = match bytes[end..] {
        [b'\r', b'\n', ..] => 2,
        _ => usize::from(ends_row || !dialect.has_gaps),
    };
    Ok(Bounds { content, is_quoted: quote.is_some(), is_trimmed, ends_row, next: end + ending_bytes })
}

fn closing_quote(bytes: &[u8], open: usize, quote: u8, dialect: Dialect) -> Result<usize, BrokenQuote> {
    let (escape, mut from) = (if dialect.has_backslashes { b'\\' } else { quote }, open + 1);
    loop {
        let distance = bytes.get(from..).and_then(|rest| memchr2(quote, escape, rest));
        let at = from + distance.ok_or(BrokenQuote { open, close: None })?;
        if bytes[at] == quote && bytes.get(at + 1) != Some(&quote) {
            return Ok(at);
        }
        from = at + 2;
    }
}

/// Adds what the `content` of a field stands for to `unescaped`.
pub(super) fn unescape(content: &str, is_quoted: bool, dialect: Dialect, unescaped: &mut String) {
    let (quote, mut characters) = (dialect.quote.map(char::from), content.chars().peekable());
    while let Some(first) = characters.next() {
        let is_escaped = |&second: &char| match first {
            '\\' if dialect.has_backslashes => second == '\\' || Some(second) == quote,
            _ => is_quoted && second == first && Some(first) == quote,
        };
        unescaped.push(characters.next_if(is_escaped).unwrap_or(first));
    }
}

/// Where the last whole row of `bytes` ends. They start with a row.
pub(super) fn last_row_end(bytes: &[u8], dialect: Dialect) -> Option<usize> {
    let (mut at, mut end) = (0, None);
    while at < bytes.len() {
        match bounds(bytes, at, dialect) {
            Ok(field) => {
                at = field.next;
                end = Some(at).filter(|&at| field.ends_row && at <= bytes.len()).or(end);
            }
            Err(BrokenQuote { close: None, .. }) => break,
            // The chunk takes the fault in, so that it is reported.
            Err(BrokenQuote { close: Some(close), .. }) => {
                return memrchr2(b'\n', b'\r', &bytes[close..]).map(|distance| close + distance + 1).or(end);
            }
        }
    }
    end
}
