//! Finding the last line end outside quotes, mostly without looking far back.
//!
//! An even run of quotes never changes whether what follows is quoted. An odd run where a field could
//! start opens a field or closes one: it *toggles*. An odd run elsewhere closes a field or is plain
//! text, as in `5" nail`, and either way what follows is outside quotes. So only the toggles since the
//! last such run count.

use memchr::{memrchr, memrchr2};

use super::dialect::Dialect;
use super::unusual;

/// Where the last whole row of `bytes` ends. They start with a row.
pub(super) fn last_row_end(bytes: &[u8], dialect: Dialect) -> Option<usize> {
    // A line feed may be still to come.
    let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
    if dialect.is_unusual() {
        return unusual::last_row_end(bytes, dialect);
    }
    let mut end = memrchr2(b'\n', b'\r', bytes)? + 1;
    let Some(quote) = dialect.quote else { return Some(end) };
    loop {
        let (mut edges, mut at) = (vec![end], end);
        let outside_from = loop {
            let Some(last) = memrchr(quote, &bytes[..at]) else { break 0 };
            at = bytes[..last].iter().rposition(|&byte| byte != quote).map_or(0, |before| before + 1);
            if (last - at) % 2 == 0 {
                match bytes[..at].iter().rfind(|&&byte| !dialect.is_padding(byte)) {
                    Some(&before) if !dialect.ends_field(before) => break at,
                    _ => edges.push(at),
                }
            }
        };
        edges.push(outside_from);
        edges.reverse();
        let line_end =
            |span: &[usize; 2]| Some(span[0] + memrchr2(b'\n', b'\r', &bytes[span[0]..span[1]])? + 1);
        let found = edges.as_chunks().0.iter().rev().find_map(line_end);
        if found.is_some() || outside_from == 0 {
            return found;
        }
        end = outside_from;
    }
}
