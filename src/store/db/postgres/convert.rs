//! Values and errors on their way to and from tokio-postgres.

use std::error::Error;

use bytes::BytesMut;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

use crate::store::StoreError;
use crate::store::db::sql::Value;

type Conversion<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The trait that sends a value demands `Debug`; this one shows nothing.
impl std::fmt::Debug for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Value")
    }
}

impl ToSql for Value {
    fn to_sql(&self, column: &Type, out: &mut BytesMut) -> Conversion<IsNull> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(number) => number.to_sql_checked(column, out),
            Self::Text(text) => text.to_sql_checked(column, out),
            Self::Blob(bytes) => bytes.to_sql_checked(column, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl<'a> FromSql<'a> for Value {
    fn from_sql(column: &Type, raw: &'a [u8]) -> Conversion<Self> {
        match *column {
            Type::INT8 => i64::from_sql(column, raw).map(Self::Integer),
            Type::BYTEA => Vec::from_sql(column, raw).map(Self::Blob),
            _ => String::from_sql(column, raw).map(Self::Text),
        }
    }

    fn from_sql_null(_: &Type) -> Conversion<Self> {
        Ok(Self::Null)
    }

    fn accepts(column: &Type) -> bool {
        matches!(*column, Type::INT8 | Type::BYTEA | Type::TEXT)
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // A server error's detail may quote a row, so only its message is kept.
        match (error.as_db_error(), error.source()) {
            (Some(server), _) => Self::unavailable(format!("PostgreSQL: {}", server.message())),
            (None, Some(cause)) => Self::unavailable(format!("PostgreSQL: {error}: {cause}")),
            (None, None) => Self::unavailable(format!("PostgreSQL: {error}")),
        }
    }
}
