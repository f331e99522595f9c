//! Reads the signature, the key id, the timestamp and the nonce from a request.

use std::borrow::Cow;

use super::message::Message;
use super::parameters::Parameters;
use crate::config::scheme::{Described, Encoding, Place, Read, Variable};
use crate::http::headers;
use crate::http::rejection::SchemeFailure;
use crate::util::encoding::{self, decode_either_base64};

/// A sender that rotates its key signs with two or three.
const MAX_SIGNATURES: usize = 16;
/// Of a header or a parameter that is read. It may hold other things too, as `Cookie` does.
const MAX_VALUE: usize = 64 << 10;
const MAX_CAPTURE: usize = 4 << 10;

/// Has no `Debug`, since a signature can be replayed.
#[derive(Clone, Default)]
pub struct Captures {
    /// As they were sent.
    pub signatures: Vec<Vec<u8>>,
    pub key_id: Option<Vec<u8>>,
    pub timestamp: Option<Vec<u8>>,
    pub nonce: Option<Vec<u8>>,
}

impl Captures {
    /// Adds those of the headers, which can be read before the body has come.
    pub fn from_headers(scheme: &Described, message: &Message) -> Result<Self, SchemeFailure> {
        let mut captures = Self::default();
        for read in &scheme.read {
            if let Place::Header(name) = &read.place
                && let Some(value) = message.header(name)
            {
                captures.add(read, value)?;
            }
        }
        Ok(captures)
    }

    pub fn add_parameters(
        &mut self,
        scheme: &Described,
        parameters: &Parameters<'_>,
    ) -> Result<(), SchemeFailure> {
        for read in &scheme.read {
            let Place::Param(name) = &read.place else {
                continue;
            };
            let Some(found) = parameters.one(name)? else {
                continue;
            };
            // A fresh timestamp must not be slipped into the part of the request that is unsigned.
            let is_signed = found
                .sources
                .iter()
                .any(|&source| scheme.signs_param(name, source));
            for variable in [Variable::Timestamp, Variable::Nonce] {
                if read.pattern.has(variable) && !is_signed && !scheme.signs(variable) {
                    return Err(SchemeFailure::SignatureIncomplete(
                        format!("the {variable}").into(),
                    ));
                }
            }
            self.add(read, found.value)?;
        }
        Ok(())
    }

    /// Fails unless everything that the scheme reads is there.
    pub fn check_complete(&self, scheme: &Described) -> Result<(), SchemeFailure> {
        if self.signatures.is_empty() {
            return Err(SchemeFailure::SignatureMissing);
        }
        for (variable, message) in [
            (Variable::KeyId, "the key id is absent"),
            (Variable::Timestamp, "the timestamp is absent"),
            (Variable::Nonce, "the nonce is absent"),
        ] {
            if self.get(variable).is_none() && scheme.reads(variable) {
                return Err(SchemeFailure::SignatureMalformed(message));
            }
        }
        Ok(())
    }

    pub fn get(&self, variable: Variable) -> Option<&[u8]> {
        match variable {
            Variable::KeyId => self.key_id.as_deref(),
            Variable::Timestamp => self.timestamp.as_deref(),
            Variable::Nonce => self.nonce.as_deref(),
            _ => self.signatures.first().map(Vec::as_slice),
        }
    }

    /// The bytes of each signature that is well-formed.
    pub fn decoded_signatures(&self, encoding: Encoding) -> impl Iterator<Item = Vec<u8>> {
        self.signatures
            .iter()
            .filter_map(move |sent| match encoding {
                Encoding::Hex => encoding::decode_hex(sent),
                // A plus sign that a client has not escaped arrives in a parameter as a space.
                Encoding::Base64 => decode_either_base64(
                    &sent
                        .iter()
                        .map(|&byte| if byte == b' ' { b'+' } else { byte })
                        .collect::<Vec<_>>(),
                ),
            })
    }

    /// A value that does not fit is meant for something else, and is passed over.
    fn add(&mut self, read: &Read, value: &[u8]) -> Result<(), SchemeFailure> {
        if value.len() > MAX_VALUE {
            return Err(SchemeFailure::SignatureMalformed(
                "a value that is read is over 64 KiB",
            ));
        }
        let value = match read.prefix.as_str() {
            "" => Some(value),
            prefix => headers::after_prefix(value, prefix),
        };
        let decoded = value.and_then(|value| {
            if read.is_base64 {
                decode_either_base64(value).map(Cow::from)
            } else {
                Some(value.into())
            }
        });
        let Some(decoded) = decoded else {
            return Ok(());
        };
        let Some(separator) = &read.split else {
            return self.add_item(read, &decoded);
        };
        let mut start = 0;
        for end in memchr::memmem::find_iter(&decoded, separator).chain([decoded.len()]) {
            self.add_item(read, decoded[start..end].trim_ascii())?;
            start = end + separator.len();
        }
        Ok(())
    }

    fn add_item(&mut self, read: &Read, item: &[u8]) -> Result<(), SchemeFailure> {
        for (variable, value) in read
            .captures(item)
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_empty())
        {
            if value.len() > MAX_CAPTURE {
                return Err(SchemeFailure::SignatureMalformed("a capture is over 4 KiB"));
            }
            let place = match variable {
                Variable::KeyId => &mut self.key_id,
                Variable::Timestamp => &mut self.timestamp,
                Variable::Nonce => &mut self.nonce,
                _ if self.signatures.len() == MAX_SIGNATURES => {
                    return Err(SchemeFailure::SignatureMalformed("there are too many"));
                }
                _ => {
                    self.signatures.push(value.to_vec());
                    continue;
                }
            };
            if place.get_or_insert_with(|| value.to_vec()) != value {
                return Err(SchemeFailure::SignedValueAmbiguous);
            }
        }
        Ok(())
    }
}
