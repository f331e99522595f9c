//! A response's status and headers on their way to the client.

use std::borrow::Cow;

use http::StatusCode;

use crate::http::reply::Reply;

/// Keeps the order and the case of the headers, and borrows them where it can. It holds no framing
/// headers: the [`Responder`](super::Responder) adds those. Names and values must be valid in HTTP.
pub struct ResponseHead<'a> {
    pub status: StatusCode,
    pub reason: Cow<'a, str>,
    pub fields: Vec<Field<'a>>,
}

pub struct Field<'a> {
    pub name: Cow<'a, [u8]>,
    pub value: Cow<'a, [u8]>,
}

impl<'a> ResponseHead<'a> {
    pub fn new(status: StatusCode) -> Self {
        Self {
            status,
            reason: status.canonical_reason().unwrap_or_default().into(),
            fields: Vec::with_capacity(16),
        }
    }

    pub fn of(reply: &'a Reply) -> Self {
        let mut head = Self::new(reply.status);
        for (name, value) in &reply.headers {
            head.append(name, value.as_bytes());
        }
        head
    }

    pub fn append(
        &mut self,
        name: &'a (impl AsRef<[u8]> + ?Sized),
        value: impl Into<Cow<'a, [u8]>>,
    ) {
        self.fields.push(Field {
            name: name.as_ref().into(),
            value: value.into(),
        });
    }

    /// Replaces every header of that name.
    pub fn set(&mut self, name: &'a (impl AsRef<[u8]> + ?Sized), value: impl Into<Cow<'a, [u8]>>) {
        self.remove(name);
        self.append(name, value);
    }

    pub fn remove(&mut self, name: &(impl AsRef<[u8]> + ?Sized)) {
        self.fields
            .retain(|field| !field.name.eq_ignore_ascii_case(name.as_ref()));
    }

    pub fn into_owned(self) -> ResponseHead<'static> {
        let owned = |field: Field<'_>| Field {
            name: field.name.into_owned().into(),
            value: field.value.into_owned().into(),
        };
        ResponseHead {
            status: self.status,
            reason: self.reason.into_owned().into(),
            fields: self.fields.into_iter().map(owned).collect(),
        }
    }
}
