//! Parameters by name.

use datafusion::common::ScalarValue;

use crate::error::hint;
use crate::sql::text::lexer::{Lexeme, lex};
use crate::{Error, Result};

/// `sql` with `$1`, `$2` and so on for each `:name` and `$name`, and the values in that order.
pub(crate) fn numbered(sql: &str, given: &[(&str, ScalarValue)]) -> Result<(String, Vec<ScalarValue>)> {
    let is_name = |text: &str| text.starts_with(|first: char| first.is_alphabetic() || first == '_');
    let (mut rewritten, mut used, mut lexemes) = (String::new(), Vec::new(), lex(sql).peekable());
    while let Some((lexeme, text)) = lexemes.next() {
        // After one of these, a colon is part of a cast, a slice or a struct.
        let follows_value =
            || rewritten.ends_with(|last: char| last.is_alphanumeric() || ":_'\")]".contains(last));
        let name = match (lexeme, text) {
            (Lexeme::Parameter, _) => text.strip_prefix('$').filter(|name| is_name(name)),
            (Lexeme::Other, ":") if !follows_value() => {
                lexemes.next_if(|(_, next)| is_name(next)).map(|(_, name)| name)
            }
            _ => None,
        };
        let Some(name) = name else {
            if lexeme == Lexeme::Parameter {
                return Err(Error::statement(format_args!(
                    "parameters were given by name, but {text} has none"
                )));
            }
            rewritten.push_str(text);
            continue;
        };
        let at = given.iter().position(|(known, _)| *known == name).ok_or_else(|| {
            let names = given.iter().map(|(known, _)| (*known).to_owned()).collect();
            Error::statement(format_args!(
                "no value was given for parameter {name:?}{}",
                hint(name, "parameters", names)
            ))
        })?;
        if !used.contains(&at) {
            used.push(at);
        }
        let number = 1 + used.iter().take_while(|&&known| known != at).count();
        // The padding keeps the columns in error messages true.
        rewritten += &format!("${number:<width$}", width = name.chars().count());
    }
    Ok((rewritten, used.into_iter().map(|at| given[at].1.clone()).collect()))
}

#[test]
fn only_parameters_are_numbered() {
    let given = [("unused", 0.into()), ("b", 2.into()), ("low", 1.into())];
    let (sql, values) =
        numbered("SELECT ':b', x::int, :low::int, {k:b}, $b -- :c\n, (:low)", &given).unwrap();
    assert_eq!(sql, "SELECT ':b', x::int, $1  ::int, {k:b}, $2 -- :c\n, ($1  )");
    assert_eq!(values, [1.into(), 2.into()]);
    assert!(numbered("SELECT :lo", &given).unwrap_err().message().ends_with("did you mean \"low\"?"));
    assert!(numbered("SELECT ?", &given).unwrap_err().message().ends_with("? has none"));
}
