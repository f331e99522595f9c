//! A row of a table of users' tokens, or of reauth's other two, as a record.

use std::borrow::Cow;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use serde_json::Value;

use crate::auth::guard::opaque_hash;
use crate::config::check_abilities;
use crate::manage::import::cells::Cells;
use crate::manage::import::layout::Layout;
use crate::manage::import::selection::{Role, Selection};
use crate::manage::import::tables::Table;
use crate::manage::import::{digests, ending};
use crate::store::{Handle, HandleKind, ImportedHandle, ImportedToken, TokenHash, kind};
use crate::util::clock;
use crate::util::encoding::decode_hex;

/// `None` for a row without a token, such as that of a user who has no key.
pub fn token(
    cells: &Cells<'_>,
    layout: &Layout,
    selection: &Selection,
) -> anyhow::Result<Option<ImportedToken>> {
    let column = |role| layout.column(role);
    let text = |role| column(role).map_or(Ok(None), |name| cells.text(name));
    let time = |role| column(role).map_or(Ok(None), |name| cells.time(name));
    let token_column = column(Role::Token).unwrap_or_default();
    if cells.bytes(token_column)?.trim_ascii().is_empty() {
        return Ok(None);
    }

    let token_kind = match column(Role::Type) {
        Some(name) if cells.text(name)?.is_some() => cells.exact(name)?,
        _ => kind::ACCESS.into(),
    };
    // A refresh token, say, must not become a key that opens routes.
    let token_kind = match &*token_kind {
        kind::ACCESS if selection.is_of_api_keys() => kind::API_KEY.into(),
        _ if selection.is_of_api_keys() => return Ok(None),
        _ => token_kind,
    };
    ensure!(
        !matches!(&*token_kind, kind::MASTER | kind::JWT),
        "the types master and jwt are reserved"
    );
    let created_at = time(Role::Created)?;
    let mut expires_at = ending::expires_at(cells, layout)?;
    if let Some(lifetime) = selection.lifetime {
        let created_at =
            created_at.context("--lifetime needs the time at which each token was created")?;
        expires_at =
            Some(clock::after(created_at, lifetime).min(expires_at.unwrap_or(Timestamp::MAX)));
    }
    Ok(Some(ImportedToken {
        hash: if selection.is_plain {
            if !selection.is_forced {
                let value = cells.bytes(token_column)?.trim_ascii();
                digests::check_is_clear(token_column, value, !selection.names_columns())?;
            }
            hash_of_plain(cells, token_column)?
        } else {
            stored_hash(cells, token_column)?
        },
        guard: selection.guard().to_owned(),
        owner: cells.subject(column(Role::Subject).unwrap_or_default())?,
        kind: token_kind.into_owned(),
        name: text(Role::Name)?.map(|name| name.replace('\0', "\u{fffd}")),
        abilities: abilities(&text(Role::Abilities)?.unwrap_or_default())?,
        group: text(Role::Group)?
            .map(Cow::into_owned)
            .filter(|_| !selection.is_of_api_keys()),
        created_at,
        expires_at,
        revoked_at: ending::revoked_at(cells, layout)?,
    }))
}

pub fn handle(cells: &Cells<'_>) -> anyhow::Result<ImportedHandle> {
    let (kind, name, value) = match cells.table() {
        Table::Links => (HandleKind::Link, "issuer", "subject"),
        _ => (HandleKind::Attribute, "key", "value"),
    };
    Ok(ImportedHandle {
        subject: cells.subject("user_id")?,
        handle: Handle {
            kind,
            name: cells.exact(name)?.into_owned(),
            value: cells.exact(value)?.into_owned(),
        },
    })
}

fn hash_of_plain(cells: &Cells<'_>, column: &str) -> anyhow::Result<TokenHash> {
    let hash = opaque_hash(cells.intact(column)?.as_bytes()).ok();
    hash.with_context(|| format!("{column} must be at most 1024 bytes, with no control characters"))
}

/// In hex, which PostgreSQL writes after `\x`, or in a binary column.
fn stored_hash(cells: &Cells<'_>, column: &str) -> anyhow::Result<TokenHash> {
    let bytes = cells.bytes(column)?;
    let digits = bytes.trim_ascii();
    let decoded = decode_hex(digits.strip_prefix(b"\\x").unwrap_or(digits));
    if let Some(Ok(hash)) = decoded.map(Vec::try_into) {
        return Ok(TokenHash(hash));
    }
    match bytes.try_into() {
        Ok(raw) if str::from_utf8(bytes).is_err() => Ok(TokenHash(raw)),
        _ => bail!(digests::not_sha256(column, digits)),
    }
}

/// JSON, an array of PostgreSQL, or names between commas or, without any, between spaces.
fn abilities(text: &str) -> anyhow::Result<Vec<String>> {
    let names = match serde_json::from_str(text) {
        Ok(Value::Array(names)) => strings(names)?,
        // PHP writes a list with gaps as an object.
        Ok(Value::Object(names)) if names.keys().all(|key| key.parse::<u64>().is_ok()) => {
            strings(names.into_values())?
        }
        Ok(Value::Null) => Vec::new(),
        Ok(Value::Object(_)) => bail!("the abilities are a JSON object, and not a list"),
        _ if let Some(items) = text
            .strip_prefix('{')
            .and_then(|rest| rest.strip_suffix('}')) =>
        {
            array_items(items)?
        }
        _ if text.starts_with(['[', '{', '"']) => bail!("the abilities are not a JSON list"),
        _ => {
            let names = text
                .split(if text.contains(',') { ',' } else { ' ' })
                .map(str::trim);
            names
                .filter(|name| !name.is_empty())
                .map(str::to_owned)
                .collect()
        }
    };
    check_abilities(&names).map_err(anyhow::Error::msg)?;
    Ok(names)
}

fn strings(values: impl IntoIterator<Item = Value>) -> anyhow::Result<Vec<String>> {
    let name = |value| match value {
        Value::String(name) => Ok(name),
        _ => bail!("an ability is not a string"),
    };
    values.into_iter().map(name).collect()
}

/// Between its braces, a PostgreSQL array is a line of CSV with backslashes for escapes.
fn array_items(items: &str) -> anyhow::Result<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .escape(Some(b'\\'))
        .from_reader(items.as_bytes());
    let record = reader.records().next().transpose()?.unwrap_or_default();
    Ok(record.iter().map(str::to_owned).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn abilities_are_read_in_every_usual_spelling() {
        for text in [
            r#"["a","b c"]"#,
            r#"{"0":"a","2":"b c"}"#,
            r#"{a,"b c"}"#,
            "a, b c",
        ] {
            assert_eq!(abilities(text).unwrap(), ["a", "b c"], "{text}");
        }
        assert_eq!(abilities("a b").unwrap(), ["a", "b"]);
        for empty in ["", "[]", "{}", "null"] {
            assert!(abilities(empty).unwrap().is_empty(), "{empty}");
        }
        for bad in [r#"["a", "*"#, r#"{"admin":false}"#, "[1]", r#"[" *"]"#] {
            assert!(abilities(bad).is_err(), "{bad}");
        }
    }
}
