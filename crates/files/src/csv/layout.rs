//! The delimiter and the header of a file, from its first rows.

use super::fields::{Cursor, Dialect};
use super::header::{self, Row};
use crate::Options;
use crate::input::Format;
use crate::text::{self, Fault, Head, Text};

const DELIMITERS: [u8; 4] = *b",|;\t";
const SAMPLE_ROWS: usize = 200;

pub(super) struct Layout {
    pub(super) dialect: Dialect,
    /// One for each column, and empty where the file gives none.
    pub(super) names: Vec<String>,
    /// The offset of the first row of data.
    pub(super) start: u64,
    pub(super) chunk_bytes: usize,
    pub(super) warnings: Vec<String>,
}

impl Layout {
    pub(super) fn of(text: &Text, options: &Options) -> Result<Self, Fault> {
        let mut start = options.skip.map_or(Ok(0), |lines| text.skip_lines(lines))?;
        let mut head = text.head(start)?;
        let (format, mut delimiter) = (text.input.format, options.delimiter);
        let mut quote = options.quote.unwrap_or(Some(b'"'));
        if format == Format::Xlsx {
            (delimiter, quote) = (Some(b','), Some(b'"'));
        } else if let [b's', b'e', b'p', b'=', declared @ (b'\t' | b' '..=b'~'), b'\n' | b'\r', ..] =
            *head.text.as_bytes()
        {
            // Excel's line that names the delimiter.
            delimiter = delimiter.or(Some(declared));
            start += head.text.drain(.."sep=;\n".len()).count() as u64;
        }
        if delimiter.is_some() && delimiter == quote {
            return Err("the options delimiter and quote name the same character".into());
        }
        let sample = |delimiter| {
            let (trims, keeps_empty_rows) =
                (options.trim != Some(false), options.keeps_empty_rows == Some(true));
            Sample::of(&head, Dialect { delimiter, quote, trims, keeps_empty_rows }, options)
        };
        let usual = if format == Format::Tsv { b'\t' } else { b',' };
        let is_candidate =
            |&byte: &u8| Some(byte) != quote && (byte == usual || head.text.contains(char::from(byte)));
        let mut samples: Vec<_> = match delimiter {
            Some(delimiter) => vec![sample(delimiter)],
            None => DELIMITERS.into_iter().filter(is_candidate).map(sample).collect(),
        };
        // Between equals the wider is right, but pipes often part a list within a field.
        samples.sort_by_cached_key(|sample| {
            let own = sample.dialect.delimiter;
            (sample.fit(usual), own == usual && own == b'\t', own != b'|', sample.width(), own == usual)
        });
        let sample = samples.pop().ok_or("set the option delimiter")?;
        if sample.rows.is_empty() {
            return Err(match sample.fault {
                Some(fault) => fault.after(start),
                None if !head.is_whole => "no row ends near its start".into(),
                None if options.skip.is_some() => "the option skip leaves no rows".into(),
                None => "the file is empty".into(),
            });
        }
        let fit = sample.fit(usual);
        let rival =
            samples.pop().filter(|rival| rival.fit(usual) == fit && matches!(fit, Fit::Splits { .. }));
        let mut layout = sample.into_layout(text, start, options);
        layout.warnings.extend(rival.map(|rival| {
            let [own, other] = [layout.dialect, rival.dialect].map(|dialect| char::from(dialect.delimiter).to_string());
            format!("the rows were split at {own:?}, though {other:?} fits as well; to choose, set the option delimiter")
        }));
        Ok(layout)
    }
}

/// How well a delimiter fits the first rows, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    NoRows {
        is_usual: bool,
    },
    NotInHeader {
        is_usual: bool,
    },
    OnlyInHeader {
        is_usual: bool,
    },
    /// It is the usual one, and the rows have one column.
    Unneeded,
    /// `share` of `SAMPLE_ROWS` rows are as wide as the header.
    Splits {
        share: usize,
        skips_nothing: bool,
    },
}

