//! Looks at the start of a stream without consuming it.

use std::io::{Cursor, Read};

/// The first bytes, and a reader that still begins with them.
pub fn peek<'a>(mut reader: impl Read + 'a) -> std::io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    reader.by_ref().take(64 << 10).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}
