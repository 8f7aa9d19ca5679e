//! Everyday ways to write a time that Arrow does not read.

/// `2024-05-17 09:30`, with its seconds. `None` for any other text.
pub(super) fn with_seconds(text: &str) -> Option<String> {
    const MINUTES_END: usize = "2024-05-17 09:30".len();
    let (start, rest) = text.split_at_checked(MINUTES_END)?;
    let has_minutes = matches!(start.as_bytes(), [.., b' ' | b'T', _, _, b':', _, _]);
    (has_minutes && !rest.starts_with(|next: char| next == ':' || next.is_ascii_digit()))
        .then(|| format!("{start}:00{rest}"))
}

/// An interval that ends as `1 day 02:30:00` does, with a unit for each number. `None` for any other text.
pub(in crate::sql) fn with_units(text: &str) -> Option<String> {
    let (start, clock) = text.trim().rsplit_once(' ').unwrap_or(("", text.trim()));
    let (sign, clock) = clock.strip_prefix('-').map_or(("", clock), |clock| ("-", clock));
    let is_whole = |part: &str| !part.is_empty() && part.bytes().all(|digit| digit.is_ascii_digit());
    let (hours, minutes, seconds) = match clock.split(':').collect::<Vec<_>>()[..] {
        [hours, minutes] => (hours, minutes, "0"),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return None,
    };
    // A number alone before it counts days.
    let unit = if start.ends_with(|last: char| last.is_ascii_digit()) { " days" } else { "" };
    ([hours, minutes].into_iter().chain(seconds.split('.')).all(is_whole)).then(|| {
        format!("{start}{unit} {sign}{hours} hours {sign}{minutes} minutes {sign}{seconds} seconds")
            .trim()
            .to_owned()
    })
}
