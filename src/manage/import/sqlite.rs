//! Laravel's SQLite file.

use std::path::Path;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::rows::{Columns, NO_TABLE, Row, Table, Visit};

/// A row's "line" is its number in its table.
pub fn read(path: &Path, prefix: &str, visit: Visit<'_>) -> anyhow::Result<()> {
    let file = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    // One moment of all three, while Laravel goes on writing.
    file.execute_batch("BEGIN")?;
    let names: Vec<String> = file
        .prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?
        .query_map([], |row| row.get(0))?
        .collect::<Result<_, _>>()?;
    let tables: Vec<_> = names
        .iter()
        .filter_map(|name| Some((name, Table::named(name.as_bytes(), prefix)?)))
        .collect();
    anyhow::ensure!(!tables.is_empty(), NO_TABLE);

    for (name, table) in tables {
        let mut select =
            file.prepare(&format!("SELECT * FROM \"{}\"", name.replace('"', "\"\"")))?;
        let columns = Columns::new(select.column_names());
        let mut rows = select.query([])?;
        let mut line = 0;
        while let Some(row) = rows.next()? {
            let cell = |index| {
                row.get_ref(index).map(|value| match value {
                    ValueRef::Null => None,
                    ValueRef::Integer(number) => Some(number.to_string().into_bytes()),
                    ValueRef::Real(number) => Some(number.to_string().into_bytes()),
                    ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(bytes.to_vec()),
                })
            };
            let cells = (0..columns.count())
                .map(cell)
                .collect::<Result<Vec<_>, _>>()?;
            line += 1;
            Row {
                table,
                columns: &columns,
                cells: &cells,
                line,
            }
            .visit_with(visit)
            .map_err(|error| error.context(table.name()))?;
        }
    }
    Ok(())
}
