//! A chunk of JSON as a flat list of its values. Numbers stay as they are written.

use std::ops::Range;

use jiter::JsonErrorType::*;
use jiter::{Jiter, JiterError, JiterErrorType, JsonErrorType, Peek};

use crate::text::Fault;

const MAX_DEPTH: usize = 64;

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
    /// Where it starts in the chunk.
    offset: u32,
    /// Its text: in the chunk, or in `unescaped` for a string with escapes.
    text: Range<u32>,
    is_unescaped: bool,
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
    values: Vec<Value>,
    unescaped: String,
    pub(super) rows: Vec<Id>,
}

impl<'a> Tape<'a> {
    pub(super) fn parse(text: &'a str, framing: Framing, is_last: bool) -> Result<Self, Fault> {
        let mut tape = Self { text, values: Vec::new(), unescaped: String::new(), rows: Vec::new() };
        tape.push(Kind::Null, 0, "");
        // Python writes NaN and Infinity.
        match tape.read_rows(&mut Jiter::new(text.as_bytes()).with_allow_inf_nan(), framing, is_last) {
            Ok(()) => Ok(tape),
            Err(error) => Err(fault(text, &error)),
        }
    }

    pub(super) fn kind(&self, id: Id) -> Kind {
        self.values[id as usize].kind
    }

    pub(super) fn offset(&self, id: Id) -> usize {
        self.values[id as usize].offset as usize
    }

    /// A string's contents, nothing for null, and any other value as it is written.
    pub(super) fn text(&self, id: Id) -> &str {
        let Value { text, is_unescaped, .. } = &self.values[id as usize];
        &(if *is_unescaped { &self.unescaped } else { self.text })[text.start as usize..text.end as usize]
    }

    pub(super) fn children(&self, id: Id) -> impl Iterator<Item = Id> {
        let within = move |child: Id| (child < self.values[id as usize].next).then_some(child);
        std::iter::successors(within(id + 1), move |&child| within(self.values[child as usize].next))
    }

    fn read_rows(&mut self, json: &mut Jiter, framing: Framing, is_last: bool) -> Result<(), JiterError> {
        let may_end_anywhere = framing == Framing::Lines || !is_last;
        while !(may_end_anywhere && json.finish().is_ok()) {
            let first = json.peek()?;
            if framing == Framing::Lines || first != Peek::new(b']') {
                self.rows.push(self.values.len() as Id);
                self.read_value(json, first, 0)?;
            }
            match if framing == Framing::Array { json.array_step() } else { Ok(Some(first)) } {
                Ok(None) => return json.finish(),
                // A chunk ends after a comma, and the last row may have one too.
                Err(error) if matches!(cause(&error), Some(EofWhileParsingValue | TrailingComma)) => {}
                other => drop(other?),
            }
        }
        Ok(())
    }

    fn push(&mut self, kind: Kind, offset: usize, text: &str) {
        let start = text.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        let is_unescaped = start >= self.text.len();
        let start = if is_unescaped { self.unescaped.len() } else { start } as u32;
        self.unescaped += if is_unescaped { text } else { "" };
        let (text, next) = (start..start + text.len() as u32, self.values.len() as Id + 1);
        self.values.push(Value { kind, offset: offset as u32, text, is_unescaped, next });
    }

    fn read_value(&mut self, json: &mut Jiter, first: Peek, depth: usize) -> Result<(), JiterError> {
        let (id, start, text) = (self.values.len(), json.current_index(), self.text);
        let kind = match first {
            Peek::Null => return json.known_null().map(|()| self.push(Kind::Null, start, "")),
            Peek::String => return json.known_str().map(|text| self.push(Kind::String, start, text)),
            Peek::Array | Peek::Object if depth == MAX_DEPTH => {
                let error_type = JiterErrorType::JsonError(RecursionLimitExceeded);
                return Err(JiterError { error_type, index: start });
            }
            Peek::Array => Kind::List,
            Peek::Object => Kind::Object,
            Peek::True | Peek::False => json.known_bool(first).map(|_| Kind::Boolean)?,
            _ => json.known_number_bytes(first).map(|_| Kind::Number)?,
        };
        self.push(kind, start, &text[start..]);
        if kind == Kind::List {
            let mut item = json.known_array()?;
            while let Some(first) = item {
                self.read_value(json, first, depth + 1)?;
                item = json.array_step()?;
            }
        } else if kind == Kind::Object {
            let (mut at, mut key) = (start, json.known_object()?);
            while let Some(name) = key {
                self.push(Kind::String, at, name);
                let first = json.peek()?;
                self.read_value(json, first, depth + 1)?;
                (at, key) = (json.current_index(), json.next_key()?);
            }
        }
        (self.values[id].text.end, self.values[id].next) =
            (json.current_index() as u32, self.values.len() as Id);
        Ok(())
    }
}

fn cause(error: &JiterError) -> Option<&JsonErrorType> {
    match &error.error_type {
        JiterErrorType::JsonError(cause) => Some(cause),
        JiterErrorType::WrongType { .. } => None,
    }
}

fn fault(text: &str, error: &JiterError) -> Fault {
    let at = text.floor_char_boundary(error.index);
    match cause(error) {
        Some(EofWhileParsingList | EofWhileParsingObject | EofWhileParsingString | EofWhileParsingValue) => {
            Fault::at(text.trim_end().len(), "it is cut short: ", " ends where more should follow")
        }
        Some(ControlCharacterWhileParsingString) if text[at..].starts_with(['\n', '\r']) => {
            Fault::at(at, "the quote that opens on ", " is never closed")
        }
        Some(RecursionLimitExceeded) => {
            Fault::at(at, "", format!(" nests values more than {MAX_DEPTH} deep"))
        }
        _ => Fault::at(at, "", format!(" is not JSON: {}", error.error_type)),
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
