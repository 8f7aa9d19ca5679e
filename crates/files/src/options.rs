//! The options, each of which takes the place of a guess.

use encoding_rs::Encoding;

use crate::Error;
use crate::input::Format;
use crate::types::{Mark, Order};

const NAMES: &str = "format, delimiter, quote, escape, encoding, header, row_names, skip, trim, empty_rows, \
                     uneven_rows, decimal, date_order, nulls, text, sheet, partitions and chunk_bytes";
pub(crate) const MAX_CHUNK_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Delimiter {
    One(u8),
    /// Any run of spaces and tabs.
    Spaces,
}

/// What becomes of a row with more or fewer fields than its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Uneven {
    /// It gains NULLs, or loses empty fields, at its end.
    Pad,
    Skip,
}

/// How to read files. What is not set is guessed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Options {
    pub(crate) format: Option<Format>,
    pub(crate) delimiter: Option<Delimiter>,
    /// `Some(None)` if no character quotes.
    pub(crate) quote: Option<Option<u8>>,
    pub(crate) has_backslashes: Option<bool>,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) header: Option<bool>,
    pub(crate) row_names: Option<bool>,
    pub(crate) skip: Option<usize>,
    pub(crate) trim: Option<bool>,
    pub(crate) keeps_empty_rows: Option<bool>,
    pub(crate) uneven_rows: Option<Uneven>,
    pub(crate) decimal: Option<Mark>,
    pub(crate) date_order: Option<Order>,
    pub(crate) nulls: Option<Vec<String>>,
    pub(crate) text: Vec<String>,
    pub(crate) sheet: Option<String>,
    pub(crate) partitions: Option<bool>,
    pub(crate) chunk_bytes: Option<usize>,
}

impl Options {
    /// Sets an option. The error for a wrong name or value lists the right ones.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let (name, word) = (name.to_lowercase(), value.trim().to_lowercase());
        let wrong = |right: &str| Error::of_option(format!("the option {name} takes {right}, not {value:?}"));
        let switch = || match &*word {
            "true" | "yes" | "on" | "1" => Ok(Some(true)),
            "false" | "no" | "off" | "0" => Ok(Some(false)),
            _ => Err(wrong("true or false")),
        };
        let list = || value.split(',').map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned);
        match &*name {
            "format" => {
                let right = "csv, tsv, json, jsonl, parquet, arrow or xlsx";
                self.format = Some(Format::of_ending(&word).ok_or_else(|| wrong(right))?);
            }
            "delimiter" if word == "spaces" => self.delimiter = Some(Delimiter::Spaces),
            "delimiter" => {
                let delimiter = if matches!(&*word, "tab" | "\\t") { Some(b'\t') } else { symbol(value) };
                let right = "one ASCII character such as \",\", \";\" or \"|\", or tab or spaces";
                self.delimiter = Some(Delimiter::One(delimiter.ok_or_else(|| wrong(right))?));
            }
            "quote" if value.is_empty() || word == "none" => self.quote = Some(None),
            "quote" => {
                let quote = symbol(value).filter(u8::is_ascii_punctuation);
                self.quote = Some(Some(quote.ok_or_else(|| wrong("one punctuation mark, or none"))?));
            }
            "escape" => {
                self.has_backslashes = Some(match &*word {
                    "\\" | "backslash" => true,
                    "\"" | "double" => false,
                    _ => return Err(wrong("backslash or double")),
                });
            }
            "encoding" => {
                let right = "a name such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis";
                self.encoding = Some(encoding(&word).ok_or_else(|| wrong(right))?);
            }
            "header" => self.header = switch()?,
            "row_names" => self.row_names = switch()?,
            "skip" => self.skip = Some(word.parse().map_err(|_| wrong("a number of lines"))?),
            "trim" => self.trim = switch()?,
            "empty_rows" if matches!(&*word, "keep" | "skip") => self.keeps_empty_rows = Some(word == "keep"),
            "empty_rows" => return Err(wrong("keep or skip")),
            "uneven_rows" => {
                self.uneven_rows = Some(match &*word {
                    "pad" => Uneven::Pad,
                    "skip" => Uneven::Skip,
                    _ => return Err(wrong("pad or skip")),
                });
            }
            "decimal" => {
                self.decimal = Some(match &*word {
                    "." | "point" => Mark::Point,
                    "," | "comma" => Mark::Comma,
                    _ => return Err(wrong("point or comma")),
                });
            }
            "date_order" => {
                self.date_order = Some(match &*word {
                    "dmy" => Order::Dmy,
                    "mdy" => Order::Mdy,
                    "ymd" => Order::Ymd,
                    _ => return Err(wrong("dmy, mdy or ymd")),
                });
            }
            "nulls" => self.nulls = Some(list().collect()),
            "text" => self.text = list().collect(),
            "sheet" => self.sheet = Some(value.to_owned()),
            "partitions" => self.partitions = switch()?,
            "chunk_bytes" => {
                let bytes = word.parse().ok().filter(|bytes| (1..=MAX_CHUNK_BYTES).contains(bytes));
                let right = format!("a number from 1 to {MAX_CHUNK_BYTES}");
                self.chunk_bytes = Some(bytes.ok_or_else(|| wrong(&right))?);
            }
            _ => return Err(Error::of_option(format!("there is no option {name:?}: there are {NAMES}"))),
        }
        Ok(())
    }

    /// The character that quotes a field, if any does.
    pub(crate) fn quote(&self) -> Option<u8> {
        self.quote.unwrap_or(Some(b'"'))
    }

    /// Whether the option `text` lists `column`.
    pub(crate) fn keeps_as_text(&self, column: &str) -> bool {
        self.text.iter().any(|listed| means(listed, column))
    }

    /// Whether the option `nulls` lists `cell`.
    #[inline]
    pub(crate) fn is_null(&self, cell: &str) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.iter().any(|null| null == cell))
    }
}

/// Whether an entry of the option `text` stands for `column`.
pub(crate) fn means(listed: &str, column: &str) -> bool {
    listed == "*" || listed.to_lowercase() == column.to_lowercase()
}

fn symbol(value: &str) -> Option<u8> {
    match *value.as_bytes() {
        [byte] if !matches!(byte, b'\n' | b'\r') => Some(byte),
        _ => None,
    }
}

/// Takes the names of the web, and those of Python where they differ.
fn encoding(name: &str) -> Option<&'static Encoding> {
    let label = match &*name.replace(['-', '_'], "") {
        "utf8sig" => "utf-8",
        "utf16" | "utf16le" => "utf-16le",
        "utf16be" => "utf-16be",
        "latin1" => "latin1",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" => "macintosh",
        _ => name,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
}
