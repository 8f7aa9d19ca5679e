//! How a file marks its fields.

use crate::options::Uneven;
use crate::text::Fault;

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub(super) delimiter: u8,
    /// Whether any run of spaces and tabs is one delimiter. `delimiter` is then a space.
    pub(super) has_gaps: bool,
    pub(super) quote: Option<u8>,
    /// Whether a backslash before a quote or another backslash stands for that character.
    pub(super) has_backslashes: bool,
    /// Whether spaces outside quotes are dropped from both ends of a field.
    pub(super) trims: bool,
    pub(super) keeps_empty_rows: bool,
    pub(super) uneven_rows: Option<Uneven>,
}

impl Dialect {
    #[inline]
    pub(super) fn is_padding(self, byte: u8) -> bool {
        byte == b' ' && self.trims && self.delimiter != b' '
    }

    #[inline]
    pub(super) fn ends_field(self, byte: u8) -> bool {
        byte == self.delimiter || byte == b'\n' || byte == b'\r'
    }

    /// Whether the fast paths, which know neither gaps nor backslashes, cannot read it.
    #[inline]
    pub(super) fn is_unusual(self) -> bool {
        self.has_gaps || self.has_backslashes
    }
}

/// A quoted field that does not end as it should.
#[derive(Clone, Copy)]
pub(super) struct BrokenQuote {
    pub(super) open: usize,
    /// Where it closes, if it does, with more of the field to follow.
    pub(super) close: Option<usize>,
}

impl From<BrokenQuote> for Fault {
    fn from(quote: BrokenQuote) -> Self {
        let rest = match quote.close {
            None => " is never closed",
            Some(_) => {
                " is never closed, or is closed in the middle of a field; double each quote within a field, or \
                 set the option quote to none"
            }
        };
        Self::at(quote.open, "the quote that opens on ", rest)
    }
}
