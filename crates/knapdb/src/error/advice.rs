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

/// `None` if there is nothing better to say.
pub(crate) fn reworded(message: &str) -> Option<String> {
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
