//! Reads a value by its notation in the file, such as `"30s"`, and keeps only the plain result,
//! such as a `Duration`.

use std::net::SocketAddr;
use std::time::Duration;

use http::HeaderName;
use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer};

use super::values::{Address, Header, OrOff, Period, Rate, Size, Timeout, Zone};

/// A type that exists to parse and validate a value.
pub(super) trait Notation {
    type Plain;

    fn into_plain(self) -> Self::Plain;
}

/// For `#[serde(deserialize_with = "plain::<Timeout, _>")]`.
pub(super) fn plain<'de, N, D>(deserializer: D) -> Result<N::Plain, D::Error>
where
    N: Notation + Deserialize<'de>,
    D: Deserializer<'de>,
{
    N::deserialize(deserializer).map(N::into_plain)
}

macro_rules! notations {
    ($($notation:ty => $plain:ty),+) => {$(
        impl $crate::config::plain::Notation for $notation {
            type Plain = $plain;

            fn into_plain(self) -> $plain {
                self.0
            }
        }
    )+};
}
pub(super) use notations;

notations!(
    Period => Duration,
    Timeout => Duration,
    Size => usize,
    Address => SocketAddr,
    Zone => TimeZone,
    Header => HeaderName
);

impl Notation for Rate {
    type Plain = Self;

    fn into_plain(self) -> Self {
        self
    }
}

impl<N: Notation> Notation for OrOff<N> {
    type Plain = Option<N::Plain>;

    fn into_plain(self) -> Self::Plain {
        self.0.into_plain()
    }
}

impl<N: Notation> Notation for Option<N> {
    type Plain = Option<N::Plain>;

    fn into_plain(self) -> Self::Plain {
        self.map(N::into_plain)
    }
}

impl<N: Notation> Notation for Vec<N> {
    type Plain = Vec<N::Plain>;

    fn into_plain(self) -> Self::Plain {
        self.into_iter().map(N::into_plain).collect()
    }
}
