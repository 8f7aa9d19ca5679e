//! From text to tokens, and from tokens to one statement.

use datafusion::common::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::{Error, Result};

/// A statement's tokens, with each `?` numbered as `$1`, `$2` and so on.
pub(crate) struct Tokens {
    pub(crate) all: Vec<TokenWithSpan>,
    dialect: Box<dyn Dialect>,
    recursion_limit: usize,
}

impl Tokens {
    /// Fails unless the statement takes exactly so many `parameters`.
    pub(crate) fn new(state: &SessionState, sql: &str, parameters: usize) -> Result<Self> {
        let options = &state.config_options().sql_parser;
        let dialect = dialect_from_str(options.dialect)
            .ok_or_else(|| Error::statement("the SQL dialect is unknown"))?;
        let all = Tokenizer::new(&*dialect, sql).tokenize_with_location();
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
                _ => {}
            }
        }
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

    /// All but white space, comments and semicolons.
    pub(crate) fn significant(&self) -> impl Iterator<Item = &Token> {
        self.all
            .iter()
            .map(|token| &token.token)
            .filter(|token| !matches!(token, Token::Whitespace(_) | Token::SemiColon))
    }

    pub(crate) fn parse(&self) -> Result<Statement> {
        let builder =
            DFParserBuilder::new(super::read_file::as_table_names(&self.all)?).with_dialect(&*self.dialect);
        let mut statements =
            builder.with_recursion_limit(self.recursion_limit).build()?.parse_statements()?;
        match (statements.pop_front(), statements.len()) {
            (Some(statement), 0) => Ok(statement),
            (Some(_), more) => {
                Err(Error::statement(format_args!("expected one statement, but found {}", more + 1)))
            }
            (None, _) => Err(Error::statement("expected a statement, but found none")),
        }
    }
}
