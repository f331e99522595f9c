//! Finds the TCX tables' rows in an SQL dump, and passes over everything else.

use std::io::BufRead;

use anyhow::{Context, anyhow, bail, ensure};

use super::lexer::{Lexer, MAX_TOKEN, Token};
use super::rows::{Columns, NO_TABLE, Row, Table, Visit};

const MAX_COLUMNS: usize = 200;
const NOT_COLUMNS: [&str; 9] = [
    "primary",
    "key",
    "unique",
    "constraint",
    "index",
    "foreign",
    "fulltext",
    "check",
    "spatial",
];

pub fn read(reader: impl BufRead, prefix: &str, visit: Visit<'_>) -> anyhow::Result<()> {
    let mut dump = Dump {
        lexer: Lexer::new(reader),
        token: Token::EndOfStatement,
        prefix,
        columns: Table::ALL.map(Table::usual_columns),
        has_tables: false,
    };
    while dump.advance()? != Token::EndOfFile {
        dump.statement(visit)?;
    }
    ensure!(dump.has_tables, NO_TABLE);
    Ok(())
}

struct Dump<'a, R> {
    lexer: Lexer<R>,
    token: Token,
    prefix: &'a str,
    /// For each table, from its CREATE TABLE if the dump has one.
    columns: [Columns; 3],
    has_tables: bool,
}

