//! Splitting text into rows and fields.

use super::dialect::{BrokenQuote, Dialect};
use super::unusual;
use crate::options::Uneven;
use crate::text::Fault;
use crate::types::Cells;

const WORD_BYTES: usize = size_of::<u64>();
const LOW_BITS: u64 = u64::from_le_bytes([1; WORD_BYTES]);

impl Dialect {
    /// The first byte from `at` on that ends a field, or the end. Looks at a word at a time.
    #[inline]
    fn field_end(self, bytes: &[u8], mut at: usize) -> usize {
        while let Some(word) = bytes[at..].first_chunk() {
            let word = u64::from_le_bytes(*word);
            let equal = |byte: u8| {
                let differences = word ^ (LOW_BITS * u64::from(byte));
                differences.wrapping_sub(LOW_BITS) & !differences
            };
            let found = (equal(self.delimiter) | equal(b'\n') | equal(b'\r')) & (LOW_BITS << 7);
            if found != 0 {
                return at + found.trailing_zeros() as usize / 8;
            }
            at += WORD_BYTES;
        }
        at + bytes[at..].iter().take_while(|&&byte| !self.ends_field(byte)).count()
    }
}

/// A field's place in the text. Places past its end are in the unescaped fields.
#[derive(Clone, Copy)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    #[inline]
    pub(super) fn of<'a>(self, text: &'a str, unescaped: &'a str) -> &'a str {
        let (start, end) = (self.start as usize, self.end as usize);
        if end <= text.len() { &text[start..end] } else { &unescaped[start - text.len()..end - text.len()] }
    }
}

pub(super) struct Field {
    pub(super) span: Span,
    /// Whether it has text or quotes.
    pub(super) is_written: bool,
    pub(super) is_trimmed: bool,
    pub(super) ends_row: bool,
}

pub(super) struct Cursor<'a> {
    text: &'a str,
    dialect: Dialect,
    pub(super) at: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str, dialect: Dialect) -> Self {
        Self { text, dialect, at: 0 }
    }

    /// Reads a field and what ends it. One with doubled quotes is added to `unescaped`.
    #[inline(always)]
    pub(super) fn field(&mut self, unescaped: &mut String) -> Result<Field, Fault> {
        if self.dialect.is_unusual() { self.unusual_field(unescaped) } else { self.usual_field(unescaped) }
    }

    fn unusual_field(&mut self, unescaped: &mut String) -> Result<Field, Fault> {
        let found = unusual::bounds(self.text.as_bytes(), self.at, self.dialect)?;
        let (content, start) = (&self.text[found.content], self.text.len() + unescaped.len());
        unusual::unescape(content, found.is_quoted, self.dialect, unescaped);
        self.at = found.next;
        Ok(Field {
            span: Span { start: start as u32, end: (self.text.len() + unescaped.len()) as u32 },
            is_written: found.is_quoted || !content.is_empty(),
            is_trimmed: found.is_trimmed,
            ends_row: found.ends_row,
        })
    }

    #[inline(always)]
    fn usual_field(&mut self, unescaped: &mut String) -> Result<Field, Fault> {
        let (bytes, dialect) = (self.text.as_bytes(), self.dialect);
        let start = self.after_padding(self.at);
        let (span, is_written, is_trimmed, end) = match dialect.quote {
            Some(quote) if bytes.get(start) == Some(&quote) => {
                let (span, end) = self.quoted(start, quote, unescaped)?;
                (span, true, false, end)
            }
            _ => {
                let end = dialect.field_end(bytes, start);
                let mut last = end;
                while last > start && dialect.is_padding(bytes[last - 1]) {
                    last -= 1;
                }
                (
                    Span { start: start as u32, end: last as u32 },
                    last > start,
                    last - start < end - self.at,
                    end,
                )
            }
        };
        let ends_row = bytes.get(end) != Some(&dialect.delimiter);
        self.at = end + 1 + usize::from(ends_row && bytes[end..].starts_with(b"\r\n"));
        Ok(Field { span, is_written, is_trimmed, ends_row })
    }

    #[inline]
    fn after_padding(&self, mut at: usize) -> usize {
        while self.text.as_bytes().get(at).is_some_and(|&byte| self.dialect.is_padding(byte)) {
            at += 1;
        }
        at
    }

    /// The field whose quote opens at `open`, and where it ends.
    #[inline]
    fn quoted(&self, open: usize, quote: u8, unescaped: &mut String) -> Result<(Span, usize), Fault> {
        let (bytes, before) = (self.text.as_bytes(), unescaped.len());
        let mut from = open + 1;
        let close = loop {
            let Some(next) = memchr::memchr(quote, &bytes[from..]).map(|distance| from + distance) else {
                return Err(BrokenQuote { open, close: None }.into());
            };
            if bytes.get(next + 1) != Some(&quote) {
                break next;
            }
            unescaped.push_str(&self.text[from..=next]);
            from = next + 2;
        };
        let end = self.after_padding(close + 1);
        if bytes.get(end).is_some_and(|&byte| !self.dialect.ends_field(byte)) {
            return Err(BrokenQuote { open, close: Some(close) }.into());
        }
        if from == open + 1 {
            return Ok((Span { start: from as u32, end: close as u32 }, end));
        }
        unescaped.push_str(&self.text[from..close]);
        Ok((Span { start: (bytes.len() + before) as u32, end: (bytes.len() + unescaped.len()) as u32 }, end))
    }
}

