//! Plainer words for the planner's messages about common mistakes.

const NO_SIGNATURE: &str = "No function matches the given name and argument types '";

/// Functions of other dialects, and what to write here.
const FOREIGN_FUNCTIONS: [(&[&str], &str); 5] = [
    (&["year", "quarter", "month", "week", "day", "hour", "minute", "second"], "extract(part FROM time)"),
    (&["strftime"], "to_char(time, '%Y-%m-%d')"),
    (&["strptime"], "to_timestamp(text, '%Y-%m-%d')"),
    (&["date_diff", "datediff"], "later - earlier"),
    (&["read_csv", "read_csv_auto", "read_json", "read_parquet", "read_xlsx"], "read_file('path')"),
];

const TRACKER: [&str; 2] = ["This issue was likely caused by a bug in DataFusion", "datafusion/issues"];
const TOO_FAR: [&str; 3] = [
    "converted value exceeds the representable i64 range",
    "to Nanosecond. The dates that can be represented",
    "The dates that can be represented as nanoseconds",
];
const FAR_TIMES: &str = "; TIMESTAMP counts nanoseconds and reaches from 1677 to 2262, so use TIMESTAMP(6)";

/// `message` without what is meant for DataFusion's own developers: where to report it, and dumps of its structures.
pub(crate) fn plain(message: &str) -> String {
    let mut message = message.to_owned();
    while let Some(start) = message.find(TRACKER[0]) {
        let end =
            message[start..].find(TRACKER[1]).map_or(message.len(), |end| start + end + TRACKER[1].len());
        message.replace_range(start..end, "");
    }
    if let Some(start) = start_of_dump(&message) {
        message = format!("{}…", &message[..start]);
    }
    if TOO_FAR.iter().any(|words| message.contains(words)) && !message.ends_with(FAR_TIMES) {
        message += FAR_TIMES;
    }
    message
}

/// Where something like `Some(Field { name: …` starts.
fn start_of_dump(message: &str) -> Option<usize> {
    let is_name = |character: char| character.is_ascii_alphanumeric() || character == '_';
    message.match_indices(" { ").find_map(|(at, brace)| {
        let (before, after) = (&message[..at], &message[at + brace.len()..]);
        let name = &before[before.trim_end_matches(is_name).len()..];
        let is_dump = name.starts_with(|first: char| first.is_ascii_uppercase())
            && after.trim_start_matches(is_name).starts_with(": ");
        is_dump.then(|| {
            before.trim_end_matches(|character| is_name(character) || "([".contains(character)).len()
        })
    })
}

/// `None` if there is nothing better to say.
pub(crate) fn reworded(message: &str) -> Option<String> {
    if message.starts_with("Plan: [") {
        return Some(
            "the planner lost an order that this query needs; try it with its subqueries as tables".into(),
        );
    }
    wrong_arguments(message).or_else(|| foreign_function(message))
}

/// DataFusion calls it a bug of its own when a function has several signatures and none fits.
fn wrong_arguments(message: &str) -> Option<String> {
    let (_, rest) = message.strip_prefix("Internal error")?.split_once(NO_SIGNATURE)?;
    let (call, _) = rest.split_once("'. ")?;
    let (_, signatures) = rest.split_once("Candidate functions:")?;
    let signatures: Vec<_> = signatures.trim().lines().map(str::trim).collect();
    Some(format!("cannot call {call}; cast the arguments to fit one of {}", signatures.join(", ")))
}

fn foreign_function(message: &str) -> Option<String> {
    let rest =
        ["Invalid function '", "table function '"].iter().find_map(|start| message.strip_prefix(start))?;
    let (name, _) = rest.split_once('\'')?;
    let (_, instead) = FOREIGN_FUNCTIONS.iter().find(|(names, _)| names.contains(&name))?;
    Some(format!("unknown function {name:?}; write {instead}"))
}

#[test]
fn dumps_and_the_tracker_are_left_out() {
    assert_eq!(plain("no way to run Outer(Field { name: \"a\" }) here"), "no way to run …");
    assert_eq!(plain("cannot cast '{ a: 1 }' or 'x { y'"), "cannot cast '{ a: 1 }' or 'x { y'");
    let internal = datafusion::common::DataFusionError::Internal("lost".into()).message().into_owned();
    assert_eq!(plain(&internal).trim(), "lost.");
}
