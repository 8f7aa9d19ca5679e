//! From text to tokens, and from tokens to one statement.

use datafusion::common::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::lexer::{Lexeme, lex};
use crate::{Error, Result};

/// A statement's tokens, with each `?` numbered as `$1`, `$2` and so on.
pub(crate) struct Tokens {
    pub(crate) all: Vec<TokenWithSpan>,
    dialect: Box<dyn Dialect>,
    recursion_limit: usize,
}

/// `sql` without what the tokenizer would misread: the underscores of `1_000`, which it takes for an
/// alias, and the mark of `/*! … */`, whose text it takes for SQL. All else keeps its place.
fn plain(sql: &str) -> String {
    let mut plain = String::with_capacity(sql.len());
    for (lexeme, text) in lex(sql) {
        match lexeme {
            Lexeme::Number if text.contains('_') => {
                plain += &format!("{:1$}", text.replace('_', ""), text.len())
            }
            Lexeme::Blank if let Some(comment) = text.strip_prefix("/*!") => plain.extend(["/* ", comment]),
            _ => plain += text,
        }
    }
    plain
}

impl Tokens {
    /// Fails unless the statement takes exactly so many `parameters`.
    pub(crate) fn new(state: &SessionState, sql: &str, parameters: usize) -> Result<Self> {
        let options = &state.config_options().sql_parser;
        let dialect = dialect_from_str(options.dialect)
            .ok_or_else(|| Error::statement("the SQL dialect is unknown"))?;
        let all = Tokenizer::new(&*dialect, &plain(sql)).tokenize_with_location();
        let all = all.map_err(|error| DataFusionError::from(ParserError::from(error)))?;
        let mut tokens = Self { all, dialect, recursion_limit: options.recursion_limit.get() };

        let (mut marks, mut highest) = (0, 0);
        for token in &mut tokens.all {
            match &mut token.token {
                Token::Placeholder(name) if name == "?" => {
                    marks += 1;
                    *name = format!("${marks}");
                }
                Token::Placeholder(name) => highest = name[1..].parse().unwrap_or(0).max(highest),
                Token::UnicodeStringLiteral(text) | Token::NationalStringLiteral(text) => {
                    token.token = Token::EscapedStringLiteral(std::mem::take(text))
                }
                _ => {}
            }
        }
        tokens.spell_out_null_tests();
        // These declare parameters of their own.
        let mut first_words = tokens.significant().take(4);
        let declares = first_words.any(|token| matches!(token, Token::Word(word) if matches!(word.keyword, Keyword::PREPARE | Keyword::FUNCTION)));
        drop(first_words);
        match marks.max(highest) {
            _ if marks > 0 && highest > 0 => {
                Err(Error::statement("a statement cannot have both ? and $1 as parameters"))
            }
            wanted if wanted == parameters || (declares && parameters == 0) => Ok(tokens),
            wanted => Err(Error::statement(format_args!(
                "the statement takes {wanted} parameter(s), but was given {parameters}"
            ))),
        }
    }

    /// The parser would take the last word of `x ISNULL` for an alias.
    fn spell_out_null_tests(&mut self) {
        let is_test = |token: &Token| {
            matches!(token, Token::Word(word) if word.quote_style.is_none()
                && ["isnull", "notnull"].iter().any(|test| word.value.eq_ignore_ascii_case(test)))
        };
        if !self.all.iter().any(|token| is_test(&token.token)) {
            return;
        }
        let (mut follows_value, mut is_in_select) = (false, false);
        for token in std::mem::take(&mut self.all) {
            match &token.token {
                Token::Word(word) if follows_value && is_in_select && is_test(&token.token) => {
                    let not = word.value.eq_ignore_ascii_case("notnull").then_some("NOT");
                    let words = ["IS"].into_iter().chain(not).chain(["NULL"]);
                    self.all
                        .extend(words.map(|word| TokenWithSpan::new(Token::make_keyword(word), token.span)));
                    continue;
                }
                Token::Whitespace(_) => {}
                Token::Word(word) => {
                    is_in_select |= word.keyword == Keyword::SELECT;
                    follows_value = matches!(word.keyword, Keyword::NoKeyword | Keyword::NULL | Keyword::END);
                }
                other => {
                    follows_value = matches!(
                        other,
                        Token::RParen | Token::RBracket | Token::Number(..) | Token::SingleQuotedString(_)
                    )
                }
            }
            self.all.push(token);
        }
    }

    /// All but white space, comments and semicolons.
    pub(crate) fn significant(&self) -> impl Iterator<Item = &Token> {
        self.all
            .iter()
            .map(|token| &token.token)
            .filter(|token| !matches!(token, Token::Whitespace(_) | Token::SemiColon))
    }

    pub(crate) fn quoted_words(&self) -> impl Iterator<Item = &str> {
        self.significant().filter_map(|token| match token {
            Token::Word(word) if word.quote_style.is_some() => Some(&*word.value),
            _ => None,
        })
    }

    pub(crate) fn parse(&self) -> Result<Statement> {
        let parse = |tokens| {
            let builder = DFParserBuilder::new(tokens).with_dialect(&*self.dialect);
            builder.with_recursion_limit(self.recursion_limit).build()?.parse_statements()
        };
        let tokens = super::read_file::as_table_names(&self.all)?;
        let marked = super::nested_queries::marked(&tokens);
        let mut statements =
            parse(tokens).or_else(|error| marked.and_then(|tokens| parse(tokens).ok()).ok_or(error))?;
        match (statements.pop_front(), statements.len()) {
            (Some(statement), 0) => Ok(statement),
            (Some(_), more) => {
                Err(Error::statement(format_args!("expected one statement, but found {}", more + 1)))
            }
            (None, _) => Err(Error::statement("expected a statement, but found none")),
        }
    }
}
