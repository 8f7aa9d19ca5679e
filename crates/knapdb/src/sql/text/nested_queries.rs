//! `((SELECT …) UNION …)` as a value, or after `ANY`.
//!
//! In an expression the parser knows a query only by its first word. So such a query is given a `WITH`
//! that nothing uses.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// `None` if `tokens` have no such query.
pub(super) fn marked(tokens: &[TokenWithSpan]) -> Option<Vec<TokenWithSpan>> {
    use Keyword::*;
    let keyword = |token: &Token| if let Token::Word(word) = token { word.keyword } else { NoKeyword };
    let significant: Vec<_> =
        (0..tokens.len()).filter(|&at| !matches!(tokens[at].token, Token::Whitespace(_))).collect();
    let token = |number: usize| significant.get(number).map_or(&Token::EOF, |&at| &tokens[at].token);
    // Each parenthesis that is open, and whether a query starts in it.
    let (mut open, mut places) = (Vec::<(usize, bool)>::new(), Vec::new());
    for number in 0..significant.len() {
        match token(number) {
            Token::LParen => {
                open.push((number, matches!(keyword(token(number + 1)), SELECT | WITH | VALUES)))
            }
            Token::RParen => {
                let (start, is_query) = open.pop()?;
                if let Some(outer) = open.last_mut().filter(|(outer, _)| is_query && outer + 1 == start) {
                    let goes_on = matches!(
                        keyword(token(number + 1)),
                        UNION | INTERSECT | EXCEPT | ORDER | LIMIT | OFFSET | FETCH
                    );
                    outer.1 = goes_on || *token(number + 1) == Token::RParen;
                    places.extend(goes_on.then_some(significant[start]));
                }
            }
            _ => {}
        }
    }
    places.sort_unstable();
    let with = || {
        let [with, is, select] = ["WITH", "AS", "SELECT"].map(Token::make_keyword);
        [
            with,
            Token::make_word("unused query", Some('"')),
            is,
            Token::LParen,
            select,
            Token::Number("1".into(), false),
            Token::RParen,
        ]
    };
    let mark = |(at, token): (usize, &TokenWithSpan)| {
        let before = places.binary_search(&at).is_ok().then(with).into_iter().flatten();
        before.map(TokenWithSpan::wrap).chain([token.clone()])
    };
    (!places.is_empty()).then(|| tokens.iter().enumerate().flat_map(mark).collect())
}
