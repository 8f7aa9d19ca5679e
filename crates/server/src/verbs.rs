//! What a statement's words tell of it, before it is planned.

use datafusion_postgres::pgwire::api::results::Tag;
use knapdb::extend;

/// The first word, in upper case.
pub(crate) fn verb(sql: &str) -> String {
    extend::words(sql).next().unwrap_or_default().to_uppercase()
}

/// Whether it returns rows. Such a statement does nothing until they are read.
pub(crate) fn is_query(sql: &str) -> bool {
    match &*verb(sql) {
        "SHOW" | "EXPLAIN" | "DESCRIBE" | "DESC" => true,
        "SELECT" | "WITH" | "VALUES" | "FROM" | "TABLE" | "(" => {
            let is_into = |(before, word): (&str, &str)| {
                word.eq_ignore_ascii_case("into") && before != "." && !before.eq_ignore_ascii_case("as")
            };
            !extend::words(sql).zip(extend::words(sql).skip(1)).any(is_into)
        }
        _ => false,
    }
}

/// The name that a word stands for.
pub(crate) fn name(word: &str) -> String {
    match word.strip_prefix('"').and_then(|word| word.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => word.to_lowercase(),
    }
}

/// Where `word`, which is one of the words of `sql`, starts in it.
pub(crate) fn offset(sql: &str, word: &str) -> usize {
    word.as_ptr().addr() - sql.as_ptr().addr()
}

/// What the client is told that a statement without rows has done.
pub(crate) fn tag(sql: &str, affected: Option<u64>) -> Tag {
    let verb = verb(sql);
    match (&*verb, affected) {
        ("INSERT", Some(count)) => Tag::new(&verb).with_oid(0).with_rows(count as usize),
        ("UPDATE" | "DELETE" | "COPY", Some(count)) => Tag::new(&verb).with_rows(count as usize),
        ("CREATE" | "DROP", _) => {
            let mut kinds = extend::words(sql).map(str::to_uppercase);
            let kind = kinds.find(|word| ["TABLE", "VIEW", "INDEX", "SCHEMA"].contains(&&**word));
            Tag::new(format!("{verb} {}", kind.unwrap_or_default()).trim_end())
        }
        _ => Tag::new(&verb),
    }
}