impl<R: BufRead> Dump<'_, R> {
    /// Reads one statement, and stops at its end.
    fn statement(&mut self, visit: Visit<'_>) -> anyhow::Result<()> {
        if self.at("delimiter") {
            return self.lexer.set_delimiter();
        } else if self.at("pragma") {
            self.lexer.backslash_escapes = false;
        } else if self.at("create") {
            self.create()?;
        } else if self.at("insert") || self.at("replace") {
            return self.insert(visit);
        } else if self.at("copy") || self.at("load") {
            bail!(
                "line {}: COPY and LOAD DATA are not read: dump with INSERT statements, or \
                 export CSV",
                self.lexer.line
            );
        }
        self.skip_statement()
    }

    fn create(&mut self) -> anyhow::Result<()> {
        self.advance()?;
        self.skip_words(&["or", "replace", "temporary"])?;
        if self.at("trigger") && self.lexer.delimiter == b";" {
            return self.skip_trigger();
        }
        if !self.at("table") {
            return Ok(());
        }
        self.skip_words(&["table", "if", "not", "exists"])?;
        let Some(table) = self.table()?.filter(|_| self.token == Token::Sign(b'(')) else {
            return Ok(());
        };
        let mut names = Vec::new();
        let mut depth = 0_usize;
        loop {
            let starts_definition = matches!(
                (self.token, depth),
                (Token::Sign(b'('), 0) | (Token::Sign(b','), 1)
            );
            match self.token {
                Token::Sign(b'(') => depth += 1,
                Token::Sign(b')') if depth == 1 => break,
                Token::Sign(b')') => depth -= 1,
                Token::EndOfStatement | Token::EndOfFile => {
                    return Err(self.expected("the end of CREATE TABLE"));
                }
                _ => {}
            }
            self.advance()?;
            if starts_definition && !NOT_COLUMNS.iter().any(|word| self.at(word)) {
                ensure!(names.len() < MAX_COLUMNS, self.expected("fewer columns"));
                names.push(self.lexer.text.clone());
            }
        }
        self.columns[table as usize] = Columns::new(names);
        Ok(())
    }

    fn insert(&mut self, visit: Visit<'_>) -> anyhow::Result<()> {
        self.skip_words(&[
            "insert",
            "replace",
            "low_priority",
            "high_priority",
            "delayed",
            "or",
            "ignore",
            "into",
        ])?;
        let Some(table) = self.table()? else {
            return self.skip_statement();
        };
        let listed = (self.token == Token::Sign(b'('))
            .then(|| self.list(Self::name))
            .transpose()?;
        let columns = listed.map_or_else(|| self.columns[table as usize].clone(), Columns::new);
        ensure!(
            self.at("values") || self.at("value"),
            self.expected("VALUES")
        );
        loop {
            self.advance()?;
            let line = self.lexer.line;
            Row {
                table,
                columns: &columns,
                cells: &self.list(Self::value)?,
                line,
            }
            .visit_with(visit)?;
            match self.token {
                Token::Sign(b',') => {}
                Token::EndOfStatement | Token::EndOfFile => return Ok(()),
                _ if self.at("on") || self.at("as") => return self.skip_statement(),
                _ => return Err(self.expected("a comma or the statement's end")),
            }
        }
    }

    /// Reads a name, which may follow its database's.
    fn table(&mut self) -> anyhow::Result<Option<Table>> {
        let mut table = Table::named(&self.lexer.text, self.prefix);
        while !self.at_end() && self.advance()? == Token::Sign(b'.') {
            self.advance()?;
            table = Table::named(&self.lexer.text, self.prefix);
        }
        self.has_tables |= table.is_some();
        Ok(table)
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> anyhow::Result<T>) -> anyhow::Result<Vec<T>> {
        ensure!(
            self.token == Token::Sign(b'('),
            self.expected("an opening bracket")
        );
        let mut items = Vec::new();
        loop {
            self.advance()?;
            items.push(item(self)?);
            match self.token {
                Token::Sign(b',') if items.len() < MAX_COLUMNS => {}
                Token::Sign(b')') => return self.advance().map(|_| items),
                _ => return Err(self.expected("a comma or a closing bracket")),
            }
        }
    }

    fn name(&mut self) -> anyhow::Result<Vec<u8>> {
        ensure!(
            matches!(self.token, Token::Word | Token::Quoted),
            self.expected("a name or a plain value")
        );
        ensure!(
            self.lexer.text.len() < MAX_TOKEN,
            self.expected("a value under 64 KiB")
        );
        let text = self.lexer.text.clone();
        self.advance().map(|_| text)
    }

    fn value(&mut self) -> anyhow::Result<Option<Vec<u8>>> {
        let is_negative = self.token == Token::Sign(b'-');
        let line = self.lexer.line;
        if is_negative {
            self.advance()?;
        }
        let is_word = self.token == Token::Word;
        let text = self.name()?;
        let from_hex = |digits: &[u8]| {
            hex::decode(digits).with_context(|| format!("line {line}: a hex value is malformed"))
        };
        Ok(Some(match (&text.to_ascii_lowercase()[..], self.token) {
            _ if !is_word => text,
            (b"null", _) => return Ok(None),
            (b"x", Token::Quoted) => from_hex(&self.name()?)?,
            // b'1', N'text' and _utf8mb4'text'.
            (b"b" | b"n" | [b'_', ..], Token::Quoted) => self.name()?,
            ([b'_', ..], Token::Word) if self.lexer.text.starts_with(b"0x") => {
                from_hex(&self.name()?[2..])?
            }
            ([b'0', b'x', digits @ ..], _) => from_hex(digits)?,
            (b"true" | b"false" | [b'0'..=b'9', ..], _) => {
                [if is_negative { &b"-"[..] } else { b"" }, &text].concat()
            }
            _ => bail!("line {line}: expected a plain value, not an expression"),
        }))
    }

    /// SQLite's triggers hold semicolons without a DELIMITER around them.
    fn skip_trigger(&mut self) -> anyhow::Result<()> {
        while !self.at_end() && !self.at("begin") {
            self.advance()?;
        }
        if self.at("begin") {
            while self.token != Token::EndOfFile && !self.at("end") {
                self.skip_statement()?;
                self.advance()?;
            }
        }
        Ok(())
    }

    fn skip_statement(&mut self) -> anyhow::Result<()> {
        let began = self.lexer.line;
        let mut depth = 0_i64;
        while !self.at_end() {
            depth += i64::from(self.token == Token::Sign(b'('))
                - i64::from(self.token == Token::Sign(b')'));
            let ends_in_comma = self.token == Token::Sign(b',');
            if self.advance()? == Token::EndOfFile && (depth > 0 || ends_in_comma) {
                bail!("line {began}: a statement does not end; is the file cut short?");
            }
        }
        Ok(())
    }

    fn skip_words(&mut self, words: &[&str]) -> anyhow::Result<()> {
        while words.iter().any(|word| self.at(word)) {
            self.advance()?;
        }
        Ok(())
    }

    fn advance(&mut self) -> anyhow::Result<Token> {
        self.token = self.lexer.next()?;
        Ok(self.token)
    }

    fn at(&self, keyword: &str) -> bool {
        self.token == Token::Word && self.lexer.is(keyword)
    }

    fn at_end(&self) -> bool {
        matches!(self.token, Token::EndOfStatement | Token::EndOfFile)
    }

    fn expected(&self, what: &str) -> anyhow::Error {
        anyhow!(
            "line {}: expected {what}{}",
            self.lexer.line,
            if self.token == Token::EndOfFile {
                "; is the file cut short?"
            } else {
                ""
            }
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row's `token`, with its line.
    fn tokens(dump: &str) -> anyhow::Result<Vec<(u64, String)>> {
        let mut found = Vec::new();
        read(dump.as_bytes(), "", &mut |row| {
            let cell = row.cells[row.columns.position("token").unwrap()].clone();
            found.push((
                row.line,
                String::from_utf8(cell.unwrap_or_else(|| b"NULL".into()))?,
            ));
            Ok(())
        })?;
        Ok(found)
    }

    #[test]
    fn reads_every_quoting() {
        let dump = r#"INSERT IGNORE INTO shop.`tcx_mkas` ("token") VALUES ('a''b\'c\\'), ("d;e"),
            (0x6869), (X'6869'), (_utf8mb4 'é'), (_binary 0x21), (NULL), (-7)
            ON DUPLICATE KEY UPDATE id = id"#;
        let found: Vec<_> = tokens(dump)
            .unwrap()
            .into_iter()
            .map(|(_, token)| token)
            .collect();
        assert_eq!(
            found,
            ["a'b'c\\", "d;e", "hi", "hi", "é", "!", "NULL", "-7"]
        );
    }

    #[test]
    fn takes_columns_from_create_table() {
        let dump = "CREATE TABLE IF NOT EXISTS tcx_mkas (`key` decimal(5,2), token text, PRIMARY \
            KEY (`key`, token));
                    INSERT INTO tcx_mkas VALUES\n(1.5,'a');";
        assert_eq!(tokens(dump).unwrap(), [(3, "a".into())]);
    }

    #[test]
    fn rows_in_triggers_comments_and_strings_are_not_rows() {
        let trap = "INSERT INTO tcx_mkas (token) VALUES ('trap');";
        let dump = format!(
            "-- it's {trap}\n# {trap}\n/* {trap} */ INSERT INTO notes VALUES (\"{trap}\");
             DELIMITER ;;\n/*!50003 CREATE*/ /*!50003 TRIGGER t AFTER INSERT ON a BEGIN SET @a = \
             '*/;;'; {trap} END */;;\nDELIMITER $$
             CREATE PROCEDURE p() BEGIN SELECT 1; {trap} END$$\nDELIMITER ;
             CREATE TRIGGER u AFTER INSERT ON a BEGIN SELECT CASE 1 WHEN 1 THEN 2 END; {trap} END;
             INSERT INTO tcx_mkas (token) VALUES ('real');"
        );
        assert_eq!(tokens(&dump).unwrap(), [(10, "real".into())]);
    }

    #[test]
    fn a_dump_that_is_cut_short_is_an_error() {
        for end in [
            "INSERT INTO tcx_mkas (token) VALUES ('a'),",
            "INSERT INTO other VALUES ('a",
            "INSERT INTO other VALUES (1, 2",
            "/* a",
        ] {
            let error = tokens(&format!(
                "INSERT INTO tcx_mkas (token) VALUES ('a');\n{end}"
            ))
            .unwrap_err()
            .to_string();
            assert!(
                error.starts_with("line 2") && error.contains("cut short"),
                "{end}: {error}"
            );
        }
    }
}
