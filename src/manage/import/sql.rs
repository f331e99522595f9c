//! Finds the wanted tables' rows in an SQL dump, and passes over everything else.

use std::io::BufRead;

use anyhow::{Context, anyhow, bail, ensure};

use super::Options;
use super::columns::Columns;
use super::lexer::{Dialect, Lexer, Token, unescaped};
use super::rows::{Row, Visit};
use super::tables::{FoundTables, Table, TableName};
use crate::util::encoding;

/// MySQL's own limit.
const MAX_COLUMNS: usize = 4096;
const CONSTRAINTS: [&str; 5] = ["primary", "unique", "constraint", "foreign", "check"];
/// Elsewhere these may be columns' names, without quotes.
const MYSQL_INDEXES: [&str; 4] = ["key", "index", "fulltext", "spatial"];

pub fn read(reader: impl BufRead, options: &Options, visit: Visit<'_>) -> anyhow::Result<()> {
    let mut dump = Dump {
        lexer: Lexer::new(reader),
        token: Token::EndOfStatement,
        tables: FoundTables::new(options),
    };
    while dump.advance()? != Token::EndOfFile {
        dump.statement(visit)?;
    }
    dump.tables.check_any()
}

struct Dump<'a, R> {
    lexer: Lexer<R>,
    token: Token,
    tables: FoundTables<'a>,
}

