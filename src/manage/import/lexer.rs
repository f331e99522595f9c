//! The tokens of an SQL dump, read as a stream. General SQL parsers hold a whole statement, and one
//! may be a gigabyte.

use std::io::BufRead;

use anyhow::{Context, ensure};

/// Of a longer token only this much is kept. No value that is imported comes near.
pub const MAX_TOKEN: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token {
    /// A keyword, a bare name or a number.
    Word,
    /// Anything in quotes of any kind.
    Quoted,
    Sign(u8),
    /// The current delimiter.
    EndOfStatement,
    EndOfFile,
}

/// MySQL's, until the dump shows another.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    MySql,
    Sqlite,
    Postgres,
}

pub struct Lexer<R> {
    reader: R,
    /// A byte that was read too early.
    returned: Option<u8>,
    pub line: u64,
    /// The last word, or what stood between the last quotes.
    pub text: Vec<u8>,
    pub delimiter: Vec<u8>,
    pub dialect: Dialect,
    /// MySQL's strings have them; SQLite's do not, and PostgreSQL's only if its dump says so.
    pub backslash_escapes: bool,
}

impl<R: BufRead> Lexer<R> {
    pub fn new(reader: R) -> Self {
        Self {
            reader,
            returned: None,
            line: 1,
            text: Vec::new(),
            delimiter: b";".into(),
            dialect: Dialect::MySql,
            backslash_escapes: true,
        }
    }

