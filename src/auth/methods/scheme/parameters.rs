//! A request's parameters, as a scheme reads and signs them. None is trimmed or renamed.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

use super::message::{Message, unreadable};
use crate::config::scheme::{Described, Order, ParamSource, Repeats};
use crate::http::params::{Param, ParameterBody, Params, Shape, form_encode};
use crate::http::rejection::{Refusal, Rejection, SchemeFailure};
use crate::util::encoding;

const UNSIGNABLE: SchemeFailure = SchemeFailure::ParameterUnsignable;

pub struct Parameters<'a> {
    query: Params<'a>,
    body: Params<'a>,
    /// Whether the body has content that is in none of these.
    has_other_body: bool,
    /// Whether a signed parameter holds the body's hash.
    pub has_body_hash: bool,
}

/// One parameter's value, and whether each source has it.
pub struct Found<'a> {
    pub value: &'a [u8],
    pub sources: Vec<ParamSource>,
}

type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

impl<'a> Parameters<'a> {
    /// `body` is the message's own, and is apart only so that the result can borrow from it.
    pub fn parse(
        scheme: &Described,
        message: &'a Message,
        body: Option<&'a ParameterBody>,
        limit: usize,
    ) -> Result<Self, Rejection> {
        let query = message
            .query
            .as_deref()
            .filter(|_| scheme.uses.params)
            .unwrap_or_default();
        let mut parameters = Self {
            query: Params::parse_exact(query, None, limit).map_err(unreadable)?,
            body: Params::parse_exact(b"", None, limit).map_err(unreadable)?,
            has_other_body: false,
            has_body_hash: false,
        };
        if let Some(name) = &scheme.params.body_hash
            && let Some(Found { value, .. }) = parameters.one(name)?
        {
            if !value.eq_ignore_ascii_case(encoding::hex(Sha256::digest(&message.body)).as_bytes())
            {
                return Err(SchemeFailure::DigestMismatch.into());
            }
            parameters.has_body_hash = true;
            return Ok(parameters);
        }
        parameters.body = Params::parse_exact(b"", body, limit).map_err(unreadable)?;
        parameters.has_other_body =
            body.is_none() && !matches!(message.body.trim_ascii(), b"" | b"[]");
        if parameters.all().count() > limit {
            return Err(Refusal::TooManyParameters.into());
        }
        Ok(parameters)
    }

    fn all(&self) -> impl Iterator<Item = (ParamSource, &Param<'a>)> {
        let of_query = self.query.iter().map(|param| (ParamSource::Query, param));
        of_query.chain(self.body.iter().map(|param| (ParamSource::Body, param)))
    }

    /// The value of `name`, which may be repeated only unchanged.
    pub fn one(&self, name: &str) -> Result<Option<Found<'_>>, SchemeFailure> {
        let mut found: Option<Found<'_>> = None;
        for (source, param) in self.all() {
            // Some JSON parsers ignore the case of a name.
            let is_alike = param.is_spelling_of(name)
                || (param.shape != Shape::Field
                    && param.name.eq_ignore_ascii_case(name.as_bytes()));
            if !is_alike {
                continue;
            }
            if matches!(param.shape, Shape::File | Shape::Nested) {
                return Err(UNSIGNABLE);
            }
            let found = found.get_or_insert(Found {
                value: &param.value,
                sources: Vec::new(),
            });
            if *param.name != *name.as_bytes() || *found.value != *param.value {
                return Err(SchemeFailure::SignedValueAmbiguous);
            }
            found.sources.push(source);
        }
        Ok(found)
    }

    /// `{params}`.
    pub fn joined(&self, scheme: &Described) -> Result<Vec<u8>, SchemeFailure> {
        let rules = &scheme.params;
        let mut pairs = self.signed_pairs(scheme)?;
        let sorts_values = matches!(rules.repeats, Repeats::Sort | Repeats::Distinct);
        if sorts_values && rules.order == Order::ByName {
            pairs.sort();
        } else if rules.order == Order::ByName {
            pairs.sort_by(|(a, _), (b, _)| a.cmp(b));
        } else if rules.order == Order::ByNameWithoutCase {
            pairs.sort_by_cached_key(|(name, _)| name.to_ascii_lowercase());
        }
        if rules.repeats == Repeats::Distinct {
            pairs.dedup();
        }
        let mut text = Vec::new();
        let mut previous = None;
        for (name, value) in &pairs {
            if rules.repeats == Repeats::Comma && previous == Some(name) {
                text.push(b',');
            } else {
                if previous.is_some() {
                    text.extend(rules.join.as_bytes());
                }
                text.extend_from_slice(name);
                text.extend(rules.equals.as_bytes());
            }
            text.extend_from_slice(value);
            previous = Some(name);
        }
        Ok(text)
    }

    /// In the order in which they were sent.
    fn signed_pairs(&self, scheme: &Described) -> Result<Vec<Pair<'_>>, SchemeFailure> {
        let rules = &scheme.params;
        let uses = &scheme.uses;
        if self.has_other_body && uses.body_params && !uses.whole_body {
            return Err(UNSIGNABLE);
        }
        let mut pairs: Vec<Pair<'_>> = Vec::new();
        let mut signed_names = Vec::new();
        for (source, param) in self.all() {
            let is_excluded = rules
                .exclude
                .iter()
                .any(|name| *name.as_bytes() == *param.name)
                || scheme.is_signature_param(&param.name);
            let is_listed = uses.signs_params_of(source);
            if is_listed && !is_excluded && matches!(param.shape, Shape::File | Shape::Nested) {
                return Err(UNSIGNABLE);
            }
            if !is_listed || is_excluded || (rules.skip_empty && param.value.is_empty()) {
                continue;
            }
            signed_names.push(param.php_name());
            pairs.push(if rules.encode {
                (
                    form_encode(&param.name).into_bytes().into(),
                    form_encode(&param.value).into_bytes().into(),
                )
            } else {
                (Cow::from(&*param.name), Cow::from(&*param.value))
            });
        }

        signed_names.sort_unstable();
        let is_repeated = rules.repeats == Repeats::Refuse
            && signed_names.windows(2).any(|pair| pair[0] == pair[1]);
        if is_repeated {
            return Err(SchemeFailure::SignedValueAmbiguous);
        }
        Ok(pairs)
    }
}

/// A query or a form as it was sent, without the pairs that carry the signature.
pub fn without_signature<'a>(scheme: &Described, form: &'a [u8]) -> Cow<'a, [u8]> {
    if !scheme.uses.params {
        return form.into();
    }
    let is_signature = |pair: &[u8]| {
        let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
        Params::parse(name, None, 1).is_ok_and(|params| {
            params
                .iter()
                .any(|param| scheme.is_signature_param(&param.name))
        })
    };
    let mut kept = Vec::with_capacity(form.len() + 1);
    for pair in form
        .split(|&byte| byte == b'&')
        .filter(|pair| !is_signature(pair))
    {
        kept.extend_from_slice(pair);
        kept.push(b'&');
    }
    kept.pop();
    kept.into()
}
