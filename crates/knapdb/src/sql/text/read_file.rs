//! `FROM read_file('path', option => value, …)`.
//!
//! DataFusion's table functions take no named arguments, and are not asked for their columns before
//! planning. So a call becomes a quoted table name, which spells the call out and which the catalog
//! reads again.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::{Error, Result};

const FUNCTION: &str = "read_file";

pub(crate) struct Call {
    pub(crate) path: String,
    pub(crate) options: Vec<(String, String)>,
}

impl Call {
    /// The call that `tokens` start with, and how many of them it takes.
    fn parse(tokens: &[TokenWithSpan]) -> Result<Option<(Self, usize)>> {
        let is_function = |token: &Token| matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(FUNCTION));
        let Some(first) = tokens.first().filter(|first| is_function(&first.token)) else { return Ok(None) };
        let numbered = tokens.iter().map(|token| &token.token).enumerate().skip(1);
        let mut rest = numbered.filter(|(_, token)| !matches!(token, Token::Whitespace(_)));
        let mut next = || rest.next().unwrap_or((tokens.len(), &Token::EOF));
        let ((_, Token::LParen), (_, Token::SingleQuotedString(path))) = (next(), next()) else {
            return Ok(None);
        };
        let malformed = || {
            Error::statement("syntax error: write read_file('path', option => 'value', …)")
                .at(Some((first.span.start.line, first.span.start.column)))
        };
        let mut call = Self { path: path.clone(), options: Vec::new() };
        loop {
            match next() {
                (at, Token::RParen) => return Ok(Some((call, at + 1))),
                (_, Token::Comma) => {}
                _ => return Err(malformed()),
            }
            let (Token::Word(name), Token::RArrow | Token::Eq | Token::Assignment) = (next().1, next().1)
            else {
                return Err(malformed());
            };
            let value = match next().1 {
                Token::SingleQuotedString(text) | Token::Number(text, _) => text.clone(),
                Token::Word(word) if ["true", "false"].contains(&&*word.value.to_lowercase()) => {
                    word.value.to_lowercase()
                }
                _ => return Err(malformed()),
            };
            call.options.push((
                name.quote_style.map_or_else(|| name.value.to_lowercase(), |_| name.to_string()),
                value,
            ));
        }
    }

    fn name(&self) -> String {
        let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
        let options: String =
            self.options.iter().map(|(name, value)| format!(", {name} => {}", quoted(value))).collect();
        format!("{FUNCTION}({}{options})", quoted(&self.path))
    }
}

/// `tokens`, with one name in place of each call.
pub(super) fn as_table_names(mut tokens: &[TokenWithSpan]) -> Result<Vec<TokenWithSpan>> {
    let mut replaced = Vec::with_capacity(tokens.len());
    while let Some(first) = tokens.first() {
        let (token, len) = match Call::parse(tokens)? {
            Some((call, len)) => (Token::make_word(&call.name(), Some('"')), len),
            None => (first.token.clone(), 1),
        };
        replaced.push(TokenWithSpan::new(token, first.span));
        tokens = &tokens[len..];
    }
    Ok(replaced)
}

/// The call that a table's name stands for, if it is one.
pub(crate) fn call_named(name: &str) -> Option<Call> {
    let tokens = Tokenizer::new(&GenericDialect, name).tokenize_with_location().ok()?;
    Some(Call::parse(&tokens).ok()??.0)
}
