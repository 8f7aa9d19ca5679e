//! The delimiter and the header of a file, from its first rows.

use super::dialect::Dialect;
use super::header;
use super::notes::Looks;
use super::sample::{Fit, Sample};
use super::spaces::{self, Spaces};
use crate::Options;
use crate::input::Format;
use crate::options::Delimiter;
use crate::text::{self, Fault, Head, Text};

const DELIMITERS: [u8; 4] = *b",|;\t";
/// These are as often part of a value, so they are only pointed out.
const RARE_DELIMITERS: [u8; 5] = *b":^~\x01\x1F";

pub(super) struct Layout {
    pub(super) dialect: Dialect,
    /// One for each column, and empty where the file gives none.
    pub(super) names: Vec<String>,
    /// The offset of the first row of data, and one at or past the end of the last.
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) first_column: Looks,
    pub(super) chunk_bytes: usize,
    pub(super) warnings: Vec<String>,
}

impl Layout {
    pub(super) fn of(text: &Text, options: &Options) -> Result<Self, Fault> {
        let mut start = options.skip.map_or(Ok(0), |lines| text.skip_lines(lines))?;
        let mut head = text.head(start)?;
        let (format, mut options) = (text.input.format, options.clone());
        if format == Format::Xlsx {
            options.delimiter = Some(Delimiter::One(b','));
            (options.quote, options.has_backslashes, options.row_names) = (None, None, Some(false));
        } else if let [b's', b'e', b'p', b'=', declared @ (b'\t' | b' '..=b'~'), b'\n' | b'\r', ..] =
            *head.text.as_bytes()
        {
            // Excel's line that names the delimiter.
            options.delimiter.get_or_insert(Delimiter::One(declared));
            start += head.text.drain(.."sep=;\n".len()).count() as u64;
        }
        let (sample, doubt) = match options.delimiter {
            Some(delimiter) if Some(delimiter) == options.quote().map(Delimiter::One) => {
                return Err("the options delimiter and quote name the same character".into());
            }
            Some(delimiter) => (split_at(delimiter, &head, &options), None),
            None => best_split(&head, if format == Format::Tsv { b'\t' } else { b',' }, &options)?,
        };
        if sample.rows.is_empty() {
            return Err(match sample.fault {
                Some(fault) => fault.after(start),
                None if !head.is_whole => "no row ends near its start".into(),
                None if options.skip.is_some() => "the option skip leaves no rows".into(),
                None => "the file is empty".into(),
            });
        }
        let mut layout = Self::of_sample(&sample, text, start, &options);
        layout.warnings.extend(doubt);
        Ok(layout)
    }

    fn of_sample(sample: &Sample, text: &Text, start: u64, options: &Options) -> Self {
        let (header, below, width) = (&sample.rows[sample.header], sample.below(), sample.width());
        let line = || text.line_of(start + header.start as u64);
        let mut warnings = Vec::new();
        if sample.header > 0 {
            let (line, title) = (line(), sample.rows[0].written().next().unwrap_or_default());
            warnings.push(format!(
                "the header was found on line {line}, and what is above it, starting with {title:?}, was skipped; \
                 to start elsewhere, set the option skip"
            ));
        }
        if sample.has_row_names && options.row_names.is_none() {
            warnings.push(format!(
                "the header on line {} is one name short, so the first column was taken for the rows' names, as R \
                 writes them; to choose, set the option row_names",
                line()
            ));
        } else if options.header.is_none() && header::looks_like_data(header, below) {
            warnings.push(format!(
                "line {} was taken for the column names, though it looks like data; if it is, set the option \
                 header to false",
                line()
            ));
        }
        let (mut names, mut data_start) = (vec![String::new(); usize::from(sample.has_row_names)], 0);
        if options.header != Some(false) {
            names.extend(header.cells.iter().map(|name| name.trim().to_owned()));
            data_start = header.end;
        }
        names.resize(width, String::new());
        let sample_bytes = below.last().map_or(header.end, |last| last.end - header.end);
        let whole_rows = sample.rows.iter().filter(|row| row.start >= data_start && row.cells.len() == width);
        Self {
            dialect: sample.dialect,
            names,
            start: start + data_start as u64,
            end: u64::MAX,
            first_column: Looks::of(whole_rows),
            chunk_bytes: text::chunk_bytes(sample_bytes, below.len(), options),
            warnings,
        }
    }
}

fn split_at(delimiter: Delimiter, head: &Head, options: &Options) -> Sample {
    let dialect = Dialect {
        delimiter: if let Delimiter::One(byte) = delimiter { byte } else { b' ' },
        has_gaps: delimiter == Delimiter::Spaces,
        quote: options.quote(),
        has_backslashes: options.has_backslashes == Some(true),
        trims: options.trim != Some(false),
        keeps_empty_rows: options.keeps_empty_rows == Some(true),
        uneven_rows: options.uneven_rows,
    };
    Sample::of(head, dialect, options)
}

/// The rows as the likeliest delimiter splits them, and any doubt about that.
fn best_split(head: &Head, usual: u8, options: &Options) -> Result<(Sample, Option<String>), Fault> {
    let is_candidate =
        |&byte: &u8| Some(byte) != options.quote() && (byte == usual || head.text.contains(char::from(byte)));
    let sample = |byte| split_at(Delimiter::One(byte), head, options);
    let shown = |sample: &Sample| char::from(sample.dialect.delimiter).to_string();
    let mut samples: Vec<_> = DELIMITERS.into_iter().filter(is_candidate).map(sample).collect();
    // Between equals the wider is right, but pipes often part a list within a field.
    samples.sort_by_cached_key(|sample| {
        let own = sample.dialect.delimiter;
        (sample.fit(usual), own == usual && own == b'\t', own != b'|', sample.width(), own == usual)
    });
    let best = samples.pop().ok_or("set the option delimiter")?;
    if let fit @ Fit::Splits { .. } = best.fit(usual) {
        let doubt = samples.pop().filter(|rival| rival.fit(usual) == fit).map(|rival| {
            let [own, other] = [&best, &rival].map(shown);
            format!("the rows were split at {own:?}, though {other:?} fits as well; to choose, set the option delimiter")
        });
        return Ok((best, doubt));
    }
    let spaced = split_at(Delimiter::Spaces, head, options);
    let role = spaces::role(&spaced, head);
    // Quotes that close before a space leave no other reading.
    if role == Spaces::PartColumns || (best.fault.is_some() && spaced.splits_evenly()) {
        let doubt = "the rows were split at spaces; to choose, set the option delimiter";
        return Ok((spaced, Some(doubt.into())));
    }
    let rare = RARE_DELIMITERS.into_iter().filter(is_candidate).map(sample).find(Sample::splits_evenly);
    let other = rare.map(|rare| format!("{:?}", shown(&rare)));
    let other = other.or_else(|| (role == Spaces::MayPartColumns).then(|| "spaces".into()));
    let doubt = other.filter(|_| best.width() == 1).map(|other| {
        format!(
            "the rows were read as one column, though they seem to have several; if so, set the option delimiter \
             to {other}"
        )
    });
    Ok((best, doubt))
}
