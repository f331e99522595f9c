//! Builds the text that a request's signature covers.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use subtle::ConstantTimeEq;

use super::captures::Captures;
use super::digest::{Sink, digest_of_pieces};
use super::message::Message;
use super::parameters::{Parameters, without_signature};
use crate::config::scheme::{Described, Function, Hash, Part, Template, Variable};
use crate::http::params::{BodyKind, form_encode};
use crate::http::rejection::{Rejection, SchemeFailure};
use crate::util::encoding;

/// How much is encoded at a time.
const PIECE: usize = 16 << 10;

/// A request under a scheme.
pub struct Signable<'a> {
    pub scheme: &'a Described,
    pub message: &'a Message,
    pub parameters: &'a Parameters<'a>,
    pub captures: &'a Captures,
}

/// Parses the message's parameters for `work`.
pub fn with_parameters<T>(
    scheme: &Described,
    message: &Message,
    limit: usize,
    work: impl FnOnce(&Parameters<'_>) -> Result<T, SchemeFailure>,
) -> Result<T, Rejection> {
    let body = message.parameter_body();
    Ok(work(&Parameters::parse(
        scheme,
        message,
        body.as_ref(),
        limit,
    )?)?)
}

impl Signable<'_> {
    /// The right signature, not yet encoded.
    pub fn signature(&self, secret: &[u8]) -> Result<Vec<u8>, SchemeFailure> {
        let render = |template| self.render(template, Some(secret));
        let key = self.scheme.hmac_key.as_ref().map(render).transpose()?;
        digest_of_pieces(self.scheme.hash, key.as_deref(), |sink| {
            self.write(&self.scheme.text, Some(secret), sink)
        })
    }

    pub fn is_signed_by(&self, secret: &[u8]) -> Result<bool, SchemeFailure> {
        if !self.scheme.signs(Variable::Origin) {
            return self.has_signature_by(secret);
        }
        let mut message = self.message.clone();
        for origin in self.message.origins() {
            message.origin = Some(origin);
            let message = &message;
            if (Signable { message, ..*self }).has_signature_by(secret)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn has_signature_by(&self, secret: &[u8]) -> Result<bool, SchemeFailure> {
        let right = self.signature(secret)?;
        Ok(self
            .captures
            .decoded_signatures(self.scheme.encoding)
            .any(|sent| sent.ct_eq(&right).into()))
    }

    /// The same for every spelling of the request, and under each of the app's keys.
    pub fn fingerprint(&self) -> Result<Vec<u8>, SchemeFailure> {
        self.signature(b"")
    }

    /// For people: whatever depends on the secret stays a placeholder.
    pub fn masked_text(&self) -> Result<Vec<u8>, SchemeFailure> {
        self.render(&self.scheme.text, None)
    }

    fn render(&self, template: &Template, secret: Option<&[u8]>) -> Result<Vec<u8>, SchemeFailure> {
        let mut text = Vec::with_capacity(256);
        self.write(template, secret, &mut |piece| text.extend_from_slice(piece))?;
        Ok(text)
    }

    /// Piece by piece, since encodings within encodings make a text many times its body's size.
    fn write(
        &self,
        template: &Template,
        secret: Option<&[u8]>,
        sink: Sink<'_>,
    ) -> Result<(), SchemeFailure> {
        for part in &template.0 {
            match part {
                Part::Literal(literal) => sink(literal.as_bytes()),
                Part::Variable(Variable::Secret) => sink(secret.unwrap_or(b"{secret}")),
                Part::Variable(variable) => self.put(*variable, sink)?,
                Part::Header(name) => sink(self.message.header(name).unwrap_or_default()),
                Part::Param(name) => sink(
                    self.parameters
                        .one(name)?
                        .map_or(&[][..], |found| found.value),
                ),
                Part::Call(function, argument)
                    if secret.is_none() && argument.has(Variable::Secret) =>
                {
                    sink(format!("{{{function}(").as_bytes());
                    self.write(argument, None, sink)?;
                    sink(b")}");
                }
                Part::Call(function, argument) => self.call(*function, argument, secret, sink)?,
            }
        }
        Ok(())
    }

    fn put(&self, variable: Variable, sink: Sink<'_>) -> Result<(), SchemeFailure> {
        let message = self.message;
        let query = || without_signature(self.scheme, message.query.as_deref().unwrap_or_default());
        match variable {
            Variable::Method => sink(message.method.as_str().as_bytes()),
            Variable::Host => sink(&message.host),
            Variable::Origin => match &message.origin {
                Some(origin) => sink(origin),
                None => sink(&message.origins()[0]),
            },
            Variable::Path => sink(&message.path),
            Variable::Query => sink(&query()),
            Variable::Target => {
                sink(&message.path);
                let query = query();
                // A query that had only the signature leaves no question mark.
                if !query.is_empty() || message.query.as_deref() == Some(b"") {
                    sink(b"?");
                }
                sink(&query);
            }
            Variable::Body if message.body_kind == Some(BodyKind::Form) => {
                sink(&without_signature(self.scheme, &message.body))
            }
            Variable::Body => sink(&message.body),
            Variable::Params => sink(&self.parameters.joined(self.scheme)?),
            capture => sink(self.captures.get(capture).unwrap_or_default()),
        }
        Ok(())
    }

    fn call(
        &self,
        function: Function,
        argument: &Template,
        secret: Option<&[u8]>,
        sink: Sink<'_>,
    ) -> Result<(), SchemeFailure> {
        let write = |inner: Sink<'_>| self.write(argument, secret, inner);
        let result = match function {
            Function::Percent => return write(&mut encoding_into(sink, form_encode)),
            Function::Hex => return write(&mut encoding_into(sink, |bytes| encoding::hex(bytes))),
            Function::Base64 => STANDARD.encode(self.render(argument, secret)?).into(),
            Function::Md5 => digest_of_pieces(Hash::Md5, None, write)?,
            Function::Sha1 => digest_of_pieces(Hash::Sha1, None, write)?,
            Function::Sha256 => digest_of_pieces(Hash::Sha256, None, write)?,
            Function::Sha512 => digest_of_pieces(Hash::Sha512, None, write)?,
        };
        sink(&result);
        Ok(())
    }
}

/// For an encoding that takes each byte by itself.
fn encoding_into(sink: Sink<'_>, encode: fn(&[u8]) -> String) -> impl FnMut(&[u8]) {
    move |text| {
        for piece in text.chunks(PIECE) {
            sink(encode(piece).as_bytes());
        }
    }
}
