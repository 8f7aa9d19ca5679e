//! `SET`, `RESET` and `SHOW` for KnapDB's own settings.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::session::engine::Engine;
use crate::session::settings::Settings;
use crate::sql::text::tokens::Tokens;
use crate::{Error, Result, Rows};

/// `None` if the statement is about something else.
pub(super) fn run(engine: &Engine, tokens: &Tokens) -> Option<Result<Rows>> {
    let mut tokens = tokens.significant();
    let (Token::Word(verb), Token::Word(first)) = (tokens.next()?, tokens.next()?) else { return None };
    if !matches!(verb.keyword, Keyword::SET | Keyword::RESET | Keyword::SHOW) {
        return None;
    }
    let rest: Vec<_> = tokens.collect();
    let (name, rest) = match (first.value.eq_ignore_ascii_case("knapdb"), &rest[..]) {
        (true, [Token::Period, Token::Word(name), rest @ ..]) => (&name.value, rest),
        (true, []) if verb.keyword == Keyword::SHOW => return Some(show(engine, Settings::names())),
        (false, rest @ ([] | [Token::Eq, ..])) if Settings::default().get(&first.value).is_ok() => {
            (&first.value, rest)
        }
        _ => return None,
    };
    let is_assignment = |token: &Token| {
        *token == Token::Eq || matches!(token, Token::Word(word) if word.keyword == Keyword::TO)
    };
    let value = match (verb.keyword, rest) {
        (Keyword::SHOW, []) => return Some(show(engine, [name.as_str()].into_iter())),
        (Keyword::RESET, []) => Settings::default().get(name),
        (Keyword::SET, [sign, value @ ..]) if is_assignment(sign) => {
            Ok(value.iter().map(|token| text(token)).collect())
        }
        _ => Err(Error::statement(
            "syntax error: write SET knapdb.name = value, RESET knapdb.name or SHOW knapdb.name",
        )),
    };
    Some(value.and_then(|value| engine.set(name, &value)).map(|()| Rows::done(None)))
}

/// Values need no quotes, so one may be several tokens: `4GB`, `25%`, `no-partition`.
fn text(token: &Token) -> String {
    match token {
        Token::SingleQuotedString(text) => text.clone(),
        Token::Word(word) => word.value.clone(),
        Token::Number(..) => token.to_string() + " ",
        _ => token.to_string(),
    }
}

fn show<'a>(engine: &Engine, names: impl Iterator<Item = &'a str>) -> Result<Rows> {
    let rows = names.map(|name| Ok((format!("knapdb.{}", name.to_lowercase()), engine.setting(name)?)));
    let (names, values): (Vec<_>, Vec<_>) = rows.collect::<Result<_>>()?;
    let columns = [("name", names), ("value", values)]
        .map(|(name, cells)| (name, Arc::new(StringArray::from(cells)) as ArrayRef));
    Ok(Rows::of_batch(RecordBatch::try_from_iter(columns)?))
}
