//! Patterns in the form that DataFusion's operators take.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};

use super::kernel::{Arguments, Kernel};

/// A pattern of `LIKE` and its escape character, as a pattern whose escape is the backslash.
pub(crate) const BACKSLASHED: Kernel = Kernel {
    name: "backslashed",
    returns: |_| DataType::Utf8,
    run: |arguments| {
        let escape = arguments.text(1).and_then(|escape| escape.chars().next());
        each_text(arguments, |pattern| backslashed(pattern, escape))
    },
};
/// A regular expression that must match a whole text.
pub(crate) const ANCHORED: Kernel = Kernel {
    name: "anchored",
    returns: |_| DataType::Utf8,
    run: |arguments| each_text(arguments, |pattern| Ok(format!(r"\A(?:{pattern})\z"))),
};
pub(super) const ALL: [Kernel; 2] = [BACKSLASHED, ANCHORED];

pub(super) fn each_text(arguments: &Arguments, change: impl Fn(&str) -> Result<String>) -> Result<ArrayRef> {
    let texts = cast(&arguments.array(0)?, &DataType::Utf8)?;
    let changed = texts.as_string::<i32>().iter().map(|text| text.map(&change).transpose());
    Ok(Arc::new(changed.collect::<Result<StringArray>>()?))
}

fn backslashed(pattern: &str, escape: Option<char>) -> Result<String> {
    let (mut changed, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        let plain = match Some(character) == escape {
            true if let Some(next) = characters.next() => next,
            true => return exec_err!("the pattern {pattern:?} ends with its escape character"),
            false if character == '\\' => character,
            false => {
                changed.push(character);
                continue;
            }
        };
        changed.extend(['%', '_', '\\'].contains(&plain).then_some('\\').into_iter().chain([plain]));
    }
    Ok(changed)
}
