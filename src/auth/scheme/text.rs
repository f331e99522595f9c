//! Builds the text that a request's signature covers.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use subtle::ConstantTimeEq;

use super::captures::Captures;
use super::digest::digest;
use super::message::Message;
use super::parameters::{Parameters, without_signature};
use crate::config::scheme::{Described, Function, Hash, Part, Template, Variable};
use crate::http::params::{BodyKind, form_encode};
use crate::http::rejection::{Rejection, SchemeFailure};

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
        Ok(digest(
            self.scheme.hash,
            key.as_deref(),
            &render(&self.scheme.text)?,
        ))
    }

    pub fn is_signed_by(&self, secret: &[u8]) -> Result<bool, SchemeFailure> {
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
        for part in &template.0 {
            match part {
                Part::Literal(literal) => text.extend(literal.as_bytes()),
                Part::Variable(Variable::Secret) => text.extend(secret.unwrap_or(b"{secret}")),
                Part::Variable(variable) => self.put(*variable, &mut text)?,
                Part::Header(name) => text.extend(self.message.header(name).unwrap_or_default()),
                Part::Param(name) => text.extend(
                    self.parameters
                        .one(name)?
                        .map_or(&[][..], |found| found.value),
                ),
                Part::Call(function, argument)
                    if secret.is_none() && argument.has(Variable::Secret) =>
                {
                    text.extend(
                        [
                            format!("{{{function}(").as_bytes(),
                            &self.render(argument, None)?,
                            b")}",
                        ]
                        .concat(),
                    );
                }
                Part::Call(function, argument) => {
                    text.extend(call(*function, &self.render(argument, secret)?))
                }
            }
        }
        Ok(text)
    }

    fn put(&self, variable: Variable, text: &mut Vec<u8>) -> Result<(), SchemeFailure> {
        let message = self.message;
        let query = || without_signature(self.scheme, message.query.as_deref().unwrap_or_default());
        match variable {
            Variable::Method => text.extend(message.method.as_str().as_bytes()),
            Variable::Host => text.extend(&message.host),
            Variable::Path => text.extend(&message.path),
            Variable::Query => text.extend_from_slice(&query()),
            Variable::Target => {
                text.extend(&message.path);
                let query = query();
                // A query that had only the signature leaves no question mark.
                if !query.is_empty() || message.query.as_deref() == Some(b"") {
                    text.push(b'?');
                }
                text.extend_from_slice(&query);
            }
            Variable::Body if message.body_kind == Some(BodyKind::Form) => {
                text.extend_from_slice(&without_signature(self.scheme, &message.body))
            }
            Variable::Body => text.extend_from_slice(&message.body),
            Variable::Params => text.extend(self.parameters.joined(self.scheme)?),
            capture => text.extend(self.captures.get(capture).unwrap_or_default()),
        }
        Ok(())
    }
}

fn call(function: Function, argument: &[u8]) -> Vec<u8> {
    match function {
        Function::Percent => form_encode(argument).into(),
        Function::Hex => hex::encode(argument).into(),
        Function::Base64 => STANDARD.encode(argument).into(),
        Function::Md5 => digest(Hash::Md5, None, argument),
        Function::Sha1 => digest(Hash::Sha1, None, argument),
        Function::Sha256 => digest(Hash::Sha256, None, argument),
        Function::Sha512 => digest(Hash::Sha512, None, argument),
    }
}
