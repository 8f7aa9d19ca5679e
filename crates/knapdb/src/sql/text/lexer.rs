//! Just enough lexing to find a statement's literals and its end, far faster than parsing it.

/// What a stretch of SQL is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lexeme {
    /// White space or a comment.
    Blank,
    /// Digits, with perhaps a fraction and an exponent. An underscore may stand between two.
    Number,
    /// A string in plain single quotes.
    Text,
    /// `?` or `$1`.
    Parameter,
    Semicolon,
    /// A quote or comment that is never closed. It reaches to the end.
    Unclosed,
    /// A word, an operator, or any other kind of literal.
    Other,
}

/// Cuts `sql` into lexemes that together are all of it.
pub(crate) fn lex(mut sql: &str) -> impl Iterator<Item = (Lexeme, &str)> {
    std::iter::from_fn(move || {
        let (lexeme, len) = first_lexeme(sql)?;
        let text;
        (text, sql) = sql.split_at(len);
        Some((lexeme, text))
    })
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$') || !byte.is_ascii()
}

/// Where the run of bytes that starts at `from` ends.
fn run_end(bytes: &[u8], from: usize, belongs: impl Fn(u8) -> bool) -> usize {
    from + bytes[from..].iter().take_while(|&&byte| belongs(byte)).count()
}

fn first_lexeme(sql: &str) -> Option<(Lexeme, usize)> {
    let bytes = sql.as_bytes();
    let closed =
        |lexeme, end: Option<usize>| end.map_or((Lexeme::Unclosed, bytes.len()), |end| (lexeme, end));
    Some(match *bytes {
        [] => return None,
        [b';', ..] => (Lexeme::Semicolon, 1),
        [b'\'', ..] => closed(Lexeme::Text, quote_end(bytes, 0, false)),
        [b'"' | b'`', ..] => closed(Lexeme::Other, quote_end(bytes, 0, false)),
        [b'e' | b'E', b'\'', ..] => closed(Lexeme::Other, quote_end(bytes, 1, true)),
        [b'-', b'-', ..] => (Lexeme::Blank, run_end(bytes, 0, |byte| byte != b'\n')),
        [b'/', b'*', ..] => closed(Lexeme::Blank, comment_end(bytes)),
        [b'?', ..] => (Lexeme::Parameter, run_end(bytes, 1, |byte| byte.is_ascii_digit())),
        [b'$', ..] => {
            let tag_end = run_end(bytes, 1, |byte| is_word(byte) && byte != b'$');
            if bytes.get(tag_end) == Some(&b'$') {
                let (tag, rest) = sql.split_at(tag_end + 1);
                closed(Lexeme::Other, rest.find(tag).map(|at| at + 2 * tag.len()))
            } else {
                (Lexeme::Parameter, tag_end)
            }
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let end = number_end(bytes);
            let word_end = run_end(bytes, end, is_word);
            (if word_end == end { Lexeme::Number } else { Lexeme::Other }, word_end)
        }
        [first, ..] if first.is_ascii_whitespace() => {
            (Lexeme::Blank, run_end(bytes, 0, |byte| byte.is_ascii_whitespace()))
        }
        [first, ..] if is_word(first) => (Lexeme::Other, run_end(bytes, 0, is_word)),
        _ => (Lexeme::Other, 1),
    })
}

fn number_end(bytes: &[u8]) -> usize {
    let digits_end = |from| {
        let mut end = run_end(bytes, from, |byte| byte.is_ascii_digit());
        while end > from && matches!(bytes[end..], [b'_', b'0'..=b'9', ..]) {
            end = run_end(bytes, end + 1, |byte| byte.is_ascii_digit());
        }
        end
    };
    let mut end = digits_end(0);
    if bytes.get(end) == Some(&b'.') {
        end = digits_end(end + 1);
    }
    match bytes[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits_end(end + 2),
        _ => end,
    }
}

/// The end of the quoted stretch that opens at `start`. A doubled quote stands for itself.
fn quote_end(bytes: &[u8], start: usize, has_escapes: bool) -> Option<usize> {
    let (quote, mut at) = (bytes[start], start + 1);
    loop {
        at += match *bytes.get(at)? {
            b'\\' if has_escapes => 2,
            byte if byte != quote => 1,
            _ if bytes.get(at + 1) == Some(&quote) => 2,
            _ => return Some(at + 1),
        };
    }
}

/// The end of a block comment. Comments nest.
fn comment_end(bytes: &[u8]) -> Option<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        (depth, at) = match bytes.get(at..at + 2)? {
            b"/*" => (depth + 1, at + 2),
            b"*/" => (depth - 1, at + 2),
            _ => (depth, at + 1),
        };
    }
    Some(at)
}

#[cfg(test)]
mod tests {
    use datafusion::sql::sqlparser::dialect::GenericDialect;
    use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

    use super::*;

    #[test]
    fn it_finds_literals_and_nothing_else() {
        let sql = "SELECT a1, \"2\", 0x1F, 1.5e-3 /* 3 /* 4 */ ; */, 'it''s', E'\\'5', $$6;$$ -- 7\n, .5, ?, $2; 'é";
        let found: Vec<_> =
            lex(sql).filter(|(lexeme, _)| !matches!(lexeme, Lexeme::Blank | Lexeme::Other)).collect();
        let (lexemes, texts): (Vec<_>, Vec<_>) = found.into_iter().unzip();
        assert_eq!(texts, ["1.5e-3", "'it''s'", ".5", "?", "$2", ";", "'é"]);
        use Lexeme::*;
        assert_eq!(lexemes, [Number, Text, Number, Parameter, Parameter, Semicolon, Unclosed]);
    }

    #[test]
    fn it_sees_the_semicolons_that_the_parser_sees() {
        let pieces = [
            "'", "\"", "`", ";", ";", " ", "\n", " --", " /*", "*/ ", " $$", " $a$", " E'", "\\", "a", "é",
            " 1 ",
        ];
        for seed in 0..20_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let sql: String = (0..rng.usize(..10)).map(|_| *rng.choice(&pieces).unwrap()).collect();
            assert_eq!(lex(&sql).map(|(_, text)| text).collect::<String>(), sql);
            if let Ok(tokens) = Tokenizer::new(&GenericDialect, &sql).tokenize() {
                let semicolons = lex(&sql).filter(|(lexeme, _)| *lexeme == Lexeme::Semicolon).count();
                assert_eq!(
                    semicolons,
                    tokens.iter().filter(|token| **token == Token::SemiColon).count(),
                    "{sql:?}"
                );
            }
        }
    }
}
