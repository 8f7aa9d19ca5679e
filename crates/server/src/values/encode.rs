//! Arrow's values as the fields of a row.

use bytes::{BufMut, BytesMut};
use datafusion_postgres::pgwire::api::Type;
use knapdb::arrow::array::{Array, ArrayRef};
use knapdb::arrow::datatypes::Field;
use uuid::Uuid;

use super::calendar::{BINARY_EPOCH_DAYS, DAY_NS, MICROSECOND_NS};
use super::cell::Cell;
use super::fault::Fault;
use super::interval::Interval;
use super::types::element_type;
use super::{json, text};
use crate::zone::Zone;

const NULL_LENGTH: i32 = -1;
pub(super) const JSONB_VERSION: u8 = 1;
const RAGGED: Fault = Fault::NoForm(
    "lists in a list must have one length, and not be NULL or empty, to be sent in binary; \
     ask for text, or cast the column to text",
);

pub(crate) struct Encoder {
    zone: Zone,
    /// Whether a time has lost digits beyond the microsecond, which drivers do not read.
    pub(crate) has_cut: bool,
    /// Kept for its memory.
    text: String,
}

impl Encoder {
    pub(crate) fn new(zone: Zone) -> Self {
        Self { zone, has_cut: false, text: String::new() }
    }

