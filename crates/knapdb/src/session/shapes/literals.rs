//! A statement's literals and parameters, apart from its shape.

use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::sql::functions::decimals::Digits;
use crate::sql::text::lexer::{Lexeme, lex};

/// Longer statements are not cached, which bounds the cache's memory.
const MAX_STATEMENT_BYTES: usize = 16 << 10;
/// Stands for a literal in a shape.
const HOLE: char = '\0';

#[derive(Clone, Copy)]
pub(super) enum Literal<'a> {
    Number(&'a str),
    /// With its quotes.
    Text(&'a str),
    Parameter(&'a ScalarValue),
}

/// In the order in which they stand in the statement.
pub(super) struct Literals<'a> {
    pub(super) all: Vec<Literal<'a>>,
    pub(super) parameters: &'a [ScalarValue],
}

impl<'a> Literals<'a> {
    /// The statement's shape and its literals, if it is a query that may be cached.
    pub(super) fn take_from(sql: &'a str, parameters: &'a [ScalarValue]) -> Option<(String, Self)> {
        let (_, first_word) = lex(sql).find(|(lexeme, _)| *lexeme != Lexeme::Blank)?;
        let is_query = ["select", "with"].iter().any(|word| first_word.eq_ignore_ascii_case(word));
        if !is_query || sql.len() > MAX_STATEMENT_BYTES || sql.contains(HOLE) {
            return None;
        }
        let (mut shape, mut all, mut in_turn) =
            (String::with_capacity(sql.len()), Vec::new(), parameters.iter());
        for (lexeme, text) in lex(sql) {
            match lexeme {
                Lexeme::Number | Lexeme::Text => {
                    shape.extend([HOLE, if lexeme == Lexeme::Number { '0' } else { '\'' }]);
                    all.push(if lexeme == Lexeme::Number {
                        Literal::Number(text)
                    } else {
                        Literal::Text(text)
                    });
                    continue;
                }
                Lexeme::Parameter if text == "?" => all.push(Literal::Parameter(in_turn.next()?)),
                Lexeme::Parameter => all.push(Literal::Parameter(
                    parameters.get(text[1..].parse::<usize>().ok()?.checked_sub(1)?)?,
                )),
                Lexeme::Unclosed => return None,
                _ => {}
            }
            shape.push_str(text);
        }
        Some((shape, Self { all, parameters }))
    }

    /// Where each literal starts, if the real tokenizer finds the very same ones.
    pub(super) fn locate(&self, tokens: &[TokenWithSpan]) -> Option<Vec<Location>> {
        let is_literal = |token: &&TokenWithSpan| {
            matches!(token.token, Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_))
        };
        let tokens: Vec<_> = tokens.iter().filter(is_literal).collect();
        let agree = |(literal, token): (&Literal, &&TokenWithSpan)| match (literal, &token.token) {
            (Literal::Number(text), Token::Number(number, false)) => text == number,
            (Literal::Text(text), Token::SingleQuotedString(string)) => unquote(text) == *string,
            (Literal::Parameter(_), Token::Placeholder(_)) => true,
            _ => false,
        };
        let is_same = tokens.len() == self.all.len() && self.all.iter().zip(&tokens).all(agree);
        is_same.then(|| tokens.iter().map(|token| token.span.start).collect())
    }
}

fn unquote(text: &str) -> String {
    text[1..text.len() - 1].replace("''", "'")
}

impl Literal<'_> {
    pub(super) fn is_cut_by_float(self) -> bool {
        matches!(self, Self::Number(text) if Digits::lost_in_float(text).is_some())
    }

    /// The value that DataFusion's planner gives it, perhaps with a minus sign before it.
    pub(super) fn value(self, is_negated: bool) -> Option<ScalarValue> {
        match self {
            Self::Number(text) => {
                let whole = text
                    .parse::<u64>()
                    .ok()
                    .map(|number| if is_negated { -i128::from(number) } else { number.into() });
                let signed = whole.and_then(|number| i64::try_from(number).ok()).map(ScalarValue::from);
                let unsigned = || whole.and_then(|number| u64::try_from(number).ok()).map(ScalarValue::from);
                let float = || {
                    text.parse::<f64>()
                        .ok()
                        .map(|number| ScalarValue::from(if is_negated { -number } else { number }))
                };
                signed.or_else(unsigned).or_else(float)
            }
            _ if is_negated => None,
            Self::Text(text) => Some(ScalarValue::Utf8(Some(unquote(text)))),
            Self::Parameter(value) => Some(value.clone()),
        }
    }
}

/// A literal that is part of a plan, and must be the same for the plan to serve again.
pub(super) enum Fixed {
    Written(String),
    Parameter(ScalarValue),
}

impl Fixed {
    pub(super) fn of(literal: Literal) -> Self {
        match literal {
            Literal::Number(text) | Literal::Text(text) => Self::Written(text.to_owned()),
            Literal::Parameter(value) => Self::Parameter(value.clone()),
        }
    }

    pub(super) fn is(&self, literal: Literal) -> bool {
        match (self, literal) {
            (Self::Written(fixed), Literal::Number(text) | Literal::Text(text)) => fixed == text,
            // Equality of values alone ignores a timestamp's zone.
            (Self::Parameter(fixed), Literal::Parameter(value)) => {
                fixed == value && fixed.data_type() == value.data_type()
            }
            _ => false,
        }
    }
}