/// The first rows, as one delimiter splits them.
struct Sample {
    dialect: Dialect,
    rows: Vec<Row>,
    header: usize,
    /// What ended the rows early.
    fault: Option<Fault>,
}

impl Sample {
    fn of(head: &Head, dialect: Dialect, options: &Options) -> Self {
        let (mut cursor, mut unescaped) = (Cursor::new(&head.text, dialect), String::new());
        let (mut rows, mut fault, mut follows_gap) = (Vec::new(), None, false);
        'rows: while cursor.at < head.text.len() && rows.len() < SAMPLE_ROWS {
            let (start, mut cells, mut is_written) = (cursor.at, Vec::new(), false);
            loop {
                let Ok(field) = cursor.field(&mut unescaped).map_err(|found| fault = Some(found)) else {
                    break 'rows;
                };
                cells.push(field.span.of(&head.text, &unescaped).to_owned());
                is_written |= field.is_written;
                if field.ends_row {
                    break;
                }
            }
            if is_written && (head.is_whole || cursor.at < head.text.len()) {
                rows.push(Row { cells, start, end: cursor.at.min(head.text.len()), follows_gap });
            }
            follows_gap = !is_written;
        }
        let is_guessed = options.skip.is_none() && options.header != Some(false);
        Self { dialect, header: if is_guessed { header::find(&rows) } else { 0 }, rows, fault }
    }

    fn below(&self) -> &[Row] {
        self.rows.get(self.header + 1..).unwrap_or_default()
    }

    /// The header's width, unless a delimiter ends either the header or all other rows.
    fn width(&self) -> usize {
        let Some(header) = self.rows.get(self.header) else { return 0 };
        let width = self.below().first().map_or(header.cells.len(), |row| row.cells.len());
        let is_empty_from = |row: &Row, column: usize| row.cells.iter().skip(column).all(String::is_empty);
        let fits = |row: &Row| row.cells.len() == width && is_empty_from(row, header.cells.len());
        if is_empty_from(header, width) && self.below().iter().all(fits) { width } else { header.cells.len() }
    }

    fn fit(&self, usual: u8) -> Fit {
        let (width, below, is_usual) = (self.width(), self.below(), self.dialect.delimiter == usual);
        let alike = below.iter().filter(|row| row.cells.len() == width).count();
        let share = if below.is_empty() { SAMPLE_ROWS } else { alike * SAMPLE_ROWS / below.len() };
        match (width, share) {
            (0, _) => Fit::NoRows { is_usual },
            (1, SAMPLE_ROWS) if is_usual => Fit::Unneeded,
            (1, _) => Fit::NotInHeader { is_usual },
            (_, 0) => Fit::OnlyInHeader { is_usual },
            _ => Fit::Splits { share, skips_nothing: self.header == 0 },
        }
    }

    fn into_layout(self, text: &Text, start: u64, options: &Options) -> Layout {
        let (header, below) = (&self.rows[self.header], self.below());
        let line = || text.line_of(start + header.start as u64);
        let mut warnings = Vec::new();
        if self.header > 0 {
            let (line, title) = (line(), self.rows[0].written().next().unwrap_or_default());
            warnings.push(format!(
                "the header was found on line {line}, and what is above it, starting with {title:?}, was skipped; \
                 to start elsewhere, set the option skip"
            ));
        }
        if options.header.is_none() && header::looks_like_data(header, below) {
            warnings.push(format!(
                "line {} was taken for the column names, though it looks like data; if it is, set the option \
                 header to false",
                line()
            ));
        }
        let (mut names, data_start) = match options.header {
            Some(false) => (Vec::new(), 0),
            _ => (header.cells.iter().map(|name| name.trim().to_owned()).collect(), header.end),
        };
        names.resize(self.width(), String::new());
        let sample_bytes = below.last().map_or(header.end, |last| last.end - header.end);
        let chunk_bytes = text::chunk_bytes(sample_bytes, below.len(), options);
        Layout { dialect: self.dialect, names, start: start + data_start as u64, chunk_bytes, warnings }
    }
}