    pub fn is(&self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword.as_bytes())
    }

    pub fn next(&mut self) -> anyhow::Result<Token> {
        self.text.clear();
        loop {
            let Some(byte) = self.byte()? else {
                return Ok(Token::EndOfFile);
            };
            match byte {
                _ if byte.is_ascii_whitespace() => {}
                _ if byte == self.delimiter[0] && self.rest_of_delimiter()? => {
                    return Ok(Token::EndOfStatement);
                }
                b'#' if self.dialect != Dialect::Postgres => self.rest_of_line().map(drop)?,
                b'-' if self.take(b'-')? => self.rest_of_line().map(drop)?,
                b'/' if self.take(b'*')? => self.comment()?,
                // The end of a versioned comment, whose inside is code.
                b'*' if self.take(b'/')? => {}
                b'`' if self.dialect == Dialect::Postgres => return Ok(Token::Sign(byte)),
                b'\'' | b'"' | b'`' => {
                    return self
                        .quoted(byte, self.backslash_escapes)
                        .map(|()| Token::Quoted);
                }
                b'E' if self.dialect == Dialect::Postgres && self.take(b'\'')? => {
                    return self.quoted(b'\'', true).map(|()| Token::Quoted);
                }
                b'$' if self.dialect == Dialect::Postgres => return self.dollar_quoted(),
                _ if is_word(byte) => return self.word(byte).map(|()| Token::Word),
                _ => return Ok(Token::Sign(byte)),
            }
        }
    }

    pub fn rest_of_line(&mut self) -> anyhow::Result<Vec<u8>> {
        let mut line = Vec::new();
        while let Some(byte) = self.byte()?.filter(|byte| !matches!(byte, b'\n' | b'\r')) {
            if line.len() < MAX_TOKEN {
                line.push(byte);
            }
        }
        Ok(line)
    }

    fn byte(&mut self) -> anyhow::Result<Option<u8>> {
        let byte = self.peek()?;
        self.returned = None;
        self.line += u64::from(byte == Some(b'\n'));
        Ok(byte)
    }

    fn peek(&mut self) -> anyhow::Result<Option<u8>> {
        if self.returned.is_none() {
            self.returned = self.reader.fill_buf()?.first().copied();
            self.reader.consume(usize::from(self.returned.is_some()));
        }
        Ok(self.returned)
    }

    fn take(&mut self, expected: u8) -> anyhow::Result<bool> {
        Ok(self.peek()? == Some(expected) && self.byte()?.is_some())
    }

    fn keep(&mut self, byte: u8) {
        if self.text.len() < MAX_TOKEN {
            self.text.push(byte);
        }
    }

    /// Delimiters other than `;` surround only triggers and routines, which are skipped, so a false
    /// start loses nothing.
    fn rest_of_delimiter(&mut self) -> anyhow::Result<bool> {
        for index in 1..self.delimiter.len() {
            if !self.take(self.delimiter[index])? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn word(&mut self, first: u8) -> anyhow::Result<()> {
        self.keep(first);
        while let Some(byte) = self.peek()?.filter(|&byte| {
            (is_word(byte) || (byte == b'.' && first.is_ascii_digit())) && byte != self.delimiter[0]
        }) {
            self.byte()?;
            self.keep(byte);
        }
        Ok(())
    }

    fn comment(&mut self) -> anyhow::Result<()> {
        let opened = self.line;
        if self.take(b'!')? {
            while self.peek()?.is_some_and(|byte| byte.is_ascii_digit()) {
                self.byte()?;
            }
            return Ok(());
        }
        loop {
            let byte = self.byte()?.with_context(|| {
                format!("line {opened}: a comment is not closed; is the file cut short?")
            })?;
            if byte == b'*' && self.take(b'/')? {
                return Ok(());
            }
        }
    }

    /// Skips the body of a PostgreSQL function, which stands between two `$tag$`.
    fn dollar_quoted(&mut self) -> anyhow::Result<Token> {
        let opened = self.line;
        self.word(b'$')?;
        if !self.take(b'$')? {
            return Ok(Token::Word);
        }
        let tag = std::mem::take(&mut self.text);
        loop {
            let byte = self.byte()?.with_context(|| {
                format!("line {opened}: a quote is not closed; is the file cut short?")
            })?;
            if byte == b'$' {
                self.word(byte)?;
                if std::mem::take(&mut self.text) == tag && self.take(b'$')? {
                    return Ok(Token::Quoted);
                }
            }
        }
    }

    /// One line of the data after `COPY … FROM stdin`, as its first `max_fields` fields, still
    /// escaped. `None` at the `\.` that ends the data.
    pub fn copied_line(&mut self, max_fields: usize) -> anyhow::Result<Option<Vec<Vec<u8>>>> {
        let line = self.line;
        let mut fields = Vec::new();
        self.text.clear();
        loop {
            self.keep_until([b'\t', b'\n', b'\r'])?;
            let byte = self.byte()?;
            if byte != Some(b'\t') && fields.is_empty() && self.text == b"\\." {
                return Ok(None);
            }
            let byte = byte.with_context(|| {
                format!("line {line}: COPY does not end; is the file cut short?")
            })?;
            if !matches!(byte, b'\t' | b'\n' | b'\r') {
                self.keep(byte);
                continue;
            }
            if fields.len() < max_fields {
                fields.push(self.text.clone());
            }
            self.text.clear();
            if byte == b'\r' {
                self.take(b'\n')?;
            }
            if byte != b'\t' {
                return Ok(Some(fields));
            }
        }
    }

    /// Goes past the end of the line, be it LF or CRLF.
    pub fn skip_line(&mut self) -> anyhow::Result<()> {
        while self.byte()?.is_some_and(|byte| byte != b'\n') {}
        Ok(())
    }

    /// Most of a dump is plain text, so that is taken in bulk. It may stop early.
    fn keep_until(&mut self, [a, b, c]: [u8; 3]) -> anyhow::Result<()> {
        if self.returned.is_none() {
            let buffer = self.reader.fill_buf()?;
            let plain = memchr::memchr3(a, b, c, buffer).unwrap_or(buffer.len());
            self.text
                .extend_from_slice(&buffer[..plain.min(MAX_TOKEN - self.text.len())]);
            self.reader.consume(plain);
        }
        Ok(())
    }

    fn quoted(&mut self, quote: u8, has_escapes: bool) -> anyhow::Result<()> {
        let opened = self.line;
        let unclosed = || format!("line {opened}: a quote is not closed; is the file cut short?");
        loop {
            self.keep_until([quote, b'\\', b'\n'])?;
            match self.byte()?.with_context(unclosed)? {
                b'\\' if has_escapes && quote != b'`' => {
                    let escaped = self.byte()?.with_context(unclosed)?;
                    if matches!(escaped, b'%' | b'_') {
                        self.keep(b'\\');
                    }
                    self.keep(unescaped(escaped));
                }
                byte if byte == quote && !self.take(quote)? => return Ok(()),
                byte => self.keep(byte),
            }
        }
    }

    pub fn set_delimiter(&mut self) -> anyhow::Result<()> {
        let line = self.line;
        self.delimiter = self.rest_of_line()?.trim_ascii().into();
        ensure!(
            (1..=16).contains(&self.delimiter.len()),
            "line {line}: DELIMITER names no delimiter"
        );
        Ok(())
    }
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// What MySQL means by a backslash and `byte`.
pub fn unescaped(byte: u8) -> u8 {
    match byte {
        b'0' => 0,
        b'b' => 8,
        b't' => b'\t',
        b'n' => b'\n',
        b'r' => b'\r',
        b'Z' => 26,
        other => other,
    }
}