/// The fields of a chunk, by column. Its memory serves one chunk after another.
#[derive(Default)]
pub(super) struct Grid {
    columns: Vec<Vec<Span>>,
    unescaped: String,
    pub(super) rows: usize,
    /// Rows that were left out, and could have been rows of NULLs.
    pub(super) empty_rows: usize,
    /// Rows that were left out for their number of fields.
    pub(super) uneven_rows: usize,
    /// Whether each column had a field with spaces around it.
    pub(super) trimmed: Vec<bool>,
}

impl Grid {
    pub(super) fn split(&mut self, text: &str, dialect: Dialect, width: usize) -> Result<(), Fault> {
        // The choice is made here, to keep it out of the loop over the fields.
        match dialect.is_unusual() {
            true => self.split_with(text, dialect, width, Cursor::unusual_field),
            false => self.split_with(text, dialect, width, Cursor::usual_field),
        }
    }

    fn split_with<'a>(
        &mut self,
        text: &'a str,
        dialect: Dialect,
        width: usize,
        next_field: impl Fn(&mut Cursor<'a>, &mut String) -> Result<Field, Fault>,
    ) -> Result<(), Fault> {
        self.columns.resize_with(width, Vec::new);
        self.columns.iter_mut().for_each(Vec::clear);
        self.unescaped.clear();
        (self.rows, self.empty_rows, self.uneven_rows, self.trimmed) = (0, 0, 0, vec![false; width]);
        let mut cursor = Cursor::new(text, dialect);
        while cursor.at < text.len() {
            let (start, mut count, mut is_written) = (cursor.at, 0, false);
            loop {
                let field = next_field(&mut cursor, &mut self.unescaped)?;
                if let Some(column) = self.columns.get_mut(count) {
                    column.push(field.span);
                    if field.is_trimmed && field.is_written {
                        self.trimmed[count] = true;
                    }
                }
                (count, is_written) = (count + 1, is_written | field.is_written);
                if field.ends_row {
                    break;
                }
            }
            if count == width && (is_written || dialect.keeps_empty_rows) {
                self.rows += 1;
            } else if is_written {
                self.fit_row(text, start, count, dialect)?;
            } else {
                self.columns.iter_mut().take(count).for_each(|column| column.truncate(self.rows));
                self.empty_rows += usize::from(count == width);
            }
        }
        Ok(())
    }

    /// Pads, skips or refuses the last row, which starts at `start` and has `count` fields.
    #[cold]
    fn fit_row(&mut self, text: &str, start: usize, count: usize, dialect: Dialect) -> Result<(), Fault> {
        let (width, mut cursor) = (self.columns.len(), Cursor { text, dialect, at: start });
        let mut loses_nothing = true;
        for column in (0..count).take_while(|_| count > width) {
            loses_nothing &= !cursor.field(&mut String::new())?.is_written || column < width;
        }
        match dialect.uneven_rows {
            Some(Uneven::Skip) => self.uneven_rows += 1,
            Some(Uneven::Pad) if loses_nothing => self.rows += 1,
            _ => {
                let remedy = match loses_nothing {
                    true => "set the option uneven_rows to pad or skip",
                    false if count == width + 1 => {
                        "set the option uneven_rows to skip, or row_names to true if the header lacks only the first name"
                    }
                    false => "set the option uneven_rows to skip",
                };
                let fields = if count == 1 { "field" } else { "fields" };
                let rest = format!(
                    " has {count} {fields}, but the table has {width}; {remedy}, or else mend the row or the option \
                     delimiter, quote or skip"
                );
                return Err(Fault::Uneven { offset: start as u64, rest });
            }
        }
        self.columns.iter_mut().for_each(|column| column.resize(self.rows, Span { start: 0, end: 0 }));
        Ok(())
    }

    /// A column of the `text` that was split.
    pub(super) fn cells<'a>(&'a self, text: &'a str, column: usize) -> impl Cells<'a> {
        let unescaped = self.unescaped.as_str();
        self.columns[column].iter().map(move |span| span.of(text, unescaped))
    }
}
