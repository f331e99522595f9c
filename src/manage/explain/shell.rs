//! Splits one shell command into words, and runs nothing. Browsers' "Copy as cURL" needs `$'…'`,
//! which the usual splitters lack.

use std::iter::Peekable;

use anyhow::{Context, bail};

type Bytes<'a> = Peekable<std::iter::Copied<std::slice::Iter<'a, u8>>>;

const UNCLOSED: &str = "a quote is not closed";
const EXPANDS: &str =
    "the command has a $variable or a substitution: paste it with the values filled in";

pub fn words(command: &[u8]) -> anyhow::Result<Vec<Vec<u8>>> {
    let mut bytes = command.iter().copied().peekable();
    let mut words = Vec::new();
    let mut word = None::<Vec<u8>>;
    while let Some(byte) = bytes.next() {
        match byte {
            b' ' | b'\t' | b'\r' | b'\n' => {
                if let Some(finished) = word.take() {
                    words.push(finished);
                }
            }
            b'|' | b';' | b'>' => break,
            b'&' if word.is_none() => break,
            b'\\' => match bytes.next() {
                Some(b'\r' | b'\n') | None => drop(bytes.next_if_eq(&b'\n')),
                Some(escaped) => word.get_or_insert_default().push(escaped),
            },
            b'\'' => quoted(
                &mut bytes,
                word.get_or_insert_default(),
                b'\'',
                |byte, _, word| {
                    word.push(byte);
                    Ok(())
                },
            )?,
            b'"' => quoted(
                &mut bytes,
                word.get_or_insert_default(),
                b'"',
                in_double_quotes,
            )?,
            b'$' if bytes.next_if_eq(&b'\'').is_some() => {
                quoted(&mut bytes, word.get_or_insert_default(), b'\'', in_c_quotes)?
            }
            _ if expands(byte, &mut bytes) => bail!(EXPANDS),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    Ok(words)
}

fn expands(byte: u8, rest: &mut Bytes<'_>) -> bool {
    byte == b'`'
        || (byte == b'$'
            && rest
                .peek()
                .is_some_and(|next| next.is_ascii_alphabetic() || b"_({".contains(next)))
}

fn quoted(
    bytes: &mut Bytes<'_>,
    word: &mut Vec<u8>,
    end: u8,
    take: fn(u8, &mut Bytes<'_>, &mut Vec<u8>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    loop {
        match bytes.next().context(UNCLOSED)? {
            byte if byte == end => return Ok(()),
            byte => take(byte, bytes, word)?,
        }
    }
}

fn in_double_quotes(byte: u8, rest: &mut Bytes<'_>, word: &mut Vec<u8>) -> anyhow::Result<()> {
    match byte {
        b'\\' if rest.next_if_eq(&b'\n').is_some() => {}
        b'\\' => word.push(
            rest.next_if(|next| b"\"\\$`".contains(next))
                .unwrap_or(byte),
        ),
        _ if expands(byte, rest) => bail!(EXPANDS),
        _ => word.push(byte),
    }
    Ok(())
}

fn in_c_quotes(byte: u8, rest: &mut Bytes<'_>, word: &mut Vec<u8>) -> anyhow::Result<()> {
    let number = |rest: &mut Bytes<'_>, radix, digits| {
        let digits = std::iter::from_fn(|| {
            char::from(rest.next_if(|&next| char::from(next).is_digit(radix))?).to_digit(radix)
        })
        .take(digits);
        digits.fold(0, |number, digit| number * radix + digit)
    };
    match byte {
        b'\\' if rest.peek().is_some_and(|next| matches!(next, b'0'..=b'7')) => {
            word.push(number(rest, 8, 3) as u8)
        }
        b'\\' => match rest.next().context(UNCLOSED)? {
            b'n' => word.push(b'\n'),
            b'r' => word.push(b'\r'),
            b't' => word.push(b'\t'),
            b'x' => word.push(number(rest, 16, 2) as u8),
            b'u' => word.extend(
                char::from_u32(number(rest, 16, 4))
                    .context("a \\u escape is not a character")?
                    .to_string()
                    .bytes(),
            ),
            other => word.push(other),
        },
        _ => word.push(byte),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_as_a_shell_would() {
        let command =
            "curl 'a b'\\\r\n -d \"x=\\\"1\\\" \\d\" $'it\\'s\\n\\x41\\u00e9\\101' '' | jq .";
        let expected = ["curl", "a b", "-d", "x=\"1\" \\d", "it's\nAéA", ""];
        assert_eq!(
            words(command.as_bytes()).unwrap(),
            expected.map(str::as_bytes)
        );
        for bad in ["curl 'a", "curl \"$TOKEN\"", "curl $(cat x)", "curl $'\\"] {
            assert!(words(bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
