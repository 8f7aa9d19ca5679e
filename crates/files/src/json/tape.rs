//! A chunk of JSON as a flat list of its values. Numbers stay as they are written.

use std::ops::Range;

use crate::text::Fault;

const MAX_DEPTH: usize = 64;
/// An error shows this much of what it found.
const SHOWN_CHARS: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    Boolean,
    Number,
    String,
    List,
    Object,
}

/// A value's place on the tape. What it holds follows it: items, or keys and values in turn.
pub(super) type Id = u32;
/// The place of a null that stands in for what is missing.
pub(super) const ABSENT: Id = 0;

struct Value {
    kind: Kind,
    /// Where it is written.
    source: Range<u32>,
    /// Where its text is in `unescaped`, if it is a string with escapes.
    unescaped: Range<u32>,
    /// The place after all that it holds.
    next: Id,
}

/// How rows follow each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    Lines,
    /// Within one array, whose opening bracket is before the first chunk.
    Array,
}

pub(super) struct Tape<'a> {
    text: &'a str,
    at: usize,
    values: Vec<Value>,
    unescaped: String,
    pub(super) rows: Vec<Id>,
}

impl<'a> Tape<'a> {
    pub(super) fn parse(text: &'a str, framing: Framing, is_last: bool) -> Result<Self, Fault> {
        let absent = Value { kind: Kind::Null, source: 0..0, unescaped: 0..0, next: ABSENT + 1 };
        let mut tape = Self { text, at: 0, values: vec![absent], unescaped: String::new(), rows: Vec::new() };
        loop {
            match (tape.peek(), framing) {
                (None, Framing::Array) if is_last => return Err(tape.expected("a value or \"]\"")),
                (None, _) => return Ok(tape),
                (Some(b']'), Framing::Array) => {
                    tape.at += 1;
                    return if tape.peek().is_none() {
                        Ok(tape)
                    } else {
                        Err(tape.expected("the end of the file"))
                    };
                }
                _ => tape.rows.push(tape.values.len() as Id),
            }
            tape.value(0)?;
            if framing == Framing::Array {
                tape.separator(b']')?;
            }
        }
    }

    pub(super) fn kind(&self, id: Id) -> Kind {
        self.values[id as usize].kind
    }

    pub(super) fn offset(&self, id: Id) -> usize {
        self.values[id as usize].source.start as usize
    }

    /// A string's contents, nothing for null, and any other value as it is written.
    pub(super) fn text(&self, id: Id) -> &str {
        let Value { kind, source, unescaped, .. } = &self.values[id as usize];
        match kind {
            Kind::Null => "",
            Kind::String if unescaped.is_empty() => {
                &self.text[source.start as usize + 1..source.end as usize - 1]
            }
            Kind::String => &self.unescaped[unescaped.start as usize..unescaped.end as usize],
            _ => &self.text[source.start as usize..source.end as usize],
        }
    }

    pub(super) fn children(&self, id: Id) -> impl Iterator<Item = Id> {
        let within = move |child: Id| (child < self.values[id as usize].next).then_some(child);
        std::iter::successors(within(id + 1), move |&child| within(self.values[child as usize].next))
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        let rest = self.text.as_bytes()[self.at..].trim_ascii_start();
        self.at = self.text.len() - rest.len();
        rest.first().copied()
    }

    fn expected(&self, wanted: &str) -> Fault {
        let found: String =
            self.text[self.at..].chars().take(SHOWN_CHARS).take_while(|next| !next.is_control()).collect();
        if self.at == self.text.len() {
            Fault::at(
                self.text.trim_end().len(),
                "it is cut short: ",
                format!(" ends where {wanted} should follow"),
            )
        } else {
            Fault::at(self.at, "", format!(" is not JSON: it has {found:?} where {wanted} should be"))
        }
    }

    /// Passes the comma after an item, which may be the last.
    fn separator(&mut self, close: u8) -> Result<(), Fault> {
        match self.peek() {
            Some(b',') => self.at += 1,
            Some(byte) if byte == close => {}
            _ => return Err(self.expected(&format!("\",\" or \"{}\"", char::from(close)))),
        }
        Ok(())
    }

