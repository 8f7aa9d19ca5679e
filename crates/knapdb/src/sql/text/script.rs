//! Cutting a script into statements as it arrives.

use crate::sql::text::lexer::{Lexeme, lex};

/// Text that is cut into statements at its semicolons, apart from those in quotes and comments.
///
/// ```
/// let mut script = knapdb::Script::default();
/// script.push("SELECT ';';\nSELECT 2");
/// assert_eq!(script.next_statement().unwrap().sql, "SELECT ';'");
/// assert!(script.next_statement().is_none() && !script.is_blank());
/// assert_eq!(script.finish().unwrap().line, 2);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Script {
    text: String,
    /// Where the text that has not been handed out starts.
    start: usize,
    /// No statement ends before this, and a lexeme starts here.
    searched: usize,
    /// Lines before `start`, and characters before it on its line.
    before: (u64, u64),
}

/// One statement of a [`Script`], without its semicolon.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScriptStatement {
    /// Its text.
    pub sql: String,
    /// The line of the script on which it starts, counted from 1.
    pub line: u64,
    /// The column at which it starts, counted from 1.
    pub column: u64,
}

impl Script {
    /// Adds more text.
    pub fn push(&mut self, text: &str) {
        self.text.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
        self.text.push_str(text);
    }

    /// The next statement that a semicolon has ended. Empty statements are skipped.
    pub fn next_statement(&mut self) -> Option<ScriptStatement> {
        loop {
            let (mut end, mut resume) = (self.searched, self.searched);
            let found = lex(&self.text[end..]).any(|(lexeme, text)| {
                // More text may change the lexemes after the last blank, but none before it.
                resume = if lexeme == Lexeme::Blank { end } else { resume };
                end += text.len();
                lexeme == Lexeme::Semicolon
            });
            if !found {
                self.searched = resume;
                return None;
            }
            let statement = self.take(end - 1);
            self.skip_to(end);
            if statement.is_some() {
                return statement;
            }
        }
    }

    /// What is left once [`Script::next_statement`] has no more: a last statement with no semicolon.
    pub fn finish(&mut self) -> Option<ScriptStatement> {
        self.take(self.text.len())
    }

    /// Whether nothing but white space and comments is left.
    pub fn is_blank(&self) -> bool {
        lex(&self.text[self.start..]).all(|(lexeme, _)| lexeme == Lexeme::Blank)
    }

    fn take(&mut self, end: usize) -> Option<ScriptStatement> {
        let blanks = lex(&self.text[self.start..end]).take_while(|(lexeme, _)| *lexeme == Lexeme::Blank);
        self.skip_to(self.start + blanks.map(|(_, text)| text.len()).sum::<usize>());
        let (sql, (lines, characters)) = (self.text[self.start..end].to_owned(), self.before);
        self.skip_to(end);
        (!sql.is_empty()).then_some(ScriptStatement { sql, line: lines + 1, column: characters + 1 })
    }

    fn skip_to(&mut self, end: usize) {
        for character in self.text[self.start..end].chars() {
            self.before =
                if character == '\n' { (self.before.0 + 1, 0) } else { (self.before.0, self.before.1 + 1) };
        }
        (self.start, self.searched) = (end, end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_are_the_same_however_the_text_arrives() {
        let text = "-- é;\nSELECT 'a;''b' /* ; */;; SELECT $$;$$\n;\n  SELECT E'\\';' --;";
        let expected =
            [("SELECT 'a;''b' /* ; */", 2, 1), ("SELECT $$;$$\n", 2, 26), ("SELECT E'\\';' --;", 4, 3)];
        let characters: Vec<_> = text.chars().collect();
        for step in 1..=characters.len() {
            let (mut script, mut found) = (Script::default(), Vec::new());
            for piece in characters.chunks(step) {
                script.push(&piece.iter().collect::<String>());
                found.extend(std::iter::from_fn(|| script.next_statement()));
            }
            found.extend(script.finish());
            let found: Vec<_> = found.iter().map(|found| (&*found.sql, found.line, found.column)).collect();
            assert_eq!(found, expected, "{step} at a time");
        }
    }
}
