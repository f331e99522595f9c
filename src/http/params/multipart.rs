//! `multipart/form-data`, read strictly.
//!
//! General parsers skip what they do not understand, and PHP finds fields in it: after a bare line
//! feed, in the epilogue, behind a second `name`. Those fields would reach the upstream unsigned,
//! so here each is an error.

use std::borrow::Cow;

use memchr::memmem;

use super::{Param, ParamError, Params, Shape};

const MAX_PART_HEADERS: usize = 16;

pub(super) fn add<'a>(
    params: &mut Params<'a>,
    content_type: &[u8],
    body: &'a [u8],
) -> Result<(), ParamError> {
    let delimiter = [b"--", boundary(content_type).ok_or(ParamError::Malformed)?].concat();
    let mut marks = memmem::find_iter(body, &delimiter);
    let first = marks
        .next()
        .filter(|&at| at == 0 || body[..at].ends_with(b"\r\n"))
        .ok_or(ParamError::Malformed)?;
    let mut start = first + delimiter.len();
    for end in marks {
        params.push(part(&body[start..end]).ok_or(ParamError::Malformed)?)?;
        start = end + delimiter.len();
    }
    if body[start..].starts_with(b"--") {
        Ok(())
    } else {
        Err(ParamError::Malformed)
    }
}

fn boundary(content_type: &[u8]) -> Option<&[u8]> {
    let mut boundaries = parameters(content_type)?
        .into_iter()
        .filter(|(name, _)| name.eq_ignore_ascii_case(b"boundary"));
    let ((name, boundary), None) = (boundaries.next()?, boundaries.next()) else {
        return None;
    };
    // PHP takes the first "boundary" anywhere in the header, in lower case if there is one, and
    // ends it at a comma.
    let word = memmem::find(content_type, b"boundary")
        .or_else(|| memmem::find(&content_type.to_ascii_lowercase(), b"boundary"))?;
    let is_first = std::ptr::eq(name.as_ptr(), content_type[word..].as_ptr());
    (is_first && !boundary.is_empty() && !boundary.iter().any(|byte| matches!(byte, b',' | b'\\')))
        .then_some(boundary)
}

/// Reads all that stands between two delimiters.
fn part(between: &[u8]) -> Option<Param<'_>> {
    let part = between.strip_prefix(b"\r\n")?.strip_suffix(b"\r\n")?;
    let mut headers = [httparse::EMPTY_HEADER; MAX_PART_HEADERS];
    let httparse::Status::Complete((length, headers)) =
        httparse::parse_headers(part, &mut headers).ok()?
    else {
        return None;
    };
    let mut dispositions = headers
        .iter()
        .filter(|header| header.name.eq_ignore_ascii_case("content-disposition"));
    let (disposition, None) = (dispositions.next()?, dispositions.next()) else {
        return None;
    };

    let mut name = None;
    let mut is_file = false;
    for (key, value) in parameters(disposition.value)? {
        match key.to_ascii_lowercase().as_slice() {
            b"name" if name.is_none() && !value.contains(&b'\\') => name = Some(value),
            b"filename" => is_file = true,
            b"filename*" if is_file => {}
            _ => return None,
        }
    }
    let (value, shape) = if is_file {
        (&[][..], Shape::File)
    } else {
        (&part[length..], Shape::Field)
    };
    Some(Param {
        name: Cow::Borrowed(name?),
        value: Cow::Borrowed(value),
        shape,
    })
}

/// The `name=value` pairs after a header's first `;`. Quoted values lose their quotes.
fn parameters(header: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let is_token = |text: &[u8]| !text.iter().any(|byte| b"\"'; \t".contains(byte));
    let (kind, mut rest) = header.split_at(memchr::memchr(b';', header)?);
    let mut pairs = Vec::new();
    while let Some(after) = rest
        .strip_prefix(b";")
        .map(<[u8]>::trim_ascii)
        .filter(|after| !after.is_empty())
    {
        let (name, after) = after.split_at(memchr::memchr(b'=', after)?);
        let (value, after) = match &after[1..] {
            [b'"', quoted @ ..] => {
                let (value, after) = quoted.split_at(closing_quote(quoted)?);
                (value, &after[1..])
            }
            bare => Some(bare.split_at(memchr::memchr(b';', bare).unwrap_or(bare.len())))
                .filter(|(value, _)| is_token(value))?,
        };
        pairs.push((Some(name).filter(|name| is_token(name))?, value));
        rest = after;
    }
    (is_token(kind.trim_ascii())
        && !kind.contains(&b'=')
        && matches!(rest.trim_ascii(), b"" | b";"))
    .then_some(pairs)
}

/// Parsers disagree on whether `\"` ends a value, so it is refused.
fn closing_quote(quoted: &[u8]) -> Option<usize> {
    memchr::memchr(b'"', quoted).filter(|&at| !quoted[..at].ends_with(b"\\"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::params::BodyKind;

    const FIELD: &str = "--B\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n1\r\n";

    fn names(content_type: &str, body: &str) -> Result<Vec<String>, ParamError> {
        let kind = BodyKind::Multipart(content_type.into());
        let params = Params::parse(
            b"",
            Some(crate::http::params::leaked_body(kind, body.as_bytes())),
            10,
        )?;
        Ok(params
            .iter()
            .map(|param| String::from_utf8_lossy(&param.name).into_owned())
            .collect())
    }

    #[test]
    fn reads_what_clients_send() {
        for content_type in [
            "multipart/form-data; boundary=B",
            "Multipart/Form-Data;charset=utf-8; BOUNDARY=\"B\";",
        ] {
            assert_eq!(
                names(content_type, &format!("{FIELD}--B--\r\n")),
                Ok(vec!["a".into()])
            );
        }
        assert_eq!(
            names("multipart/form-data; boundary=B", "--B--"),
            Ok(vec![])
        );
    }

    #[test]
    fn refuses_fields_that_only_php_would_see() {
        let hidden = "--B\nContent-Disposition: form-data; name=\"admin\"\n\n1\n";
        for body in [
            format!("{hidden}{FIELD}--B--"),
            format!("{FIELD}--B--\r\n{FIELD}"),
            FIELD.replace("name=\"a\"", "name=\"a\"; name=\"admin\"") + "--B--",
            FIELD.replace("name=\"a\"", "name='a'") + "--B--",
            FIELD.into(),
        ] {
            assert_eq!(
                names("multipart/form-data; boundary=B", &body),
                Err(ParamError::Malformed),
                "{body}"
            );
        }
        let second_boundary = names(
            "multipart/form-data; xboundary=C; boundary=B",
            &format!("{FIELD}--B--"),
        );
        assert_eq!(second_boundary, Err(ParamError::Malformed));
    }
}