    fn value(&mut self, depth: usize) -> Result<(), Fault> {
        let first = self.peek();
        let (id, start, unescaped_start) = (self.values.len(), self.at as u32, self.unescaped.len() as u32);
        self.values.push(Value { kind: Kind::Null, source: 0..0, unescaped: 0..0, next: ABSENT });
        let kind = match first {
            Some(b'[' | b'{') if depth == MAX_DEPTH => {
                return Err(Fault::at(self.at, "", format!(" nests values more than {MAX_DEPTH} deep")));
            }
            Some(b'[') => self.members(Kind::List, b']', depth)?,
            Some(b'{') => self.members(Kind::Object, b'}', depth)?,
            Some(b'"') => self.string()?,
            _ => self.word()?,
        };
        let unescaped = unescaped_start..self.unescaped.len() as u32;
        self.values[id] =
            Value { kind, source: start..self.at as u32, unescaped, next: self.values.len() as Id };
        Ok(())
    }

    fn members(&mut self, kind: Kind, close: u8, depth: usize) -> Result<Kind, Fault> {
        self.at += 1;
        while self.peek() != Some(close) {
            if kind == Kind::Object {
                if self.peek() != Some(b'"') {
                    return Err(self.expected("a key in quotes"));
                }
                self.value(depth)?;
                if self.peek() != Some(b':') {
                    return Err(self.expected("\":\""));
                }
                self.at += 1;
            }
            self.value(depth + 1)?;
            self.separator(close)?;
        }
        self.at += 1;
        Ok(kind)
    }

    fn string(&mut self) -> Result<Kind, Fault> {
        let (bytes, open, mut has_escapes) = (self.text.as_bytes(), self.at, false);
        let mut at = open + 1;
        loop {
            match bytes.get(at) {
                Some(b'"') => break,
                Some(b'\\') => (at, has_escapes) = (at + 2, true),
                Some(b'\n' | b'\r') | None => {
                    return Err(Fault::at(open, "the quote that opens on ", " is never closed"));
                }
                Some(_) => at += 1,
            }
        }
        self.at = at + 1;
        if has_escapes {
            let text = serde_json::from_str::<String>(&self.text[open..self.at]);
            self.unescaped +=
                &text.map_err(|_| Fault::at(open, "", " is not JSON: a string has a bad escape"))?;
        }
        Ok(Kind::String)
    }

    fn word(&mut self) -> Result<Kind, Fault> {
        let rest = &self.text.as_bytes()[self.at..];
        let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.');
        let word = &rest[..rest.iter().take_while(is_part).count()];
        let kind = match word {
            b"null" => Kind::Null,
            b"true" | b"false" => Kind::Boolean,
            // Python writes these.
            b"NaN" | b"Infinity" | b"-Infinity" => Kind::Number,
            [b'-' | b'0'..=b'9', ..] if word.iter().all(u8::is_ascii_digit) => Kind::Number,
            [b'-', b'0'..=b'9', ..] | [b'0'..=b'9', ..] if lexical_core::parse::<f64>(word).is_ok() => {
                Kind::Number
            }
            _ => return Err(self.expected("a value")),
        };
        self.at += word.len();
        Ok(kind)
    }
}

impl Framing {
    /// Where the last whole row of `bytes` ends. They start with a row.
    pub(super) fn last_row_end(self, bytes: &[u8]) -> Option<usize> {
        let (mut end, mut depth, mut at) = (None, 0_usize, 0);
        while let Some(&byte) = bytes.get(at) {
            at += 1;
            match (byte, self) {
                (b'"', _) => loop {
                    match bytes.get(at) {
                        Some(b'"') => break at += 1,
                        Some(b'\\') => at += 2,
                        Some(b'\n' | b'\r') => return Some(at + 1),
                        Some(_) => at += 1,
                        None => return end,
                    }
                },
                (b'[' | b'{', _) => depth += 1,
                // The end of the array must be in the last chunk.
                (b']' | b'}', _) if depth == 0 => return end,
                (b']' | b'}', Self::Lines) if depth == 1 => (depth, end) = (0, Some(at)),
                (b']' | b'}', _) => depth -= 1,
                (b',', Self::Array) | (b'\n', Self::Lines) if depth == 0 => end = Some(at),
                _ => {}
            }
        }
        end
    }
}
