//! Opens a file, undoes its compression and encoding, and finds its format.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::ensure;
use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;

use super::peek::peek;
use super::rows::Visit;
use super::{Options, csv, sql, sqlite};
use crate::util::text;

const SQL_STARTS: [&str; 16] = [
    "--",
    "/*",
    "#",
    "create ",
    "insert ",
    "replace ",
    "set ",
    "drop ",
    "lock ",
    "use ",
    "start ",
    "begin",
    "pragma ",
    "truncate ",
    "copy ",
    "\\restrict ",
];

pub fn read(
    path: &Path,
    options: &Options,
    bar: &ProgressBar,
    visit: Visit<'_>,
) -> anyhow::Result<()> {
    let (mut start, mut reader) = peek(bar.wrap_read(File::open(path)?))?;
    let is_packed = start.starts_with(b"\x1f\x8b");
    if is_packed {
        (start, reader) = peek(MultiGzDecoder::new(reader))?;
    }
    if start.starts_with(b"SQLite format 3\0") {
        ensure!(!is_packed, "unpack a SQLite file first");
        return sqlite::read(path, options, visit);
    }
    ensure!(
        !start.starts_with(b"PK\x03\x04"),
        "this is a zip file or a workbook: unpack it, or save it as CSV"
    );
    ensure!(
        !start.starts_with(b"PGDMP"),
        "this is pg_dump's custom format: dump in the plain one, or convert it with pg_restore -f"
    );
    match text::marked_encoding(&start) {
        // Not decoded, since other tables may hold binary data.
        Some(encoding) if encoding == UTF_8 => reader.read_exact(&mut [0; 3])?,
        Some(utf16) => {
            reader = Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(Some(utf16))
                    .strip_bom(true)
                    .build(reader),
            )
        }
        None => {}
    }
    let (start, reader) = peek(reader)?;

    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    let is_sql = match name.trim_end_matches(".gz").rsplit('.').next() {
        Some("sql") => true,
        Some("csv" | "tsv") => false,
        _ => SQL_STARTS.iter().any(|word| {
            start
                .trim_ascii_start()
                .to_ascii_lowercase()
                .starts_with(word.as_bytes())
        }),
    };
    if is_sql {
        sql::read(BufReader::with_capacity(256 << 10, reader), options, visit)
    } else {
        csv::read(reader, &name, options, visit)
    }
}