    /// Appends a value's length and the value.
    pub(crate) fn put(
        &mut self,
        out: &mut BytesMut,
        (field, array, row): (&Field, &dyn Array, usize),
        of: &Type,
        is_binary: bool,
    ) -> Result<(), Fault> {
        let cell = Cell::of(field, array, row)?;
        if matches!(cell, Cell::Null) {
            out.put_i32(NULL_LENGTH);
            return Ok(());
        }
        let start = out.len();
        out.put_i32(0);
        // The text of a parameter that was JSON is JSON already.
        let is_json = *of == Type::JSON && field.data_type().is_nested();
        if is_binary && !is_json {
            self.put_binary(out, cell, of)?;
        } else {
            let mut text = std::mem::take(&mut self.text);
            text.clear();
            if is_json { json::write(&mut text, &cell, &self.zone) } else { self.write(&mut text, cell) }?;
            out.put_slice(text.as_bytes());
            self.text = text;
        }
        let length = i32::try_from(out.len() - start - size_of::<i32>()).map_err(|_| Fault::Range)?;
        out[start..][..size_of::<i32>()].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    fn cut<'a>(&mut self, mut cell: Cell<'a>) -> Cell<'a> {
        let (excess, nanos) = match &mut cell {
            Cell::Time { nanos } | Cell::Timestamp { nanos, .. } => (nanos.rem_euclid(MICROSECOND_NS), nanos),
            Cell::Interval(Interval { nanos, .. }) => (*nanos % MICROSECOND_NS, nanos),
            _ => return cell,
        };
        *nanos -= excess;
        self.has_cut |= excess != 0;
        cell
    }

    fn write(&mut self, out: &mut String, cell: Cell) -> Result<(), Fault> {
        let Cell::List(item, items) = cell else { return Ok(text::write(out, &self.cut(cell), &self.zone)?) };
        json::enclosed(out, ['{', '}'], items.len(), |out, at| {
            let start = out.len();
            match Cell::of(item, &items, at)? {
                Cell::Null => out.push_str("NULL"),
                list @ Cell::List(..) => self.write(out, list)?,
                single => self.write(out, single).map(|()| quote_from(out, start))?,
            }
            Ok(())
        })
    }

    fn put_binary(&mut self, out: &mut BytesMut, cell: Cell, of: &Type) -> Result<(), Fault> {
        let micros = |nanos: i128| (nanos / MICROSECOND_NS) as i64;
        match self.cut(cell) {
            Cell::Bool(truth) => out.put_u8(truth.into()),
            Cell::Integer(number) if *of == Type::INT2 => out.put_i16(number as i16),
            Cell::Integer(number) if *of == Type::INT8 => out.put_i64(number),
            Cell::Integer(number) => out.put_i32(number as i32),
            Cell::Float4(number) => out.put_f32(number),
            Cell::Float8(number) => out.put_f64(number),
            Cell::Numeric(number) => number.put(out),
            Cell::Text(text) => match *of {
                Type::UUID => out.put_slice(Uuid::try_parse(text).map_err(|_| Fault::Syntax)?.as_bytes()),
                Type::CHAR => out.put_u8(text.bytes().next().unwrap_or(0)),
                Type::JSONB => out.extend([JSONB_VERSION].into_iter().chain(text.bytes())),
                _ => out.put_slice(text.as_bytes()),
            },
            Cell::Bytes(bytes) => out.put_slice(bytes),
            Cell::Uuid(uuid) => out.put_slice(uuid.as_bytes()),
            Cell::Date { days } => out.put_i32((days - BINARY_EPOCH_DAYS) as i32),
            Cell::Time { nanos } => out.put_i64(micros(nanos)),
            Cell::Timestamp { nanos, .. } => {
                out.put_i64(micros(nanos - i128::from(BINARY_EPOCH_DAYS) * DAY_NS))
            }
            Cell::Infinity { is_negative } if *of == Type::DATE => {
                out.put_i32(if is_negative { i32::MIN } else { i32::MAX });
            }
            Cell::Infinity { is_negative } => out.put_i64(if is_negative { i64::MIN } else { i64::MAX }),
            Cell::Interval(Interval { months, days, nanos }) => {
                out.put_i64(micros(nanos));
                out.put_i32(days as i32);
                out.put_i32(months as i32);
            }
            Cell::List(item, items) => {
                self.put_array(out, item, &items, &element_type(of).ok_or(Fault::Layout)?)?
            }
            Cell::Null | Cell::Struct(..) | Cell::Map(_) => return Err(Fault::Layout),
        }
        Ok(())
    }

    fn put_array(
        &mut self,
        out: &mut BytesMut,
        item: &Field,
        items: &ArrayRef,
        of: &Type,
    ) -> Result<(), Fault> {
        let mut lengths = Vec::new();
        if !items.is_empty() {
            measure(item, items, &mut lengths)?;
        }
        out.put_i32(lengths.len() as i32);
        let null_flag_end = out.len() + size_of::<i32>();
        out.put_i32(0);
        out.put_u32(of.oid());
        for &length in &lengths {
            out.put_i32(length.try_into().map_err(|_| Fault::Range)?);
            out.put_i32(1);
        }
        if let [_, inner @ ..] = &lengths[..] {
            out[null_flag_end - 1] = self.put_items(out, item, items, inner, of)?.into();
        }
        Ok(())
    }

    /// Appends `items`, which are lists of these `lengths` if there are any. True if one was NULL.
    fn put_items(
        &mut self,
        out: &mut BytesMut,
        item: &Field,
        items: &ArrayRef,
        lengths: &[usize],
        of: &Type,
    ) -> Result<bool, Fault> {
        let mut has_null = false;
        for at in 0..items.len() {
            has_null |= match (Cell::of(item, items, at)?, lengths) {
                (Cell::List(item, items), [length, inner @ ..]) if items.len() == *length => {
                    self.put_items(out, item, &items, inner, of)?
                }
                (Cell::List(..), _) | (_, [_, ..]) => return Err(RAGGED),
                (single, []) => {
                    self.put(out, (item, items, at), of, true).map(|()| matches!(single, Cell::Null))?
                }
            };
        }
        Ok(has_null)
    }
}

/// Appends the length of `items`, of the first of them, and so on.
fn measure(item: &Field, items: &ArrayRef, lengths: &mut Vec<usize>) -> Result<(), Fault> {
    if items.is_empty() {
        return Err(RAGGED);
    }
    lengths.push(items.len());
    match Cell::of(item, items, 0)? {
        Cell::List(item, items) => measure(item, &items, lengths),
        _ => Ok(()),
    }
}

/// Quotes the element of an array that starts at `start`, if it would be misread.
fn quote_from(out: &mut String, start: usize) {
    let is_special = |byte: u8| b"\"\\{}, \t\n\r\x0b\x0c".contains(&byte);
    let element = &out[start..];
    if element.is_empty() || element.eq_ignore_ascii_case("null") || element.bytes().any(is_special) {
        let quoted = format!("\"{}\"", element.replace('\\', "\\\\").replace('"', "\\\""));
        out.replace_range(start.., &quoted);
    }
}
