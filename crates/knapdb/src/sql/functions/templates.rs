//! PostgreSQL's templates for `to_char`, as patterns of `strftime`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};

use super::kernel::Kernel;
use super::patterns::each_text;

/// A pattern that has a `%` is one of `strftime` already.
pub(crate) const STRFTIME: Kernel = Kernel {
    name: "strftime_pattern",
    returns: |_| DataType::Utf8,
    run: |arguments| each_text(arguments, translated),
};
pub(super) const ALL: [Kernel; 1] = [STRFTIME];

/// Each word, with the longer of two that start alike first, and its pattern if there is one. A word in
/// capitals is also known in small letters, unless that is listed before it.
const WORDS: [(&str, Option<&str>); 52] = [
    ("Month", Some("%B")),
    ("MONTH", None),
    ("Mon", Some("%b")),
    ("MON", None),
    ("Day", Some("%A")),
    ("DAY", None),
    ("Dy", Some("%a")),
    ("DY", None),
    ("am", Some("%P")),
    ("pm", Some("%P")),
    ("AM", Some("%p")),
    ("PM", Some("%p")),
    ("A.M.", None),
    ("P.M.", None),
    ("HH24", Some("%H")),
    ("HH12", Some("%I")),
    ("HH", Some("%I")),
    ("MI", Some("%M")),
    ("SSSS", None),
    ("SS", Some("%S")),
    ("MS", Some("%3f")),
    ("US", Some("%6f")),
    ("FF3", Some("%3f")),
    ("FF6", Some("%6f")),
    ("FF", None),
    ("YYYY", Some("%Y")),
    ("YYY", None),
    ("YY", Some("%y")),
    ("Y", None),
    ("IYYY", Some("%G")),
    ("IDDD", None),
    ("IW", Some("%V")),
    ("ID", Some("%u")),
    ("I", None),
    ("MM", Some("%m")),
    ("DDD", Some("%j")),
    ("DD", Some("%d")),
    ("D", None),
    ("Q", Some("%q")),
    ("TZH:TZM", Some("%:z")),
    ("TZ", None),
    ("TH", None),
    ("TM", None),
    ("OF", None),
    ("WW", None),
    ("W", None),
    ("CC", None),
    ("J", None),
    ("RM", None),
    ("BC", None),
    ("AD", None),
    ("FX", Some("")),
];

fn translated(template: &str) -> Result<String> {
    if template.contains('%') {
        return Ok(template.to_owned());
    }
    let (mut pattern, mut rest, mut is_filled) = (String::new(), template, true);
    while let Some(first) = rest.chars().next() {
        let starts_with = |word: &str| {
            rest.starts_with(word) || (word == word.to_uppercase() && rest.starts_with(&word.to_lowercase()))
        };
        if starts_with("FM") {
            (rest, is_filled) = (&rest[2..], false);
            continue;
        }
        let taken = match WORDS.iter().find(|(word, _)| starts_with(word)) {
            // PostgreSQL pads these two names to nine letters, which `strftime` cannot.
            Some((word @ ("Month" | "Day"), _)) if is_filled => {
                return exec_err!("to_char takes FM{word}, and not {word}");
            }
            Some((word, None)) => {
                return exec_err!(
                    "to_char does not take {word}; put text in double quotes, or use a pattern with %"
                );
            }
            Some((word, Some(own))) => {
                let is_padded = own.ends_with(['H', 'I', 'M', 'S', 'Y', 'y', 'G', 'V', 'm', 'j', 'd']);
                pattern += &if is_padded && !is_filled { own.replace('%', "%-") } else { (*own).to_owned() };
                word.len()
            }
            None if first == '"' => {
                let quoted = rest[1..].split('"').next().unwrap_or_default();
                pattern += quoted;
                rest.len().min(quoted.len() + 2)
            }
            None => {
                pattern.push(first);
                first.len_utf8()
            }
        };
        (rest, is_filled) = (&rest[taken..], true);
    }
    Ok(pattern)
}
