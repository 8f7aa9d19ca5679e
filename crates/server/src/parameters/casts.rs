//! `$1::uuid` and the like, which is how a statement names a parameter's type.
//!
//! The engine lacks some of these types, and its casts to the others would change the value: to
//! ten places for `numeric`, to the years 1677 to 2262 for `timestamp`, and to one dimension for `text[]`.

use datafusion_postgres::pgwire::api::Type;
use knapdb::arrow::datatypes::{DECIMAL_DEFAULT_SCALE, DECIMAL128_MAX_PRECISION, DataType};
use knapdb::{ScalarValue, extend};

use crate::verbs::offset;

/// The words of each type, the type, and that of its arrays. Longer names come first.
const TYPES: [(&[&str], Type, Type); 11] = [
    (&["decimal"], Type::NUMERIC, Type::NUMERIC_ARRAY),
    (&["json"], Type::JSON, Type::JSON_ARRAY),
    (&["jsonb"], Type::JSONB, Type::JSONB_ARRAY),
    (&["numeric"], Type::NUMERIC, Type::NUMERIC_ARRAY),
    (&["text"], Type::TEXT, Type::TEXT_ARRAY),
    (&["timestamp", "with", "time", "zone"], Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
    (&["timestamp", "without", "time", "zone"], Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
    (&["timestamp"], Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
    (&["timestamptz"], Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
    (&["uuid"], Type::UUID, Type::UUID_ARRAY),
    (&["varchar"], Type::VARCHAR, Type::VARCHAR_ARRAY),
];

/// Gives an open parameter the type of such a cast, and returns `sql` with spaces for the casts that
/// then have nothing to do. With it come the parameters, from 0, whose cast was to `numeric`, if
/// the statement divides.
pub(crate) fn take_casts(sql: &str, given: &mut [Option<Type>]) -> (String, Vec<usize>) {
    let mut numerics = Vec::new();
    let (words, mut rewritten): (Vec<_>, _) = (extend::words(sql).collect(), sql.to_owned());
    for (at, word) in words.iter().enumerate() {
        let number = word.strip_prefix('$').and_then(|number| number.parse::<usize>().ok());
        let Some(parameter) = number.and_then(|number| number.checked_sub(1)) else { continue };
        let Some(given) = given.get_mut(parameter) else { continue };
        let (before, after) = (&words[at.saturating_sub(2)..at], &words[at + 1..]);
        let (keyword, signs) = match after {
            [":", ":", ..] => (None, 2),
            _ if starts_with(before, &["cast", "("]) && starts_with(after, &["as"]) => (Some(&before[0]), 1),
            _ => continue,
        };
        let Some((of, length)) = named_type(&after[signs..]) else { continue };
        if *given.get_or_insert_with(|| of.clone()) == of {
            numerics.extend((of == Type::NUMERIC).then_some(parameter));
            for word in keyword.into_iter().chain(&after[..signs + length]) {
                let start = offset(sql, word);
                rewritten.replace_range(start..start + word.len(), &" ".repeat(word.len()));
            }
        }
    }
    numerics.retain(|_| words.iter().any(|word| *word == "/" || word.eq_ignore_ascii_case("avg")));
    (rewritten, numerics)
}

/// Adds the zeros that the engine's cast to `numeric` would, on which the places of a quotient depend.
pub(crate) fn with_usual_places(value: ScalarValue) -> ScalarValue {
    match value {
        ScalarValue::Decimal128(_, _, scale) if scale < DECIMAL_DEFAULT_SCALE => {
            let usual = DataType::Decimal128(DECIMAL128_MAX_PRECISION, DECIMAL_DEFAULT_SCALE);
            value.cast_to(&usual).unwrap_or(value)
        }
        _ => value,
    }
}

fn starts_with(words: &[&str], start: &[&str]) -> bool {
    words.len() >= start.len() && words.iter().zip(start).all(|(word, own)| word.eq_ignore_ascii_case(own))
}

/// The type that `words` start with, and how many of them it takes.
fn named_type(words: &[&str]) -> Option<(Type, usize)> {
    let (name, single, array) = TYPES.iter().find(|(name, ..)| starts_with(words, name))?;
    let brackets = words[name.len()..].chunks(2).take_while(|pair| *pair == ["[", "]"]).count();
    let length = name.len() + 2 * brackets;
    // With a precision or a size, the cast means what it says.
    let is_plain = !matches!(words.get(length), Some(&"(" | &"["));
    let is_harmless = brackets == 0 && matches!(*single, Type::TEXT | Type::VARCHAR);
    (is_plain && !is_harmless).then(|| (if brackets > 0 { array } else { single }.clone(), length))
}
