//! An array parameter, taken apart into its elements, and put together as a list.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Buf;
use knapdb::arrow::array::{ArrayRef, ListArray};
use knapdb::arrow::buffer::{NullBuffer, OffsetBuffer};
use knapdb::arrow::datatypes::Field;

use super::fault::Fault;
use super::types::MAX_DIMENSIONS;

pub(super) enum Element<'a> {
    Null,
    Single(Cow<'a, [u8]>),
    List(Vec<Element<'a>>),
}

/// Unlike PostgreSQL, it takes inner lists of any lengths, as the engine has them.
pub(super) fn from_text(text: &[u8]) -> Result<Element<'_>, Fault> {
    let mut rest = text.trim_ascii();
    let list = take_list(&mut rest, 1)?;
    rest.is_empty().then_some(list).ok_or(Fault::Syntax)
}

/// Skips spaces, and then `sign` if that is next.
fn take_sign(rest: &mut &[u8], sign: u8) -> bool {
    *rest = rest.trim_ascii_start();
    rest.strip_prefix(&[sign]).map(|after| *rest = after).is_some()
}

fn take_list<'a>(rest: &mut &[u8], depth: usize) -> Result<Element<'a>, Fault> {
    if depth > MAX_DIMENSIONS || !take_sign(rest, b'{') {
        return Err(Fault::Syntax);
    }
    let mut items = Vec::new();
    while !take_sign(rest, b'}') {
        if !items.is_empty() && !take_sign(rest, b',') {
            return Err(Fault::Syntax);
        }
        *rest = rest.trim_ascii_start();
        items.push(if rest.starts_with(b"{") { take_list(rest, depth + 1) } else { take_single(rest) }?);
    }
    Ok(Element::List(items))
}

fn take_single<'a>(rest: &mut &[u8]) -> Result<Element<'a>, Fault> {
    let is_quoted = take_sign(rest, b'"');
    // Spaces at the end count only if they are quoted or escaped.
    let (mut text, mut kept, mut is_plain) = (Vec::new(), 0, !is_quoted);
    while is_quoted || !matches!(rest.first(), Some(b',' | b'}')) {
        let byte = rest.try_get_u8().map_err(|_| Fault::Syntax)?;
        match byte {
            b'"' if is_quoted => break,
            b'"' | b'{' if !is_quoted => return Err(Fault::Syntax),
            b'\\' => {
                text.push(rest.try_get_u8().map_err(|_| Fault::Syntax)?);
                is_plain = false;
            }
            _ => text.push(byte),
        }
        if is_quoted || !byte.is_ascii_whitespace() {
            kept = text.len();
        }
    }
    text.truncate(kept);
    match is_plain {
        true if text.is_empty() => Err(Fault::Syntax),
        true if text.eq_ignore_ascii_case(b"null") => Ok(Element::Null),
        _ => Ok(Element::Single(text.into())),
    }
}

/// The array, and the number of its elements' type. Every list starts at 1, whatever the client says.
pub(super) fn from_binary(mut rest: &[u8]) -> Result<(Element<'_>, u32), Fault> {
    let mut word = || rest.try_get_u32().map_err(|_| Fault::Layout);
    let (dimensions, _has_null, oid) = (word()? as usize, word()?, word()?);
    if dimensions > MAX_DIMENSIONS {
        return Err(Fault::Layout);
    }
    let length = |_| word().and_then(|length| word().map(|_first_index| length));
    let lengths = (0..dimensions).map(length).collect::<Result<Vec<_>, _>>()?;
    let is_empty = lengths.is_empty() || lengths.contains(&0);
    let list = if is_empty { Element::List(Vec::new()) } else { take_binary(&mut rest, &lengths)? };
    rest.is_empty().then_some((list, oid)).ok_or(Fault::Layout)
}

fn take_binary<'a>(rest: &mut &'a [u8], lengths: &[u32]) -> Result<Element<'a>, Fault> {
    if let [length, inner @ ..] = lengths {
        return (0..*length).map(|_| take_binary(rest, inner)).collect::<Result<_, _>>().map(Element::List);
    }
    Ok(match usize::try_from(rest.try_get_i32().map_err(|_| Fault::Layout)?) {
        Ok(length) => Element::Single(rest.split_off(..length).ok_or(Fault::Layout)?.into()),
        Err(_) => Element::Null,
    })
}

/// An Arrow array of `elements`, with `singles` to make that of the innermost ones.
pub(super) fn assemble(
    elements: &[&Element],
    singles: impl FnOnce(Vec<Option<&[u8]>>) -> Result<ArrayRef, Fault>,
) -> Result<ArrayRef, Fault> {
    let (mut lists, mut bytes) = (Vec::new(), Vec::new());
    for element in elements {
        match element {
            Element::Null => {
                lists.push(None);
                bytes.push(None);
            }
            Element::Single(single) => bytes.push(Some(&**single)),
            Element::List(items) => lists.push(Some(&items[..])),
        }
    }
    if bytes.len() == elements.len() {
        return singles(bytes);
    }
    if lists.len() != elements.len() {
        return Err(Fault::Syntax);
    }
    let items = assemble(&lists.iter().flatten().copied().flatten().collect::<Vec<_>>(), singles)?;
    let offsets = OffsetBuffer::from_lengths(lists.iter().map(|list| list.map_or(0, <[_]>::len)));
    let nulls: NullBuffer = lists.iter().map(Option::is_some).collect();
    let item = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    Ok(Arc::new(ListArray::new(item, offsets, items, Some(nulls))))
}