impl<R: BufRead> Dump<'_, R> {
    /// Reads one statement, and stops at its end.
    fn statement(&mut self, visit: Visit<'_>) -> anyhow::Result<()> {
        if self.at("delimiter") {
            return self.lexer.set_delimiter();
        } else if self.at("pragma") {
            self.lexer.dialect = Dialect::Sqlite;
            self.lexer.backslash_escapes = false;
        } else if self.token == Token::Sign(b'\\') {
            // A command of psql, which has no semicolon.
            return self.lexer.skip_line();
        } else if self.at("set") {
            self.set()?;
        } else if self.at("create") {
            self.create()?;
        } else if self.at("insert") || self.at("replace") {
            return self.insert(visit);
        } else if self.at("copy") {
            return self.copy(visit);
        } else if self.at("load") {
            bail!(
                "line {}: LOAD DATA is not read: give the file that it loads",
                self.lexer.line
            );
        }
        self.skip_statement()
    }

    /// pg_dump always sets this.
    fn set(&mut self) -> anyhow::Result<()> {
        self.advance()?;
        if self.at("standard_conforming_strings") {
            self.lexer.dialect = Dialect::Postgres;
            self.advance()?;
            self.advance()?;
            self.lexer.backslash_escapes = self.lexer.is("off");
        }
        Ok(())
    }

    fn create(&mut self) -> anyhow::Result<()> {
        self.advance()?;
        self.skip_words(&["or", "replace", "temporary", "unlogged"])?;
        if self.at("trigger") && self.lexer.delimiter == b";" {
            return self.skip_trigger();
        }
        if !self.at("table") {
            return Ok(());
        }
        self.skip_words(&["table", "if", "not", "exists"])?;
        let name = self.table_name()?;
        if self.token != Token::Sign(b'(') || !self.tables.may_want(&name) {
            return Ok(());
        }
        let mut names = Vec::new();
        let mut depth = 0_usize;
        loop {
            let starts_definition = matches!(
                (self.token, depth),
                (Token::Sign(b'('), 0) | (Token::Sign(b','), 1)
            );
            match self.token {
                Token::Sign(b'(' | b'[') => depth += 1,
                Token::Sign(b')' | b']') if depth == 1 => break,
                Token::Sign(b')' | b']') => depth -= 1,
                Token::EndOfStatement | Token::EndOfFile => {
                    return Err(self.expected("the end of CREATE TABLE"));
                }
                _ => {}
            }
            self.advance()?;
            if starts_definition && !self.at_constraint() {
                ensure!(names.len() < MAX_COLUMNS, self.expected("fewer columns"));
                names.push(self.lexer.text.clone());
            }
        }
        let columns = Columns::new(names);
        if let Some(found) = self.tables.identify(name, Some(&columns))? {
            found.columns = columns;
        }
        Ok(())
    }

    fn at_constraint(&self) -> bool {
        let at_any = |words: &[&str]| words.iter().any(|word| self.at(word));
        at_any(&CONSTRAINTS) || (self.lexer.dialect == Dialect::MySql && at_any(&MYSQL_INDEXES))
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
        let Some((table, columns)) = self.table_and_columns()? else {
            return self.skip_statement();
        };
        self.skip_words(&["overriding", "system"])?;
        if self.lexer.dialect == Dialect::Postgres {
            self.skip_words(&["value"])?;
        }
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

    /// The rows follow the statement, a line each. Those of other tables must be passed over too.
    fn copy(&mut self, visit: Visit<'_>) -> anyhow::Result<()> {
        self.advance()?;
        let wanted = self.table_and_columns()?;
        while !self.at_end() && !self.at("from") {
            self.advance()?;
        }
        self.skip_words(&["from"])?;
        ensure!(
            self.at("stdin") && self.advance()? == Token::EndOfStatement,
            self.expected("COPY … FROM stdin, as pg_dump writes it")
        );
        self.lexer.skip_line()?;
        loop {
            let line = self.lexer.line;
            let max_fields = wanted
                .as_ref()
                .map_or(1, |(_, columns)| columns.count() + 1);
            let Some(fields) = self.lexer.copied_line(max_fields)? else {
                return Ok(());
            };
            if let Some((table, columns)) = &wanted {
                let cells: Vec<_> = fields.iter().map(|field| copied_value(field)).collect();
                Row {
                    table: *table,
                    columns,
                    cells: &cells,
                    line,
                }
                .visit_with(visit)?;
            }
        }
    }

    /// Reads a table's name and any list of columns after it. `None` for a table that is not
    /// wanted.
    fn table_and_columns(&mut self) -> anyhow::Result<Option<(Table, Columns)>> {
        let name = self.table_name()?;
        if !self.tables.may_want(&name) {
            return Ok(None);
        }
        let mut listed = None;
        if self.token == Token::Sign(b'(') {
            listed = Some(Columns::new(self.list(Self::name)?));
        }
        let found = self.tables.identify(name, listed.as_ref())?;
        Ok(found.map(|found| (found.table, listed.unwrap_or_else(|| found.columns.clone()))))
    }

    fn table_name(&mut self) -> anyhow::Result<TableName> {
        let mut found = TableName::default();
        loop {
            found.schema = std::mem::replace(
                &mut found.name,
                String::from_utf8_lossy(&self.lexer.text).into(),
            );
            if self.at_end() || self.advance()? != Token::Sign(b'.') {
                return Ok(found);
            }
            self.advance()?;
        }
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
            encoding::decode_hex(digits)
                .with_context(|| format!("line {line}: a hex value is malformed"))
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

/// A field of COPY's text format.
fn copied_value(field: &[u8]) -> Option<Vec<u8>> {
    if field == b"\\N" {
        return None;
    }
    let mut value = Vec::with_capacity(field.len());
    let mut bytes = field.iter().copied();
    while let Some(byte) = bytes.next() {
        value.push(match byte {
            b'\\' => match bytes.next().unwrap_or(byte) {
                b'f' => 0x0c,
                b'v' => 0x0b,
                escaped => unescaped(escaped),
            },
            _ => byte,
        });
    }
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row's `token`, with its line.
    fn tokens(dump: &str) -> anyhow::Result<Vec<(u64, String)>> {
        let mut found = Vec::new();
        read(dump.as_bytes(), &Options::default(), &mut |row| {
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
    fn reads_what_pg_dump_writes() {
        let dump = [
            r"\restrict abc",
            "SET standard_conforming_strings = on;",
            "CREATE FUNCTION f() AS $_$ ; INSERT INTO tcx_mkas (token) VALUES ($1); it's $$ $_$;",
            "CREATE TABLE public.tcx_mkas (key text[] DEFAULT ARRAY['a', 'b'], token text);",
            "COPY public.notes (text) FROM stdin;",
            "it's; INSERT INTO tcx_mkas (token) VALUES ('trap');",
            r"\.",
            "COPY public.tcx_mkas (key, token) FROM stdin;",
            "\ta\\tb\\\\",
            "\t\\N",
            r"\.",
            r"INSERT INTO public.tcx_mkas OVERRIDING SYSTEM VALUE VALUES ('', 'c\'), ('', E'd\'');",
        ];
        let expected = [(9, "a\tb\\"), (10, "NULL"), (12, "c\\"), (12, "d'")]
            .map(|(line, token)| (line, token.to_owned()));
        for line_end in ["\n", "\r\n"] {
            assert_eq!(tokens(&dump.join(line_end)).unwrap(), expected);
        }
        let error = tokens(&dump[..10].join("\n")).unwrap_err();
        assert!(error.to_string().contains("cut short"), "{error}");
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
